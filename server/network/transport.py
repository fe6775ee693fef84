"""Requests and results, carried over any Flower grid to the connected sites."""

import logging
import time
from collections.abc import Collection, Iterable
from typing import Any

from flwr.app import Message

from ...common.errors import ProtocolError
from ...common.messages.request import Request
from ...common.validation import Ints
from ...common.wire.flower import frame_in
from ...common.wire.frames import Ask, Dismissal, Proof, Result, decode_reply, encode
from ..federation import Failure
from .adapter import EXPIRED, LOST
from .connections import Connections
from .resuming import answer_or_failure

__all__ = ["GridTransport"]

_log = logging.getLogger(__name__)
_ATTEMPTS = 3  # at one request, so that a site that keeps dying cannot hold up the run for ever
_ENQUIRY_SECONDS = 1.0


class GridTransport:
    """A `RunTransport`. Sites have `wait` seconds to come, and `rejoin_wait` to come back."""

    def __init__(
        self,
        links: Connections,
        *,
        rejoin_wait: float,
        wait: float = 0,
        without: Collection[str] = (),
    ) -> None:
        self.job, self._links, self._without = links.job, links, without
        self._wait, self._rejoin_wait = wait, rejoin_wait
        self._rejoined: set[str] = set()
        self.traffic = {site: {"sent": 0, "received": 0} for site in links.roster.sites}

    def gather(self, sites: Collection[str]) -> dict[str, Proof]:
        """Wait for the sites to join, and for their owners to approve."""
        links, deadline, told = self._links, time.monotonic() + self._wait, list[str]()
        _log.info("Waiting up to %g s for %d site(s).", self._wait, len(sites))

        def pending() -> list[str]:
            present = (site for site in sites if site in links.by_site)
            return [site for site in present if links.by_site[site].proof.declined == "approval"]

        def ready() -> bool:
            return all(site in links.by_site for site in sites) and not pending()

        while True:
            links.wait_until(ready, min(deadline - time.monotonic(), _ENQUIRY_SECONDS))
            if ready() or time.monotonic() >= deadline:
                return {site: link.proof for site, link in links.by_site.items()}
            if (waiting := pending()) and waiting != told:
                _log.info("Waiting for the owner's approval at %s.", ", ".join(map(repr, waiting)))
            links.greet_again(told := waiting)

    def regather(self, sites: Collection[str]) -> None:
        if missing := sorted(set(sites) - {*self._links.by_site, *self._without}):
            _log.info("Waiting up to %g s for %d site(s) to come back.", self._wait, len(missing))
            self._await(missing, self._wait)

    def exchange(self, request: Request) -> dict[str, Ints | Failure]:
        """A site that is cut off, and comes back in time, gets the same request again."""
        frame, asked = encode(Ask(job=self.job.name, request=request)), request.participants
        lost = Failure("its connection was lost")
        answers: dict[str, Ints | Failure] = dict.fromkeys(asked, lost)
        for attempt in range(_ATTEMPTS):
            self._await(asked, self._rejoin_wait)
            cut_off = []
            for site, reply in self._send(frame, asked).items():
                if reply is None or reply.has_error():
                    self._links.disconnect(site)
                    cut_off.append(site)
                    answers[site] = Failure(self._silence(reply))
                    _log.info("%r was cut off in round %d.", site, request.round + 1)
                else:
                    answers[site] = _answer_in(frame_in(reply))
                    self._rejoined.update([site] if attempt else [])
            if not (asked := tuple(cut_off)):
                break
        for site, answer in answers.items():
            if isinstance(answer, Failure):
                _log.info("%r failed in round %d: %s.", site, request.round + 1, answer.reason)
        return answers

    def deliver(self, result: Result, expected: Collection[str]) -> list[str]:
        """Send the result to every site present, and wait a while for the `expected` ones.

        Return the sites that confirmed it.
        """
        links, frame = self._links, encode(result)
        deadline, delivered = time.monotonic() + self._rejoin_wait, set[str]()
        links.wait_until(lambda: True, 0)
        while True:
            for site, reply in self._send(
                frame, links.by_site.keys() - delivered, last=True
            ).items():
                if reply is not None and reply.has_content():
                    delivered.add(site)
                else:
                    links.disconnect(site)
            remaining = deadline - time.monotonic()
            if delivered.issuperset(expected) or remaining <= 0:
                return sorted(delivered)
            links.wait_until(lambda: bool(links.by_site.keys() - delivered), remaining)

    def abandon(self) -> None:
        """Tell the sites that no result will come."""
        self._send(encode(Dismissal(why="abandoned")), self._links.by_site, last=True)

    def facts(self) -> dict[str, Any]:
        turned_away, rejoined = self._links.turned_away, sorted(self._rejoined)
        return {"rejoined": rejoined, "turned_away": turned_away, "bytes": self.traffic}

    def _silence(self, reply: Message | None) -> str:
        """Say why no frame came, from Flower's code. Its text may be a site's, and is not read."""
        if reply is None or reply.error.code in EXPIRED:
            return f"it did not answer within {self._links.timeout:g} s"
        if reply.error.code == LOST:
            return "its connection was lost, or its reply was too large"
        return "its SuperNode could not run fedcp; that node's log says why"

    def _await(self, sites: Collection[str], seconds: float) -> None:
        links, awaited = self._links, set(sites).difference(self._without)
        links.wait_until(lambda: awaited <= links.by_site.keys(), seconds)

    def _send(
        self, frame: bytes, sites: Iterable[str], *, last: bool = False
    ) -> dict[str, Message | None]:
        """Return the reply of each site that is connected, or None where it was silent."""
        links = self._links
        nodes = {links.by_site[site].node: site for site in sites if site in links.by_site}
        messages = [links.message(node, frame, last=last) for node in nodes]
        arrived = links.grid.send_and_receive(messages, timeout=links.timeout) if nodes else ()
        # SuperLink reports a lost node in its own name, so a reply is known by what it answers.
        asked = {each.metadata.message_id: each.metadata.dst_node_id for each in messages}
        replies = {asked.get(each.metadata.reply_to_message_id): each for each in arrived}
        for node, site in nodes.items():
            self.traffic[site]["received"] += len(frame)
            self.traffic[site]["sent"] += len(frame_in(replies[node])) if node in replies else 0
        return {site: replies.get(node) for node, site in nodes.items()}


def _answer_in(frame: bytes) -> Ints | Failure:
    try:
        return answer_or_failure(decode_reply(frame))
    except ProtocolError:
        return answer_or_failure(None)
