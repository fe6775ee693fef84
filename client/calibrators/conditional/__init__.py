"""Calibration whose coverage holds across kinds of cases: SpeedCP, and RLCP as a baseline."""

from .embeddings import CentredLogRatio, TopicProportions
from .estimator import KernelConditional
from .groups import coverage_by_group, coverage_by_region, group_indicators
from .lambda_path import kernel_quantile_path
from .localized import RandomlyLocalized

__all__ = [
    "CentredLogRatio",
    "KernelConditional",
    "RandomlyLocalized",
    "TopicProportions",
    "coverage_by_group",
    "coverage_by_region",
    "group_indicators",
    "kernel_quantile_path",
]
