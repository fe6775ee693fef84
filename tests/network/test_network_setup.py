"""`fedcp init`, configs, rosters and ledgers, and what a party says when one is wrong."""

import json
import stat
from datetime import timedelta

import pytest

from fedcp.client.jobs.base import Offer
from fedcp.client.network.config import SiteConfig
from fedcp.common.configs import read_toml
from fedcp.common.errors import InputError, RefusalError
from fedcp.common.identity import certificates
from fedcp.common.identity.keys import PublicKey, SiteKey
from fedcp.common.identity.roster import Roster
from fedcp.common.jobs.survey import SurveySettings
from fedcp.common.limits import MAX_SITES
from fedcp.common.queries.survey import SurveyQuery
from fedcp.common.tables import describe, settle
from fedcp.server.network.config import ServerConfig
from support.cli import run
from support.federations import edit, write_rows
from support.parties import PATIENCE, fill_disk


def refusal(*arguments):
    result = run(*arguments)
    assert result.returncode == 1, result.stdout
    return result.stderr


def test_the_files_of_version_one_still_open(fixtures):
    folder = fixtures / "federation-v1"
    key, roster = SiteKey.load(folder / "key.json"), Roster.load(folder / "roster.toml")
    assert roster.sites["north"] == key.public
    assert roster.fingerprint.startswith("f89484b7099929350eee5797e66371b4")
    assert key.public.verifies(key.sign(b"text"), b"text")
    assert not roster.sites["south"].verifies(key.sign(b"text"), b"text")
    site, server = SiteConfig.load(folder / "site.toml"), ServerConfig.load(folder / "server.toml")
    assert site.jobs == ("calibrate", "survey", "train")
    assert site.only("survey").jobs == ("survey",)
    assert (site.calibrate.task, site.train.problem) == (server.chosen.task, server.train.problem)
    assert site.survey.deployed == (folder / "stable.json",)
    assert site.train.module == server.module == f"{folder / 'network.py'}:build"


def test_real_parties_hand_over_public_halves_only_and_protect_persons(lab):
    """Each person has ten like rows, of which two count, and the noise is twice as large."""
    agreed = "--address", lab.address, "--classes", "x,y", "--rows-per-person", 2
    for name in "abc":
        rows = [f"{p},{'xy'[p % 2]},0.{p % 97 + 1:02},0.{99 - p % 97:02}" for p in range(900)]
        data = lab.folder / f"{name}.csv"
        data.write_text("\n".join(["patient,label,p_x,p_y", *rows * 10]))
        own = "--site", name, data, "--out", lab.home(name), "--person-column", "patient"
        assert run("init", *own, "--budget", 2, *agreed).returncode == 0
    halves = [lab.home(name) / "public-key.toml" for name in "abc"]
    where, method = lab.server_config.parent, ("--method", "histogram", "--rounds", 1)
    made = run("init", "--server", *halves, "--out", where, *agreed, *method)
    for name in "abc":
        for file in ("roster.toml", "authority.pem"):
            (lab.home(name) / file).write_bytes((where / file).read_bytes())
        secret = lab.home(name) / "state" / "key.json"
        assert stat.S_IMODE(secret.stat().st_mode) == 0o600
        public = "".join(path.read_text() for path in [*halves, *where.iterdir()])
        assert json.loads(secret.read_text())["signing"] not in public
    assert stat.S_IMODE((where / "server.key").stat().st_mode) == 0o600
    checked = run("site", lab.home("a") / "site.toml", "--check")
    assert made.stdout.split("fingerprint ")[1][:32] in checked.stderr

    for party in [lab.server("--wait", PATIENCE), *map(lab.site, "abc")]:
        party.ends()
    report = lab.report()
    table, rho = report["table"], report["rounds"][0]["rho"]
    assert table["sigma"] == pytest.approx(2 * (1.5 / (2 * rho)) ** 0.5)
    assert sum(map(sum, table["counts"])) == pytest.approx(3 * 900 * 2, abs=7 * 8 * table["sigma"])
    assert "Spent ε = 1 of 2" in run("ledger", lab.home("a") / "site.toml").stdout


@pytest.mark.parametrize("own", [[], ["--site", "a", "--budget", 1, "--classes", "é,y"]])
def test_init_states_a_files_conventions_and_a_site_guesses_none(lab, own):
    rows = ["site;label;p_é;p_y", *(f"{name};é;0,25;0,75" for name in "abc")]
    (data := lab.folder / "ward.csv").write_bytes("\r\n".join(rows).encode("cp1252"))
    made = run("init", data, "--out", lab.home("a") if own else lab.folder, *own)
    config = SiteConfig.load(lab.home("a") / "site.toml")
    reading = config.calibrate.reading
    assert (reading.encoding, reading.delimiter, reading.decimal) == ("cp1252", ";", ",")
    assert (reading.header_line, reading.columns) == (1, ("site", "label", "p_é", "p_y"))
    assert describe(reading) in made.stdout
    assert config.dataset("calibrate").rows.scores.tolist() == [0.75]


@pytest.mark.parametrize("job", ["survey", "train"])
def test_a_trials_own_files_are_settled_too(tmp_path, job):
    assert run("init", "--job", job, "--out", tmp_path).returncode == 0
    assert getattr(SiteConfig.load(tmp_path / "sites/Control/site.toml"), job).reading.settled


def test_a_released_config_is_settled_once_and_then_held_to_it(lab):
    lab.init("abc")
    config, rows = lab.home("a") / "site.toml", lab.folder / "rows.csv"
    edit(config, calibrate={"reading": {}})
    assert "settled now: format text" in run("site", config, "--check").stderr
    again = run("site", config, "--check")
    assert again.returncode == 0 and "settled" not in again.stderr
    rows.write_text(rows.read_text().replace(",", ";"))
    assert "calibrate-reading.json" in refusal("site", config, "--check")


def test_one_row_cannot_change_how_a_site_reads_the_others(tmp_path):
    (data := tmp_path / "rows.csv").write_text("prediction,target\n" + "1,1.100\n" * 500)
    offer = Offer(data=data, reading=settle(data))
    assert set(offer.table("a", 1).numbers("target")) == {1.1}
    data.write_text(data.read_text() + '1,"1.234,5"\n')
    with pytest.raises(InputError, match=r"row 502.*decimal mark"):
        offer.table("a", 1).numbers("target")


@pytest.mark.parametrize("job", ["calibrate", "survey", "train"])
def test_a_cap_on_a_persons_rows_needs_a_person_column(tmp_path, job):
    run("init", "--job", job, "--out", tmp_path)
    config = tmp_path / "sites" / "Control" / "site.toml"
    table = read_toml(config)[job]
    table.get("problem", table)["task"]["rows_per_person"] = 2
    edit(config, **{job: table})
    assert f"needs a person column ({job}.reading.person)" in refusal("site", config, "--check")


def test_the_check_writes_to_the_ledgers_disk_and_charges_nothing(lab):
    lab.init("abc")
    full = lab.start("site", lab.home("a"), "--check", faults=[fill_disk])
    assert "ledger.sqlite cannot be used" in full.ends(1)
    assert "ready" in run("site", lab.home("a"), "--check").stdout
    assert lab.charges("a") == []


def test_only_its_owner_can_declare_a_table_a_stream(tmp_path):
    for name, flags in (("table", []), ("stream", ["--calibrator", "online"])):
        run(
            "init",
            "--site",
            name,
            "--budget",
            1,
            "--job",
            "survey",
            "--features",
            "x",
            "--out",
            tmp_path / name,
            *flags,
        )
        (tmp_path / name / "rows.csv").write_text("x,target\n1,2\n3,4\n")
    table, stream = (
        SiteConfig.load(tmp_path / name / "site.toml").dataset("survey")
        for name in ("table", "stream")
    )
    terms = SurveySettings(calibrators=["online"], max_width=9).terms(table.task)
    query = SurveyQuery(task=table.task, terms=terms, calibrator="online")
    stream.check(query)
    with pytest.raises(RefusalError, match="does not offer online"):
        table.check(query)


def test_mixed_up_parties_and_files_are_named(lab):
    lab.init("abc")
    home, hub, rows = lab.home("a"), lab.server_config, lab.folder / "rows.csv"
    assert "ready" in run("site", home, "--check").stdout
    assert "the server's config" in refusal("site", hub)
    assert "a site's config" in refusal("server", home / "site.toml")
    assert "neither a site's folder" in refusal("ledger", hub.parent)
    own = "--budget", 1, "--classes", "x,y,z", "--out", lab.folder / "new"
    assert "no rows of the site 'A'" in refusal("init", "--site", "A", rows, *own)
    assert not (lab.folder / "new").exists()
    rows.write_text(rows.read_text().replace("label", "outcome"))
    assert "the header has 'outcome'" in refusal("site", home, "--check")
    edit(home / "site.toml", calibrate={"reading": {}})
    assert "with calibrate.reading.label" in refusal("site", home, "--check")
    (home / "roster.toml").unlink()
    assert "the coordinator supplies it" in refusal("site", home, "--check")


def test_sites_with_too_few_rows_are_told_and_so_is_the_server(lab):
    rows = lab.folder / "few.csv"
    rows.write_text("site,label,p_x,p_y\n" + "".join(f"{name},x,0.6,0.4\n" for name in "abc"))
    strict = "--guarantee", "high-probability", "--address", lab.address
    assert run("init", rows, "--out", lab.folder, *strict).returncode == 0
    server, *sites = (p.ends() for p in [lab.server("--wait", PATIENCE), *map(lab.site, "abc")])
    assert "noise drowns the table" in server
    assert all("too few rows for a finite threshold" in said for said in sites)


def test_init_replaces_nothing(lab):
    lab.init("abc")
    key = (lab.home("a") / "state" / "key.json").read_bytes()
    again = "init", lab.folder / "rows.csv", "--out", lab.folder
    assert "replaces nothing" in refusal(*again)
    assert "Kept" in run(*again, "--keep").stdout
    (lab.home("a") / "site.toml").unlink()
    own = "--site", "a", "--budget", 1, "--classes", "x,y", "--out", lab.home("a")
    assert "never replaced" in refusal("init", *own)
    assert (lab.home("a") / "state" / "key.json").read_bytes() == key


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--site", "a"], "needs --budget"),
        (["--site", "a", "--budget", -1], "budget"),
        (["--site", "a", "--budget", 1, "--score", "absolute"], "score_range"),
        (["--site", "a", "--server"], "one of"),
        (["--server"], "public-key.toml"),
        (["--address", "localhost"], "HOST:PORT"),
        (["--job", "dance"], "calibrate"),
        (["--calibrator", "band"], "needs --job survey"),
        (["--epsilon", 11], "more than --budget"),
        (["--epsilon", "inf", "--budget", "inf"], "--allow-no-noise"),
        (["--site", "a", "--budget", "inf"], "--allow-no-noise"),
        (["--site", "a", "--budget", 1], "--classes A,B"),
        (["--person-column", "p"], "need a FILE"),
    ],
)
def test_init_refuses_before_it_writes(tmp_path, flags, cause):
    assert cause in refusal("init", "--out", tmp_path / "made", *flags)
    assert not (tmp_path / "made").exists()


def test_a_sites_name_stays_text(tmp_path):
    names = ["../up", 'say "hi"\\n', "Zürich\x1b[2J"]
    rows = write_rows(tmp_path / "rows.csv", "abc").read_text()
    for letter, name in zip("abc", names, strict=True):
        rows = rows.replace(f"\n{letter},", '\n"' + name.replace('"', '""') + '",')
    (tmp_path / "rows.csv").write_text(rows, encoding="utf-8")
    made = run("init", tmp_path / "rows.csv", "--out", tmp_path / "made")
    configs = list((tmp_path / "made" / "sites").glob("*/site.toml"))
    assert sorted(SiteConfig.load(path).name for path in configs) == sorted(names)
    for path in configs:
        checked = run("site", path, "--check")
        assert checked.returncode == 0 and "\x1b" not in checked.stderr + made.stdout


def test_a_roster_refuses_bad_keys_shared_keys_and_crowds():
    key = SiteKey().public
    weak = PublicKey(key.signing, bytes(32))  # every secret with it would be zero
    for sites, cause in (
        ({"a": str(key), "b": str(key)}, "same key"),
        ({"a": str(key)[:-4]}, "not a public key"),
        ({"a": str(weak)}, "not a public key"),
        ({"a": 5}, "not a public key"),
        ({}, "at least 1"),
        (dict.fromkeys(map(str, range(MAX_SITES + 1)), "unread"), "may list 10,000 sites"),
    ):
        with pytest.raises(InputError, match=cause):
            Roster.checked(sites=sites)


def test_a_site_stops_at_the_start_on_each_bad_file(lab):
    lab.init("abc")
    home, ledger = lab.home("a"), lab.home("a") / "state" / "ledger.sqlite"
    config, rows = home / "site.toml", lab.folder / "rows.csv"
    for path, content, cause in (
        (ledger, None, "there is no ledger"),
        (ledger, b"", "cannot be used"),
        (ledger, ledger.read_bytes()[:5000], "cannot be used"),
        (home / "state" / "key.json", b"{}", "not a file saved by fedcp"),
        (home / "state" / "key.json", (lab.home("b") / "state/key.json").read_bytes(), "not list"),
        (home / "authority.pem", None, "TLS cannot start"),
        (home / "authority.pem", b"text", "not a certificate"),
        (rows, rows.read_bytes() + b"\na,w,1,0,0", "'w'"),
        (config, config.read_bytes().replace(b"\nbudget", b"\nbugdet"), "budget"),
        (config, b"seed = 1\n" + config.read_bytes(), "'seed' is not a known setting"),
        (config, config.read_bytes().split(b"[calibrate")[0], "allows no job"),
    ):
        before = path.read_bytes()
        path.unlink() if content is None else path.write_bytes(content)
        said = refusal("site", config, "--wait", 0)
        assert cause in said and "Connecting" not in said
        assert (path.read_bytes() if path.exists() else None) == content  # nothing was reset
        path.write_bytes(before)
    assert "--job must be one of" in refusal("site", config, "--job", "train")


def test_a_server_stops_at_the_start_on_each_bad_setting(lab, monkeypatch):
    lab.init("abc", wait=0)
    config = lab.server_config
    (config.parent / "other.key").write_bytes(certificates.issue_certificate(["a"]).private_key)
    monkeypatch.setattr(certificates, "_LIFETIME", timedelta(hours=-1))
    (config.parent / "old.pem").write_bytes(certificates.issue_certificate(["a"]).certificate)
    before = config.read_bytes()
    for change, cause in (
        ({"private_key": "other.key"}, "is not the key of"),
        ({"certificate": "old.pem"}, "expired"),
        ({"certificate": "absent.pem"}, "TLS cannot start"),
        ({"min_sites": 4}, "the roster lists 3"),
        ({"job": "survey"}, "needs a [survey] table"),
        ({"out": "server.key"}, "cannot write"),
        ({"calibrate": {"settings": {"method": "pooled"}}}, "simulation only"),
        ({"calibrate": {"settings": {"aggregation": "secure", "colluders": 2}}}, "at least 4"),
        ({"format_version": 2}, "upgrade fedcp"),
    ):
        edit(config, **change)
        said = refusal("server", config)
        assert cause in said and "Listening" not in said
        config.write_bytes(before)
