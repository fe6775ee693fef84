"""What `fedcp init` makes by default: a whole federation, from files or from the demo's data."""

import math
from collections.abc import Sequence
from pathlib import Path

from ...client.jobs.registry import JOBS
from ...client.network.config import Terms
from ...common.errors import InputError
from ...common.files.atomic import refuse_existing
from ...common.identity.certificates import issue_certificate
from ...common.jobs.choices import Choices
from ...common.tables import ReadOptions, read_site_tables
from ...server.setup import Network
from ..runtimes.folders import Trial, TrialSite, write_trial
from .compose import COMPOSE_FILE, server_names, with_own_rows, write_compose
from .contents import job_of_files
from .portal import portal_jobs

__all__ = ["init_trial"]


def init_trial(
    folder: Path,
    files: Sequence[Path],
    choices: Choices,
    terms: Terms,
    network: Network,
    *,
    compose: bool = False,
) -> Trial:
    """Write a federation of the sites in `files`, or else of the demo's.

    With `compose`, each folder holds its site's rows, and a compose file runs them all.
    """
    names, epsilon = choices.among(JOBS), choices.settings.epsilon
    if epsilon > terms.budget:
        raise InputError(f"--epsilon {epsilon:g} is more than --budget {terms.budget:g}")
    if epsilon == math.inf and not terms.allow_no_noise:
        raise InputError("--epsilon inf needs the owners' --allow-no-noise")
    if choices.classes and not choices.reading.probabilities:
        raise InputError("--classes is for --site and --server; a trial reads them off its files")
    if not files and choices.reading != ReadOptions():
        raise InputError("the flags that name columns need a FILE, as in: fedcp init rows.csv ...")
    contents = [job_of_files(job, files, choices) for job in names] if files else None
    jobs, offered = zip(*contents or portal_jobs(choices), strict=True)
    sites = {
        name: TrialSite(
            {job: table for each in offered for job, table in each[name].offers.items()},
            {file: content for each in offered for file, content in each[name].files.items()},
        )
        for name in offered[0]
    }
    hosts = network.hosts
    if compose:
        refuse_existing(folder / COMPOSE_FILE)
        tables = read_site_tables(files, choices.reading) if files else {}
        sites = {name: with_own_rows(site, tables.get(name)) for name, site in sites.items()}
        hosts += tuple(server_names(list(names)).values())
    tls, where = issue_certificate(hosts), {"address": network.address, "listen": network.listen}
    trial = write_trial(folder, jobs, sites, terms, tls, **where)
    if compose:
        write_compose(folder, trial, list(names))
    return trial
