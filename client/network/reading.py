"""How a site reads a file whose settings its config leaves out: detected once, and then kept."""

import logging
from pathlib import Path

from ...common.files.documents import open_document, write_document
from ...common.tables import ReadOptions, describe, settle
from ...common.tables.options import OUTPUTS, SETTINGS

__all__ = ["kept_reading"]

_log = logging.getLogger(__name__)
_LAYOUT = {"row_names", *(setting for settings in SETTINGS.values() for setting in settings)}
_ROLES = {"label", "target", *OUTPUTS}  # which a tool's convention may give


def kept_reading(data: Path, given: ReadOptions, kept: Path) -> ReadOptions:
    """Return `given` with its gaps filled from the file `kept`, which the first call writes."""
    if not kept.exists():
        found = settle(data, given)
        detected = sorted(_LAYOUT | {name for name in _ROLES if getattr(given, name) is None})
        write_document(kept, "reading", {name: getattr(found, name) for name in detected})
        _log.warning(
            "The config does not say in full how to read %s, so that is settled now: %s. "
            "Check it. It is kept in %s, and never detected again.",
            data,
            describe(found),
            kept,
        )
    with open_document(kept, "reading") as saved:
        named = any(getattr(given, name) for name in OUTPUTS)
        return given.filled(
            {name: saved.get(name) for name in (_LAYOUT if named else _LAYOUT | _ROLES)}
        )
