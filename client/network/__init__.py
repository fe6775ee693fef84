"""A site of a real federation: its config, its ClientApp, and its connection to the server."""

from ...common import wire  # noqa: F401  (it must come before Flower)
