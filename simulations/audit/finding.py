"""What the audit found in one case."""

from dataclasses import dataclass

__all__ = ["LARGE_DELTA", "Finding"]

# A ledger's claim holds at every δ. At a large one, far fewer runs can refute a false claim.
LARGE_DELTA = 0.05
_ROUNDING = 1e-12  # of a norm


@dataclass(frozen=True, repr=False)
class Finding:
    """What one case showed, beside what the ledger claims. A figure not measured is None.

    Parameters
    ----------
    query, variant : str
        The kind of query, and the case's name.
    claimed, lower_bound : float
        The ledger's ε and a lower confidence bound on the true one, at the audit's δ. A case that
        starts from files measures the move only, so its bound is 0.
    claimed_at_large_delta, lower_bound_at_large_delta : float
        The same at δ = 0.05.
    noise, noise_at_most : float or None
        The noise's standard deviation as a share of what is due, and an upper confidence bound on
        that of the answer's least noisy entry.
    detectable_shortfall : float or None
        The smallest share of the due noise whose loss this case catches 95 times in 100.
    move : float or None
        How far the added row moved the exact sum, as a share of the sensitivity.
    refusal : str or None
        Why the site refused to start on the file with the hostile row, if it did.

    Examples
    --------
    >>> finding = Finding("row-count", "one person", 1, 0, 0.2, 0, noise=0.9, noise_at_most=0.95)
    >>> finding.violation, finding.failed
    (True, ('noise',))
    >>> finding
    <Finding row-count, one person: VIOLATION (noise)>
    """

    query: str
    variant: str
    claimed: float
    lower_bound: float
    claimed_at_large_delta: float
    lower_bound_at_large_delta: float
    noise: float | None = None
    noise_at_most: float | None = None
    detectable_shortfall: float | None = None
    move: float | None = None
    refusal: str | None = None

    @property
    def failed(self) -> tuple[str, ...]:
        """The checks that failed, among "epsilon", "noise" and "move"."""
        checks = {
            "epsilon": self.lower_bound > self.claimed
            or self.lower_bound_at_large_delta > self.claimed_at_large_delta,
            "noise": self.noise_at_most is not None and self.noise_at_most < 1,
            "move": self.move is not None and self.move > 1 + _ROUNDING,
        }
        return tuple(name for name, failed in checks.items() if failed)

    @property
    def violation(self) -> bool:
        """Whether any check failed."""
        return bool(self.failed)

    def __repr__(self) -> str:
        verdict = f"VIOLATION ({', '.join(self.failed)})" if self.failed else "no violation"
        return f"<Finding {self.query}, {self.variant}: {verdict}>"
