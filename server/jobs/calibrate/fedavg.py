"""DP-FedAvg on the smoothed, label-shift-weighted pinball loss (after Plassier et al., 2023).

One run finds every site's threshold. It works on the pooled rank scale, where a step means the
same for any classifier, and starts from the pooled quantile.
"""

from typing import Any

import numpy as np

from ....common.conformal.mixes import nonnegative_counts, shift_weights
from ....common.conformal.task import Task
from ....common.messages.outcome import Quantile, Quantiles
from ....common.messages.settings import Settings
from ....common.queries import LabelCounts, PinballGradient
from ....common.validation import Floats
from ...federation import Federation, NoisySum
from .scale import fixed_edges, pooled_histogram, zoom

__all__ = ["dp_fedavg"]

_ROUNDS = 30
_SMOOTHING = 0.0005  # in ranks
_LABEL_SHARE, _SCALE_SHARE = 0.25, 0.05  # of the budget; the second for each pooled histogram
_GROWTH, _LARGEST_STEP = 1.4, 20.0


def dp_fedavg(
    federation: Federation, task: Task, settings: Settings, rho: float
) -> tuple[Quantiles, dict[str, Any]]:
    """Return each site's quantile, and details for the report."""
    alpha, rounds = settings.alpha, settings.rounds or _ROUNDS
    federation.expect(rounds + 3)
    pooled = pooled_histogram(federation, task, fixed_edges(task), _SCALE_SHARE * rho)
    histograms = 1
    while histograms < 2 or (histograms < 4 and pooled.crowded(alpha)):
        pooled = zoom(federation, task, pooled, _SCALE_SHARE * rho)
        histograms += 1
    round_rho = (1 - _LABEL_SHARE - histograms * _SCALE_SHARE) * rho / rounds

    federation.expect(rounds + 1)
    answers = federation.each(LabelCounts(task=task), _LABEL_SHARE * rho)
    targets, label_sigma = tuple(answers), next(iter(answers.values())).sigma
    counts = np.array([nonnegative_counts(answer.values) for answer in answers.values()])

    positions = np.full(len(targets), 1 - alpha)
    steps = _StepSizes(len(targets))
    several = settings.local_steps > 1
    iterates = []
    for _ in range(rounds):
        weights = _weights(counts, [answers[site] for site in federation.sites])
        query = PinballGradient.checked(
            task=task,
            alpha=alpha,
            scale=pooled.scale,
            smoothing=_SMOOTHING,
            positions=np.minimum(positions, 1 - _SMOOTHING).tolist(),
            weights=weights.tolist(),
            local_steps=settings.local_steps,
            step_sizes=(steps.sizes / settings.local_steps).tolist() if several else (),
            site_counts=dict(zip(targets, counts.tolist(), strict=True)) if several else {},
        )
        noisy = federation.total(query, round_rho)
        # Averaging the sites' moves by their weights is one step along their summed gradients.
        # The case to be predicted adds its own mass at the largest score.
        test_mass = weights.max(axis=1)
        mass = weights @ _pooled_counts([answers[site] for site in noisy.sites]) + test_mass
        gradient = (noisy.values / settings.local_steps - (1 - alpha) * test_mass) / mass
        gradient_error = noisy.sigma / settings.local_steps / mass
        # Scores past the range share rank 1. The query stays below them, and where more than α of
        # the weight lies there the position drifts past 1, which stands for infinity.
        positions = positions - steps.next(gradient, gradient_error) * gradient
        positions = np.clip(positions, 0, 1 + alpha)
        iterates.append(positions)

    # The early iterates still remember the start. The ramp of the smoothed loss reaches
    # (1 − α)γ above its position, and so does the threshold, so that tied scores there count.
    kept = iterates[rounds // 3 :]
    ranks = np.minimum(np.mean(kept, axis=0) + (1 - alpha) * _SMOOTHING, 1)
    ranks[test_mass > alpha * mass] = 1
    mix_error = label_sigma * alpha * np.sqrt(task.groups) / counts.sum(axis=1)
    errors = np.hypot(gradient_error / np.sqrt(len(kept)), np.minimum(mix_error, 1))
    quantiles = {
        site: Quantile(rank=rank, noise_error=error, weights=tuple((row / total).tolist()))
        for site, rank, error, row, total in zip(targets, ranks, errors, weights, mass, strict=True)
    }
    return Quantiles(scale=pooled.scale, sites=quantiles), {
        "protocol": "dp-fedavg",
        "summary": f"DP-FedAvg: {histograms} pooled histograms, label counts, then {rounds} "
        f"rounds of {settings.local_steps} local step(s).",
        "label_counts": dict(zip(targets, counts, strict=True)),
        "ranks": dict(zip(targets, np.minimum(iterates, 1).T, strict=True)),
        "thresholds": {s: pooled.scale.threshold(task, q.rank) for s, q in quantiles.items()},
    }


class _StepSizes:
    """A step for each target. It shrinks when the gradient changes sign (Kesten's rule), and
    grows while the gradient keeps its sign and stands clear of the noise."""

    def __init__(self, targets: int) -> None:
        self.sizes = np.ones(targets)
        self._last = np.zeros(targets)

    def next(self, gradient: Floats, error: Floats) -> Floats:
        """Return the sizes that this round's local steps used, and adapt them for the next."""
        used, agreement = self.sizes, gradient * self._last
        clear = (np.abs(gradient) > 2 * error) & (np.abs(gradient) > 0.5 * np.abs(self._last))
        grown = np.where((agreement > 0) & clear, np.minimum(used * _GROWTH, _LARGEST_STEP), used)
        self.sizes = np.where(agreement < 0, used / np.maximum(1 + used, 1.25), grown)
        self._last = gradient
        return used


def _pooled_counts(answers: list[NoisySum]) -> Floats:
    return nonnegative_counts(np.sum([answer.values for answer in answers], axis=0))


def _weights(counts: Floats, answers: list[NoisySum]) -> Floats:
    """Return label-shift weights toward each target from the sites that remain, scaled to [0, 1].

    A pooled count is not trusted below twice its noise, which caps the weights of rare classes.
    """
    floor = max(2 * answers[0].sigma * np.sqrt(len(answers)), 1)
    weights = shift_weights(counts, _pooled_counts(answers), floor=floor)
    return weights / weights.max()
