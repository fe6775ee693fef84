"""The site-local calibrators on raw tables: fitting, saving, applying and screening."""

from ...common.conformal.layout import Layout
from .calibrator import LocalCalibrator
from .predictor import load_predictor
from .rows import Rows

__all__ = ["Layout", "LocalCalibrator", "Rows", "load_predictor"]
