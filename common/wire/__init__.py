"""What crosses the network, and in what form.

Importing this package turns off Flower's calls to its own hosts, so it comes before Flower.
"""

import os

os.environ.update(
    FLWR_TELEMETRY_ENABLED="0",
    FLWR_DISABLE_UPDATE_CHECK="1",
    FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION="1",
)
os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # fedcp reports failed connections itself
os.environ.setdefault("GRPC_DNS_RESOLVER", "native")  # names mean what they do to other programs
