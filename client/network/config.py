"""A site's config: its owner's terms, and a table for each job that the owner allows."""

import math
import re
from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, model_validator

from ...common.config_values import Address, ConfigFile, ConfigPath, Seconds
from ...common.errors import InputError
from ...common.tables import ReadOptions
from ...common.values import Fraction, Name, PositiveOrInfinite, Value, optional
from ..jobs.registry import JOBS
from ..site.ledger import Budget
from ..site.periods import Periods
from ..site.release import Dataset, Policy
from .proxy import ProxyUrl
from .reading import kept_reading

__all__ = ["KEY_FILE", "LEDGER_FILE", "SiteConfig", "Terms"]

KEY_FILE, LEDGER_FILE = "key.json", "ledger.sqlite"  # in the state folder
_READING_FLAG = re.compile(rf"--({'|'.join(vars(ReadOptions()))})\b(?:-column)?")


class Terms(Value):
    """`budget` is the ε that all runs together may ever cost, and `max_per_run` that of one."""

    budget: PositiveOrInfinite
    delta: Fraction = 1e-6
    min_sites: Annotated[int, Field(ge=2)] = 3
    colluders: Annotated[int, Field(ge=1)] = 1
    allow_no_noise: bool = False
    max_per_run: PositiveOrInfinite | None = optional(None)
    approve_each_run: bool = optional(False)
    periods: Periods | None = optional(None)

    @model_validator(mode="after")
    def _opted_in(self) -> Self:
        if self.budget == math.inf and not self.allow_no_noise:
            raise ValueError(
                "a budget of inf lets the server ask for next to no noise, so it needs "
                "allow_no_noise (--allow-no-noise)"
            )
        return self

    @property
    def total(self) -> Budget:
        return Budget(self.budget, self.delta)

    @property
    def per_period(self) -> Budget | None:
        return Budget(self.periods.budget, self.delta) if self.periods else None

    @property
    def policy(self) -> Policy:
        return Policy(
            min_sites=self.min_sites,
            colluders=self.colluders,
            allow_no_noise=self.allow_no_noise,
            max_per_run=Budget(self.max_per_run, self.delta) if self.max_per_run else None,
            approve_each_run=self.approve_each_run,
            periods=self.periods,
        )


class SiteConfig(ConfigFile):
    name: Name
    server: Address
    proxy: ProxyUrl | None = None
    authority: ConfigPath = Path("authority.pem")
    roster: ConfigPath = Path("roster.toml")
    state: ConfigPath = Path("state")
    out: ConfigPath = Path("results")
    wait: Seconds = 120  # for the server, at the start and after losing it
    privacy: Terms

    @classmethod
    def tables(cls) -> dict[str, type[Value]]:
        return {name: job.offer for name, job in JOBS.items()}

    @model_validator(mode="after")
    def _dated(self) -> Self:
        periods, offers = self.privacy.periods, [getattr(self, job) for job in self.jobs]
        if periods and offers and periods.column not in [each.reading.time for each in offers]:
            raise ValueError(
                f"privacy.periods names {periods.column!r}, which is no job's reading.time"
            )
        return self

    @property
    def jobs(self) -> tuple[str, ...]:
        return tuple(job for job in JOBS if getattr(self, job, None) is not None)

    def only(self, job: str) -> Self:
        """Return this config without its other jobs."""
        if job not in self.jobs:
            raise InputError(f"--job must be one of the config's tables {self.jobs}, not {job!r}")
        return self.model_copy(update={other: None for other in JOBS if other != job})

    def dataset(self, job: str) -> Dataset:
        """Read and check the rows that the owner offers to a job."""
        offer, kept, hint = getattr(self, job), self.state / f"{job}-reading.json", ""
        try:
            if offer.is_table and not offer.reading.settled:
                if kept.exists():
                    hint = f" (it is read by the settings in {kept}; delete that to settle anew)"
                reading = kept_reading(offer.data, offer.reading, kept)
                offer = offer.model_copy(update={"reading": reading})
            return JOBS[job].load(offer, self.name, self.state)
        except InputError as error:  # the reader names flags, which a site has as settings
            said = str(error).replace("--probability-columns", "--probabilities")
            said = said.replace("--date-order", "--date_order")
            raise InputError(_READING_FLAG.sub(rf"{job}.reading.\1", said) + hint) from None
