"""What private training gives a site, and how to use it. Importing it needs no torch."""

from .jobs.train.dataset import TrainingDataset as TrainingHoldings
from .jobs.train.loaders import predict_probabilities
from .jobs.train.trained import TrainedCalibration, TrainedModel, load_predictor

__all__ = [
    "TrainedCalibration",
    "TrainedModel",
    "TrainingHoldings",
    "load_predictor",
    "predict_probabilities",
]
