"""The coordinator's side of a survey of the sites' local calibrators."""
