"""Who gets into a run, and what a site says when it cannot reach the server."""

import shutil
from functools import partial

from fedcp.common.identity.certificates import issue_certificate
from fedcp.common.identity.keys import SiteKey
from support.federations import edit
from support.parties import keep_proof, reserved_port, start_clock_after, stay_silent


def copy_of(lab, name, copy):
    shutil.copytree(lab.home(name), lab.home(copy))
    return lab.home(copy)


def with_new_key(home, name):
    """Give the site in `home` this name and a new key, which its own roster lists."""
    key = SiteKey()
    key.save(home / "state" / "key.json")
    edit(home / "roster.toml", sites={name: str(key.public)})
    edit(home / "site.toml", name=name)


def test_strangers_replays_and_duplicates_are_turned_away_and_the_run_goes_on(lab):
    lab.init("abcz")
    for config in [lab.server_config, *(lab.home(name) / "site.toml" for name in "abcz")]:
        roster = config.parent / "roster.toml"
        roster.write_text(roster.read_text().split("\nz =")[0])
    with_new_key(lab.home("z"), "z")
    with_new_key(copy_of(lab, "c", "impostor"), "c")
    edit(copy_of(lab, "c", "stale") / "roster.toml", sites={"new": str(SiteKey().public)})
    copy_of(lab, "a", "twin"), copy_of(lab, "c", "mute")

    server, first = lab.server(), lab.site("a")
    lab.site("mute", faults=[stay_silent]).says("silent")
    for stranger in ("z", "impostor"):
        assert "its key is not on the server's roster" in lab.site(stranger).ends(1)
    assert "its roster differs from the server's" in lab.site("stale").ends(1)

    server.says("'a' joined")
    assert "another process is connected under its name" in lab.site("twin", "--wait", 0).ends(1)

    replaying = [partial(keep_proof, lab.folder / "proof")]
    genuine = lab.site("b", faults=replaying)
    server.says("'b' joined")
    genuine.kill()
    assert "its proof is not valid" in lab.site("b", faults=replaying).ends(1)

    for party in (lab.site("b"), lab.site("c"), first, server):
        party.ends()
    report = lab.check_calibration("abc")
    assert report["repeated_rounds"] == 0
    assert report["turned_away"]["stranger"] == 3
    assert report["turned_away"]["roster"] == 1
    assert report["turned_away"]["duplicate"] >= 1
    assert not any(lab.charges(name) for name in ("z", "impostor", "stale", "twin", "mute"))


def test_sites_may_start_first_with_files_saved_on_windows(lab):
    lab.init("abcd", wait=0.5)
    encodings = dict(zip("abc", ("utf-8-sig", "utf-16", "cp1252"), strict=True))
    homes = {lab.home(name): encoding for name, encoding in encodings.items()}
    for home, encoding in (homes | {lab.server_config.parent: "utf-16"}).items():
        for path in home.glob("*.toml"):
            path.write_text("# Café\n" + path.read_text(), encoding=encoding, newline="\r\n")
        for path in home.glob("*.pem"):
            path.write_text(path.read_text(), encoding="utf-8-sig", newline="\r\n")
    sites = [lab.site(name) for name in "abc"]
    for site in sites:
        site.says(f"No work from the server at {lab.address}: the connection was refused")
    for party in (lab.server(faults=[partial(start_clock_after, 3)]), *sites):
        assert "with TLS" in party.ends()
    assert lab.check_calibration("abc")["dropped"] == {"d": "it did not join"}


def test_a_wrong_address_is_named_and_given_up_on(lab):
    lab.init("abc")
    with reserved_port() as mute:
        mute.listen()
        elsewhere = f"127.0.0.1:{mute.getsockname()[1]}"
        refused, ignored = (
            lab.site("a", "--wait", 1),
            lab.site("b", "--wait", 1, "--server", elsewhere),
        )
        said = refused.ends(1)
        assert f"Connecting to {lab.address}" in said
        assert f"gave up on the server at {lab.address} after 1 s" in said
        assert f"gave up on the server at {elsewhere} after 1 s" in ignored.ends(1)


def test_a_site_talks_only_to_its_own_server_and_in_plain_text_only_if_told(lab):
    lab.init("abc")
    (copy_of(lab, "a", "other") / "authority.pem").write_bytes(
        issue_certificate(["127.0.0.1"]).authority
    )
    server = lab.server()
    server.says("Listening on 127.0.0.1")
    assert "cannot listen on" in lab.server().ends(1)
    lab.site("other").says("not from this site's authority")
    plain = lab.site("a", "--insecure")
    plain.says("No work from the server")
    assert "joined" not in server.output
    server.kill()

    server = lab.server("--insecure")
    server.says("'a' joined")
    wary = lab.site("b")
    wary.says("TLS failed")
    wary.kill()
    for party in (*[lab.site(name, "--insecure") for name in "bc"], plain, server):
        assert "PLAIN TEXT" in party.ends()
    lab.check_calibration("abc")
