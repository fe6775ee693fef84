"""How a site reads a file whose settings its config leaves out: detected once, and then kept."""

import logging
from dataclasses import replace
from pathlib import Path

from ...common.files.documents import open_document, write_document
from ...common.tables import ReadOptions, describe, settle
from ...common.tables.options import SETTINGS

__all__ = ["kept_reading"]

_log = logging.getLogger(__name__)
_DETECTED = {setting for settings in SETTINGS.values() for setting in settings} | {"row_names"}


def kept_reading(data: Path, given: ReadOptions, kept: Path) -> ReadOptions:
    """Return `given` with its gaps filled from the file `kept`, which the first call writes."""
    if not kept.exists():
        found = settle(data, given)
        write_document(kept, "reading", {name: getattr(found, name) for name in sorted(_DETECTED)})
        _log.warning(
            "The config does not say in full how to read %s, so that is settled now: %s. "
            "Check it. It is kept in %s, and never detected again.",
            data,
            describe(found),
            kept,
        )
    with open_document(kept, "reading") as saved:
        gaps = {name: saved.get(name) for name in _DETECTED if getattr(given, name) is None}
        return replace(given, **gaps)
