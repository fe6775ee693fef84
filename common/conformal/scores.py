"""Conformity scores: the larger, the worse the model's output fits the truth.

- lac: 1 − p(y) (Sadinle, Lei and Wasserman, 2019)
- aps: the probability of the classes ranked above y, plus U·p(y) (Romano, Sesia and Candès, 2020).
  Without randomisation U is 0, so a set ends with the class that crosses the threshold.
- raps: aps, plus a penalty for each rank past the free ones (Angelopoulos et al., 2021)
- absolute: |y − prediction|
- cqr: how far y lies outside the two predicted quantiles (Romano, Patterson and Candès, 2019)
"""

import numpy as np
from numpy.typing import ArrayLike

from ..validation import Floats, Ints, as_matrix
from .inputs import as_probabilities
from .task import Task

__all__ = ["as_outputs", "class_scores", "true_scores"]


def as_outputs(task: Task, outputs: ArrayLike) -> Floats:
    """Return a model's checked outputs: probabilities, or ordered lower and upper predictions."""
    if not task.is_regression:
        return as_probabilities(outputs, task.classes)
    if task.score == "absolute":
        return as_matrix(outputs, "predictions", columns=1)
    return np.sort(as_matrix(outputs, "the lower and upper predictions", columns=2), axis=1)


def class_scores(task: Task, probabilities: Floats, rng: np.random.Generator) -> Floats:
    """Return the score of every class, for every row."""
    if task.score == "lac":
        return 1 - probabilities
    order = np.argsort(-probabilities, axis=1, kind="stable")
    ranked = np.take_along_axis(probabilities, order, axis=1)
    cumulative = np.cumsum(ranked, axis=1)
    above = np.hstack([np.zeros((len(ranked), 1)), cumulative[:, :-1]])
    if task.randomize:
        above += rng.random((len(ranked), 1)) * ranked
    above /= cumulative[:, -1:]  # rounded probabilities need not sum to 1
    if task.score == "raps":
        ranks = np.arange(1, task.groups + 1)
        above += task.raps_penalty * np.maximum(ranks - task.raps_free_ranks, 0)
    scores = np.empty_like(above)
    np.put_along_axis(scores, order, above, axis=1)
    return scores


def true_scores(
    task: Task, outputs: Floats, truth: Ints | Floats, rng: np.random.Generator
) -> Floats:
    """Return each row's score at its true label (a class position) or target."""
    if task.is_regression:
        return np.maximum(outputs[:, 0] - truth, truth - outputs[:, -1])
    at_label = np.arange(len(truth)), truth.astype(np.int64, copy=False)
    if task.score == "lac":
        return 1 - outputs[at_label]
    return class_scores(task, outputs, rng)[at_label]
