"""One connection over Flower's gRPC transport. Every internal Flower import of a site is here.

Only the frame of the app's reply is sent: no metadata, clock or error.
"""

import os
import queue
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import grpc
from flwr.app import DEFAULT_TTL, Context, Message, Metadata, RecordDict
from flwr.clientapp import ClientApp
from flwr.proto.transport_pb2 import ClientMessage
from flwr.proto.transport_pb2_grpc import FlowerServiceStub

from ...common.errors import ProtocolError
from ...common.wire.flower import FIELD, GRPC_OPTIONS, content_of, frame_in
from .proxy import Proxy
from .troubles import trouble_in

__all__ = ["Route", "Visit", "first_call", "visit"]

_OPTIONS = (*GRPC_OPTIONS, ("grpc.use_local_subchannel_pool", 1))
_PARTING_SECONDS = 10
_CONNECTING_SECONDS = 20
_ENDED = "it ended the connection"


@dataclass(frozen=True)
class Route:
    """How a site reaches the server. No `authority` means plain text."""

    address: str
    authority: bytes | None
    proxy: Proxy | None = None

    def __str__(self) -> str:
        through = f" through the proxy {self.proxy.address}" if self.proxy else ""
        return self.address + through

    def channel(self, patience: float) -> grpc.Channel:
        # Despite its name, this is how long an attempt to connect may take.
        limit = "grpc.min_reconnect_backoff_ms", int(1000 * min(patience / 2, _CONNECTING_SECONDS))
        options: list[tuple[str, int | str]] = [*_OPTIONS, limit]
        options.append(("grpc.enable_http_proxy", int(self.proxy is not None)))
        if self.proxy:
            os.environ["no_grpc_proxy"] = "none.invalid"  # noqa: SIM112  (or no_proxy overrules it)
            options.append(("grpc.http_proxy", f"http://{self.proxy.address}"))
            if self.proxy.login:
                header = f"Proxy-Authorization:Basic {self.proxy.login}"
                options.append(("grpc.http_connect_headers", header))
        target = f"dns:///{self.address}"
        if self.authority is None:
            return grpc.insecure_channel(target, options)
        return grpc.secure_channel(target, grpc.ssl_channel_credentials(self.authority), options)

    def trouble(self, error: Any) -> str:
        return trouble_in(error.details() or "", self.address, self.proxy)


@dataclass(frozen=True)
class Visit:
    calls: int  # how many the server made
    trouble: str


def visit(app: ClientApp, route: Route, *, patience: float, finished: Callable[[], bool]) -> Visit:
    """Reply to the server until the connection ends, or the site is `finished`.

    The server has `patience` seconds for its first call.
    """
    calls, context = 0, Context(0, 0, {}, RecordDict(), {})
    with _joined(route, patience) as (stream, send, alarm):
        try:
            for call in stream:
                if finished():
                    break
                alarm.cancel()
                calls += 1
                send(_reply(app, _frame_of(call), context))
                if finished():  # the server hangs up once it has the reply
                    alarm = _alarm(_PARTING_SECONDS, stream.cancel)
        except grpc.RpcError as error:
            return Visit(calls, route.trouble(error))
        finally:
            alarm.cancel()
    return Visit(calls, _ENDED)


def first_call(route: Route, *, patience: float) -> bytes:
    """Return the frame that the server opens with, and hang up without a reply."""
    with _joined(route, patience) as (stream, _, _):
        try:
            return _frame_of(next(stream))
        except (grpc.RpcError, StopIteration) as error:
            trouble = route.trouble(error) if isinstance(error, grpc.RpcError) else _ENDED
            raise ProtocolError(f"cannot reach the server at {route}: {trouble}") from None


@contextmanager
def _joined(
    route: Route, patience: float
) -> Iterator[tuple[Any, Callable[[Any], None], threading.Timer]]:
    """Yield the server's calls, a way to reply, and the alarm that ends a silent connection."""
    replies: queue.SimpleQueue[Any] = queue.SimpleQueue()
    with route.channel(patience) as channel:
        stream = FlowerServiceStub(channel).Join(iter(replies.get, None))
        alarm = _alarm(patience, stream.cancel)
        try:
            yield stream, replies.put, alarm
        finally:
            alarm.cancel()
            replies.put(None)


def _frame_of(call: Any) -> bytes:
    return call.get_properties_ins.config[FIELD].bytes


def _reply(app: ClientApp, frame: bytes, context: Context) -> Any:
    about = Metadata(0, "", 0, 0, "", "", time.time(), DEFAULT_TTL, "query")
    reply = ClientMessage()
    answered = app(Message(content=content_of(frame), metadata=about), context)  # type: ignore[call-overload]
    reply.get_properties_res.properties[FIELD].bytes = frame_in(answered)
    return reply


def _alarm(seconds: float, action: Callable[[], object]) -> threading.Timer:
    timer = threading.Timer(seconds, action)
    timer.daemon = True
    timer.start()
    return timer
