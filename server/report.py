"""The part of every run's public report that says who took part, and at what cost."""

from typing import Any

from .federation import Federation

__all__ = ["privacy_report"]


def privacy_report(federation: Federation, delta: float) -> dict[str, Any]:
    """Void rounds count, so a run with dropouts can cost more than the ε it set out with."""
    return {
        "run": federation.run,
        "participants": list(federation.sites),
        "dropped": {site: failure.reason for site, failure in federation.dropped.items()},
        "repeated_rounds": sum(asked.void for asked in federation.rounds),
        "rounds": [
            {
                "query": asked.query,
                "rho": asked.rho,
                "aggregation": asked.aggregation,
                "sites": len(asked.participants),
                "failed": list(asked.failures),
                "void": asked.void,
            }
            for asked in federation.rounds
        ],
        "privacy": {
            site: {
                "epsilon": spent.epsilon(delta),
                "epsilon_if_all_collude": spent.epsilon(delta, all_collude=True),
                "delta": delta,
            }
            for site, spent in federation.spending.items()
        },
    }
