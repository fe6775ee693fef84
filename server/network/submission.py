"""A run on SuperLink: submitting it, and learning how it ended.

`flwr run` succeeds even when the app fails, and carries no result. So the app leaves its report,
or its error, in a file that the submitter names.
"""

import json
import logging
import os
import re
import secrets
import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Callable, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ...common.errors import FedcpError, InputError, ProtocolError
from ...common.files.atomic import write_atomically
from .config import ServerConfig
from .run import Run

__all__ = ["Submission", "host", "submit"]

_log = logging.getLogger(__name__)
_OVERRIDES = "job", "out", "wait"
_MARK = "fedcp: "  # sets the app's own lines apart from Flower's
_STOPPING_SECONDS = 30


class Submission:
    """An app folder that points at the installed fedcp, and at the server's config in `path`."""

    def __init__(self, folder: Path, path: Path, run: Run) -> None:
        import tomli_w

        config = run.config
        self.ending = config.out.resolve() / f".ending-{secrets.token_hex(8)}.json"
        self._folder = folder
        settings = {
            "config": str(path.resolve()),
            "job": config.job,
            "out": str(self.ending.parent),
            "wait": config.wait,
            "resume": run.resume,
            "without": json.dumps(list(run.without)),
            "ending": str(self.ending),
        }
        apps = {f"{role}app": f"fedcp.{role}.network.app:app" for role in ("server", "client")}
        project = {"name": "fedcp-run", "version": "1.0.0", "description": "", "license": "MIT"}
        app = {"publisher": "fedcp", "components": apps, "config": settings}
        content = tomli_w.dumps({"project": project, "tool": {"flwr": {"app": app}}})
        write_atomically(folder / "pyproject.toml", content)

    def command(self, connection: str) -> list[str]:
        return [_flwr(), "run", "--stream", "--", str(self._folder), connection]

    def report(self, last_words: str) -> dict[str, Any]:
        """Return the report of a run that has ended, or raise its error."""
        if not self.ending.exists():
            raise ProtocolError(f"the run on SuperLink failed: {last_words}")
        ending = json.loads(self.ending.read_bytes())
        self.ending.unlink()
        if "error" in ending:
            raise ProtocolError(ending["error"])
        return ending["report"]


def submit(path: Path, run: Run, connection: str) -> dict[str, Any]:
    """Run the job on the SuperLink that Flower's config calls `connection`, and return the report.

    That SuperLink must see this machine's files. Ctrl-C stops the run.
    """
    with TemporaryDirectory(prefix="fedcp-") as scratch:
        submission, said = Submission(Path(scratch) / "app", path, run), []
        with subprocess.Popen(
            submission.command(connection),
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            errors="replace",
            env=os.environ | {"PYTHONUNBUFFERED": "1", "PYTHONIOENCODING": "utf-8"},
        ) as flwr:
            try:
                for line in filter(None, map(str.strip, flwr.stdout or ())):
                    if line.startswith(_MARK):
                        _log.info("%s", line.removeprefix(_MARK))
                    else:
                        said.append(line)
            finally:
                flwr.kill()
                started = re.search(r"started run (\d+)", " ".join(said))
                if started and not submission.ending.exists():
                    _stop(started[1], connection)
        words = re.sub(r"\x1b\[[\d;]*m|[─-╿]", "", " ".join(said[-8:]))  # colours and boxes
        return submission.report(" ".join(words.split())[-600:])


def host(settings: Mapping[str, Any], conduct: Callable[[Run], dict[str, Any]]) -> None:
    """Conduct a submitted run, in SuperLink's process. An error also fails the run in Flower."""
    log, handler = logging.getLogger("fedcp"), logging.StreamHandler(sys.stdout)
    handler.setFormatter(logging.Formatter(f"{_MARK}%(message)s"))
    log.addHandler(handler)
    log.setLevel(logging.INFO)

    def leave(**ending: Any) -> None:
        if "ending" in settings:  # not strict JSON, so that an infinity stays a number
            text = json.dumps(ending, default=lambda array: array.tolist())
            write_atomically(settings["ending"], text)

    try:
        overrides = {name: settings.get(name) for name in _OVERRIDES}
        config = ServerConfig.load(settings["config"], **overrides)
        resume, without = settings.get("resume", False), json.loads(settings.get("without", "[]"))
        leave(report=conduct(Run(config, resume=resume, without=without)))
    except FedcpError as error:
        leave(error=str(error))
        raise
    finally:
        log.removeHandler(handler)


def _stop(run: str, connection: str) -> None:
    """Leave no run to spend the sites' budgets unwatched."""
    command = [_flwr(), "stop", "--", run, connection]
    try:
        subprocess.run(command, capture_output=True, timeout=_STOPPING_SECONDS)
    except subprocess.TimeoutExpired:
        _log.warning("SuperLink did not answer; end the run with flwr stop %s.", run)


def _flwr() -> str:
    if found := shutil.which("flwr", path=sysconfig.get_path("scripts")) or shutil.which("flwr"):
        return found
    raise InputError("Flower's command flwr is not on the PATH")
