"""`fedcp init`: keys, certificates, the roster and configs."""

import shlex
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ...common.errors import InputError
from ...common.tables import ReadOptions, describe
from .. import options
from ..options import name_list
from ..output import say

__all__ = ["init"]

_TRIAL_BUDGET = 10.0


def _in(panel: str, text: str, *names: str, **more: Any) -> Any:
    return Option(*names, help=text, rich_help_panel=panel, **more)


def _owner_flags(
    budget: Annotated[
        float | None, _in("Owner", f"The ε of all runs together ({_TRIAL_BUDGET:g} in a trial).")
    ] = None,
    min_sites: Annotated[int, _in("Owner", "The fewest sites in a secure sum.")] = 3,
    max_per_run: Annotated[float | None, _in("Owner", "The most ε of one run.")] = None,
    approve_each_run: Annotated[
        bool, _in("Owner", "Answer nothing before fedcp approve.", "--approve-each-run")
    ] = False,
    allow_no_noise: Annotated[
        bool, _in("Owner", "Answer without noise, which is not private.", "--allow-no-noise")
    ] = False,
) -> dict[str, Any]:
    return dict(locals())


def _job_flags(
    job: Annotated[
        list[str] | None,
        _in("Jobs", "calibrate (the default), monitor, survey or train; or several, as A,B."),
    ] = None,
    classes: Annotated[
        list[str] | None, _in("Jobs", "With --site or --server: the agreed classes, as A,B.")
    ] = None,
    features: Annotated[list[str] | None, _in("Jobs", "To survey or train on, as A,B.")] = None,
    calibrator: Annotated[list[str] | None, _in("Jobs", "To survey (stable,band).")] = None,
) -> dict[str, Any]:
    return {
        "jobs": list(dict.fromkeys(name_list(job))) or ["calibrate"],
        "classes": name_list(classes),
        "features": name_list(features),
        "calibrators": name_list(calibrator),
    }


@options.grouped(
    work=_job_flags,
    owner=_owner_flags,
    privacy=options.privacy_flags,
    method=options.method_flags,
    scoring=options.score_flags,
    levels=options.level_flags,
    known=options.known_flags,
    reading=options.dated_flags,
)
def init(
    *,
    files: Annotated[
        list[Path] | None,
        Argument(
            metavar="[FILE]...",
            help="The sites' tables (the demo's if omitted). With --site, that site's table. "
            "With --server, the sites' public keys.",
        ),
    ] = None,
    out: options.OutFolder = Path("federation"),
    site: Annotated[
        str | None, Option(metavar="NAME", help="Make only this site's key, ledger and config.")
    ] = None,
    server: Annotated[
        bool, Option("--server", help="Make only the server's certificate, roster and config.")
    ] = False,
    address: Annotated[
        str, _in("Network", "Where the sites find the server.", metavar="HOST:PORT")
    ] = "localhost:9092",
    listen: Annotated[
        str | None, _in("Network", "Where it listens; loopback by default.", metavar="HOST:PORT")
    ] = None,
    host: Annotated[
        list[str] | None, _in("Network", "Another name for its certificate; may be repeated.")
    ] = None,
    keep: Annotated[
        bool, Option("--keep", help="Leave a trial federation that exists as it is, and succeed.")
    ] = False,
    compose: Annotated[
        bool, Option("--compose", help="Also write a trial's docker-compose.yml.")
    ] = False,
    period: Annotated[
        str | None,
        _in("Periods", "The period to calibrate on, or else the first to watch, such as 2025-03."),
    ] = None,
    period_budget: Annotated[
        float | None, _in("Periods", "Give each period as long as --period this ε of its own.")
    ] = None,
    alpha: options.Alpha = 0.1,
    rows_per_person: options.RowsPerPerson = None,
    groups: options.Groups = None,
    work: dict[str, Any],
    levels: dict[str, Any],
    known: dict[str, Any],
    owner: dict[str, Any],
    privacy: dict[str, Any],
    method: dict[str, Any],
    scoring: dict[str, Any],
    reading: ReadOptions,
) -> None:
    """Set up a trial federation, or one party of a real one.

    A trial makes every key on this machine. In a real federation each site runs fedcp init --site
    on its own machine, and hands over only public-key.toml. Nothing is ever replaced.
    """
    from ...client.network.config import Terms
    from ...client.setup import init_site
    from ...client.site.periods import NOT_COVERED
    from ...common.jobs.choices import Choices
    from ...common.messages.settings import Settings
    from ...common.periods import Period
    from ...server.setup import Network, init_server

    if site is not None and server:
        raise InputError("give one of --site and --server")
    if compose and (site is not None or server):
        raise InputError("--compose is for a trial, so it takes neither --site nor --server")
    if site is not None and owner["budget"] is None:
        raise InputError("--site needs --budget, the ε that all runs together may cost")
    owner["budget"] = _TRIAL_BUDGET if owner["budget"] is None else owner["budget"]
    if period and not (server or reading.time):
        raise InputError("--period needs --time-column")
    if period_budget is not None:
        if not reading.time:
            raise InputError("--period-budget needs --time-column")
        length = Period.named(period).length if period else "month"
        owner["periods"] = {"column": reading.time, "length": length, "budget": period_budget}
        say(NOT_COVERED)
    terms = Terms.checked(**owner, delta=privacy["delta"], colluders=privacy["colluders"])
    network, files = Network.of(address, listen, name_list(host)), files or []
    if not server or rows_per_person is None:  # the server has no person column to name
        rows_per_person = options.person_cap(rows_per_person, reading)
    if known["training_mix"] and not (method["adapt"] or site):  # a site leaves that to the server
        raise InputError("--training-mix needs --adapt")
    scoring |= {"training_mix": known["training_mix"], "target_bounds": known["bounds"]}
    given = {name: value for name, value in scoring.items() if value is not None}
    if groups:
        given["case_groups"] = name_list(groups)
    # A site needs the positive class only to read its risks; the server chooses the sensitivity.
    if levels["sensitivity"] is not None or not (reading.risk or site):
        levels["positive"] = reading.positive
    choices = Choices(
        settings=Settings.checked(alpha=alpha, period=period, **privacy, **method, **levels),
        scoring={"rows_per_person": rows_per_person} | given,
        reading=reading if reading.risk else replace(reading, positive=None),
        **work,
    )
    if server:
        roster = init_server(out, files, choices, network)
        say(f"The roster lists {len(roster.sites)} site(s): fingerprint {roster.fingerprint:.32}.")
        say(f"Give each site {out / 'roster.toml'} and {out / 'authority.pem'}.")
        say(f"Then check the job in {out / 'server.toml'}.")
    elif site is not None:
        say(f"Public key: {init_site(out, site, files, choices, terms, address)}")
        _say_reading([out / "site.toml"])
        say(f"Hand over {out / 'public-key.toml'} and nothing else.")
        say(f"Then check the job in {out / 'site.toml'}.")
    elif keep and (out / "server" / "server.toml").exists():
        say(f"Kept the federation in {out}")
    else:
        from ...simulations.trial.parties import init_trial

        trial = init_trial(out, files, choices, terms, network, compose=compose)
        _say_reading(list(trial.sites.values()) if files else [])
        say("Classes and ranges that no flag gave come from the rows, and ε does not cover them.")
        say(f"Each site's budget is ε = {terms.budget:g}. Real owners set their own, with --site.")
        if compose:
            say(f"Wrote a trial federation. {out / 'docker-compose.yml'} says how to start it.")
            return
        say("Wrote a trial federation. Run each of these in its own terminal:")
        say(f"  fedcp server {shlex.quote(str(trial.server))}")
        for config in trial.sites.values():
            say(f"  fedcp site {shlex.quote(str(config))}")


def _say_reading(configs: list[Path]) -> None:
    """Print how the sites will read their files, for the owners to check."""
    from ...client.network.config import SiteConfig

    offers = (getattr(site, job) for site in map(SiteConfig.load, configs) for job in site.jobs)
    for line in dict.fromkeys(
        f"A site reads {offer.data.name} by these settings alone: {describe(offer.reading)}"
        if offer.reading.settled
        else f"How to read {offer.data.name} is settled at the site's first start."
        for offer in offers
        if offer.is_table
    ):
        say(line)
