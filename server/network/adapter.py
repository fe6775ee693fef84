"""Flower's gRPC transport, as a `Grid`. Every internal Flower import of the server is here.

A frame travels in the transport's `get_properties` call. Nothing else of a reply is read, and
its sender is the connection that it came on. One event loop serves every connection: Flower's own
servicer takes threads for each, and buffers a peer's messages without limit.
"""

import asyncio
import itertools
import sys
import threading
from collections.abc import AsyncIterator, Coroutine, Iterable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import grpc
from flwr.app import Context, Error, Message, RecordDict
from flwr.common.constant import SUPERLINK_NODE_ID, ErrorCode
from flwr.proto.transport_pb2 import ServerMessage
from flwr.proto.transport_pb2_grpc import FlowerServiceServicer, add_FlowerServiceServicer_to_server
from flwr.serverapp import Grid, ServerApp
from flwr.supercore.run import Run
from flwr.supercore.task_identity import TaskIdentity

from ...common.errors import InputError
from ...common.limits import MAX_SITES
from ...common.wire.flower import FIELD, GRPC_OPTIONS, LAST, content_of, frame_in

__all__ = ["EXPIRED", "LOST", "GrpcGrid", "allow_open_files", "listening"]

# The codes with which any grid answers in a node's place.
LOST = ErrorCode.NODE_UNAVAILABLE
EXPIRED = ErrorCode.MESSAGE_UNAVAILABLE, ErrorCode.REPLY_MESSAGE_UNAVAILABLE

_SPARE = 100  # for strangers, sites that come back, and the server's own files
_CONNECTIONS = MAX_SITES + _SPARE
_PARTING_SECONDS = 5
_T = TypeVar("_T")
_Call = tuple[Message, Future[Message]]  # a message, and its reply


class _Servicer(FlowerServiceServicer):
    """Numbers each connection, and reads one reply for each call. No number is used again."""

    def __init__(self) -> None:
        self.nodes: dict[int, asyncio.Queue[_Call]] = {}
        self._numbers = itertools.count(SUPERLINK_NODE_ID + 1)

    def dispatch(self, calls: list[_Call]) -> None:
        for message, reply in calls:
            if waiting := self.nodes.get(message.metadata.dst_node_id):
                waiting.put_nowait((message, reply))
            else:
                reply.set_result(_failure(message, LOST))

    async def Join(self, request_iterator: AsyncIterator[Any], context: Any) -> None:  # type: ignore[override]
        node, waiting, unanswered = next(self._numbers), asyncio.Queue[_Call](), None
        self.nodes[node], why = waiting, LOST
        try:
            while True:
                message, reply = unanswered = await waiting.get()
                call = ServerMessage()
                call.get_properties_ins.config[FIELD].bytes = frame_in(message)
                async with asyncio.timeout(message.metadata.ttl):
                    await context.write(call)
                    answer = await anext(request_iterator)
                frame = answer.get_properties_res.properties[FIELD].bytes
                reply.set_result(Message(content_of(frame), reply_to=message))
                unanswered = None
                if message.metadata.group_id == LAST:
                    return
        except TimeoutError:
            why = ErrorCode.MESSAGE_UNAVAILABLE
        except Exception:  # the stream ended, or held bytes that are not Flower's
            pass
        finally:  # gRPC cancels this task when the connection is lost
            del self.nodes[node]
            if unanswered:
                unanswered[1].set_result(_failure(unanswered[0], why))
            self.dispatch([waiting.get_nowait() for _ in range(waiting.qsize())])


def _failure(message: Message, code: int) -> Message:
    return Message(Error(code), reply_to=message)


class GrpcGrid(Grid):
    """A node that has not replied by the end of a message's `ttl` is disconnected."""

    def __init__(self, servicer: _Servicer, loop: asyncio.AbstractEventLoop, port: int) -> None:
        self.port, self._servicer, self._loop = port, servicer, loop
        self._pending: dict[str, Future[Message]] = {}
        self._identifiers = map(str, itertools.count())
        self._run = Run.create_empty(0)

    def host(self, app: ServerApp) -> None:
        """Run the app to its end."""
        app(self, Context(0, SUPERLINK_NODE_ID, {}, RecordDict(), {}))

    def set_run(self, run: Run) -> None:
        self._run = run

    @property
    def run(self) -> Run:
        return self._run

    def create_message(
        self,
        content: RecordDict,
        message_type: str,
        dst_node_id: int,
        group_id: str,
        ttl: float | None = None,
    ) -> Message:
        return Message(content, dst_node_id, message_type, ttl=ttl, group_id=group_id)

    def get_node_ids(self) -> list[int]:
        return list(self._servicer.nodes)

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        calls: dict[str, _Call] = {}
        for message, identifier in zip(messages, self._identifiers, strict=False):
            vars(message.metadata)["_message_id"] = identifier
            self._pending[identifier] = reply = Future[Message]()
            calls[identifier] = message, reply
        self._loop.call_soon_threadsafe(self._servicer.dispatch, list(calls.values()))
        return list(calls)

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        done = [
            each for each in message_ids if each in self._pending and self._pending[each].done()
        ]
        return [self._pending.pop(each).result() for each in done]

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> list[Message]:
        identifiers = self.push_messages(messages)
        wait([self._pending[each] for each in identifiers], timeout)
        return self.pull_messages(identifiers)


def allow_open_files(sites: int) -> None:
    """Raise this process's limit on open files, of which each site takes one, or refuse."""
    if sys.platform == "win32":
        return
    import resource

    soft, hard = (
        _CONNECTIONS if limit == resource.RLIM_INFINITY else limit
        for limit in resource.getrlimit(resource.RLIMIT_NOFILE)
    )
    if soft < (wanted := min(hard, _CONNECTIONS)):
        with suppress(ValueError, OSError):  # macOS has a lower limit than it states
            stated = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, stated))
            soft = wanted
    if soft < (needed := sites + _SPARE):
        raise InputError(
            f"{sites:,} sites need {needed:,} open files, and this process may have {soft:,}. "
            f"Raise the hard limit: ulimit -n {needed} as root, LimitNOFILE in a systemd unit, "
            "or --ulimit nofile for a container"
        )


@contextmanager
def listening(address: str, identity: tuple[bytes, bytes] | None) -> Iterator[GrpcGrid]:
    """Accept sites, over TLS with the given key and certificate, or in plain text with None."""
    TaskIdentity.run_id, TaskIdentity.task_id, TaskIdentity.node_id = 0, 0, SUPERLINK_NODE_ID
    servicer, loop = _Servicer(), asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, name="fedcp connections", daemon=True)

    def in_loop(work: Coroutine[Any, Any, _T]) -> _T:
        return asyncio.run_coroutine_threadsafe(work, loop).result()

    thread.start()
    try:
        server, port = in_loop(_start(servicer, address, identity))
        try:
            yield GrpcGrid(servicer, loop, port)
        finally:
            in_loop(_stop(server))
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


async def _start(
    servicer: _Servicer, address: str, identity: tuple[bytes, bytes] | None
) -> tuple[grpc.aio.Server, int]:
    options = [*GRPC_OPTIONS, ("grpc.so_reuseport", 0)]
    server = grpc.aio.server(maximum_concurrent_rpcs=_CONNECTIONS, options=options)
    add_FlowerServiceServicer_to_server(servicer, server)
    try:
        if identity is None:
            port = server.add_insecure_port(address)
        else:
            port = server.add_secure_port(address, grpc.ssl_server_credentials([identity]))
    except RuntimeError:
        raise InputError(
            f"cannot listen on {address}: the port is in use, or the host is not this machine"
        ) from None
    await server.start()
    return server, port


async def _stop(server: grpc.aio.Server) -> None:
    await server.stop(grace=None)
    if handlers := asyncio.all_tasks() - {asyncio.current_task()}:
        await asyncio.wait(handlers, timeout=_PARTING_SECONDS)
