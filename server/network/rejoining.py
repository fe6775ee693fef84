"""A federation in which a site that restarts gets work again."""

from ...common.queries import Query
from ..federation import Federation, NoisySum, Progress
from .transport import GridTransport

__all__ = ["RejoiningFederation"]


class RejoiningFederation(Federation):
    """A site that is cut off during a sum may come back, once in a run.

    Each loss can void a round that the others pay for, so a second one is final. A site that
    misses a round of single answers stays out, since later rounds build on those.
    """

    def __init__(
        self, transport: GridTransport, sites: list[str], progress: Progress | None
    ) -> None:
        super().__init__(transport, sites, transport.job.settings, progress=progress)
        self.rejoined: list[str] = []
        self._returned = transport.returned

    def attempt(self, query: Query, rho: float) -> NoisySum | None:
        noisy = super().attempt(query, rho)
        for site in self._returned(self.rounds[-1].failures.keys() - self.rejoined):
            del self.dropped[site]
            self.rejoined.append(site)
            self.sites = tuple(sorted((*self.sites, site)))
        return noisy
