"""A site's own model: a multiple of the shared model's logits, plus a linear term.

With no shared logits, that is the logistic regression which the site could fit alone. Either is
fitted to exact rows, so it stays at the site, and no answer is computed with it.
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from ....common.training.features import Scaling, encode, in_range
from ....common.training.model import Model, Problem, softmax
from ....common.validation import Floats, Ints
from ....common.values import Value

__all__ = ["Refit", "fit_refit"]

# Each penalty is the precision of a normal prior, against the sum of the rows' log losses.
_RIDGES = (100.0, 10.0, 1.0, 0.1, 0.01)  # on a standardised input's weight; tried in this order
_INTERCEPT_RIDGE = 0.3  # light, so that the model follows the site's label mix
_MULTIPLE_RIDGE = 1.0  # on the multiple's distance from 1
_FOLDS = 4
_MOST_VALIDATED = 2000  # rows; a prior that suits these suits more
_MOST_ENTRIES = 2**23  # in the fitted rows' inputs and logits
_LEAST_PROBABILITY = 1e-3  # so that one row of an unseen class cannot choose the ridge
_LARGEST_LOGIT = 1e6


class Refit(Value):
    """The logits are `multiple` times the shared model's, plus those of the linear model `own`."""

    multiple: Annotated[float, Field(ge=-1e6, le=1e6)]
    own: Model

    def check(self, problem: Problem) -> None:
        if self.own.network != "logistic":
            raise ValueError("a site's own term must be linear")
        self.own.check(problem)

    def logits(self, problem: Problem, raw: Floats, shared: Floats) -> Floats:
        own = self.own.logits(problem, encode(problem.features, self.own.scaling, raw))
        return self.multiple * _centred(shared) + own


def fit_refit(problem: Problem, raw: Floats, labels: Ints, units: Ints, shared: Floats) -> Refit:
    """Fit by penalised likelihood, with the ridge that cross-validation finds best.

    `units` numbers each row's person, or the row. `shared` holds its logits, or zeros.
    """
    # A fixed shuffle, so that neither the folds nor the rows left out follow the file's order.
    places = np.random.default_rng(0).permutation(units.max(initial=0) + 1)[units]
    most = max(_MOST_ENTRIES // sum(problem.layer_sizes(())), _MOST_VALIDATED)
    kept = np.argsort(places, kind="stable")[:most]
    scaling = _exact_scaling(problem, raw[kept])
    inputs = encode(problem.features, scaling, raw[kept])
    means = inputs.sum(axis=0) / max(len(kept), 1)
    design = np.column_stack([inputs - means, np.ones(len(kept))])
    logits = _centred(shared[kept]).T.copy()

    few = slice(_MOST_VALIDATED)
    validated = _Rows(design[few], logits[:, few], labels[kept][few])
    ridge, start = _cross_validate(validated, places[kept][few] % _FOLDS)
    [fitted] = _Rows(design, logits, labels[kept]).fit(np.ones((1, len(kept))), ridge, start[None])
    weights = fitted[1:].reshape(len(logits), -1)
    matrix, bias = weights[:, :-1], weights[:, -1] - weights[:, :-1] @ means
    own = Model(network="logistic", scaling=scaling, weights=(0,)).with_weights(matrix, bias)
    return Refit(multiple=float(np.clip(fitted[0], -1e6, 1e6)), own=own)


@dataclass(frozen=True)
class _Rows:
    """Several fits run as one, since each is small. A fit is its multiple, and then its weights."""

    design: Floats  # (rows, inputs and a constant)
    shared: Floats  # (classes, rows)
    labels: Ints

    def logits(self, fits: Floats) -> Floats:
        """Return them as (fits, classes, rows)."""
        weights = fits[:, 1:].reshape(len(fits), len(self.shared), -1)
        return fits[:, :1, None] * self.shared + weights @ self.design.T

    def fit(self, used: Floats, ridge: float, start: Floats) -> Floats:
        """Return a fit for each row of `used`, which has a 1 for each row that it may see."""
        from scipy.optimize import minimize

        classes, rows = self.shared.shape
        ridges = np.append(np.full(self.design.shape[1] - 1, ridge), _INTERCEPT_RIDGE)
        penalty = np.append(_MULTIPLE_RIDGE, np.tile(ridges, classes))
        centre, truth = np.eye(1, len(penalty)), (slice(None), self.labels, np.arange(rows))
        # The solver works in units of a rough standard error, which evens out the curvature.
        squares = np.append((self.shared**2).sum() / 5, np.tile((self.design**2).sum(0), classes))
        unit = (penalty + squares / (2 * classes)) ** -0.5

        def loss(scaled: Floats) -> tuple[float, Floats]:
            fits = scaled.reshape(start.shape) * unit
            logits = self.logits(fits)
            logits -= logits.max(axis=1, keepdims=True)
            errors = np.exp(logits)
            sums, pull = errors.sum(axis=1), penalty * (fits - centre)
            value = (used * (np.log(sums) - logits[truth])).sum() + (
                pull * (fits - centre)
            ).sum() / 2
            errors *= (used / sums)[:, None]
            errors[truth] -= used
            pull[:, 0] += np.tensordot(errors, self.shared)
            pull[:, 1:] += (errors @ self.design).reshape(len(fits), -1)
            return value, (pull * unit).ravel()

        options = {"maxiter": 100, "ftol": 1e-5 if len(used) == 1 else 1e-4}  # folds may be rough
        found = minimize(loss, (start / unit).ravel(), jac=True, method="L-BFGS-B", options=options)
        return found.x.reshape(start.shape) * unit


def _cross_validate(rows: _Rows, folds: Ints) -> tuple[float, Floats]:
    """Lighten the ridge while the held-out loss falls. Return it, and the folds' mean fit."""
    used, each = (np.arange(_FOLDS)[:, None] != folds).astype(float), np.arange(len(folds))
    fits = np.zeros((_FOLDS, 1 + len(rows.shared) * rows.design.shape[1]))
    least, best = np.inf, _RIDGES[0]
    for ridge in _RIDGES:
        tried = rows.fit(used, ridge, fits)
        held_out = softmax(rows.logits(tried)[folds, :, each])[each, rows.labels]
        if (loss := -np.log(held_out + _LEAST_PROBABILITY).sum()) >= least:
            break
        least, best, fits = loss, ridge, tried
    return best, fits.mean(axis=0)


def _exact_scaling(problem: Problem, raw: Floats) -> Scaling:
    numbers = in_range(problem.features, raw)
    counts = np.maximum(np.isfinite(numbers).sum(axis=0), 1)
    means = np.nansum(numbers, axis=0) / counts
    deviations = np.sqrt(np.nansum((numbers - means) ** 2, axis=0) / counts)
    return Scaling(means=means.clip(-1, 1).tolist(), deviations=deviations.clip(1e-6, 1).tolist())


def _centred(logits: Floats) -> Floats:
    bounded = np.clip(logits, -_LARGEST_LOGIT, _LARGEST_LOGIT)
    return bounded - bounded.mean(axis=1, keepdims=True)
