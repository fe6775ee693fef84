"""Why a connection failed, in words that say what to mend. gRPC gives its reason only as text."""

import re

from .proxy import Proxy

__all__ = ["trouble_in"]

# The first match counts. {peer} is what the site dials: the proxy, or else the server.
_TROUBLES = {
    "errors resolving|dns resolution": "no such name: {peer}'s host name was not found",
    "response code 407": "the proxy refused: it wants a valid user and password (HTTP 407)",
    "response code (?P<status>5[0-9]+)": "the proxy could not reach it (HTTP {status})",
    "response code (?P<status>[0-9]+)": "the proxy refused to connect to it (HTTP {status})",
    "expected '|http parser": "the proxy's address does not answer as an HTTP proxy",
    "certificate has expired": "its certificate has expired, or this machine's clock is ahead",
    "not yet valid": "its certificate is not valid yet, or this machine's clock is behind",
    "hostname verification|peer name": "wrong host name: its certificate is for other names",
    "certificate|bad_signature": "wrong authority: its certificate is not from this site's "
    "authority, as happens also where a proxy opens TLS",
    "refused": "the connection was refused by {peer}'s machine",
    "unreachable|no route": "there is no route to {peer}",
    "timed out|timeout|endpoint closing": "the connection timed out",
    "ssl|tls|handshake": "TLS failed, as it does where only the server has --insecure",
    "larger than max": "it sent a message that is too large",
    "method not found": "it is not a fedcp server",
    "all addresses.*socket closed": "{peer} hung up at once, as it does where only the site has "
    "--insecure",
    "cancelled": "it timed out without a word, as a server in the middle of a round may",
}


def trouble_in(details: str, server: str, proxy: Proxy | None) -> str:
    """Return the cause that gRPC's `details` point to. No text of the other side's is passed on."""
    for address in (server, proxy.address) if proxy else (server,):
        details = details.replace(address, "")  # a host may be called ssl.example.org
    for signs, text in _TROUBLES.items():
        if match := re.search(signs, details.lower()):
            return text.format(peer="the proxy" if proxy else "the server", **match.groupdict())
    return "the connection failed or was closed"
