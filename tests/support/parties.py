"""Real `fedcp` processes on loopback, and faults to plant in them.

Each is forked from one process that has loaded the libraries, which saves some seconds a party.
"""

import gc
import json
import multiprocessing
import os
import re
import resource
import signal
import socket
import sys
import time
from multiprocessing import forkserver
from pathlib import Path
from unittest import mock

PATIENCE = 600  # seconds; only a fault ever waits this long

_PROCESSES = multiprocessing.get_context("forkserver")
_PROCESSES.set_forkserver_preload(
    [
        "fedcp.cli",
        "fedcp.client.network.participation",
        "fedcp.client.jobs.survey.dataset",
        "fedcp.client.jobs.train.custom",
        "fedcp.server.network.serve",
        "fedcp.client.jobs.calibrate.finishing.finish",
        "fedcp.server.jobs.survey.page",
        "fedcp.server.jobs.train.page",
        "dp_accounting",
        "matplotlib.backends.backend_agg",
        "opendp.measurements",
        "pytest",
        "support.warm",
    ]
)


class Party:
    """One command. `faults` are called in its process, before the command starts."""

    def __init__(self, log, arguments, faults=()):
        self._log = Path(log)
        self._log.touch()
        self.process = _PROCESSES.Process(target=_main, args=(log, [*map(str, arguments)], faults))
        with mock.patch.dict(os.environ, PYTHONPATH=os.pathsep.join(sys.path)):
            forkserver.ensure_running()  # it does not inherit sys.path, and must find support
        self.process.start()

    @property
    def output(self):
        return self._log.read_text("utf-8", "replace")

    def says(self, pattern, times=1):
        """Wait until the output has matched this often."""
        deadline = time.monotonic() + PATIENCE
        while True:
            ended = not self.process.is_alive()
            if len(re.findall(pattern, self.output)) >= times:
                return
            assert not ended and time.monotonic() < deadline, self.output
            time.sleep(0.05)

    def ends(self, status=0):
        """Wait for this exit status, and return the output."""
        self.process.join(PATIENCE)
        assert self.process.exitcode == status, self.output
        assert "Traceback" not in self.output
        return self.output

    def stops(self):
        """Wait until SIGSTOP has frozen the process."""
        deadline, status = time.monotonic() + PATIENCE, Path(f"/proc/{self.process.pid}/status")
        while "(stopped)" not in status.read_text():
            assert time.monotonic() < deadline, self.output
            time.sleep(0.05)

    def kill(self):
        self.process.kill()
        self.process.join()


def reserved_port():
    """Return a socket that holds a port. It refuses connections until a server binds it too."""
    held = socket.socket()
    held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    held.bind(("127.0.0.1", 0))
    return held


def _main(log, arguments, faults):
    from fedcp.cli import main

    gc.freeze()
    descriptor = os.open(log, os.O_WRONLY | os.O_APPEND)
    for stream in (sys.stdout, sys.stderr):
        os.dup2(descriptor, stream.fileno())
    for fault in faults:
        fault()
    main(arguments)


def _after_release(action):
    from fedcp.client.site.release import Site

    release = Site.release

    def watched(self, request):
        answer = release(self, request)
        action(request, answer)
        return answer

    Site.release = watched


def note_releases(path):
    """Keep a record, apart from the ledger, of each answer that the site makes."""

    def note(request, answer):
        with path.open("a") as file:
            print(json.dumps([request.run, request.rho, answer.tobytes()[:64].hex()]), file=file)

    _after_release(note)


def signal_in_round(number, sent=signal.SIGKILL):
    """Die or freeze once the round is paid for, and before its answer is sent."""
    _after_release(lambda request, _: request.round == number and os.kill(os.getpid(), sent))


def freeze_once(number):
    """Freeze once the round is paid for, but not when it is asked again."""
    rounds = {number}

    def freeze(request, _):
        if request.round in rounds:
            rounds.clear()
            os.kill(os.getpid(), signal.SIGSTOP)

    _after_release(freeze)


def answer_with(frame, times=1):
    """Send these bytes in place of each answer, whatever their size."""
    from fedcp.client.network import adapter, agent

    respond = agent.Agent.respond
    agent.Agent.respond = lambda self, call: (
        frame * times if b'"kind":"ask"' in call else respond(self, call)
    )
    adapter._OPTIONS = [option for option in adapter._OPTIONS if "max_send" not in option[0]]


def keep_proof(path):
    """Save the site's first proof of identity. A later process sends that one, and no new one."""
    from fedcp.client.network.agent import Agent

    respond = Agent.respond

    def kept(self, call):
        if b'"kind":"hello"' not in call:
            return respond(self, call)
        if not path.exists():
            path.write_bytes(respond(self, call))
        return path.read_bytes()

    Agent.respond = kept


def stay_silent():
    from fedcp.client.network.agent import Agent

    Agent.respond = lambda *_: (print("silent", flush=True), time.sleep(PATIENCE))


def fail_on_rows(text):
    from fedcp.client.jobs.calibrate.dataset import ScoreDataset

    def total(*_):
        raise RuntimeError(text)

    ScoreDataset.total = total


def die_before_sum(number):
    """Kill the server once the sites have answered this round."""
    from fedcp.server.network.transport import GridTransport

    exchange = GridTransport.exchange

    def doomed(self, request):
        answers = exchange(self, request)
        if request.round == number:
            os.kill(os.getpid(), signal.SIGKILL)
        return answers

    GridTransport.exchange = doomed


def hurry_only_in_round(number):
    """Hold the sites to round_timeout in this round alone, so that it can be short."""
    from fedcp.server.network.connections import Connections
    from fedcp.server.network.transport import GridTransport

    exchange, configured = GridTransport.exchange, []

    def hurried(self, request):
        self._links.timeout = configured[0] if request.round == number else PATIENCE
        answers = exchange(self, request)
        self._links.timeout = PATIENCE
        return answers

    def patient(self, *arguments, timeout, build=Connections.__init__, **options):
        configured.append(timeout)
        build(self, *arguments, timeout=PATIENCE, **options)

    GridTransport.exchange, Connections.__init__ = hurried, patient


def start_clock_after(joined):
    """Let the server's wait begin once this many sites have joined, so that it can be short."""
    from fedcp.server.network.connections import Connections

    wait_until = Connections.wait_until

    def later(self, ready, seconds):
        Connections.wait_until = wait_until
        self.wait_until(lambda: len(self.by_site) >= joined, PATIENCE)
        self.wait_until(ready, seconds)

    Connections.wait_until = later


def record_arrivals(folder):
    """Save each connection's headers and messages, as gRPC hands them to the server."""
    from fedcp.server.network.adapter import _Servicer

    join = _Servicer.Join

    async def recorded(self, messages, context):
        async def copied():
            with (folder / os.urandom(8).hex()).open("w", buffering=1) as file:
                print(repr(context.invocation_metadata()).encode().hex(), file=file)
                async for message in messages:
                    print(message.SerializeToString().hex(), file=file)
                    yield message

        await join(self, copied(), context)

    folder.mkdir()
    _Servicer.Join = recorded


def skip_page():
    """Leave out report.html, whose figures cost more than a whole small run."""
    from fedcp.server.jobs.base import ServerJob

    ServerJob.write_report = lambda *_: None


def fill_disk():
    """Let no file grow past the size of an empty ledger."""
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (16384, 16384))


def ping_often():
    """Notice a dead link in seconds, where the product takes a minute."""
    from fedcp.client.network import adapter as site
    from fedcp.server.network import adapter as server

    def hurried(options):
        return [(k, v // 20 if k.endswith("_ms") else v) for k, v in options]

    site._OPTIONS, server.GRPC_OPTIONS = hurried(site._OPTIONS), hurried(server.GRPC_OPTIONS)


def set_variables(variables):
    os.environ.update(variables)
