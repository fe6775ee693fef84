"""A site's finished calibration: thresholds, what they promise, and the sets they give."""

from .predicting import Calibration
from .thresholds import ShiftCheck

__all__ = ["Calibration", "ShiftCheck"]
