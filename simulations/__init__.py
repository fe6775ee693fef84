"""Federations on one machine: simulation, the demo, and their reports."""

from .simulation import Simulation, simulate
from .sites import SiteData

__all__ = ["Simulation", "SiteData", "simulate"]
