"""What `fedcp server --exchange` does: take the run as far as the files in a folder allow."""

import hashlib
import logging
from collections.abc import Collection
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...common.errors import ProtocolError
from ...common.files.runs import run_folder
from ...common.identity.signatures import check_signature, sign_as_server
from ...common.messages.request import Request
from ...common.validation import Ints
from ...common.wire.envelopes import Envelope, ignore, message_in, named, post, read_envelopes
from ...common.wire.frames import (
    Ask,
    Call,
    Dismissal,
    Hello,
    Proof,
    Reply,
    Result,
    decode_reply,
    encode,
)
from ..federation import Failure
from .checkpoint import Checkpoint
from .resuming import answer_or_failure
from .run import LEFT_OUT, Run

__all__ = ["ended_run", "take_turn"]

_log = logging.getLogger(__name__)


class _Waiting(Exception):
    """It passes through the protocol, which the next turn starts again from the checkpoint."""


def take_turn(run: Run, folder: Path) -> list[str]:
    """Return what to send to whom, and whom the run waits for. `run.report` fills at its end."""
    identity, said = run.config.tls_identity(), list[str]()
    try:
        run.conduct(lambda checkpoint: _FileTransport(run, folder, checkpoint, identity, said))
    except _Waiting as waiting:
        said.append(str(waiting))
    return said


def ended_run(out: Path, folder: Path) -> str | None:
    """Name the run that ended in this folder, so that one call too many starts no other."""
    if Checkpoint.exists(out):
        return None
    runs = {named(path)[0] for path in folder.glob("*.server.json")}
    return max((run for run in runs if run and run_folder(out, run).is_dir()), default=None)


class _FileTransport:
    """A `RunTransport` that writes each call as one file for all sites, and reads their replies."""

    def __init__(
        self,
        run: Run,
        folder: Path,
        checkpoint: Checkpoint,
        identity: tuple[bytes, bytes],
        said: list[str],
    ) -> None:
        self._job, self._roster, self._without = run.config.chosen, run.roster, run.without
        self._folder, self._checkpoint, self._said = folder, checkpoint, said
        self._key, self._chain = identity
        self._looked = False

    def gather(self, sites: Collection[str]) -> dict[str, Proof]:
        state = self._checkpoint.state
        hello = Hello(challenge=state.challenge, run=state.run, job=self._job)
        about = f"An invitation. {' What would leave: '.join(self._job.plain_words())}"
        path, replies = self._call(hello, about, self._roster.sites)
        proofs = {site: proof for site, proof in replies.items() if isinstance(proof, Proof)}
        pending = [site for site in sites if site in proofs and proofs[site].declined == "approval"]
        self._wait(path, [site for site in sites if site not in replies], pending)
        return proofs

    def regather(self, sites: Collection[str]) -> None:
        pass

    def exchange(self, request: Request) -> dict[str, Ints | Failure]:
        sites, about = request.participants, f"A request. {request.query.meaning}"
        path, replies = self._call(Ask(job=self._job.name, request=request), about, sites)
        self._wait(path, [site for site in sites if site not in {*replies, *self._without}])
        return {
            site: answer_or_failure(replies[site]) if site in replies else Failure(LEFT_OUT)
            for site in sites
        }

    def deliver(self, result: Result, expected: Collection[str]) -> list[str]:
        path = self._post(result, "The result. It needs no reply.", self._roster.sites)
        self._said.append(f"Send {path} to every site. It is the result, and needs no reply.")
        return []

    def abandon(self) -> None:
        path = self._post(Dismissal(why="abandoned"), "The run has stopped.", self._roster.sites)
        _log.warning("To tell the sites that the run has stopped, send them %s.", path)

    def facts(self) -> dict[str, Any]:
        return {"delivered": None}  # nobody confirms a result that comes as a file

    def _call(self, call: Call, about: str, to: Collection[str]) -> tuple[Path, dict[str, Reply]]:
        """Post a call, and return the replies to it. A site's yes outweighs its earlier no."""
        path, now = self._post(call, about, to), self._checkpoint.state
        replies: dict[str, Reply] = {}
        if self._looked:  # this call is new, so it has none
            return path, replies
        self._looked = True

        def done(file: Path) -> bool:
            run, step, _ = named(file)
            return run == now.run and step < now.step

        for file, envelope in read_envelopes(self._folder, self._roster, self._verify, skip=done):
            if envelope.run != now.run:
                ignore(file, f"it is of another run, {envelope.run}")
            elif (envelope.step, envelope.call) != (now.step, now.call):
                ignore(file, f"it is stale: the run is at step {now.step}, not {envelope.step}")
            elif envelope.site is not None:
                try:
                    reply = decode_reply(envelope.frame)
                except ProtocolError as error:
                    ignore(file, str(error))
                    continue
                if envelope.site not in replies or _rank(reply) > _rank(replies[envelope.site]):
                    replies[envelope.site] = reply
        return path, replies

    def _post(self, call: Call, about: str, to: Collection[str]) -> Path:
        frame = encode(call)
        if (digest := hashlib.sha256(frame).hexdigest()) != self._checkpoint.state.call:
            self._checkpoint.note(step=self._checkpoint.state.step + 1, call=digest)
        envelope = Envelope(
            **self._checkpoint.state.model_dump(include={"run", "started", "roster", "step"}),
            call=digest,
            to=tuple(to),
            about=about,
            message=message_in(frame),
            certificate=self._chain.decode(),
        )
        return post(self._folder, envelope, self._roster, partial(sign_as_server, self._key))

    def _verify(self, envelope: Envelope, signature: bytes, statement: bytes) -> None:
        check_signature(self._chain, signature, statement)

    def _wait(self, path: Path, silent: list[str], pending: Collection[str] = ()) -> None:
        if silent:
            self._said.append(f"Send {path} to {_names(silent)}, and put each reply beside it.")
        if pending:
            self._said.append(f"Waiting for the owner's approval at {_names(pending)}.")
        if silent or pending:
            raise _Waiting("Then run this command again. --without SITE stops waiting for a site.")


def _rank(reply: Reply) -> int:
    if isinstance(reply, Proof):
        return {None: 3, "approval": 2}.get(reply.declined, 1)
    return 3 if isinstance(reply, np.ndarray) else 0


def _names(sites: Collection[str]) -> str:
    return ", ".join(map(repr, sites))
