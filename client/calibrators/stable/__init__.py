"""Leave-one-out stable conformal prediction and conformal screening (Lee and Zhang)."""

from .bagging import BoundedBagging
from .conformal import LooseBoundWarning, StableConformal
from .full import FullConformal, OracleConformal
from .learner import StableLearner
from .network import HuberNetwork
from .ridge import HuberRidge, KernelHuberRidge
from .screening import ScreeningResult, benjamini_hochberg
from .sgd import HuberSGD
from .split import MultiSplitConformal, SplitConformal

__all__ = [
    "BoundedBagging",
    "FullConformal",
    "HuberNetwork",
    "HuberRidge",
    "HuberSGD",
    "KernelHuberRidge",
    "LooseBoundWarning",
    "MultiSplitConformal",
    "OracleConformal",
    "ScreeningResult",
    "SplitConformal",
    "StableConformal",
    "StableLearner",
    "benjamini_hochberg",
]
