"""The optional finishing step of DP-FedAvg: weigh the server's threshold against the site's own."""

import math

import numpy as np

from .....common.conformal.quantiles import conformal_quantile
from .....common.conformal.ranks import RankScale
from .....common.conformal.rows import ScoredRows
from .....common.conformal.task import Task
from .....common.messages.outcome import Quantile
from ....calibration import ShiftCheck
from .shift import Shift, own_weight, weigh_shifts

__all__ = ["blend_quantile"]


def blend_quantile(
    task: Task, scale: RankScale, quantile: Quantile, rows: ScoredRows, alpha: float
) -> tuple[float, float, ShiftCheck | None]:
    """Return the threshold, the weight of the own rows in it, and the shift check."""
    server = scale.threshold(task, quantile.rank)
    alone = conformal_quantile(rows.scores, alpha, warn=False)
    if math.isinf(alone):
        return server, 0.0, None
    if math.isinf(server):
        return alone, 1.0, None

    # The server's estimate holds the own rows already. What is left is the other sites' part.
    weights, n = np.array(quantile.weights), len(rows)
    inside = min(float(rows.counts @ weights), 1 - 1e-6)
    row_variance = alpha * (1 - alpha)
    own = row_variance / n
    sampling = row_variance * float(rows.counts @ weights / n) * (1 - inside)
    others = (sampling + quantile.noise_error**2) / (1 - inside) ** 2

    gap = np.mean(rows.scores <= server) - (1 - alpha)
    tied = np.mean(rows.scores < server - 1e-12) <= 1 - alpha <= np.mean(rows.scores <= server)
    size = 0.0 if tied else gap / (1 - inside)
    shift = Shift(size / row_variance, (own + others) / row_variance**2)
    check, chances = weigh_shifts([shift])
    if shift.decisive:
        return alone, 1.0, check
    wanted = float(own_weight(chances, n * row_variance, others / row_variance**2))
    step = max(wanted - inside, 0) / (1 - inside)
    rank = (1 - step) * quantile.rank + step * float(scale.rank(task, alone))
    return scale.threshold(task, rank), max(wanted, inside), check
