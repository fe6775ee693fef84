"""A site's side of private training, and the use of what it gives. Importing it needs no torch."""

from .holdings import TrainingHoldings
from .loaders import predict_probabilities
from .trained import TrainedCalibration, TrainedModel, load_predictor

__all__ = [
    "TrainedCalibration",
    "TrainedModel",
    "TrainingHoldings",
    "load_predictor",
    "predict_probabilities",
]
