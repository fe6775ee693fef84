"""Watching coverage across sites, one period at a time."""
