"""The wire format: every message survives it, and no bytes get past it as anything but an error."""

import json
import math
from functools import reduce
from operator import getitem

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fedcp.client.jobs.registry import specs
from fedcp.common.errors import ProtocolError
from fedcp.common.limits import MAX_ANSWER_LENGTH, MAX_MESSAGE_BYTES, MAX_SITES
from fedcp.common.wire import frames as wire
from fedcp.common.wire.frames import Ask, decode_reply, encode

ODD_VALUES = [
    *(None, True, 0, -1, 1, 2**31, 2**63, 10**400, 0.5, 1e-320, 1e308, -1e308, math.nan, math.inf),
    *("", "Infinity", "NaN", "a" * 300, "\ud800", [], [[]], [0], [1e308, -1e308], ["a", "a"], {}),
]
ANY_JSON = st.recursive(
    st.sampled_from(ODD_VALUES) | st.floats() | st.integers() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=4,
)


@pytest.fixture(scope="module")
def saved(fixtures):
    """One message of each kind, query, job and outcome, as version 1 writes them."""
    lines = (fixtures / "federation-v1" / "frames.jsonl").read_text("utf-8").splitlines()
    return list(map(json.loads, lines))


def decode_call(frame):
    return wire.decode_call(frame, specs())


def decoded(message):
    is_reply = isinstance(message, dict) and message.get("kind") in ("proof", "declined", "receipt")
    return (decode_reply if is_reply else decode_call)(b"\x02J" + json.dumps(message).encode())


def places(value, path=()):
    yield path
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(min(len(value), 1)):
            yield from places(value[key], (*path, key))


def replaced(value, path, new):
    if not path:
        return new
    copy = value.copy()
    copy[path[0]] = replaced(value[path[0]], path[1:], new)
    return copy


def is_refused(message):
    """Whatever is accepted must have a usable cost, and mean the same to every site."""
    try:
        call = decoded(message)
    except ProtocolError:
        return True
    if isinstance(call, Ask):
        request = call.request
        assert request.cost and request.scale >= 0 and request.query.length <= MAX_ANSWER_LENGTH
        assert decode_call(encode(call)).request.context == request.context
    return False


def test_saved_frames_are_read_and_written_back_with_the_same_values(saved):
    kinds = {message["kind"] for message in saved}
    assert kinds == {"hello", "ask", "result", "dismissal", "proof", "declined", "receipt"}
    for message in saved:
        written = json.loads(encode(decoded(message))[2:])
        for path in places(message):
            old, new = (reduce(getitem, path, each) for each in (message, written))
            assert old == new or isinstance(old, dict | list)


@given(st.lists(st.integers(-(2**63), 2**63 - 1), max_size=20))
def test_answers_keep_every_bit(values):
    frame = encode(np.array(values, dtype=np.int64))
    assert frame[2:] == b"".join(value.to_bytes(8, "little", signed=True) for value in values)
    assert decode_reply(frame).tolist() == values


def test_an_odd_value_in_any_field_is_refused_or_usable(saved):
    verdicts = [
        is_refused(replaced(message, path, odd))
        for message in saved
        for path in places(message)
        for odd in ODD_VALUES
    ]
    assert 0.5 < np.mean(verdicts) < 1


@settings(max_examples=200)
@given(data=st.data())
def test_several_random_values_are_refused_or_usable(saved, data):
    message = data.draw(st.sampled_from(saved))
    for _ in range(data.draw(st.integers(1, 3))):
        path = data.draw(st.sampled_from(list(places(message))))
        message = replaced(message, path, data.draw(ANY_JSON))
    is_refused(message)


def test_damaged_bytes_raise_nothing_but_a_protocol_error(saved):
    rng, refusals = np.random.default_rng(0), 0
    frames = [*(encode(decoded(message)) for message in saved), encode(np.arange(5))]
    frames += [b"", b"\x01", b"\x01J{}", b"\x02J" + b"[" * 100_000]
    for frame in frames * 100:
        start = rng.integers(len(frame) + 1)
        damaged = frame[:start] + rng.bytes(rng.integers(3)) + frame[start + rng.integers(9) :]
        for decode in (decode_call, decode_reply):
            try:
                decode(damaged)
            except ProtocolError:
                refusals += 1
    assert refusals > 150 * len(frames)


def test_sizes_past_the_limits_are_refused(saved):
    for decode in (decode_call, decode_reply):
        with pytest.raises(ProtocolError, match="a message may hold 33,554,432 bytes"):
            decode(b"\x02J" + bytes(MAX_MESSAGE_BYTES))
    assert len(decode_reply(encode(np.zeros(MAX_ANSWER_LENGTH, np.int64)))) == MAX_ANSWER_LENGTH
    with pytest.raises(ProtocolError, match="length"):
        decode_reply(encode(np.zeros(MAX_ANSWER_LENGTH + 1, np.int64)))
    ask = next(message for message in saved if message["kind"] == "ask")
    crowd = [str(number) for number in range(MAX_SITES + 1)]
    with pytest.raises(ProtocolError, match="participants"):
        decoded(replaced(ask, ("request", "participants"), crowd))


def test_an_error_never_quotes_a_sites_reply():
    with pytest.raises(ProtocolError) as refusal:
        decoded({"kind": "declined", "reason": "Ada Lovelace"})
    assert "Ada" not in str(refusal.value)


@pytest.mark.parametrize("version", [1, 3])
def test_another_wire_version_is_named(saved, version):
    for message in saved:
        for decode in (decode_call, decode_reply):
            with pytest.raises(wire.VersionError, match=f"speaks version {version} .* version 2"):
                decode(b"%cJ" % version + json.dumps(message).encode())
