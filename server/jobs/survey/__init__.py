"""The coordinator's side of a survey of the sites' local calibrators."""

from .protocol import survey

__all__ = ["survey"]
