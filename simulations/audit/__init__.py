"""An empirical test of the privacy claim, on the real release path with the real sampler."""

from .auditing import Finding, audit

__all__ = ["Finding", "audit"]
