"""docker-compose.yml, with no container engine: each service's own command runs as a process.

A volume becomes a folder, and the services' addresses become one port on loopback.
"""

import json
import os
import re
import shutil
import subprocess
from functools import partial
from pathlib import Path

import pytest
import yaml
from cryptography import x509

from fedcp.client.network.config import SiteConfig
from fedcp.common.tables import read_table
from support.cli import run
from support.containers import DOCKERFILE, ROOT, words
from support.federations import edit
from support.parties import PATIENCE

COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
SERVICES = COMPOSE["services"]
SERVERS = {"calibrate": "server", "survey": "survey", "train": "train"}


def services_in(folder):
    return yaml.safe_load((folder / "docker-compose.yml").read_text("utf-8"))["services"]


def init_compose(folder, names, rows=3):
    lines = [f"{name},{'xy'[(n + len(name)) % 2]},0.4,0.6" for name in names for n in range(rows)]
    (folder / "rows.csv").write_text("\n".join(["site,label,p_x,p_y", *lines]), encoding="utf-8")
    made = run("init", folder / "rows.csv", "--compose", "--out", folder)
    assert made.returncode == 0, made.stderr


def names_on(path):
    extensions = x509.load_pem_x509_certificate(path.read_bytes()).extensions
    names = extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    return set(names.get_values_for_type(x509.DNSName))


def command(service):
    return words(SERVICES[service].get("command", ["none"]))


def mounts(service):
    return dict(mount.split(":") for mount in SERVICES[service]["volumes"])


def sites_of(job):
    """Return the sites that start with the job's documented command."""
    plain = [name for name, service in SERVICES.items() if "profiles" not in service]
    started = plain if job == "calibrate" else SERVICES[job]["depends_on"]
    return [name for name in started if command(name)[0] == "site"]


@pytest.mark.skipif(not shutil.which("docker-compose"), reason="docker-compose is not installed")
def test_the_files_are_valid(tmp_path):
    init_compose(tmp_path, ["a $HOME", "b: 'c' #d", "é😀"])
    for folder in (ROOT, tmp_path):
        profiles = "--profile", "survey", "--profile", "train"
        arguments = ["docker-compose", *profiles, "config"]
        read = subprocess.run(arguments, cwd=folder, capture_output=True, text=True, check=True)
        services = yaml.safe_load(read.stdout)["services"]
        assert services.keys() == services_in(folder).keys() and not read.stderr
    homes = {each["volumes"][0]["source"].replace("$$", "$") for each in services.values()}
    assert set(map(Path, homes)) == {tmp_path / "server", *(tmp_path / "sites").iterdir()}


def test_each_party_has_its_own_volume_no_root_and_no_published_port():
    assert re.findall(r"^USER (.*)", DOCKERFILE, re.M)[-1] == "10001"
    assert 'WORKDIR /party\nENTRYPOINT ["fedcp"]' in DOCKERFILE
    assert re.search(r"^ARG BASE=.*\nFROM \$\{BASE\}$", DOCKERFILE, re.M)
    assert not any(Path(home).name in DOCKERFILE for home in mounts("init").values())
    assert SERVICES["own"]["network_mode"] == SERVICES["init"]["network_mode"] == "none"
    for name in SERVICES.keys() - {"own"}:
        assert not {"ports", "user"} & SERVICES[name].keys() and "--insecure" not in command(name)
        assert ("own" if name == "init" else "init") in SERVICES[name]["depends_on"]
    for job, server in SERVERS.items():
        volumes = [volume for name in (server, *sites_of(job)) for volume in mounts(name)]
        assert sorted(volumes) == sorted(COMPOSE["volumes"]) and len(volumes) == 6
    assert all(SERVICES[n]["build"]["args"] == {"EXTRAS": "[torch]"} for n in sites_of("train"))


def test_the_manual_copies_each_jobs_results_from_the_service_that_ran_it():
    manual = (ROOT / "docs" / "networks.md").read_text("utf-8")
    jobs = re.search(r"for job in (.*); do", manual)[1].split()
    lines = "".join(manual.replace("$job", job) for job in jobs)
    copies = re.findall(r"docker compose (?:--profile (\w+) )?cp (\w+):/party/(\S+)", lines)
    assert {name for _, name, _ in copies} == {s for s in SERVICES if command(s)[0] == "server"}
    for profile, service, folder in copies:
        assert SERVICES[service].get("profiles", [""]) == [profile]
        assert folder == (command(service)[-1] if "--out" in command(service) else "results")


def test_a_compose_file_serves_more_sites_than_the_runtimes_do(tmp_path):
    names = [f"Ward {number}" for number in range(201)]
    init_compose(tmp_path, names, rows=1)
    services = services_in(tmp_path)
    assert len(services) == 202 and all(re.fullmatch(r"[a-z0-9-]{1,63}", s) for s in services)
    for service in services.values():
        assert not service["user"].startswith("0") and "ports" not in service
        assert (tmp_path / service["volumes"][0]["source"] / service["command"][1]).exists()


def test_each_site_gets_its_own_rows_alone_and_reads_them_as_it_would_the_file(tmp_path):
    rows = tmp_path / "rows.csv"
    lines = [f"{'aéc'[n % 3]};{'01'[n % 2]};0,{n:03};0,{1000 - n:03}" for n in range(1, 61)]
    rows.write_text("\n".join(["Klinik;label;p_0;p_1", *lines]), encoding="cp1252")
    for out, flags in (("whole", ()), ("split", ("--compose",))):
        made = run("init", rows, "--site-column", "Klinik", "--out", tmp_path / out, *flags)
        assert made.returncode == 0, made.stderr
    for name in "aéc":
        whole, split = (
            SiteConfig.load(tmp_path / out / "sites" / name / "site.toml").calibrate
            for out in ("whole", "split")
        )
        assert split.data.parent.name == name and len(read_table(split.data)) == 20
        for column in ("label", "p_0", "p_1"):
            ours, theirs = (offer.table(name, 1).numbers(column) for offer in (split, whole))
            assert ours.tolist() == theirs.tolist()
    assert "neither --site" in run("init", rows, "--compose", "--server").stderr


def test_each_further_job_gets_a_profile_and_the_image_that_it_needs(tmp_path):
    assert run("init", "--job", "calibrate,train", "--compose", "--out", tmp_path).returncode == 0
    services = services_in(tmp_path)
    assert len(services["train"]["depends_on"]) == 5 and len(services) == 12
    for name in services["train"]["depends_on"]:
        assert (services[name]["image"], services[name]["profiles"]) == ("fedcp:torch", ["train"])
        assert services[name]["command"][-3:] == ["train", "--server", "train:9092"]
    assert {s["image"] for s in services.values() if "profiles" not in s} == {"fedcp"}
    assert {"server", "train"} <= names_on(tmp_path / "server" / "server.pem")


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

    assert set(SERVERS.values()) <= names_on(folders["server"] / "server.pem")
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
