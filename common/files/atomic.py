"""Writing a file so that a crash or a full disk leaves the earlier one whole."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import takewhile
from pathlib import Path
from typing import BinaryIO

from ..errors import FedcpError, InputError, warn

__all__ = [
    "PathLike",
    "atomic_writer",
    "check_writable",
    "refuse_existing",
    "refuse_to_replace",
    "sync_folder",
    "warn_if_exposed",
    "write_atomically",
]

PathLike = str | os.PathLike[str]


@contextmanager
def atomic_writer(path: PathLike, *, private: bool = False) -> Iterator[BinaryIO]:
    """Yield a scratch file that replaces `path` once complete. `private` hides it from others."""
    path = Path(path)
    scratch = path.parent / f".{secrets.token_hex(8)}.part"
    mode = 0o600 if private else 0o666
    try:
        new_folders = list(takewhile(lambda folder: not folder.exists(), path.parents))
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(scratch, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
        for entry in (path, *new_folders):
            sync_folder(entry.parent)
    except OSError as error:
        raise FedcpError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        with suppress(OSError):
            scratch.unlink()


def write_atomically(path: PathLike, content: str | bytes, *, private: bool = False) -> None:
    """Replace `path` with `content`, text as UTF-8."""
    with atomic_writer(path, private=private) as file:
        file.write(content.encode() if isinstance(content, str) else content)


def sync_folder(folder: Path) -> None:
    """Make a rename outlast a power cut. Windows and some network disks cannot sync a folder."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def warn_if_exposed(key: PathLike) -> None:
    """Say so where a key was written as `private` to no effect, as on Windows, exFAT and SMB."""
    if Path(key).stat().st_mode & 0o077:
        warn(
            f"{key} is a private key, and fedcp could not protect it: this system or disk ignores "
            "file modes. Let only your own account open its folder (on Windows, under "
            "Properties > Security)"
        )


def refuse_to_replace(path: PathLike, *, inputs: Iterable[PathLike]) -> None:
    """Stop a command whose output would overwrite one of its own inputs."""
    for source in inputs:
        with suppress(OSError):
            if any(
                place.samefile(source) for place in Path(path).resolve().parents if place.exists()
            ):
                raise InputError(
                    f"{path} would become a part of the input {source}; write elsewhere"
                )
            if Path(path).samefile(source):
                raise InputError(f"{path} is an input of this command; write to another file")


def refuse_existing(*paths: Path) -> None:
    for path in paths:
        if path.exists():
            raise InputError(
                f"{path} exists, and fedcp init replaces nothing; choose another --out"
            )


def check_writable(folder: Path) -> None:
    write_atomically(probe := folder / ".probe", b"")
    probe.unlink(missing_ok=True)
