"""The HTTP proxy that a site's config names. TLS runs through its tunnel, end to end."""

import base64
import re
from dataclasses import dataclass, field
from typing import Annotated, Self
from urllib.parse import unquote

from pydantic import PlainValidator

from ...common.config_values import host_of
from ...common.errors import InputError

__all__ = ["Proxy", "ProxyUrl"]

_URL = re.compile(r"(?:http://|(?!\w+://))(?:(.*)@)?([^@/]*)/?", re.I)


@dataclass(frozen=True)
class Proxy:
    address: str
    login: str | None = field(default=None, repr=False)  # as Basic authentication encodes it

    @classmethod
    def parse(cls, url: object) -> Self:
        """Raise `ValueError` for anything else. The text may hold a password, so is not quoted."""
        match = _URL.fullmatch(url) if isinstance(url, str) else None
        try:
            host_of(match[2] if match else "")
        except InputError:
            raise ValueError(
                "it must be http://HOST:PORT, or http://USER:PASSWORD@HOST:PORT"
            ) from None
        assert match is not None
        login = match[1] and base64.b64encode(unquote(match[1]).encode()).decode()
        return cls(match[2], login)


ProxyUrl = Annotated[Proxy, PlainValidator(Proxy.parse)]
