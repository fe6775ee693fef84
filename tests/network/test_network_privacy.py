"""What the server receives from real sites, when it follows the protocol and when it does not."""

import itertools
import json
import time
from contextlib import contextmanager
from functools import partial

import numpy as np
import pytest
from scipy import stats

from fedcp.common.identity.roster import Roster
from fedcp.common.limits import MAX_BINS, MAX_MESSAGE_BYTES
from fedcp.common.messages.request import Request
from fedcp.common.queries import UNIT, ScoreHistogram
from fedcp.common.wire.flower import FIELD, frame_in
from fedcp.common.wire.frames import Ask, Declined, decode_reply, encode
from fedcp.server.network import adapter
from fedcp.server.network.config import ServerConfig
from fedcp.server.network.connections import Connections
from support.federations import exact_table, site_rows
from support.parties import PATIENCE, fail_on_rows, record_arrivals

EDGES = tuple(np.linspace(0.005, 0.995, 200).tolist())
SECRET = "Ada Lovelace, row 17"


def looks_uniform(values):
    """Test every byte of the 64-bit values. A uniform sample fails once in 10⁸ tries."""
    columns = np.ascontiguousarray(values).view(np.uint8).reshape(-1, 8).T
    counts = [np.bincount(column // 16, minlength=16) for column in columns]
    return min(stats.chisquare(each).pvalue for each in counts) > 1e-9


def holds_count(received, count):
    forms = [np.int64(count * scale).tobytes() for scale in (1, UNIT)]
    return any(form in received for form in forms)


def test_all_that_the_server_receives_is_proofs_uniform_answers_and_fixed_words(lab):
    from flwr.proto.transport_pb2 import ClientMessage

    lab.init("abcd", "--rounds", 1, "--bins", 200)
    server = lab.server(faults=[partial(record_arrivals, lab.folder / "arrivals")])
    failing = lab.site("d", faults=[partial(fail_on_rows, SECRET)])
    for party in (*[lab.site(name) for name in "abc"], failing, server):
        party.ends()
    report = lab.check_calibration("abc")
    assert SECRET in failing.output and SECRET not in server.output + json.dumps(report)

    answers = {}
    for connection in (lab.folder / "arrivals").iterdir():
        headers, *messages = map(bytes.fromhex, connection.read_text().split())
        assert headers.count(b"key=") == 1 and b"key='user-agent'" in headers
        replies = []
        for message in messages:
            frame = ClientMessage.FromString(message).get_properties_res.properties[FIELD].bytes
            bare = ClientMessage()
            bare.get_properties_res.properties[FIELD].bytes = frame
            assert message == bare.SerializeToString()  # nothing travels beside the frame
            replies.append(decode_reply(frame))
        name, received = replies[0].site, b"".join(messages)
        answers[name] = [reply for reply in replies if isinstance(reply, np.ndarray)]
        words = [reply.model_dump() for reply in replies[1:] if not isinstance(reply, np.ndarray)]
        failed = [{"kind": "declined", "reason": "failed"}] * (name == "d")
        assert words == [*failed, {"kind": "receipt"}]
        assert b"Lovelace" not in received and b"RuntimeError" not in received
        exact, labels = exact_table(name, report["table"]["edges"]), site_rows(name)[1]
        counts = {len(labels), *np.bincount(labels).tolist(), *exact[exact > 9].tolist()}
        assert holds_count(encode(UNIT * exact.ravel()), exact.max())  # the search can succeed
        assert not any(holds_count(b"".join(messages[1:]), count) for count in counts)

    assert [len(answers[name]) for name in "abcd"] == [2, 2, 2, 0]
    void, summed = (np.array([answers[name][asked] for name in "abc"]) for asked in (0, 1))
    assert all(map(looks_uniform, [*void, *summed, void.sum(axis=0), summed[:2].sum(axis=0)]))
    assert all(map(looks_uniform, void - summed))  # no mask is used twice
    assert not looks_uniform(summed.sum(axis=0))
    assert (summed.sum(axis=0) / UNIT).tolist() == np.ravel(report["table"]["counts"]).tolist()


class Asker:
    """A server that sends whatever it likes, to real sites."""

    def __init__(self, connections):
        self.connections, self._rounds = connections, itertools.count()

    def request(self, **changes):
        query = ScoreHistogram(task=self.connections.job.task, edges=EDGES, by_group=True)
        fields = {"run": "r", "round": next(self._rounds), "query": query, "rho": 0.01}
        return Request(**fields | {"aggregation": "secure", "participants": tuple("abc")} | changes)

    def send(self, site, call):
        frame = encode(Ask(job="calibrate", request=call)) if isinstance(call, Request) else call
        self.connections.wait_until(lambda: site in self.connections.by_site, PATIENCE)
        message = self.connections.message(self.connections.by_site[site].node, frame)
        (reply,) = self.connections.grid.send_and_receive([message], timeout=PATIENCE)
        return decode_reply(frame_in(reply)) if reply.has_content() else None

    def altered(self, job="calibrate", query=(), **changes):
        """Return a frame that has passed none of the server's own checks."""
        request = self.request().model_dump() | changes
        request["query"].update(query)
        call = {"kind": "ask", "job": job, "request": request}
        return b"\x02J" + json.dumps(call).encode()


@contextmanager
def asking(lab):
    config = ServerConfig.load(lab.server_config)
    with adapter.listening(config.listen, config.tls_identity()) as grid:
        yield Asker(Connections(grid, Roster.load(config.roster), config.chosen, timeout=PATIENCE))


def test_a_site_leaves_a_flower_server_that_is_not_fedcp(lab):
    lab.init("abc")
    site = lab.site("a", "--keep-serving")
    with asking(lab) as server:
        grid = server.connections.grid
        site.says("Connecting")
        while not grid.get_node_ids():
            assert site.process.is_alive()
            time.sleep(0.05)
        grid.send_and_receive([server.connections.message(*grid.get_node_ids(), b"", last=True)])
        assert f"the server at {lab.address} is not fedcp" in site.ends(1)


def test_different_queries_or_missing_participants_give_nothing_usable(lab):
    lab.init("abcd")
    for name in "abcd":
        lab.site(name)
    with asking(lab) as server:
        honest = server.request()
        total = sum(server.send(name, honest) for name in "abc") / UNIT
        error = total - exact_table("abc", EDGES).ravel()
        # Three sites each add half of the variance 1 / (2ρ).
        assert error.std() == pytest.approx(np.sqrt(1.5 / 0.02), rel=0.2)

        other_query = honest.query.model_copy(update={"edges": (0.001, *EDGES[1:])})
        for change in (
            {"query": other_query},
            {"rho": 0.02},
            {"run": "another"},
            {"participants": ("a", "b", "c", "d")},
        ):
            request = server.request()
            singled_out = Request(**request.model_dump() | change)
            answers = [server.send("a", singled_out), *(server.send(n, request) for n in "bc")]
            assert looks_uniform(sum(answers)) and looks_uniform(answers[0]), change

        everyone = server.request(participants=("a", "b", "c", "d"))
        assert looks_uniform(sum(server.send(name, everyone) for name in "abc"))

        alone = server.send("a", server.request(aggregation="plain", participants=("a",))) / UNIT
        assert (alone - exact_table("a", EDGES).ravel()).std() == pytest.approx(50**0.5, rel=0.2)


def test_requests_outside_the_terms_or_limits_are_refused_and_cost_nothing(lab, monkeypatch):
    lab.init("abc")
    site = lab.site("a")
    unlimited = [option for option in adapter.GRPC_OPTIONS if "max_send" not in option[0]]
    monkeypatch.setattr(adapter, "GRPC_OPTIONS", unlimited)
    many_edges = np.linspace(0.01, 0.99, MAX_BINS + 2).tolist()
    with asking(lab) as server:
        for reason, change in (
            ("terms", {"participants": ["a", "b"]}),
            ("terms", {"participants": ["a"], "colluders": 0}),
            ("terms", {"participants": ["a", "b", "made up"]}),
            ("terms", {"participants": ["b", "c"], "aggregation": "plain"}),
            ("terms", {"colluders": 0}),
            ("terms", {"rho": "Infinity"}),
            ("terms", {"query": {"task": {"classes": ["z", "y", "x"]}}}),
            ("budget", {"rho": 50}),
            ("job", {"job": "train"}),
            ("job", {"job": "another"}),
            ("invalid", {"participants": ["a", "b", "b"]}),
            ("invalid", {"rho": -1}),
            ("invalid", {"seed": 1}),
            ("invalid", {"query": {"sensitivity": 0}}),
            ("invalid", {"query": {"kind": "rows"}}),
            ("invalid", {"query": {"edges": many_edges}}),
        ):
            assert server.send("a", server.altered(**change)) == Declined(reason=reason), change
        assert server.send("a", bytes(MAX_MESSAGE_BYTES + 1000)) is None
        site.says("it sent a message that is too large")
        assert lab.charges("a") == lab.released("a") == []

        request = server.request()
        first = server.send("a", request).tolist()
        assert server.send("a", request).tolist() == first
        site.kill()
        server.connections.wait_until(lambda: "a" not in server.connections.by_site, PATIENCE)
        lab.site("a")
        assert server.send("a", request).tolist() == first
        assert isinstance(server.send("a", server.request()), np.ndarray)
    assert lab.charges("a") == [["r", 0.01]] * 2
