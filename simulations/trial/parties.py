"""The three things that `fedcp init` makes: a trial, a real site's folder, or a real server's."""

import math
from collections.abc import Sequence
from pathlib import Path

from ...client.network.config import CalibrateOffer, SiteConfig, Terms
from ...client.network.rows import score_dataset
from ...client.network.state import create_state
from ...common.errors import InputError
from ...common.files.config_values import write_config
from ...common.identity.certificates import issue_certificate
from ...common.identity.keys import PublicKey
from ...common.identity.roster import Roster
from ...common.tables import ReadOptions
from ...common.tables.names import tidy
from .choices import Choices, Network
from .contents import job_of_files
from .folders import Trial, TrialSite, refuse_existing, write_roster, write_tls, write_trial
from .portal import portal_jobs
from .templates import server_tables, site_tables

__all__ = ["init_server", "init_site", "init_trial"]

_SITE_NOTE = """Paths are relative to this file. Put roster.toml and authority.pem beside it.
The site takes part only in the jobs that have a table here.
Each task or problem must be the same as in the server's config."""
_SERVER_NOTE = """Paths are relative to this file.
Each task or problem must be the same as in the sites' configs."""


def init_trial(
    folder: Path, files: Sequence[Path], choices: Choices, terms: Terms, network: Network
) -> Trial:
    """Write a federation of the sites in `files`, or else of the demo's."""
    epsilon = choices.settings.epsilon
    if epsilon > terms.budget:
        raise InputError(f"--epsilon {epsilon:g} is more than --budget {terms.budget:g}")
    if epsilon == math.inf and not terms.allow_no_noise:
        raise InputError("--epsilon inf needs the owners' --allow-no-noise")
    if choices.classes:
        raise InputError("--classes is for --site and --server; a trial reads them off its files")
    if not files and choices.reading != ReadOptions():
        raise InputError("the flags that describe files need a FILE")
    contents = [job_of_files(job, files, choices) for job in choices.jobs] if files else None
    jobs, offered = zip(*contents or portal_jobs(choices), strict=True)
    sites = {
        name: TrialSite(
            {job: table for each in offered for job, table in each[name].offers.items()},
            {file: content for each in offered for file, content in each[name].files.items()},
        )
        for name in offered[0]
    }
    tls = issue_certificate(network.hosts)
    return write_trial(
        folder, jobs, sites, terms, tls, address=network.address, listen=network.listen
    )


def init_site(
    folder: Path, name: str, files: Sequence[Path], choices: Choices, terms: Terms, network: Network
) -> PublicKey:
    """Write the site's key, ledger and config, and public-key.toml, its line of the roster."""
    if len(files) > 1:
        raise InputError(f"--site takes one FILE, the site's rows, not {len(files)}")
    name = SiteConfig.checked(name=tidy(name), server=network.address, privacy=terms).name
    tables = site_tables(choices, files[0].resolve() if files else Path("rows.csv"))
    if files and "calibrate" in tables:  # a wrong name or class is cheap to mend before the roster
        offer = CalibrateOffer.checked(**tables["calibrate"])
        score_dataset(offer, name)
    refuse_existing(folder / "site.toml", folder / "public-key.toml")
    key = create_state(folder / "state", terms.total)
    write_roster(folder / "public-key.toml", {name: key})
    own = {"name": name, "server": network.address, "privacy": terms.model_dump()}
    write_config(folder / "site.toml", own | tables, comment=_SITE_NOTE)
    return key


def init_server(folder: Path, files: Sequence[Path], choices: Choices, network: Network) -> Roster:
    """Write the server's certificate and config, and the roster of the public keys in `files`."""
    if not files:
        raise InputError("--server needs each site's public-key.toml, made by fedcp init --site")
    keys: dict[str, PublicKey] = {}
    for file in files:
        listed = Roster.load(file).sites
        if twice := sorted(keys.keys() & listed):
            raise InputError(f"{file} names the site {twice[0]!r}, as an earlier file does")
        keys |= listed
    roster, tables = Roster.checked(sites=keys), server_tables(choices)
    names = "server.toml", "server.key", "server.pem", "authority.pem", "roster.toml"
    refuse_existing(*(folder / name for name in names))
    write_tls(folder, issue_certificate(network.hosts))
    write_roster(folder / "roster.toml", keys)
    own = {"listen": network.listen, "job": choices.jobs[0]}
    write_config(folder / "server.toml", own | tables, comment=_SERVER_NOTE)
    return roster
