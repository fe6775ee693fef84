"""Which of a grid's nodes is which site. A node gets work only after proving its name.

Challenges go out and come back in the background, so a silent stranger holds nobody up.
"""

import logging
import secrets
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from flwr.app import Message
from flwr.serverapp import Grid

from ...common.errors import ProtocolError
from ...common.identity.roster import Roster
from ...common.jobs.base import Job
from ...common.wire.flower import LAST, content_of, frame_in
from ...common.wire.frames import (
    DISMISSALS,
    REASONS,
    Declined,
    Dismissal,
    Hello,
    Proof,
    VersionError,
    decode_reply,
    encode,
    proof_statement,
)
from .adapter import EXPIRED, LOST

__all__ = ["Connection", "Connections"]

_log = logging.getLogger(__name__)
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.05, 1.0


@dataclass(frozen=True)
class Connection:
    node: int
    proof: Proof


class Connections:
    """`watch` is called while waiting, and may raise to stop the run."""

    def __init__(
        self,
        grid: Grid,
        roster: Roster,
        job: Job,
        *,
        timeout: float,
        run: str = "unnamed",
        watch: Callable[[], None] | None = None,
    ) -> None:
        self.grid, self.roster, self.job, self.timeout = grid, roster, job, timeout
        self.by_site: dict[str, Connection] = {}
        self.turned_away = dict.fromkeys(("stranger", "roster", "duplicate"), 0)
        self._run, self._watch = run, watch
        self._greeted: set[int] = set()
        self._challenges: dict[str, tuple[int, str]] = {}  # by message: its node and challenge
        self._doubles: dict[int, str] = {}

    def wait_until(self, ready: Callable[[], bool], seconds: float) -> None:
        """Admit sites until `ready`, or until the time is up."""
        deadline = time.monotonic() + seconds
        while True:
            began = time.monotonic()
            self._poll()
            if ready() or (now := time.monotonic()) >= deadline:
                return
            if self._watch:
                self._watch()
            # A poll of SuperLink, or of many sites, is costly, and must leave time for the rest.
            time.sleep(min(max(4 * (now - began), _SHORTEST_PAUSE), _LONGEST_PAUSE))

    def message(self, node: int, frame: bytes, *, last: bool = False) -> Message:
        group = LAST if last else None
        return Message(content_of(frame), node, "query", ttl=self.timeout, group_id=group)

    def greet_again(self, sites: Iterable[str]) -> None:
        """Ask these sites whether they have changed their minds, unless that is under way."""
        asked = {node for node, _ in self._challenges.values()}
        self._greeted -= {self.by_site[site].node for site in sites} - asked

    def disconnect(self, site: str) -> None:
        """Forget a site's connection, so that it can come back, or its double can try again."""
        doubles = {node for node, name in self._doubles.items() if name == site}
        self._greeted -= {self.by_site.pop(site).node, *doubles}

    def _poll(self) -> None:
        replies = list(self.grid.pull_messages(list(self._challenges))) if self._challenges else []
        nodes = set(self.grid.get_node_ids())
        for site in [site for site, link in self.by_site.items() if link.node not in nodes]:
            self.disconnect(site)
        for reply in replies:
            asked = self._challenges.pop(reply.metadata.reply_to_message_id, None)
            if not asked or asked[0] not in nodes:
                continue
            if not reply.has_error():
                self._admit(*asked, frame_in(reply))
            elif reply.error.code in (LOST, *EXPIRED):  # a slow SuperNode is no stranger
                self._greeted.discard(asked[0])
            else:
                _log.info("A SuperNode could not run fedcp; its log says why.")
        self._greeted &= nodes
        self._challenges = {key: sent for key, sent in self._challenges.items() if sent[0] in nodes}
        self._doubles = {node: site for node, site in self._doubles.items() if node in nodes}
        for node in nodes - self._greeted:
            self._greeted.add(node)
            challenge = secrets.token_hex(32)
            hello = self.message(
                node, encode(Hello(challenge=challenge, run=self._run, job=self.job))
            )
            for identifier in self.grid.push_messages([hello]):
                self._challenges[identifier] = node, challenge

    def _admit(self, node: int, challenge: str, frame: bytes) -> None:
        try:
            proof = decode_reply(frame)
        except ProtocolError as error:
            proof = None
            if isinstance(error, VersionError):
                _log.warning("A site cannot take part: %s.", error)
        if isinstance(proof, Declined):
            _log.info("A node gave no name: %s.", REASONS[proof.reason])
        if not isinstance(proof, Proof) or not self._is_valid(proof, challenge):
            self._turn_away(node, "a node", Dismissal(why="stranger"))
        elif proof.roster != self.roster.fingerprint:
            self._turn_away(node, repr(proof.site), Dismissal(why="roster"))
        elif (before := self.by_site.get(proof.site)) and before.node != node:
            self._doubles[node] = proof.site
            self._turn_away(node, repr(proof.site), Dismissal(why="duplicate"))
        else:
            self.by_site[proof.site] = Connection(node, proof)
            if not before or before.proof.declined != proof.declined:
                but = f", but {REASONS[proof.declined]}" if proof.declined else ""
                _log.info("%r joined%s.", proof.site, but)

    def _is_valid(self, proof: Proof, challenge: str) -> bool:
        key = self.roster.sites.get(proof.site)
        statement = proof_statement(challenge, proof.roster, proof.site)
        return key is not None and key.verifies(bytes.fromhex(proof.signature), statement)

    def _turn_away(self, node: int, who: str, dismissal: Dismissal) -> None:
        self.turned_away[dismissal.why] += 1
        _log.info("Turned away %s: %s.", who, DISMISSALS[dismissal.why])
        self.grid.push_messages([self.message(node, encode(dismissal), last=True)])
