"""Scores, quantiles and the measures of coverage."""
