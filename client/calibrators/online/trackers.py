"""The paper's trackers: linear, scalar, and scalar with a scorecaster."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ....common.errors import InputError
from ....common.validation import Floats, as_floats, as_vector, check_count, check_positive
from ..inputs import check_flag
from .base import OnlineTracker, Params, check_size, checked_rate
from .diagnostics import long_run_coverage_bound
from .scorecasters import Forecaster, check_scorecaster
from .streams import TrackerState
from .tuning import BIASES, ORDERS, RATES, STANDARD_RATES

__all__ = ["LinearQuantileTracker", "ScalarQuantileTracker"]

# Rates for standardised scores, used when none is given or tuned.
_FIXED_RATE, _DECAYING_RATE = 0.05, 1.0


class _GradientTracker(OnlineTracker):
    """Algorithm 1 on a threshold that is linear in θ."""

    _tunable = ("learning_rate", "order", "bias")
    standardize: bool | None

    @property
    def theta_(self) -> Floats:
        """The weights of the lags (oldest first), the features and the bias."""
        return self._array("theta").copy()

    def coverage_bound(self) -> float:
        """Return Theorem 4.1's bound on |coverage_ − (1 − α)| for the stream so far.

        The proof uses Ks + Kq only to bound the gap between a score and its threshold without the
        bias term, so the largest gap seen takes its place. A step before the lags were filled
        made no update, and adds 1 / T.

        Returns
        -------
        float
            The bound, which holds for any scores.

        Examples
        --------
        >>> tracker = ScalarQuantileTracker(learning_rate=1.0)
        >>> _ = tracker.run(np.ones(1000))
        >>> tracker.coverage_bound()
        0.004
        """
        steps, _, idle, reach = self._array("counts")
        if steps == 0:
            return math.inf
        settings = self.settings_
        start = self._new_stream(settings, self.n_features_in_).arrays["theta"][-1]
        return float(idle / steps) + long_run_coverage_bound(
            int(steps),
            score_bound=max(reach, abs(start * settings["bias"])),
            **{name: settings[name] for name in ("learning_rate", "bias", "decay", "batch_size")},
        )

    def _grids(self, scores: Floats, widen: bool) -> list[dict[str, Sequence[Any]]]:
        grids = super()._grids(scores, widen)
        given = self._given()
        left_open = ("standardize", "learning_rate", "initial_weights", "radius", "bounds")
        if widen and all(given.get(name) is None for name in left_open):
            # On raw scores, a rate that follows a change of scale is often too jumpy before it.
            standard: Params = {
                "learning_rate": STANDARD_RATES,
                "bias": [1.0],
                "standardize": [True],
            }
            grids.append(self._grid(scores, 1.0) | standard)
        return grids

    def _checked_descent(self, given: Params) -> Params:
        rate, standardize = given["learning_rate"], given["standardize"]
        check_flag(standardize, "standardize", optional=True)
        bias = check_size(1.0 if given["bias"] is None else given["bias"], "bias")
        batch_size = check_count(given["batch_size"], "batch_size", most=10**9)
        # Averaging m gradients divides their noise by √m, which leaves room for a larger step.
        default = _DECAYING_RATE if given["decay"] else _FIXED_RATE
        default *= math.sqrt(batch_size) / max(bias * bias, 1.0)
        return checked_rate(given, default) | {
            "bias": bias,
            "batch_size": batch_size,
            "standardize": rate is None if standardize is None else bool(standardize),
        }

    def _descent(self, settings: Params, order: int, features: int) -> TrackerState:
        from .compiled_descent import descend, descend_short

        theta = _first_weights(settings, order, features)
        radius, bounds = settings.get("radius"), settings.get("bounds")
        lowest, highest = bounds or (-math.inf, math.inf)
        if bounds:
            theta[:-1] = theta[:-1].clip(lowest, highest)
        if radius and (norm := math.hypot(*theta[:-1])) > radius:
            theta[:-1] *= radius / norm
        standardize, batch_size = settings["standardize"], settings["batch_size"]
        constants = [settings["bias"]]
        # The counts: steps, misses, steps without a gradient, and the largest gap.
        arrays = {"counts": np.zeros(4), "theta": theta, "lags": np.zeros(order)}
        options = radius or bounds or standardize or features or settings.get("scorecaster")
        if order <= 2 and batch_size == 1 and not options:
            return TrackerState(descend_short, constants, arrays, settings)
        constants += [batch_size, radius or math.inf, lowest, highest, standardize]
        arrays["gradient"] = np.zeros(len(theta))
        arrays["centre"] = np.zeros(1 + features)
        arrays["spread"] = np.full(1 + features, 0.0 if standardize else 1.0)
        return TrackerState(descend, constants, arrays, settings)


@dataclass(eq=False, repr=False)
class LinearQuantileTracker(_GradientTracker):
    """Linear quantile tracking: the threshold is θ · (last `order` scores, features, bias).

    `fit` tunes `order`, `learning_rate` and `bias` where they are left at None.

    Parameters
    ----------
    alpha : float
        The share of misses allowed.
    order : int, optional
        The number of lags, 2 by default. Until it has that many scores the tracker issues 0.
    learning_rate : float, optional
        The rate η; by default, one for standardised scores.
    bias : float, optional
        The constant covariate, 1 by default. For raw scores it is best near their size.
    decay : float
        The rate of batch b is η · b^−decay. The paper's decaying rate has 0.6.
    batch_size : int
        The number of gradients averaged in each update.
    radius : float, optional
        Project the weights, except the bias's, onto a ball.
    bounds : (lowest, highest), optional
        Project them onto a box.
    initial_weights : array-like, optional
        The first θ. For raw scores it defaults to 1 / order for the lags and the bias, and 0 for
        the features.
    standardize : bool, optional
        Centre and scale scores and features by their mean and mean absolute deviation over about 50
        past steps. By default this is done when no learning rate is given, unless `fit` finds raw
        scores better.

    Examples
    --------
    >>> tracker = LinearQuantileTracker(alpha=0.1, order=1, learning_rate=0.1, bias=1.0)
    >>> tracker.run([2.0, 4.0, 1.0]).round(2).tolist()
    [0.0, 3.0, 5.81]
    """

    _takes_features = True

    alpha: float = 0.1
    order: int | None = None
    learning_rate: float | None = None
    bias: float | None = None
    _: KW_ONLY
    decay: float = 0.0
    batch_size: int = 1
    radius: float | None = None
    bounds: tuple[float, float] | None = None
    initial_weights: ArrayLike | None = None
    standardize: bool | None = None

    def _checked(self, given: Params) -> Params:
        order, radius, bounds = given["order"], given["radius"], given["bounds"]
        weights = given["initial_weights"]
        if radius is not None and bounds is not None:
            raise InputError("give radius or bounds, not both")
        if bounds is not None:
            box = as_floats(bounds, "bounds")
            if box.shape != (2,) or not box[0] < box[1]:
                raise InputError(f"bounds must be (lowest, highest), not {bounds!r}")
            bounds = box.tolist()
        if weights is not None:
            weights = as_vector(weights, "initial_weights").tolist()
        return self._checked_descent(given) | {
            "order": check_count(2 if order is None else order, "order", least=0, most=100_000),
            "radius": None if radius is None else check_positive(radius, "radius"),
            "bounds": bounds,
            "initial_weights": weights,
        }

    def _new_stream(self, settings: Params, features: int) -> TrackerState:
        return self._descent(settings, settings["order"], features)

    def _grid(self, scores: Floats, unit: float) -> dict[str, Sequence[Any]]:
        if self.initial_weights is not None and self.order is None:
            raise InputError("initial_weights fixes the number of lags, so give order too")
        # Scores c times larger get the same run from a bias c times larger and a rate c times less.
        unit = 1.0 if self.standardize else unit
        return {
            "learning_rate": [rate / unit for rate in RATES],
            "order": ORDERS,
            "bias": [bias * unit for bias in BIASES],
        }


@dataclass(eq=False, repr=False)
class ScalarQuantileTracker(_GradientTracker):
    """Scalar quantile tracking: the threshold is θ · bias, plus a scorecaster's forecast.

    Parameters
    ----------
    alpha : float
        The share of misses allowed.
    learning_rate, bias : float, optional
        As for `LinearQuantileTracker`.
    scorecaster : str or callable, optional
        "ar" (autoregression of the 1 − α quantile), "ar-mean" (least squares), "theta" (the Theta
        method, without seasons), or a function from the latest scores, oldest first, to a forecast.
    order : int, optional
        The lags of an autoregressive scorecaster: 1, unless `fit` tunes it.
    window, burn_in : int
        The scorecaster sees the last `window` scores, and forecasts 0 until it has `burn_in`.
    decay : float
        The rate of batch b is η · b^−decay. The paper's decaying rate has 0.6.
    batch_size : int
        The number of gradients averaged in each update.
    standardize : bool, optional
        Centre and scale scores and features by their mean and mean absolute deviation over about 50
        past steps. By default this is done when no learning rate is given, unless `fit` finds raw
        scores better.

    Examples
    --------
    >>> ScalarQuantileTracker(learning_rate=1.0).run([2.0, 0.0, 0.0]).round(2).tolist()
    [1.0, 1.9, 1.8]
    """

    alpha: float = 0.1
    learning_rate: float | None = None
    _: KW_ONLY
    scorecaster: str | Forecaster | None = None
    order: int | None = None
    window: int = 200
    burn_in: int = 10
    bias: float | None = None
    decay: float = 0.0
    batch_size: int = 1
    standardize: bool | None = None

    def _checked(self, given: Params) -> Params:
        return self._checked_descent(given) | check_scorecaster(given)

    def _new_stream(self, settings: Params, features: int) -> TrackerState:
        return self._descent(settings, 0, 0)

    def _grid(self, scores: Floats, unit: float) -> dict[str, Sequence[Any]]:
        unit = 1.0 if self.standardize or self.learning_rate is not None else unit
        grid: dict[str, Sequence[Any]] = {
            "learning_rate": [rate / unit for rate in RATES],
            "bias": [unit],
        }
        return grid | {"order": ORDERS} if self.scorecaster in ("ar", "ar-mean") else grid


def _first_weights(settings: Params, order: int, features: int) -> Floats:
    given, count = settings.get("initial_weights"), order + features + 1
    if given is not None:
        if len(given) != count:
            raise InputError(
                f"initial_weights has {len(given)} entries, where {order} lags, "
                f"{features} features and the bias need {count}"
            )
        return np.array(given)
    theta = np.zeros(count)
    if not settings["standardize"]:
        theta[:order] = theta[-1] = 1 / max(order, 1)
    else:
        # The normal quantile, in mean absolute deviations.
        quantile = -NormalDist().inv_cdf(settings["alpha"]) * math.sqrt(math.pi / 2)
        theta[-1] = quantile / settings["bias"]
    return theta
