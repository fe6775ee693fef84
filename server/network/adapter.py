"""Flower's gRPC transport, as a `Grid`. Every internal Flower import of the server is here.

A frame travels in the transport's `get_properties` call. Nothing else of a reply is read, and
its sender is the connection that it came on.
"""

import itertools
import threading
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from typing import Any

import grpc
from flwr.app import Context, Error, Message, RecordDict
from flwr.common import GetPropertiesIns
from flwr.common.constant import SUPERLINK_NODE_ID, ErrorCode
from flwr.proto.transport_pb2_grpc import add_FlowerServiceServicer_to_server
from flwr.server.client_manager import SimpleClientManager
from flwr.server.superlink.fleet.grpc_bidi.flower_service_servicer import FlowerServiceServicer
from flwr.server.superlink.fleet.grpc_bidi.grpc_bridge import GrpcBridgeClosed
from flwr.serverapp import Grid, ServerApp
from flwr.supercore.run import Run
from flwr.supercore.task_identity import TaskIdentity

from ...common.errors import InputError
from ...common.limits import MAX_SITES
from ...common.wire.flower import FIELD, GRPC_OPTIONS, LAST, content_of, frame_in

__all__ = ["GrpcGrid", "listening"]

_CONNECTIONS = MAX_SITES + 100  # threads start only as they are needed


class _Servicer(FlowerServiceServicer):
    """Flower's servicer, made to read one reply for each call: alone, it buffers without limit."""

    def Join(self, request_iterator: Iterator[Any], context: grpc.ServicerContext) -> Iterator[Any]:
        turn = threading.Semaphore(0)

        def in_turn() -> Iterator[Any]:
            with suppress(StopIteration, grpc.RpcError):
                while turn.acquire() and context.is_active():
                    yield next(request_iterator)

        if context.add_callback(turn.release):
            with suppress(GrpcBridgeClosed):
                for call in super().Join(in_turn(), context):
                    turn.release()
                    yield call


class _Connections(SimpleClientManager):
    """Numbers each connection. A number is never used again."""

    def __init__(self) -> None:
        super().__init__()
        self.nodes: dict[int, Any] = {}
        self._numbers = itertools.count(SUPERLINK_NODE_ID + 1)

    def register(self, client: Any) -> bool:
        client.node_id = next(self._numbers)
        self.nodes[client.node_id] = client
        return True

    def unregister(self, client: Any) -> None:
        self.nodes.pop(client.node_id, None)


class GrpcGrid(Grid):
    """A node that has not replied by the end of a message's `ttl` is disconnected."""

    def __init__(self, connections: _Connections, pool: ThreadPoolExecutor, port: int) -> None:
        self.port = port
        self._nodes, self._pool = connections.nodes, pool
        self._pending: dict[str, Future[Message | None]] = {}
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
        return list(self._nodes)

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        identifiers = []
        for message, identifier in zip(messages, self._identifiers, strict=False):
            vars(message.metadata)["_message_id"] = identifier
            self._pending[identifier] = self._pool.submit(self._call, message)
            identifiers.append(identifier)
        return identifiers

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        done = [
            each for each in message_ids if each in self._pending and self._pending[each].done()
        ]
        return [reply for each in done if (reply := self._pending.pop(each).result()) is not None]

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> list[Message]:
        identifiers = self.push_messages(messages)
        wait([self._pending[each] for each in identifiers], timeout)
        return self.pull_messages(identifiers)

    def _call(self, message: Message) -> Message | None:
        """Return the reply, an error for a lost connection, or None for silence."""
        about, start = message.metadata, time.monotonic()
        if proxy := self._nodes.get(about.dst_node_id):
            try:
                asked = GetPropertiesIns({FIELD: frame_in(message)})
                frame = proxy.get_properties(asked, about.ttl, None).properties.get(FIELD)
                if about.group_id == LAST:
                    self._disconnect(about.dst_node_id)
                content = content_of(frame if isinstance(frame, bytes) else b"")
                return Message(content, reply_to=message)
            except Exception:  # a closed bridge, or whatever Flower's parser makes of bad bytes
                self._disconnect(about.dst_node_id)
        if time.monotonic() - start >= about.ttl:
            return None
        return Message(Error(ErrorCode.NODE_UNAVAILABLE), reply_to=message)

    def _disconnect(self, node: int) -> None:
        if proxy := self._nodes.pop(node, None):
            proxy.bridge.close()


@contextmanager
def listening(address: str, identity: tuple[bytes, bytes] | None) -> Iterator[GrpcGrid]:
    """Accept sites, over TLS with the given key and certificate, or in plain text with None."""
    TaskIdentity.run_id, TaskIdentity.task_id, TaskIdentity.node_id = 0, 0, SUPERLINK_NODE_ID
    connections = _Connections()
    with ThreadPoolExecutor(_CONNECTIONS) as handlers, ThreadPoolExecutor(_CONNECTIONS) as callers:
        server = grpc.server(
            handlers,
            maximum_concurrent_rpcs=_CONNECTIONS,
            options=[*GRPC_OPTIONS, ("grpc.so_reuseport", 0)],
        )
        add_FlowerServiceServicer_to_server(_Servicer(connections), server)
        try:
            if identity is None:
                port = server.add_insecure_port(address)
            else:
                port = server.add_secure_port(address, grpc.ssl_server_credentials([identity]))
        except RuntimeError:
            raise InputError(
                f"cannot listen on {address}: the port is in use, or the host is not this machine"
            ) from None
        server.start()
        try:
            yield GrpcGrid(connections, callers, port)
        finally:
            server.stop(grace=None).wait()
            for proxy in list(connections.nodes.values()):
                proxy.bridge.close()
