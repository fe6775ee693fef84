"""A site's sets, beside those that it would get for free."""

from dataclasses import asdict, dataclass
from typing import Any

__all__ = ["Comparison"]

_CLEAR = 0.95  # a ratio of sizes nearer to 1 than this counts as no difference


@dataclass(frozen=True)
class Comparison:
    """Mean set sizes on a site's calibration rows. No ε covers them, and they are never sent.

    Attributes
    ----------
    size : float
        With the site's result.
    alone : float
        With a logistic regression that the site fits and calibrates alone, on the same split.
    adapted : float or None
        What `adapt` would have given, in a run without it.

    Examples
    --------
    >>> Comparison(size=1.5, alone=2.0).verdict
    'Joining helped: sets hold 1.50 classes on average, against 2.00 when training alone.'
    """

    size: float
    alone: float
    adapted: float | None = None

    @property
    def verdict(self) -> str:
        """The comparison, in one line."""
        finding = "Joining changed little"
        if self.size < _CLEAR * self.alone:
            finding = "Joining helped"
        elif self.alone < _CLEAR * self.size:
            finding = "Training alone does better"
        verdict = (
            f"{finding}: sets hold {self.size:.2f} classes on average, against {self.alone:.2f} "
            "when training alone."
        )
        if self.adapted is not None and self.adapted < _CLEAR * self.size:
            verdict += f" With --adapt they would hold {self.adapted:.2f}."
        return verdict

    def summary(self) -> dict[str, Any]:
        """Return the sizes and the verdict, for a report or a file."""
        return asdict(self) | {"verdict": self.verdict}
