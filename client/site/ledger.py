"""A site's budget, and the record of every release charged to it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from datetime import UTC, datetime

from ...common.errors import BudgetError, InputError, RefusalError
from ...common.privacy.accounting import Event, Spending
from ...common.validation import check_fraction

__all__ = ["Budget", "Entry", "Ledger", "MemoryLedger"]


@dataclass(frozen=True)
class Budget:
    """The most that all releases together may ever cost."""

    epsilon: float
    delta: float = 1e-6

    def __post_init__(self) -> None:
        if not self.epsilon > 0:
            raise InputError(f"the budget's epsilon must be above zero, not {self.epsilon!r}")
        check_fraction(self.delta, "the budget's delta")


@dataclass(frozen=True)
class Entry:
    time: str
    run: str
    query: str
    event: Event


class Ledger(ABC):
    budget: Budget

    @abstractmethod
    def entries(self) -> tuple[Entry, ...]:
        """Return every release, oldest first."""

    @abstractmethod
    def spending(self) -> Spending:
        """Return the total of every release."""

    @abstractmethod
    def _append(self, entry: Entry, context: bytes) -> None:
        """Call `_admit`, then record the entry and its context, as one atomic step."""

    def epsilon(self, *, all_collude: bool = False) -> float:
        """Return the ε spent so far, at the budget's δ."""
        return self.spending().epsilon(self.budget.delta, all_collude=all_collude)

    def charge(self, event: Event, context: bytes, *, run: str, query: str) -> None:
        """Record a release before it is made, or refuse it and record nothing."""
        time = datetime.now(UTC).isoformat(timespec="seconds")
        self._append(Entry(time, run, query, event), context)

    def _budgets(self) -> set[Budget]:
        return {self.budget}

    def _admit(self, spent: Spending, event: Event, *, replayed: bool) -> Spending:
        if replayed:
            raise RefusalError("this request has been answered before")
        after = spent.plus(event)
        if not all(after.fits(budget.epsilon, budget.delta) for budget in self._budgets()):
            raise BudgetError("the release would pass this site's privacy budget")
        return after


class MemoryLedger(Ledger):
    """For simulation: it forgets everything when the process ends."""

    def __init__(self, budget: Budget) -> None:
        self.budget = budget
        self._entries: dict[bytes, Entry] = {}
        self._spending = Spending()

    def entries(self) -> tuple[Entry, ...]:
        return tuple(self._entries.values())

    def spending(self) -> Spending:
        return self._spending

    def _append(self, entry: Entry, context: bytes) -> None:
        self._spending = self._admit(self._spending, entry.event, replayed=context in self._entries)
        self._entries[context] = entry
