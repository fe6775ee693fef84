"""One connection over Flower's gRPC transport. Every internal Flower import of a site is here.

Only the frame of the app's reply is sent: no metadata, clock or error.
"""

import queue
import re
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import grpc
from flwr.app import DEFAULT_TTL, Context, Message, Metadata, RecordDict
from flwr.clientapp import ClientApp
from flwr.proto.transport_pb2 import ClientMessage
from flwr.proto.transport_pb2_grpc import FlowerServiceStub

from ...common.wire.flower import FIELD, GRPC_OPTIONS, content_of, frame_in

__all__ = ["Visit", "visit"]

_OPTIONS = (*GRPC_OPTIONS, ("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1))
_PARTING_SECONDS = 10
_TROUBLES = {
    "certificate|peer name|hostname|verification": "its certificate is not for this host "
    "name, or not from this site's authority",
    "ssl|tls|handshake": "TLS failed, as it does where only the server has --insecure",
    "refused": "the connection was refused",
    "resol|dns|lookup": "its name was not found",
    "larger than max": "it sent a message that is too large",
    "all addresses.*socket closed": "it hung up at once, as it does where only the site has "
    "--insecure",
    "cancelled": "it did not speak in time",
}


@dataclass(frozen=True)
class Visit:
    calls: int  # how many the server made
    trouble: str


def visit(
    app: ClientApp,
    address: str,
    authority: bytes | None,
    *,
    patience: float,
    finished: Callable[[], bool],
) -> Visit:
    """Reply to the server until the connection ends, or the site is `finished`.

    The server has `patience` seconds for its first call. No `authority` means plain text.
    """
    target = f"dns:///{address}"
    if authority is None:
        channel = grpc.insecure_channel(target, _OPTIONS)
    else:
        channel = grpc.secure_channel(target, grpc.ssl_channel_credentials(authority), _OPTIONS)
    replies: queue.SimpleQueue[Any] = queue.SimpleQueue()
    calls, context = 0, Context(0, 0, {}, RecordDict(), {})
    with channel:
        stream = FlowerServiceStub(channel).Join(iter(replies.get, None))
        alarm = _alarm(patience, stream.cancel)
        try:
            for call in stream:
                if finished():
                    break
                alarm.cancel()
                calls += 1
                replies.put(_reply(app, call, context))
                if finished():  # the server hangs up once it has the reply
                    alarm = _alarm(_PARTING_SECONDS, stream.cancel)
        except grpc.RpcError as error:
            return Visit(calls, _trouble(error))
        finally:
            alarm.cancel()
            replies.put(None)
    return Visit(calls, "it ended the connection")


def _reply(app: ClientApp, call: Any, context: Context) -> Any:
    frame = call.get_properties_ins.config[FIELD].bytes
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


def _trouble(error: Any) -> str:
    details = (error.details() or "").lower()
    known = (text for signs, text in _TROUBLES.items() if re.search(signs, details))
    return next(known, "the connection failed or was closed")
