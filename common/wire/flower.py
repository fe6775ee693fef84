"""How a frame rides in a Flower message, and the terms of a gRPC connection."""

from flwr.app import ConfigRecord, Message, RecordDict

from ..limits import MAX_MESSAGE_BYTES

__all__ = ["FIELD", "GRPC_OPTIONS", "LAST", "content_of", "frame_in"]

FIELD = "fedcp"
LAST = "last"  # the group of a message after which the server ends the connection
_ENVELOPE_BYTES = 256

# Pings notice a frozen or unplugged peer within a minute, and keep firewalls from dropping
# an idle connection.
GRPC_OPTIONS = (
    ("grpc.max_send_message_length", MAX_MESSAGE_BYTES + _ENVELOPE_BYTES),
    ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES + _ENVELOPE_BYTES),
    ("grpc.keepalive_time_ms", 20_000),
    ("grpc.keepalive_timeout_ms", 40_000),
    ("grpc.http2.ping_timeout_ms", 40_000),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.http2.min_ping_interval_without_data_ms", 5_000),
)


def content_of(frame: bytes) -> RecordDict:
    return RecordDict({FIELD: ConfigRecord({FIELD: frame})})


def frame_in(message: Message) -> bytes:
    """Return the message's frame. It is empty, and so not valid, where the message has none."""
    record = message.content.get(FIELD) if message.has_content() else None
    frame = record.get(FIELD) if isinstance(record, ConfigRecord) else None
    return frame if isinstance(frame, bytes) else b""
