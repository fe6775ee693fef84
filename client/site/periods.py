"""An owner's opt-in: each public period of a date column has a budget of its own.

A row lies in one period, so the periods' costs compose in parallel for it. That does not cover a
person with rows in k periods, or a row whose date is edited: each pays k times.
"""

from dataclasses import replace

from ...common.periods import Length, Period
from ...common.privacy.accounting import Event
from ...common.values import Name, Positive, Value

__all__ = ["NOT_COVERED", "Periods", "period_of"]

NOT_COVERED = (
    "Each period has a budget of its own, on top of the main one. A person seen in k periods, or a "
    "row whose date is edited, pays k times."
)
_MARK = "periods of "


class Periods(Value):
    """`budget` is the ε that all runs together may cost the rows of one period."""

    column: Name
    length: Length = "month"
    budget: Positive

    def charged(self, cost: Event, period: str, column: str | None) -> Event:
        """Put a cost on its period's account, if that is one of the declared periods."""
        if column != self.column or Period.named(period).length != self.length:
            return cost
        return replace(cost, partition=f"{_MARK}{self.column} by {self.length}", part=period)


def period_of(event: Event) -> tuple[str, str] | None:
    """Return the period whose own budget bears an event, or None for the site's main budget."""
    return (event.partition, event.part) if event.partition.startswith(_MARK) else None
