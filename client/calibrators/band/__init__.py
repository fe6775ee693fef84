"""Prediction bands whose width follows the noise, by semi-definite programming."""

from .diagnostics import BandOutlierWarning, BandRankWarning
from .estimator import PredictionBand

__all__ = ["BandOutlierWarning", "BandRankWarning", "PredictionBand"]
