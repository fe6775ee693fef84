"""Every message, and its bytes: a version, a tag, then JSON or little-endian 64-bit integers.

The server calls and a site replies. Besides an answer, a site can send only its proof of
identity, a receipt, or a reason from a fixed list. None of these has room for free text.
"""

import datetime
from functools import cache
from typing import Annotated, Any, Generic, Literal, TypeVar, Union, cast

import numpy as np
from pydantic import Field, TypeAdapter, ValidationError

from ..errors import ProtocolError
from ..jobs.base import Job
from ..limits import MAX_ANSWER_LENGTH, MAX_MESSAGE_BYTES
from ..messages.request import Request, RunName
from ..validation import Ints
from ..values import Fraction, Name, PositiveOrInfinite, Value, explain, optional

__all__ = [
    "DISMISSALS",
    "REASONS",
    "VERSION",
    "Ask",
    "Call",
    "Declined",
    "Dismissal",
    "Hello",
    "Limits",
    "Proof",
    "Reason",
    "Receipt",
    "Reply",
    "Result",
    "VersionError",
    "decode_call",
    "decode_reply",
    "encode",
    "proof_statement",
]

VERSION = 2
_JSON, _INTEGERS = b"%cJ" % VERSION, b"%cI" % VERSION
_Job = TypeVar("_Job", bound=Job)
_Outcome = TypeVar("_Outcome")
_Hex32 = Annotated[str, Field(pattern=r"^[0-9a-f]{64}$")]

# Each (ε, δ) within which an owner holds this run, repeated rounds and all.
Limits = Annotated[tuple[tuple[PositiveOrInfinite, Fraction], ...], Field(max_length=2)]
Reason = Literal["job", "task", "terms", "budget", "limit", "approval", "invalid", "failed"]
REASONS: dict[Reason, str] = {
    "job": "its owner does not allow this job",
    "task": "its public settings (such as classes, score or ranges) differ from the server's",
    "terms": "the request is outside its owner's terms; its own log says why",
    "budget": "its privacy budget is too small for this",
    "limit": "its owner allows one run less than this would cost",
    "approval": "its owner has not approved this run",
    "invalid": "it found the request malformed or outside the limits",
    "failed": "it failed; its own log says why",
}
DISMISSALS = {
    "stranger": "its key is not on the server's roster, or its proof is not valid",
    "roster": "its roster differs from the server's",
    "duplicate": "another process is connected under its name",
    "abandoned": "the run could not finish; the server's log says why",
}


class VersionError(ProtocolError):
    """The other party is fedcp, with another wire format."""

    def __init__(self, theirs: int) -> None:
        super().__init__(
            f"it speaks version {theirs} of fedcp's wire format, and this fedcp version {VERSION}; "
            "upgrade the older one"
        )


class Hello(Value, Generic[_Job]):
    """Opens every connection, with a challenge that is never used again."""

    kind: Literal["hello"] = "hello"
    challenge: _Hex32
    run: RunName = "unnamed"
    job: _Job


class Ask(Value):
    kind: Literal["ask"] = "ask"
    job: Name
    request: Request


class Result(Value, Generic[_Outcome]):
    kind: Literal["result"] = "result"
    job: Name
    run: RunName
    date: datetime.date | None = optional(None)  # on which the run began
    outcome: _Outcome


class Dismissal(Value):
    kind: Literal["dismissal"] = "dismissal"
    why: Literal["stranger", "roster", "duplicate", "abandoned"]


class Proof(Value):
    """A signature over `proof_statement`. With `declined`, the site sits this run out.

    One that lacks only its owner's approval is greeted again, for as long as the server waits.
    """

    kind: Literal["proof"] = "proof"
    site: Name
    roster: _Hex32
    signature: Annotated[str, Field(pattern=r"^[0-9a-f]{128}$")]
    declined: Reason | None = None
    limits: Limits = optional(())


class Declined(Value):
    kind: Literal["declined"] = "declined"
    reason: Reason


class Receipt(Value):
    """Says that a result or a dismissal arrived, and not what came of it."""

    kind: Literal["receipt"] = "receipt"


Call = Hello | Ask | Result | Dismissal
Reply = Proof | Declined | Receipt | Ints
_REPLIES: TypeAdapter[Reply] = TypeAdapter(
    Annotated[Proof | Declined | Receipt, Field(discriminator="kind")]
)


def proof_statement(challenge: str, roster: str, site: str) -> bytes:
    """Return what a site signs. The first two parts have fixed lengths, so it reads one way."""
    return f"fedcp site proof 1 {challenge} {roster} {site}".encode()


def encode(message: Call | Reply) -> bytes:
    if isinstance(message, np.ndarray):
        return _within_limit(_INTEGERS + message.astype("<i8", copy=False).tobytes())
    return _within_limit(_JSON + message.model_dump_json().encode())


@cache
def _calls(jobs: tuple[type[Job], ...]) -> TypeAdapter[Call]:
    hello, result, either = cast(tuple[Any, Any, Any], (Hello, Result, Union))
    settings: Any = Annotated[either[jobs], Field(discriminator="name")]
    outcomes = either[tuple(job.outcome for job in jobs)]
    calls = either[hello[settings], Ask, result[outcomes], Dismissal]
    return TypeAdapter(cast(Any, Annotated[calls, Field(discriminator="kind")]))


def decode_call(frame: bytes, jobs: tuple[type[Job], ...]) -> Call:
    """Return the server's call, about one of the site's `jobs`, or raise `ProtocolError`."""
    try:
        return _calls(jobs).validate_json(_payload(frame, _JSON))
    except ValidationError as error:
        raise ProtocolError(f"the message is not valid: {explain(error):.300}") from None


def decode_reply(frame: bytes) -> Reply:
    """Return a site's reply, or raise `ProtocolError`. The error never quotes the reply."""
    if frame.startswith(_INTEGERS):
        payload = _payload(frame, _INTEGERS)
        if len(payload) % 8 == 0 and len(payload) <= 8 * MAX_ANSWER_LENGTH:
            return np.frombuffer(payload, dtype="<i8").astype(np.int64)
        raise ProtocolError("the answer's length is not valid")
    try:
        return _REPLIES.validate_json(_payload(frame, _JSON))
    except ValidationError:
        raise ProtocolError("the message is not valid") from None


def _payload(frame: bytes, tag: bytes) -> bytes:
    if frame[1:3] == b"J{" and frame[0] != VERSION:
        raise VersionError(frame[0])
    if not _within_limit(frame).startswith(tag):
        raise ProtocolError("the message is not in this version of fedcp's wire format")
    return frame[len(tag) :]


def _within_limit(frame: bytes) -> bytes:
    if len(frame) > MAX_MESSAGE_BYTES:
        raise ProtocolError(f"a message may hold {MAX_MESSAGE_BYTES:,} bytes, not {len(frame):,}")
    return frame
