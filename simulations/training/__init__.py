"""Private training and calibration of a whole federation, on one machine."""

from .planning import plan_training
from .run import Training, train

__all__ = ["Training", "plan_training", "train"]
