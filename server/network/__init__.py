"""The server of a real federation: its config, its ServerApp, and Flower's gRPC transport."""

from ...common import wire  # noqa: F401  (it must come before Flower)
