"""Saved files: strict JSON with a `kind` and a `format_version`.

Arrays are written as nested lists, and floats keep every digit. JSON has no infinity or NaN, so
they are written as the texts "inf", "-inf" and "nan", which `float` and numpy read back.
"""

import json
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .atomic import PathLike, write_atomically

__all__ = ["document_kind", "document_run", "open_document", "plain", "to_json", "write_document"]


def plain(value: Any) -> Any:
    """Return `value` as lists, dicts and scalars that strict JSON can hold."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and np.isfinite(value).all():
        return value.tolist()
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value


def to_json(value: Any, *, indent: int | None = 2) -> str:
    """Return `value` as strict JSON text."""
    return json.dumps(plain(value), indent=indent, allow_nan=False)


def write_document(
    path: PathLike,
    kind: str,
    body: Mapping[str, Any],
    *,
    version: int = 1,
    private: bool = False,
    indent: int | None = 2,
) -> None:
    """Write `body` atomically, marked with its kind and format version."""
    text = to_json({"kind": kind, "format_version": version, **body}, indent=indent)
    write_atomically(path, text + "\n", private=private)


def document_kind(path: PathLike) -> str:
    """Return what a saved file holds."""
    return _read(path)["kind"]


def document_run(path: PathLike) -> Any:
    """Return the run that made a saved file, or None if it names none."""
    return _read(path).get("run")


@contextmanager
def open_document(path: PathLike, kind: str, *, newest: int = 1) -> Iterator[dict[str, Any]]:
    """Yield a saved file's content. An error about a field, inside the block, names the file."""
    document = _read(path)
    if document["kind"] != kind:
        raise InputError(f"{path} holds {document['kind']!r}, not {kind!r}")
    if not 1 <= document["format_version"] <= newest:
        raise InputError(
            f"{path} has format version {document['format_version']}, and this fedcp reads "
            f"up to {newest}; upgrade fedcp"
        )
    try:
        yield document
    except KeyError as error:
        raise InputError(f"{path} is damaged: {error} is missing") from None
    except (TypeError, ValueError, IndexError, AttributeError, OverflowError) as error:
        raise InputError(f"{path} is damaged: {error}") from None


def _read(path: PathLike) -> dict[str, Any]:
    try:
        document = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    except (ValueError, RecursionError):
        raise InputError(f"{path} is not a file saved by fedcp: it is not valid JSON") from None
    if not (
        isinstance(document, dict)
        and isinstance(document.get("kind"), str)
        and isinstance(document.get("format_version"), int)
    ):
        raise InputError(f"{path} is not a file saved by fedcp: it has no kind or format_version")
    return document
