"""The site-local calibrators on raw tables: fitting, saving, applying and screening."""

from .calibrator import LocalCalibrator
from .predictor import load_predictor

__all__ = ["LocalCalibrator", "load_predictor"]
