"""Noise, masks and accounting."""
