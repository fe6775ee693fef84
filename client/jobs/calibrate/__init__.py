"""A site's side of calibration."""
