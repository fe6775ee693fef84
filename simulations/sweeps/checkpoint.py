"""What lets a sweep resume: its settings, and a line for each finished run, in a fixed order."""

import json
import os
import secrets
import warnings
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO

from filelock import FileLock, Timeout

from ...common.errors import FedcpError, FedcpWarning, InputError
from ...common.files.documents import open_document, plain, to_json, write_document

__all__ = ["Checkpoint", "open_checkpoint"]

_PREFIX = len(b'["00000000",')


class Checkpoint:
    """Each line is the JSON [checksum, record]. The checksum ties it to its sweep and its place.

    The first line that fails, and all after it, are dropped. Their runs give the same again.
    """

    def __init__(self, file: BinaryIO, token: str, seed: int) -> None:
        self._file, self._token, self.seed, self.runs = file, token, seed, 0
        file.seek(0)
        end = 0
        for line in file:
            if line != self._line(line[_PREFIX:-2]):
                break
            self.runs, end = self.runs + 1, end + len(line)
        file.truncate(end)

    def append(self, records: Iterable[Mapping[str, Any]]) -> None:
        for record in records:
            self._file.write(self._line(to_json(record, indent=None).encode()))
            self.runs += 1
        self._file.flush()

    def records(self, count: int) -> Iterator[dict[str, Any]]:
        """Yield the first `count` records, one at a time."""
        self._file.seek(0)
        return (json.loads(line)[1] for line in islice(self._file, count))

    def _line(self, record: bytes) -> bytes:
        checksum = zlib.crc32(f"{self._token} {self.runs} ".encode() + record)
        return b'["%08x",%b]\n' % (checksum, record)


@contextmanager
def open_checkpoint(
    folder: Path, identity: Mapping[str, Any], seed: int | None, *, restart: bool = False
) -> Iterator[Checkpoint]:
    """Hold a sweep's state folder. `identity` is everything, bar the seed, that decides results."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(folder / "lock", timeout=0):
            header = folder / "sweep.json"
            if restart or not header.exists():
                _begin(header, identity, seed)
            token, seed = _resume(header, identity, seed)
            with (folder / "runs.jsonl").open("a+b") as file:
                yield Checkpoint(file, token, seed)
                os.fsync(file.fileno())
    except Timeout:
        raise FedcpError(f"another sweep is writing to {folder.parent}") from None
    except OSError as error:
        place = error.filename or folder
        raise FedcpError(f"cannot write {place}: {error.strerror or error}") from None


def _begin(header: Path, identity: Mapping[str, Any], seed: int | None) -> None:
    body = {
        "token": secrets.token_hex(8),
        "fedcp": version("fedcp"),
        "seed": secrets.randbits(32) if seed is None else seed,
        "identity": identity,
    }
    write_document(header, "sweep", body, version=2)


def _resume(header: Path, identity: Mapping[str, Any], seed: int | None) -> tuple[str, int]:
    with open_document(header, "sweep", newest=2) as saved:
        token, began, stored = str(saved["token"]), saved["fedcp"], int(saved["seed"])
        now, then = plain(identity), saved["identity"]
        changed = [name for name in now | then if now.get(name) != then.get(name)]
    if seed not in (None, stored):
        changed.append("seed")
    if changed:
        raise InputError(
            f"{header.parent.parent} holds a sweep that differs in: {', '.join(changed)}. "
            "Write to another folder, or discard that sweep with --restart"
        )
    if began != version("fedcp"):
        message = f"fedcp {began} began this sweep, and its runs are kept; --restart redoes them"
        warnings.warn(message, FedcpWarning, stacklevel=2)
    return token, stored
