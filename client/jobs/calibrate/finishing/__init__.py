"""Turning a public outcome and the site's own rows into its calibration. Nothing here is sent."""
