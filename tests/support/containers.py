"""A stand-in for a container engine, made of Linux namespaces that end with the test.

Each service has its own network, on one bridge that leads nowhere, and a root that holds only the
installed programs and its own volumes. The user, folder and variables are the Dockerfile's.
"""

import ctypes
import functools
import os
import re
import shlex
import shutil
import site
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
import yaml

ROOT = Path(__file__).parents[2]
DOCKERFILE = (ROOT / "Dockerfile").read_text()
_NEW_MOUNTS, _NEW_NETWORK = 0x20000, 0x40000000
_READ_ONLY, _REMOUNT, _BIND, _RECURSIVE, _PRIVATE = 1, 32, 4096, 16384, 1 << 18


@functools.cache
def _obstacle():
    if sys.platform != "linux" or os.geteuid() != 0:
        return "only root on Linux may make namespaces and change user"
    if not all(map(shutil.which, ("ip", "unshare", "nsenter"))):
        return "it needs iproute2 and util-linux"
    trial = "ip link add hub type bridge && ip link add port0 type veth peer name eth0"
    made = subprocess.run(["unshare", "-nm", "sh", "-c", trial], capture_output=True, text=True)
    return made.returncode and f"network namespaces are not allowed here: {made.stderr.strip()}"


def require_namespaces():
    if obstacle := _obstacle():
        pytest.skip(obstacle)


def words(command):
    return shlex.split(command) if isinstance(command, str) else list(command)


class Engine:
    """Runs the services of one compose file. Leaving it removes the networks."""

    def __init__(self, lab, file):
        require_namespaces()
        self.services = yaml.safe_load(file.read_text("utf-8"))["services"]
        self._lab, self._file, self._holders = lab, file, []
        self._numbers = {name: number for number, name in enumerate(self.services, start=1)}
        self._hub = self._new_network()
        self._ip(self._hub, "link add hub type bridge", "link set hub up")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for holder in self._holders:
            holder.communicate()

    def volumes(self, name):
        """Return the folder behind each path. A named volume starts empty, and is root's."""
        found = {}
        for volume in self.services[name]["volumes"]:
            if isinstance(volume, str):
                source, target = volume.split(":")
                found[target] = self._lab.folder / "volumes" / source
                found[target].mkdir(parents=True, exist_ok=True)
            else:
                assert not re.search(r"\$", volume["source"].replace("$$", ""))
                found[volume["target"]] = self._file.parent / volume["source"].replace("$$", "$")
        return found

    def start(self, name, *flags, faults=()):
        service, number, network = self.services[name], self._numbers[name], self._new_network()
        if service.get("network_mode") != "none":
            pair = f"link add port{number} type veth peer name eth0 netns {network}"
            self._ip(self._hub, pair, f"link set port{number} master hub up")
            self._ip(network, f"address add 10.0.0.{number}/24 dev eth0", "link set eth0 up")
        hosts = "".join(f"10.0.0.{number} {host}\n" for host, number in self._numbers.items())
        (root := self._lab.folder / "root").mkdir(exist_ok=True)
        inside = functools.partial(_enter, network, root, hosts, self.volumes(name), service)
        command = words(service.get("command", ()))
        return self._lab.start(*command, *flags, faults=[inside, *faults])

    def set_link(self, name, state):
        self._ip(self._hub, f"link set port{self._numbers[name]} {state}")

    def _new_network(self):
        """Return the id of a process that holds a new network until its input closes."""
        command = "unshare", "--net", "sh", "-c", "ip link set lo up && echo && exec cat"
        holder = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._holders.append(holder)
        assert holder.stdout.readline()
        return holder.pid

    def _ip(self, network, *commands):
        batch = "nsenter", f"--net=/proc/{network}/ns/net", "ip", "-batch", "-"
        subprocess.run(batch, input="\n".join(commands), text=True, check=True)


def _system(function, *arguments):
    given = (os.fsencode(each) if isinstance(each, str | Path) else each for each in arguments)
    if getattr(ctypes.CDLL(None, use_errno=True), function)(*given):
        raise OSError(ctypes.get_errno(), f"{function}{arguments}")


def _bind(source, target, *, read_only):
    target.parent.mkdir(parents=True, exist_ok=True)
    if not target.exists():
        target.mkdir() if source.is_dir() else target.touch()
    _system("mount", source, target, None, _BIND | _RECURSIVE, None)
    if read_only:
        _system("mount", None, target, None, _BIND | _REMOUNT | _READ_ONLY, None)


def _enter(network, root, hosts, volumes, service):
    """Move this process into the container. An entrypoint other than fedcp replaces it."""
    with Path(f"/proc/{network}/ns/net").open() as handle:
        _system("setns", handle.fileno(), _NEW_NETWORK)
    _system("unshare", _NEW_MOUNTS)
    _system("mount", None, "/", None, _PRIVATE | _RECURSIVE, None)
    _system("mount", "tmpfs", root, "tmpfs", 0, "mode=755")
    os.umask(0o022)
    for folder, mode in (("tmp", 0o1777), ("etc", 0o755)):
        (root / folder).mkdir()
        (root / folder).chmod(mode)
    (root / "etc/hosts").write_text(hosts)
    (root / "etc/nsswitch.conf").write_text("hosts: files\n")
    packages = "", ".cli", ".client", ".common", ".server", ".simulations"
    sources = [find_spec(f"fedcp{each}").submodule_search_locations[0] for each in packages]
    libraries = [*site.getsitepackages(), *(each for each in sys.path if "-packages" in each)]
    for path in map(
        Path, ("/usr", "/bin", "/lib", "/lib64", sys.base_prefix, *libraries, *sources)
    ):
        if path.exists():
            _bind(path, root / path.relative_to("/"), read_only=True)
    for path in map(Path, ("/proc", "/dev/null", "/dev/urandom")):
        _bind(path, root / path.relative_to("/"), read_only=False)
    for target, folder in volumes.items():
        _bind(folder, root / target.lstrip("/"), read_only=False)
    image = dict(re.findall(r"^(USER|WORKDIR|ENV) (.*)", DOCKERFILE, re.M))
    os.chroot(root)
    Path(image["WORKDIR"]).mkdir(exist_ok=True)
    os.chdir(image["WORKDIR"])
    os.environ.pop("TMPDIR", None)
    os.environ.update(setting.split("=") for setting in image["ENV"].split())
    user, _, group = service.get("user", image["USER"]).partition(":")
    os.setgroups([])
    os.setgid(int(group or user))
    os.setuid(int(user))
    if entrypoint := service.get("entrypoint"):
        os.execvp(entrypoint[0], entrypoint)


def look_around(*others):
    seen = [path for path in ("/federation", *others) if Path(path).exists()]
    print(f"user {os.getuid()} sees {seen}", flush=True)
