"""Fitting and auditing a calibrator inside one block."""

import warnings
from dataclasses import replace

import numpy as np

from ....common.queries.block_vectors import Audit, BlockVectors
from ....common.queries.survey import SurveyQuery
from ....common.validation import Floats, Ints
from ...local.calibrator import LocalCalibrator, sets_within
from ...local.rows import Rows

__all__ = ["audit", "block_vector"]


def block_vector(
    block: Rows, query: SurveyQuery, vectors: BlockVectors, deployed: LocalCalibrator | None
) -> Ints:
    """Return the block's clipped vector, or zeros if anything at all goes wrong.

    Whether a fit fails or warns depends on the rows, so no error, warning or log may show it.
    """
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            return vectors.vector(audit(*_predicted(block, query, deployed), query))
    except Exception:
        return np.zeros(len(vectors.weights), dtype=np.int64)


def audit(rows: Rows, intervals: Floats, query: SurveyQuery) -> Audit:
    """Judge each row's interval.

    The loss is the pinball loss of the lower end at α/2, plus that of the upper end at 1 − α/2.
    """
    task, terms = query.task, query.terms
    lower, upper = intervals.T
    outside = np.maximum(np.maximum(lower - rows.targets, rows.targets - upper), 0)
    sizes = widths = upper - lower
    if rows.probabilities is not None:
        sizes = sets_within(intervals, rows.probabilities).sum(axis=1).astype(np.float64)
    widest = 2.0 if task.classes else terms.max_width
    losses = terms.alpha / 2 * np.minimum(widths, widest) + outside
    groups = np.full(len(rows), -1)
    for position, name in enumerate(task.groups):
        groups[rows.groups == name] = position
    return Audit(outside == 0, sizes, losses, groups)


def _predicted(
    block: Rows, query: SurveyQuery, deployed: LocalCalibrator | None
) -> tuple[Rows, Floats]:
    """Return the audited rows, and their intervals."""
    name = query.calibrator
    assert name is not None
    skipped = round(query.terms.unaudited_share(name) * len(block))
    if deployed is not None:
        return block.take(slice(skipped, None)), deployed.intervals(block)[skipped:]
    fitting, audited = block.cut(skipped)
    # A block is too small to calibrate each group apart.
    fitting = replace(fitting, groups=None)
    fitted = LocalCalibrator.fit(name, fitting, query.task, alpha=query.terms.alpha)
    return audited, fitted.intervals(replace(audited, groups=None))
