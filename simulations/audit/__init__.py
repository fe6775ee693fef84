"""An empirical test of the privacy claim, on the real release path with the real sampler."""

from .auditing import audit
from .finding import Finding

__all__ = ["Finding", "audit"]
