"""What `fedcp site --exchange` does: reply to the server's latest file in a folder.

A reply holds the frame that `Agent.respond` gave, and words that follow from it and the request.
"""

import hashlib
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...common.config_values import host_of
from ...common.errors import FedcpError
from ...common.files.documents import open_document, write_document
from ...common.identity.certificates import read_certificate
from ...common.identity.signatures import check_certified, check_signature
from ...common.queries import UNIT
from ...common.wire.envelopes import Envelope, ignore, message_in, named, post, read_envelopes
from ...common.wire.frames import REASONS, Ask, Declined, Proof, decode_call, decode_reply
from ..jobs.registry import specs
from .agent import Agent

__all__ = ["Turn", "take_turn"]

_KIND = "exchange"
_MOST_READABLE = 100_000  # numbers that a reply spells out


class Turn(NamedTuple):
    said: str
    over: bool = False


class _Place(NamedTuple):
    """How far the site has come. It never goes back, so an old file cannot make it pay."""

    started: datetime
    run: str
    step: int


def take_turn(agent: Agent, folder: Path) -> Turn:
    """Act on the latest genuine call, and say what to do next. A call is safe to act on twice."""
    path, reached, over, seen = agent.config.state / "exchange.json", None, False, None
    if path.exists():
        with open_document(path, _KIND) as saved:
            started, over = datetime.fromisoformat(saved["started"]), saved["over"]
            reached, seen = _Place(started, saved["run"], saved["step"]), saved["call"]
    envelope = _latest(agent, folder, reached)
    if envelope is None:
        return Turn(f"Waiting for the server's next file in {folder}.")
    call = hashlib.sha256(envelope.frame).hexdigest()
    # A reply to a result's step would tell that finishing, which reads exact rows, had failed.
    if _place(envelope) == reached and call != seen:
        return Turn(f"Ignored a second, different call for step {envelope.step} of {envelope.run}.")
    if over and _place(envelope) == reached:
        return Turn(f"The run {envelope.run} is over, and this site has had its result.", over=True)

    def note(*, over: bool) -> None:
        place = {
            "started": envelope.started.isoformat(),
            "run": envelope.run,
            "step": envelope.step,
        }
        write_document(path, _KIND, place | {"call": call, "over": over})

    if _place(envelope) != reached:
        note(over=False)
    if agent.config.name not in envelope.to:
        return Turn(f"The run {envelope.run} goes on without this site. Waiting for its result.")
    agent.ending = None
    frame = agent.respond(envelope.frame)
    if isinstance(agent.ending, FedcpError):
        raise agent.ending
    if agent.ending is not None:
        note(over=True)
        return Turn(agent.ending, over=True)
    reply = Envelope(
        **envelope.model_dump(include={"run", "started", "roster", "step", "call"}),
        site=agent.config.name,
        message=message_in(frame),
        **_words(envelope, frame),
    )
    sent = post(folder, reply, agent.roster, agent.key.sign)
    return Turn(
        f"{reply.about} Send {sent} to the coordinator. Run this command again when the server's "
        "next file is here, or after an approval."
    )


def _latest(agent: Agent, folder: Path, reached: _Place | None) -> Envelope | None:
    """Return the server's latest genuine envelope, unless the site has seen a later one."""
    authority, host = read_certificate(agent.config.authority), host_of(agent.config.server)
    passed: list[Path] = []

    def verify(envelope: Envelope, signature: bytes, statement: bytes) -> None:
        chain = envelope.certificate.encode(errors="replace")
        check_signature(chain, signature, statement)
        check_certified(chain, authority, host)

    def skip(path: Path) -> bool:
        run, step, of_site = named(path)
        if done := bool(reached and not of_site and run == reached.run and step < reached.step):
            passed.append(path)
        return of_site or done

    found = read_envelopes(folder, agent.roster, verify, skip=skip)
    calls = {path: envelope for path, envelope in found if envelope.site is None}
    latest = max(calls.values(), key=_place, default=None)
    if latest and reached and _place(latest) < reached:
        latest = None
    for path, envelope in calls.items():
        if (
            latest is None
            or envelope.run != latest.run
            or named(path)[1] >= latest.step > envelope.step
        ):
            ignore(path, f"it is stale: step {envelope.step} of the run {envelope.run} has passed")
    for path in passed if latest is None else ():
        ignore(path, "it is stale: this site has seen a later step of that run")
    return latest


def _place(envelope: Envelope) -> _Place:
    return _Place(envelope.started, envelope.run, envelope.step)


def _words(envelope: Envelope, frame: bytes) -> dict[str, Any]:
    """Describe a reply for whoever reviews it before it is sent."""
    reply = decode_reply(frame)
    if isinstance(reply, Proof) and not reply.declined:
        return {"about": "This site will take part. The reply holds nothing about its rows."}
    if isinstance(reply, Proof | Declined):
        why = reply.reason if isinstance(reply, Declined) else reply.declined
        return {"about": f"This site does not answer: {REASONS[why or 'failed']}."}
    ask = decode_call(envelope.frame, specs())
    assert isinstance(ask, Ask) and isinstance(reply, np.ndarray)
    request, query = ask.request, ask.request.query
    about = f"An answer. {query.meaning} " + (
        f"Each number has noise of standard deviation {request.noise:.3g}."
        if request.noise
        else "The numbers have NO noise."
    )
    if request.aggregation == "secure":
        sites = len(request.participants)
        return {"about": f"{about} They are masked: only the sum over {sites} sites can be read."}
    if query.length > _MOST_READABLE:
        return {"about": about}
    return {"about": about, "readable": list(zip(query.labels(), reply / UNIT, strict=True))}
