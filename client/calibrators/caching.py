"""Compilation that keeps its result on disk where it can, and works where it cannot.

Numba trusts its cache: a short file raises an error at every later use, and changed machine code
can crash the process. So each function's files get a checksum, and are compiled anew without it.
"""

import hashlib
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from numba import njit
from numba.core import event

__all__ = ["compiled", "on_compiling"]

_LOCK = threading.RLock()  # no thread may see files that another has yet to give their checksum


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return `numba.njit` with these options, and with a cache if any folder can be written."""

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            dispatcher: Any = njit(function, cache=True, **options)
        except RuntimeError:  # both the install folder and the user's cache are read-only
            return njit(function, **options)
        if dispatcher is not function:  # NUMBA_DISABLE_JIT=1 leaves it as it is
            name = f"{Path(function.__code__.co_filename).stem}.{function.__qualname__}"
            checksum = Path(dispatcher.stats.cache_path, f"{name}.sha256")
            dispatcher.compile = _with_checked_cache(dispatcher.compile, checksum)
        return dispatcher

    return decorate


@contextmanager
def on_compiling(notify: Callable[[], object]) -> Iterator[None]:
    """Call `notify` whenever a function that no cache holds starts to compile."""

    class Listener(event.Listener):
        def on_start(self, _: Any) -> None:
            notify()

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield


def _with_checked_cache(load_or_compile: Callable[[Any], Any], checksum: Path) -> Any:
    def files() -> list[Path]:
        return sorted(checksum.parent.glob(f"{checksum.stem}-*.nb[ci]"))

    def digest() -> bytes:
        return hashlib.sha256(b"".join(path.read_bytes() for path in files())).hexdigest().encode()

    def intact() -> bool:
        try:
            return checksum.read_bytes() == digest()
        except OSError:
            return False

    def checked(signature: Any) -> Any:
        with _LOCK:
            for path in [] if intact() else files():
                with suppress(OSError):
                    path.unlink()
            try:
                code = load_or_compile(signature)
            except OSError:  # as on a full disk: the code is compiled, and only saving it failed
                return load_or_compile(signature)
            if not intact():
                with suppress(OSError):
                    checksum.write_bytes(digest())
            return code

    return checked
