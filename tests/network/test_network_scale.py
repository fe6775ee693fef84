"""What many connections cost the server."""

import re
import resource
import sys
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from queue import SimpleQueue

import pytest

from fedcp.client.network.adapter import FlowerServiceStub, Route
from support.parties import PATIENCE


def limit_files(soft, hard):
    return partial(resource.setrlimit, resource.RLIMIT_NOFILE, (soft, hard))


def threads_of(party):
    status = Path(f"/proc/{party.process.pid}/status").read_text()
    return int(re.search(r"Threads:\s*(\d+)", status)[1])


@pytest.mark.skipif(sys.platform != "linux", reason="it counts threads through /proc")
def test_connections_pass_the_soft_limit_on_files_and_take_no_threads(lab):
    lab.init("abc")
    server = lab.server("--insecure", faults=[limit_files(64, 512)])
    server.says("Listening")
    before, replies = threads_of(server), SimpleQueue()
    with ExitStack() as stack:
        streams = []
        for _ in range(100):
            channel = stack.enter_context(Route(lab.address, None).channel(PATIENCE))
            streams.append(FlowerServiceStub(channel).Join(iter(replies.get, None), timeout=60))
            stack.callback(replies.put, None)
        assert all(b'"hello"' in next(stream).SerializeToString() for stream in streams)
        assert threads_of(server) < before + 25


def test_a_hard_limit_that_is_too_low_is_refused_at_the_start_with_the_remedy(lab):
    lab.init("abc")
    said = lab.server(faults=[limit_files(64, 64)]).ends(1)
    assert "3 sites need 103 open files" in said and "ulimit -n 103" in said
    assert "Listening" not in said
