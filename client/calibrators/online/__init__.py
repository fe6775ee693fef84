"""Online conformal prediction: thresholds that track a drifting stream of scores.

After Areces, Mohri, Hashimoto and Duchi, "Online Conformal Prediction via Online Optimization"
(ICML 2025).
"""

from .base import OnlineTracker
from .baselines import AdaptiveConformal, ConformalPI, ConformalPID
from .comparison import compare_trackers, lobato_test
from .diagnostics import (
    lag_one_autocorrelation,
    long_run_coverage_bound,
    mean_pinball_loss,
    running_coverage,
)
from .trackers import LinearQuantileTracker, ScalarQuantileTracker

__all__ = [
    "AdaptiveConformal",
    "ConformalPI",
    "ConformalPID",
    "LinearQuantileTracker",
    "OnlineTracker",
    "ScalarQuantileTracker",
    "compare_trackers",
    "lag_one_autocorrelation",
    "lobato_test",
    "long_run_coverage_bound",
    "mean_pinball_loss",
    "running_coverage",
]
