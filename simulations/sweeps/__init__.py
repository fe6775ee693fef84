"""Sweeps over ε, methods and data, to learn what joining is worth before any budget is spent."""

from .config import read_config
from .sweeping import Sweep, sweep

__all__ = ["Sweep", "read_config", "sweep"]
