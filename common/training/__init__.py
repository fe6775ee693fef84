"""What both roles must agree on to train a model: its features, and its weights."""
