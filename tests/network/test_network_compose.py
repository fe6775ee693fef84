"""docker-compose.yml, with no container engine: each service's own command runs as a process.

A volume becomes a folder, and the services' addresses become one port on loopback.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
from functools import partial
from pathlib import Path

import pytest
import yaml
from cryptography import x509

from support.cli import run
from support.federations import edit
from support.parties import PATIENCE

ROOT = Path(__file__).parents[2]
COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
SERVICES, DOCKERFILE = COMPOSE["services"], (ROOT / "Dockerfile").read_text()
SERVERS = {"calibrate": "server", "survey": "survey", "train": "train"}


def command(service):
    given = SERVICES[service]["command"]
    return shlex.split(given) if isinstance(given, str) else given


def mounts(service):
    return dict(mount.split(":") for mount in SERVICES[service]["volumes"])


def sites_of(job):
    """Return the sites that start with the job's documented command."""
    plain = [name for name, service in SERVICES.items() if "profiles" not in service]
    started = plain if job == "calibrate" else SERVICES[job]["depends_on"]
    return [name for name in started if command(name)[0] == "site"]


@pytest.mark.skipif(not shutil.which("docker-compose"), reason="docker-compose is not installed")
def test_the_file_is_valid():
    profiles = "--profile", "survey", "--profile", "train"
    arguments = ["docker-compose", *profiles, "config", "--services"]
    listed = subprocess.run(arguments, cwd=ROOT, capture_output=True, text=True, check=True)
    assert set(listed.stdout.split()) == set(SERVICES)


def test_each_party_has_its_own_volume_no_root_and_no_published_port():
    assert re.search(r"^USER [1-9]", DOCKERFILE, re.M)
    assert 'WORKDIR /party\nENTRYPOINT ["fedcp"]' in DOCKERFILE
    owned = shlex.split(re.search(r"install -d (.*?)\n\n", DOCKERFILE.replace("\\\n", ""))[1])
    for name, service in SERVICES.items():
        assert set(mounts(name).values()) <= set(owned)
        assert not {"ports", "user"} & service.keys() and "--insecure" not in command(name)
        assert name == "init" or "init" in service["depends_on"]
    for job, server in SERVERS.items():
        volumes = [volume for name in (server, *sites_of(job)) for volume in mounts(name)]
        assert sorted(volumes) == sorted(COMPOSE["volumes"]) and len(volumes) == 6
    assert all(SERVICES[n]["build"]["args"] == {"EXTRAS": "[torch]"} for n in sites_of("train"))


def test_every_profile_runs_and_is_charged_to_the_same_ledgers(lab):
    root = str(lab.folder)
    folders = {v: Path(at.replace("/federation", root)) for v, at in mounts("init").items()}
    for folder in folders.values():
        folder.mkdir(parents=True)
    init = [part.replace("/federation", root) for part in command("init")]
    assert "Wrote a trial" in run(*init).stdout
    assert "Kept" in run(*init).stdout

    def start(service, *flags):
        (volume,) = mounts(service)
        moving = partial(os.chdir, folders[volume])
        return lab.start(*command(service), *flags, "--wait", PATIENCE, faults=[moving])

    certificate = x509.load_pem_x509_certificate((folders["server"] / "server.pem").read_bytes())
    names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    assert set(SERVERS.values()) <= set(names.get_values_for_type(x509.DNSName))
    assert 'listen = "0.0.0.0:9092"' in lab.server_config.read_text()
    # The same work in smaller amounts.
    settings = {"epsilon": 3, "calibrators": ["stable", "band"], "max_width": 180, "max_blocks": 4}
    shorter = {"survey": {"settings": settings}, "train": {"recipe": {"training_rounds": 15}}}
    edit(lab.server_config, round_timeout=PATIENCE, **shorter)

    for job, server in SERVERS.items():
        for site in sites_of(job):
            named = " ".join(command(site)) + (folders[min(mounts(site))] / "site.toml").read_text()
            assert re.search(r"(\w+):9092", named)[1] == server
        parties = [start(site, "--server", lab.address) for site in sites_of(job)]
        for party in (start(server, "--listen", lab.address), *parties):
            party.ends()
        results = folders["server"] / ("results" if job == "calibrate" else f"{job}-results")
        report = json.loads((results / "report.json").read_text())
        assert (report["job"], len(report["delivered"]), report["dropped"]) == (job, 5, {})
        assert (results / "report.html").exists() and "sites" not in report

    for name in report["participants"]:
        home = lab.home(name)
        costs = [each["epsilon"] for each in lab.ledger(name)["runs"]]
        assert costs == pytest.approx([3, 3, 3], abs=0.05)
        for saved, rows in (("calibration.json", "held-out.csv"), ("trained.json", "features.csv")):
            measured = run("evaluate", home / "results" / saved, home / rows, "--json")
            assert json.loads(measured.stdout)["coverage"] == pytest.approx(0.9, abs=0.07)
