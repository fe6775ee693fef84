"""Requests and results, carried over any Flower grid to the connected sites."""

import logging
import time
from collections.abc import Collection, Iterable

import numpy as np
from flwr.app import Message

from ...common.errors import ProtocolError
from ...common.messages.request import Request
from ...common.validation import Ints
from ...common.wire.flower import frame_in
from ...common.wire.frames import REASONS, Ask, Declined, Dismissal, Result, decode_reply, encode
from ..federation import Failure
from .adapter import EXPIRED, LOST
from .connections import Connections

__all__ = ["GridTransport"]

_log = logging.getLogger(__name__)


class GridTransport:
    def __init__(self, links: Connections, *, rejoin_wait: float) -> None:
        self.job, self._links, self._rejoin_wait = links.job, links, rejoin_wait
        self._cut_off: set[str] = set()  # in the last exchange
        self.traffic = {site: {"sent": 0, "received": 0} for site in links.roster.sites}

    def exchange(self, request: Request) -> dict[str, Ints | Failure]:
        links, sites = self._links, request.participants
        frame, self._cut_off = encode(Ask(job=self.job.name, request=request)), set()
        self._await(sites)
        replies = self._send(frame, sites)
        answers: dict[str, Ints | Failure] = {}
        for site in sites:
            if site not in replies:
                answer: Ints | Failure = Failure("its connection was lost", refused=True)
            elif (reply := replies[site]) is None or reply.has_error():
                links.disconnect(site)
                self._cut_off.add(site)
                answer = Failure(self._silence(reply))
            else:
                answer = _answer_in(frame_in(reply))
            if isinstance(answer, Failure):
                _log.info("%r failed in round %d: %s.", site, request.round + 1, answer.reason)
            answers[site] = answer
        return answers

    def returned(self, sites: Collection[str]) -> list[str]:
        """Wait a while for those of `sites` that were just cut off. Return those now back."""
        missing, present = sorted(self._cut_off.intersection(sites)), self._links.by_site
        if missing:
            self._await(missing)
        # One that now declines may only lack the budget for a whole new run.
        return [site for site in missing if site in present]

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

    def _silence(self, reply: Message | None) -> str:
        """Say why no frame came, from Flower's code. Its text may be a site's, and is not read."""
        if reply is None or reply.error.code in EXPIRED:
            return f"it did not answer within {self._links.timeout:g} s"
        if reply.error.code == LOST:
            return "its connection was lost, or its reply was too large"
        return "its SuperNode could not run fedcp; that node's log says why"

    def _await(self, sites: Collection[str]) -> None:
        links = self._links
        links.wait_until(lambda: all(site in links.by_site for site in sites), self._rejoin_wait)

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
        reply = decode_reply(frame)
    except ProtocolError:
        reply = None
    if isinstance(reply, Declined):
        return Failure(REASONS[reply.reason], refused=reply.reason != "failed")
    return reply if isinstance(reply, np.ndarray) else Failure("its answer was malformed")
