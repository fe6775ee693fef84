"""What private training gives a site, and how to use it. Importing it needs no torch."""

from .jobs.train.comparison import Comparison
from .jobs.train.dataset import TrainingDataset as TrainingHoldings
from .jobs.train.loaders import predict_probabilities
from .jobs.train.model import TrainedModel
from .jobs.train.trained import TrainedCalibration, load_predictor

__all__ = [
    "Comparison",
    "TrainedCalibration",
    "TrainedModel",
    "TrainingHoldings",
    "load_predictor",
    "predict_probabilities",
]
