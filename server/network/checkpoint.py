"""The unfinished run on disk: its name, who takes part, and what each round gave.

A protocol's choices follow from its settings and the replies so far. So a run resumes by starting
again from the top, on the saved replies, and its first new request is the one that was cut short.
"""

import json
import logging
import secrets
import shutil
from dataclasses import astuple
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Self
from zipfile import BadZipFile

import numpy as np
from pydantic import AwareDatetime

from ...common.errors import InputError
from ...common.files.atomic import atomic_writer
from ...common.files.documents import open_document, write_document
from ...common.identity.roster import Roster
from ...common.jobs.base import Job
from ...common.messages.request import Request, RunName
from ...common.values import Value
from ...common.wire.frames import Limits
from ..federation import Failure, Replies

__all__ = ["Checkpoint"]

_log = logging.getLogger(__name__)
_KIND = "unfinished-run"


class RunState(Value):
    """How far a run has come, apart from its rounds."""

    run: RunName
    started: AwareDatetime
    job: dict[str, Any]
    roster: str
    sites: dict[str, Limits] | None = None  # once they are gathered
    absent: dict[str, str] = {}  # noqa: RUF012  (pydantic copies it)
    delivered: tuple[str, ...] | None = None  # once the result has begun to go out
    # For an exchange of files: the greeting's challenge, and the latest call's number and hash.
    challenge: str
    step: int = 0
    call: str = ""


class Checkpoint:
    """It lies in the folder `unfinished` of the results, which goes when the run has ended."""

    def __init__(self, out: Path, state: RunState) -> None:
        self.state, self._folder = state, self._header(out).parent

    @classmethod
    def exists(cls, out: Path) -> bool:
        return cls._header(out).exists()

    @classmethod
    def begin(cls, out: Path, job: Job, roster: Roster) -> Self:
        """Name a new run, in place of any unfinished one."""
        now = datetime.now(UTC)
        state = RunState(
            run=f"{now:%Y-%m-%d}-{secrets.token_hex(6)}",
            started=now,
            job=json.loads(job.model_dump_json()),
            roster=roster.fingerprint,
            challenge=secrets.token_hex(32),
        )
        if cls.exists(out):
            _log.warning("This is a new run, at a new charge. The unfinished one is given up.")
        checkpoint = cls(out, state)
        checkpoint.close()
        checkpoint.note()
        return checkpoint

    @classmethod
    def open(cls, out: Path) -> Self:
        with open_document(cls._header(out), _KIND) as saved:
            return cls(out, RunState.checked(**saved["state"]))

    @classmethod
    def resume(cls, out: Path, job: Job, roster: Roster) -> Self:
        """Open the unfinished run, which must be of this job and roster."""
        state = (checkpoint := cls.open(out)).state
        for differs, what in (
            (state.job.get("name") != job.name, f"the job {state.job.get('name')}"),
            (state.job != json.loads(job.model_dump_json()), "other settings"),
            (state.roster != roster.fingerprint, "another roster"),
        ):
            if differs:
                raise InputError(
                    f"the unfinished run {state.run} began with {what}. Go back to that, or "
                    "give the run up with --new, at a new charge"
                )
        return checkpoint

    def note(self, **changes: Any) -> None:
        self.state = self.state.model_copy(update=changes)
        body = {"state": self.state.model_dump(mode="json")}
        write_document(self._folder / "run.json", _KIND, body)

    def keep(self, request: Request, replies: Replies) -> None:
        failures = json.dumps({site: astuple(why) for site, why in replies.failures.items()})
        with atomic_writer(self._round(request.round)) as file:
            np.savez(file, request=request.context.hex(), failures=failures, sums=replies.answers)

    def replies_to(self, request: Request) -> Replies | None:
        """Return what a round gave, or None if it has yet to end."""
        if not (path := self._round(request.round)).exists():
            return None
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as saved:
                context, answers = str(saved["request"]), saved["sums"]
                failures = json.loads(str(saved["failures"]))
        except (BadZipFile, EOFError, KeyError, ValueError):
            raise InputError(
                f"{path} is damaged; delete it, and the sites are asked again"
            ) from None
        if context != request.context.hex():
            raise InputError(
                f"the run {request.run} cannot go on, since round {request.round + 1} would now "
                "be another request. Resume it with the machine and libraries that began it, or "
                "give it up with --new, at a new charge"
            )
        return Replies(answers, {site: Failure(*why) for site, why in failures.items()})

    def forget(self, number: int) -> None:
        """Have this round asked again, if the run is resumed."""
        self._round(number).unlink(missing_ok=True)

    def close(self) -> None:
        (self._folder / "run.json").unlink(missing_ok=True)
        shutil.rmtree(self._folder, ignore_errors=True)

    def _round(self, number: int) -> Path:
        return self._folder / f"{self.state.run}.{number + 1}.npz"

    @staticmethod
    def _header(out: Path) -> Path:
        return out / "unfinished" / "run.json"
