"""A case's releases, each through `Site.release` and with the real samplers."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count, islice
from typing import Any

import numpy as np

from ...client.site.ledger import Ledger
from ...client.site.release import Dataset, Site
from ...common.messages.request import Request
from ...common.messages.settings import Privacy
from ...common.privacy.accounting import noise_multiplier_for, rho_for
from ...common.queries import GradientSteps, Query
from ...common.validation import Floats, Ints
from ..runtimes.inprocess import simulated_sites
from .case import RUN, SITE, Case

__all__ = ["charged", "observe"]


@dataclass(frozen=True)
class _Watched:
    """Keeps the exact sums that a site took. Sampling and local steps make them differ by run."""

    held: Dataset
    sums: list[Ints] = field(default_factory=list)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.held, name)

    def check(self, query: Query) -> None:
        self.held.check(query)

    def total(self, query: Query, site: str, so_far: Ints) -> Ints:
        exact = self.held.total(query, site, so_far)
        self.sums.append(exact.copy())
        return exact


def observe(case: Case, privacy: Privacy, runs: int) -> tuple[Floats, Floats]:
    """Return what the observer sees, and the noise in it, by neighbour, run and entry.

    What is seen ends with the answer's length, which could leak too.
    """
    requests, answers, sums = list(islice(_requests(case, privacy), runs)), [], []
    for held in (case.absent, case.present):
        own = _Watched(held)
        sites = _sites(case, own, _Watched(case.absent, own.sums), privacy)
        for request in requests:
            answers.append(np.sum([site.release(request) for site in sites], axis=0))
            sums.append(np.sum(own.sums, axis=0))
            own.sums.clear()
    length = case.query.length
    seen = np.zeros((2 * runs, max(length, *map(len, answers)) + 1), dtype=np.int64)
    for row, answer in zip(seen, answers, strict=True):
        row[: len(answer)], row[-1] = answer, len(answer)
    # Subtracted as integers, to keep every digit.
    moved, noise = seen - seen[0], seen[:, :length] - np.array(sums)
    return moved.reshape(2, runs, -1).astype(float), noise.reshape(2, runs, -1).astype(float)


def charged(case: Case, privacy: Privacy) -> Ledger:
    """Return the ledger of a site that has answered once."""
    site = _sites(case, case.present, case.absent, privacy)[0]
    site.release(next(_requests(case, privacy)))
    return site.ledger


def _participants(case: Case) -> list[str]:
    return [SITE, *(f"other-{number}" for number in range(1, case.sites))]


def _sites(case: Case, own: Dataset, others: Dataset, privacy: Privacy) -> list[Site]:
    """Return the honest sites, the audited one first. Their masks, which would cancel, are off."""
    datasets = dict.fromkeys(_participants(case)[: case.honest], others) | {SITE: own}
    return list(simulated_sites(datasets, privacy, rng=None).values())


def _requests(case: Case, privacy: Privacy) -> Iterator[Request]:
    query, rho = case.query, rho_for(privacy.epsilon, privacy.delta)
    if isinstance(query, GradientSteps):
        noise = noise_multiplier_for(
            privacy.epsilon, privacy.delta, rate=query.rate, steps=query.steps
        )
        rho = query.steps / (2 * noise**2)
    for number in count():
        yield Request.checked(
            run=RUN,
            round=number,
            query=query,
            rho=rho,
            aggregation="plain" if case.honest is None else "secure",
            participants=_participants(case),
        )
