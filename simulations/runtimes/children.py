"""Child processes and scratch files that end with the run, however it ends."""

import os
import signal
import subprocess
import sys
import sysconfig
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ...common.errors import ProtocolError

__all__ = ["Children", "supervised"]

_GRACE_SECONDS = 10
_STOP_SIGNALS = signal.SIGINT, signal.SIGTERM


class Children:
    """Each child leads its own process group, so that Ctrl-C reaches only this process."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._running: dict[str, subprocess.Popen[bytes]] = {}
        self._environment = os.environ | {
            "PATH": os.pathsep.join([sysconfig.get_path("scripts"), *os.get_exec_path()]),
            "PYTHONPATH": os.pathsep.join(map(os.path.abspath, filter(None, _python_path()))),
            "FLWR_HOME": str(folder / "flower"),
            "FLWR_SUPEREXEC_TASK_POLL_INTERVAL": "0.3",
            "no_proxy": "*",
            **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
        }

    def start(self, name: str, command: Sequence[object]) -> subprocess.Popen[bytes]:
        with (self.folder / f"{name}.log").open("wb") as log, _held_back():
            self._running[name] = subprocess.Popen(
                list(map(str, command)),
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=subprocess.STDOUT,
                cwd=self.folder,
                env=self._environment,
                start_new_session=True,
            )
        return self._running[name]

    def check(self) -> None:
        """Raise `ProtocolError` if a child has failed."""
        for name, process in self._running.items():
            if process.poll():
                raise ProtocolError(f"the process for {name} failed: {self.last_words(name)}")

    def last_words(self, name: str) -> str:
        lines = (self.folder / f"{name}.log").read_text("utf-8", "replace").strip().splitlines()
        return " | ".join(lines[-3:])[-600:] or "it said nothing"

    def stop(self) -> None:
        for process in self._running.values():
            process.terminate()
        deadline = time.monotonic() + _GRACE_SECONDS
        for process in self._running.values():
            with suppress(subprocess.TimeoutExpired):
                process.communicate(timeout=max(deadline - time.monotonic(), 0))
            if sys.platform != "win32":
                with suppress(ProcessLookupError, PermissionError):
                    os.killpg(process.pid, signal.SIGKILL)
            process.kill()
            process.wait()


@contextmanager
def supervised() -> Iterator[Children]:
    """Yield a private scratch folder's children. SIGTERM then unwinds, as Ctrl-C does."""
    default = signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    with _handling([signal.SIGTERM] if default else [], lambda number, _: sys.exit(128 + number)):
        scratch = TemporaryDirectory(prefix="fedcp-", ignore_cleanup_errors=True)
        children = Children(Path(scratch.name))
        try:
            yield children
        finally:
            with _held_back(), scratch:
                children.stop()


@contextmanager
def _held_back() -> Iterator[None]:
    """Delay Ctrl-C and SIGTERM until the block has ended."""
    caught: list[int] = []
    with _handling(_STOP_SIGNALS, lambda number, _: caught.append(number)):
        yield
    if caught:
        signal.raise_signal(caught[0])


@contextmanager
def _handling(signals: Sequence[signal.Signals], handler: Any) -> Iterator[None]:
    in_main = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, handler) for number in signals if in_main}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier)


def _python_path() -> list[str]:
    return os.environ.get("PYTHONPATH", "").split(os.pathsep)
