"""Direct calls between the real protocol code and the real site code."""

import math
from collections.abc import Mapping
from datetime import date

import numpy as np

from ...client.site.ledger import Budget, MemoryLedger
from ...client.site.release import Dataset, Policy, Site
from ...common.errors import RefusalError
from ...common.messages.request import Request
from ...common.messages.settings import Privacy
from ...common.privacy.floating import SecureGaussian
from ...common.privacy.noise import Noise, SecureNoise, SeededNoise
from ...common.validation import Ints
from ...server.federation import Failure

__all__ = ["DirectCalls", "simulated_sites"]


class _SkippedMasks:
    """Masks cancel in the sum, and nobody looks at the single answers here."""

    def check(self, request: Request) -> None:
        pass

    def apply(self, request: Request, answer: Ints) -> Ints:
        return answer


def simulated_sites(
    datasets: Mapping[str, Dataset], privacy: Privacy, rng: np.random.Generator | None
) -> dict[str, Site]:
    """Return sites whose owners agree to the run. With no `rng`, the noise is the real thing.

    Their budgets are open, since repeated rounds cost more than the run's ε.
    """
    noise: Noise = SecureNoise() if rng is None else SeededNoise(rng)
    policy = Policy(colluders=privacy.colluders, allow_no_noise=privacy.epsilon == math.inf)
    return {
        name: Site(
            name=name,
            dataset=held,
            ledger=MemoryLedger(Budget(math.inf, privacy.delta)),
            policy=policy,
            noise=noise,
            masks=_SkippedMasks(),
            sgd_noise=SecureGaussian() if rng is None else noise,
            today=lambda: date.max,
        )
        for name, held in datasets.items()
    }


class DirectCalls:
    """A transport. `drop_at` names the round from which a site falls silent."""

    def __init__(self, sites: Mapping[str, Site], drop_at: Mapping[str, int] | None = None) -> None:
        self._sites, self._drop_at = sites, drop_at or {}

    def exchange(self, request: Request) -> dict[str, Ints | Failure]:
        replies: dict[str, Ints | Failure] = {}
        for name in request.participants:
            if request.round < self._drop_at.get(name, math.inf):
                try:
                    replies[name] = self._sites[name].release(request)
                except RefusalError as refusal:
                    replies[name] = Failure(str(refusal), refused=True)
        return replies
