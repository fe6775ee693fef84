"""What `fedcp server` does: one run over gRPC."""

import logging
from typing import Any

from .adapter import allow_open_files, listening
from .app import Run, server_app

__all__ = ["serve"]

_log = logging.getLogger(__name__)


def serve(run: Run, *, insecure: bool = False) -> dict[str, Any]:
    """Run the config's job, write its pages, and return the report. `insecure` turns TLS off."""
    config = run.config
    allow_open_files(len(run.roster.sites))
    with listening(config.listen, None if insecure else config.tls_identity()) as grid:
        _log.info(
            "Listening on %s:%d, %s. The job is %s, and the roster's fingerprint %.32s.",
            config.listen.rpartition(":")[0],
            grid.port,
            "in PLAIN TEXT" if insecure else "with TLS",
            config.job,
            run.roster.fingerprint,
        )
        grid.host(server_app(lambda _: run))
    return run.report
