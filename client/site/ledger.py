"""A site's budget, and the record of every release charged to it."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import NamedTuple

from ...common.errors import BudgetError, InputError, RefusalError
from ...common.messages.request import Request
from ...common.privacy.accounting import Event, Spending
from ...common.validation import Ints, check_fraction
from .periods import period_of

__all__ = ["Budget", "Entry", "Ledger", "MemoryLedger", "Release", "RunLimitError", "Sent"]

ANSWERED = "this request has been answered before, and the answer is not kept"


class RunLimitError(BudgetError):
    """A release would pass what the owner allows one run. Nothing was charged."""


@dataclass(frozen=True)
class Budget:
    """The most that some releases may cost together: all that there will ever be, or one run's."""

    epsilon: float
    delta: float = 1e-6

    def __post_init__(self) -> None:
        if not self.epsilon > 0:
            raise InputError(f"the budget's epsilon must be above zero, not {self.epsilon!r}")
        check_fraction(self.delta, "the budget's delta")


class Release(NamedTuple):
    """A request, and its answer as sent. None means that the site failed to make one."""

    job: str
    request: Request
    answer: Ints | None


@dataclass(frozen=True)
class Sent:
    """What a durable ledger says of a release, even of one too large to keep."""

    job: str
    round: int
    meaning: str
    numbers: int
    noise: float  # the standard deviation that this site added to each number
    summed_over: int  # the sites of a masked sum, or 0 where the server could read the answer
    digest: str | None  # SHA-256 of the answer's bytes; None if none left


@dataclass(frozen=True)
class Entry:
    time: str
    run: str
    query: str
    event: Event
    sent: Sent | None = None  # format version 1 did not record it


class Ledger(ABC):
    budget: Budget
    period_budget: Budget | None = None  # of each period, where the owner declares periods

    def __init__(self) -> None:
        self._accounts: dict[tuple[str, str] | None, Spending] = {}
        self._entries: list[Entry] = []
        self._spending = Spending()
        self._runs: dict[str, Spending] = {}

    @abstractmethod
    def answer_to(self, context: bytes) -> Ints | None:
        """Return the answer that this very request got, or None if the request is new.

        Where that answer is not kept, refuse: a second one would reuse its masks.
        """

    @abstractmethod
    def _append(
        self, entry: Entry, context: bytes, limits: Collection[Budget], release: Release | None
    ) -> None:
        """Refuse a known context, call `_admit`, and record the rest, as one atomic step."""

    def _refresh(self) -> None:  # noqa: B027
        """Take in what other processes have recorded."""

    def entries(self) -> tuple[Entry, ...]:
        """Return every release, oldest first."""
        self._refresh()
        return tuple(self._entries)

    def spending(self, run: str | None = None) -> Spending:
        """Return the total of every release, or of one run's."""
        self._refresh()
        return self._spending if run is None else self._runs.get(run, Spending())

    def accounts(self) -> dict[tuple[str, str] | None, Spending]:
        """Return what each budget has borne: the main one under None, and each period's."""
        self._refresh()
        return {None: Spending()} | self._accounts

    def epsilon(self, *, all_collude: bool = False) -> float:
        """Return the ε spent so far, at the budget's δ."""
        return self.spending().epsilon(self.budget.delta, all_collude=all_collude)

    def admit(self, event: Event, *, run: str, limits: Collection[Budget] = ()) -> None:
        """Refuse a release that would pass the budget, or take its run past one of `limits`."""
        self._refresh()
        self._admit(event, run, limits)

    def charge(
        self,
        event: Event,
        context: bytes,
        *,
        run: str,
        query: str,
        limits: Collection[Budget] = (),
        release: Release | None = None,
    ) -> None:
        """Record a release before it leaves, or refuse it as `admit` does and record nothing."""
        time = datetime.now(UTC).isoformat(timespec="seconds")
        self._append(Entry(time, run, query, event), context, limits, release)

    def _budgets(self) -> set[Budget]:
        return {self.budget}

    def _admit(self, event: Event, run: str, limits: Collection[Budget]) -> None:
        period = period_of(event)
        spent = self._accounts.get(period, Spending())
        if period is None and not _fits(spent, event, self._budgets()):
            raise BudgetError("the release would pass this site's privacy budget")
        if period and not (self.period_budget and _fits(spent, event, [self.period_budget])):
            raise BudgetError(f"the release would pass the budget of the period {event.part}")
        if not _fits(self._runs.get(run, Spending()), event, limits):
            raise RunLimitError("the release would pass the ε that the owner allows this run")

    def _count(self, entry: Entry) -> None:
        self._entries.append(entry)
        self._spending = self._spending.plus(entry.event)
        period = period_of(entry.event)
        self._accounts[period] = self._accounts.get(period, Spending()).plus(entry.event)
        self._runs[entry.run] = self._runs.get(entry.run, Spending()).plus(entry.event)


def _fits(spent: Spending, event: Event, budgets: Collection[Budget]) -> bool:
    return all(spent.plus(event).fits(budget.epsilon, budget.delta) for budget in budgets)


class MemoryLedger(Ledger):
    """For simulation: it keeps only the latest answer, and forgets all when the process ends."""

    def __init__(self, budget: Budget) -> None:
        super().__init__()
        self.budget = budget
        self._contexts: set[bytes] = set()
        self._latest: dict[bytes, Ints] = {}

    def answer_to(self, context: bytes) -> Ints | None:
        if context in self._latest:
            return self._latest[context].copy()
        if context in self._contexts:
            raise RefusalError(ANSWERED)
        return None

    def _append(
        self, entry: Entry, context: bytes, limits: Collection[Budget], release: Release | None
    ) -> None:
        if context in self._contexts:
            raise RefusalError(ANSWERED)
        self._admit(entry.event, entry.run, limits)
        self._count(entry)
        self._contexts.add(context)
        if release and release.answer is not None:
            self._latest = {context: release.answer.copy()}
