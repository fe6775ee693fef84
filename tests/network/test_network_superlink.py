"""What the server makes of the replies that SuperLink sends in a node's place."""

from types import SimpleNamespace

import pytest

from fedcp.common.jobs.calibrate import CalibrateJob
from fedcp.common.messages.request import Request
from fedcp.common.queries import LabelCounts
from fedcp.common.wire.flower import frame_in
from fedcp.server.network.connections import Connection, Connections
from fedcp.server.network.transport import GridTransport

NODE = 7


class AnsweringGrid:
    """Answers every message at once, with one of the errors that Flower's own code makes."""

    def __init__(self, fault):
        from flwr.supercore.task_identity import TaskIdentity

        TaskIdentity.run_id, TaskIdentity.task_id, TaskIdentity.node_id = 0, 0, 1
        self.fault, self.sent = fault, {}

    def get_node_ids(self):
        return [NODE]

    def push_messages(self, messages):
        for message in messages:
            vars(message.metadata)["_message_id"] = message.object_id
            self.sent[message.object_id] = message
        return [message.object_id for message in messages]

    def pull_messages(self, identifiers):
        return [self._error(self.sent[each]) for each in identifiers]

    def send_and_receive(self, messages, timeout):
        return self.pull_messages(self.push_messages(messages))

    def _error(self, message):
        from flwr.app import Error, Message
        from flwr.common.constant import ErrorCode
        from flwr.server.superlink.linkstate import utils

        if self.fault == "lost":
            return utils.create_message_error_unavailable_res_message(message.metadata, "node")
        if self.fault == "expired":
            return utils.create_message_error_unavailable_ins_message(message.object_id, 0)
        return Message(Error(ErrorCode.CLIENT_APP_CRASHED, "row 3: Ada"), reply_to=message)


def links_on(fault):
    job = CalibrateJob.checked(task={"classes": ["x", "y"]}, settings={})
    return Connections(AnsweringGrid(fault), SimpleNamespace(sites={"a": None}), job, timeout=9)


@pytest.mark.parametrize(
    ("fault", "reason"),
    [("lost", "connection was lost"), ("expired", "within 9 s"), ("crashed", "could not run")],
)
def test_a_lost_node_is_not_mere_silence(fault, reason):
    links = links_on(fault)
    links.by_site["a"] = Connection(NODE, None)
    request = Request.checked(
        run="r",
        round=0,
        query=LabelCounts(task=links.job.task),
        rho=1,
        aggregation="plain",
        participants=["a"],
        colluders=1,
    )
    said = GridTransport(links, rejoin_wait=0).exchange(request)["a"].reason
    assert reason in said and "Ada" not in said


def test_a_node_that_misses_its_greeting_is_greeted_again_and_is_no_stranger():
    links = links_on("expired")
    links.wait_until(lambda: len(links.grid.sent) >= 2, 30)
    assert [b'"hello"' in frame_in(each) for each in links.grid.sent.values()] == [True, True]
    assert not any(links.turned_away.values())
