"""Frames as signed files, which people can read and carry by any means.

An envelope is known by its signed content. Its name only helps people, and saves opening old ones.
The signature covers the parsed JSON, so an envelope outlasts a change of its line ends.
"""

import json
import logging
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import AwareDatetime, Field

from ..errors import FedcpError, InputError
from ..files.atomic import write_atomically
from ..identity.roster import Roster
from ..limits import MAX_MESSAGE_BYTES
from ..messages.request import RunName
from ..text import file_stems
from ..values import Name, Value, optional
from .frames import VERSION, VersionError, decode_reply, encode

__all__ = ["Envelope", "ignore", "message_in", "named", "post", "read_envelopes"]

_log = logging.getLogger(__name__)
_MARKS = {"kind": "signed-message", "format_version": 1}
# It is longer than any start that a peer can choose for what the same key signs in TLS.
_PURPOSE = b"fedcp envelope 1, signed to be carried as a file\n"
_NAME = re.compile(r"([\w-]+)\.(\d+)\.(server|site-.+)\.json")
_LARGEST = 4 * MAX_MESSAGE_BYTES


class Envelope(Value):
    """The server numbers its calls as `step`s. A site's reply repeats the fields up to `call`."""

    run: RunName
    started: AwareDatetime
    roster: str
    step: Annotated[int, Field(ge=1)]
    call: str  # SHA-256 of the server's frame
    site: Name | None = optional(None)  # who replies; None in an envelope of the server's
    to: tuple[Name, ...] = optional(())
    about: str
    readable: tuple[tuple[str, float], ...] = optional(())  # an answer that is not masked
    wire: int = VERSION
    message: dict[str, Any] | tuple[Annotated[int, Field(ge=-(2**63), lt=2**63)], ...]
    certificate: str = optional("")  # the server's

    @property
    def frame(self) -> bytes:
        if self.wire != VERSION:
            raise VersionError(self.wire)
        if isinstance(self.message, tuple):
            return encode(np.array(self.message, dtype=np.int64))
        return b"%cJ" % VERSION + json.dumps(self.message, separators=(",", ":")).encode()


def message_in(frame: bytes) -> Any:
    """Return a frame's content, for an envelope."""
    return json.loads(frame[2:]) if frame[1:2] == b"J" else np.array(decode_reply(frame)).tolist()


def post(folder: Path, envelope: Envelope, roster: Roster, sign: Callable[[bytes], bytes]) -> Path:
    """Sign and write an envelope, unless it is there already, and return its path."""
    sender = (
        f"site-{file_stems(sorted(roster.sites))[envelope.site]}" if envelope.site else "server"
    )
    path = folder / f"{envelope.run}.{envelope.step:03}.{sender}.json"
    body = _MARKS | envelope.model_dump(mode="json")
    signed = body | {"signature": sign(_statement(body)).hex()}
    content = json.dumps(signed, indent=1, ensure_ascii=False).encode() + b"\n"
    same_size = path.is_file() and path.stat().st_size == len(content)
    if not (same_size and path.read_bytes() == content):
        write_atomically(path, content)
    return path


def named(path: Path) -> tuple[str, int, bool]:
    """Return the run and step that a file's name claims, and whether it claims to be a site's."""
    parts = _NAME.fullmatch(path.name)
    return (parts[1], int(parts[2]), parts[3] != "server") if parts else ("", 0, False)


def read_envelopes(
    folder: Path,
    roster: Roster,
    verify_server: Callable[[Envelope, bytes, bytes], None],
    *,
    skip: Callable[[Path], bool],
) -> Iterator[tuple[Path, Envelope]]:
    """Yield this federation's genuine envelopes, and name every other file in the log.

    `verify_server` takes an envelope, its signature and what was signed, and raises for a forgery.
    """
    for path in sorted(folder.iterdir()) if folder.exists() else ():
        if path.name.startswith(".") or not path.is_file() or skip(path):
            continue
        try:
            envelope, signature, statement = _open(path)
            if envelope.roster != roster.fingerprint:
                raise InputError("it is for another roster than this party's")
            if envelope.site is None:
                verify_server(envelope, signature, statement)
            elif not (
                (key := roster.sites.get(envelope.site)) and key.verifies(signature, statement)
            ):
                raise InputError(f"it is not signed by {envelope.site!r}: it was altered or forged")
            if envelope.wire != VERSION:
                raise VersionError(envelope.wire)
        except FedcpError as error:
            ignore(path, str(error))
        else:
            yield path, envelope


def ignore(path: Path, why: str) -> None:
    _log.warning("Ignored %s: %s.", path.name, why)


def _open(path: Path) -> tuple[Envelope, bytes, bytes]:
    try:
        with path.open("rb") as file:
            content = file.read(min(path.stat().st_size, _LARGEST))
        body = json.loads(content)
    except OSError as error:
        raise InputError(f"it cannot be read ({error.strerror or error})") from None
    except (ValueError, RecursionError):
        raise InputError("it is half copied, or not a file of an exchange") from None
    if not isinstance(body, dict) or body.get("kind") != _MARKS["kind"]:
        raise InputError("it is not a file of an exchange")
    if body.get("format_version") != _MARKS["format_version"]:
        raise InputError("it has another format version; upgrade the older fedcp")
    try:
        signature = bytes.fromhex(body.pop("signature"))
        fields = {key: value for key, value in body.items() if key not in _MARKS}
        return Envelope(**fields), signature, _statement(body)
    except (KeyError, TypeError, ValueError, RecursionError):
        raise InputError("it was altered or damaged") from None


def _statement(body: dict[str, Any]) -> bytes:
    return _PURPOSE + json.dumps(body).encode()
