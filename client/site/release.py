"""Everything that leaves a site leaves through `Site.release`.

A refusal depends only on the request, the owner's settings and earlier charges, never on a row.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Protocol, runtime_checkable

import numpy as np

from ...common.errors import RefusalError
from ...common.messages.request import Request
from ...common.periods import Period
from ...common.privacy.accounting import Event
from ...common.privacy.floating import SecureGaussian
from ...common.privacy.noise import Noise
from ...common.queries import Query
from ...common.validation import Ints, check_count
from .approval import Approval, UnapprovedError
from .ledger import Budget, Ledger, Release
from .periods import Periods

__all__ = ["Dataset", "Masks", "PartitionedDataset", "Policy", "Site"]


@dataclass(frozen=True, kw_only=True)
class Policy:
    """The owner's terms, besides the budget, which the ledger holds."""

    min_sites: int = 3  # the fewest sites, this one included, in a secure sum
    colluders: int = 1  # how many other sites may side with the server
    allow_no_noise: bool = False
    max_per_run: Budget | None = None
    approve_each_run: bool = False
    periods: Periods | None = None

    def __post_init__(self) -> None:
        check_count(self.min_sites, "min_sites", least=2)
        check_count(self.colluders, "colluders")


class Dataset(Protocol):
    """A site's rows, validated before the first request."""

    def check(self, query: Query) -> None:
        """Raise `RefusalError` for a query that is not served here, without looking at a row."""

    def total(self, query: Query, site: str, so_far: Ints) -> Ints:
        """Return one step's exact sum over the rows."""
        ...


@runtime_checkable
class PartitionedDataset(Protocol):
    """Dataset that divide their rows into disjoint parts, whose costs do not add."""

    def scope(self, query: Query) -> tuple[str, str]:
        """Name the division, and the one part of it that `total` reads.

        The name changes whenever a row could have changed parts.
        """
        ...


class Masks(Protocol):
    """Pairwise masks that cancel in the sum over a request's participants."""

    def check(self, request: Request) -> None:
        """Raise `RefusalError` if a participant is not on the roster."""

    def apply(self, request: Request, answer: Ints) -> Ints:
        """Return the masked answer, modulo 2⁶⁴."""
        ...


@dataclass(frozen=True, kw_only=True)
class Site:
    name: str
    dataset: Dataset
    ledger: Ledger
    policy: Policy
    noise: Noise
    masks: Masks
    sgd_noise: Noise = field(default_factory=SecureGaussian)
    job: str = ""  # the one that `dataset` serves
    approval: Approval | None = None
    today: Callable[[], date] = date.today

    def release(self, request: Request) -> Ints:
        """Check, make the answer, and record it with its charge. Only then may it leave.

        The very same request gets the same bytes again, which tell nothing new. One that differs
        in any way has other masks and fresh noise, and is charged in full.
        """
        self._check(request)
        limits = self._limits(request)
        if (answer := self.ledger.answer_to(request.context)) is not None:
            return answer
        cost = self._cost(request)
        self.ledger.admit(cost, run=request.run, limits=limits)
        try:
            answer = self._answer(request)
        except Exception:  # the server hears of a failure, so it gets no free second try
            self._charge(request, cost, limits, None)
            raise
        self._charge(request, cost, limits, answer)
        return answer

    def _answer(self, request: Request) -> Ints:
        """Sum over the rows, add noise, and mask."""
        query = request.query
        noise = self.sgd_noise if request.cost.sampled else self.noise
        answer = np.zeros(query.length, dtype=np.int64)
        for _ in range(query.steps):
            exact = self.dataset.total(query, self.name, answer)
            answer = answer + (noise.add(exact, request.scale) if request.scale else exact)
        return self.masks.apply(request, answer) if request.aggregation == "secure" else answer

    def _check(self, request: Request) -> None:
        if self.name not in request.participants:
            raise RefusalError("this site is not among the request's participants")
        if request.rho == math.inf and not self.policy.allow_no_noise:
            raise RefusalError("the owner has not allowed answers without noise")
        if request.aggregation == "secure":
            if len(request.participants) < self.policy.min_sites:
                raise RefusalError(f"the owner requires sums of {self.policy.min_sites}+ sites")
            if request.colluders < self.policy.colluders:
                raise RefusalError(
                    f"the owner requires noise for {self.policy.colluders}+ colluders"
                )
            self.masks.check(request)
        if (period := request.query.rows_of) and Period.named(period).end > self.today():
            raise RefusalError(f"the period {period} has not ended")
        self.dataset.check(request.query)

    def _limits(self, request: Request) -> list[Budget]:
        """Return what the request's run may cost, or refuse a run that lacks its approval."""
        limits = [self.policy.max_per_run] if self.policy.max_per_run else []
        if not self.policy.approve_each_run:
            return limits
        if self.approval is None:
            raise UnapprovedError("the owner has not approved this run")
        self.approval.check(self.job, request)
        return [*limits, self.approval.limit]

    def _cost(self, request: Request) -> Event:
        if (period := request.query.rows_of) and self.policy.periods:
            column = getattr(self.dataset, "time_column", None)  # only dated rows have one
            return self.policy.periods.charged(request.cost, period, column)
        if not isinstance(self.dataset, PartitionedDataset):
            return request.cost
        partition, part = self.dataset.scope(request.query)
        return replace(request.cost, partition=partition, part=part)

    def _charge(
        self, request: Request, cost: Event, limits: list[Budget], answer: Ints | None
    ) -> None:
        """The ledger checks again as it writes, in case another process got there first."""
        self.ledger.charge(
            cost,
            request.context,
            run=request.run,
            query=request.query.kind,
            limits=limits,
            release=Release(self.job, request, answer),
        )
