"""The choice of γ on validation rows."""

import numpy as np

from ....common.errors import InputError, SolverError
from ....common.validation import Floats
from .model import FactoredRows, FittedBand

__all__ = ["choose_gamma", "natural_gamma"]

_GRID = (10.0, 1.0, 0.1, 0.01, 0.001, 0.0001)  # multiples of the natural γ; a tie goes to the first
_FEWEST_ROWS = 12
_MOST_FITTING_ROWS = 1000


def natural_gamma(problem: FactoredRows) -> float:
    """Return the γ at which the mean and the variance cost about the same.

    It is 1 for centred targets and kernels with k(x, x) = 1. It falls when the targets lie far
    from zero, since the mean then pays for the distance.
    """
    program = problem.program(1.0)
    rows = len(program.targets)
    mean_size = np.sum(program.mean_features**2) / rows
    variance_size = np.sum(program.variance_features**2) / rows or 1.0
    spread, power = program.targets.var(), np.mean(program.targets**2)
    return float(mean_size / variance_size * (max(spread / power, 1e-9) if power else 1.0))


def choose_gamma(
    problem: FactoredRows,
    validation: tuple[Floats, Floats] | None,
    generator: np.random.RandomState,
) -> float:
    """Return the γ whose band, scaled to suit the validation rows, is shortest there.

    Without `validation`, a third of the rows is held out, or more where they are many.
    """
    natural = natural_gamma(problem)
    if validation is None:
        rows = len(problem.targets)
        if rows < _FEWEST_ROWS:
            return natural
        size = min(2 * rows // 3, _MOST_FITTING_ROWS)
        kept, held = np.split(generator.permutation(rows), [size])
        validation = problem.points[held], problem.targets[held]
        try:
            problem = FactoredRows(problem.points[kept], problem.targets[kept], problem.family)
        except InputError as error:
            raise InputError(f"gamma cannot be chosen: in the rows drawn for it, {error}") from None
    lengths, failure = {}, None
    for multiple in _GRID:
        try:
            band = problem.fit(multiple * natural, tolerance=1e-6).band
        except SolverError as error:
            failure = error
        else:
            lengths[multiple * natural] = _calibrated_length(band, *validation)
    if not lengths:
        raise SolverError(f"no candidate for gamma gave a band: {failure}")
    return min(lengths, key=lengths.__getitem__)


def _calibrated_length(band: FittedBand, points: Floats, targets: Floats) -> float:
    """Return the mean half-width, once the band is scaled to a mean score of 1.

    The mean uses every row; a quantile of so few scores would choose γ more by chance.
    """
    widths = np.sqrt(band.variances(points))
    scores = ((targets - band.centres(points)) / widths) ** 2
    return float(np.sqrt(scores.mean()) * widths.mean())
