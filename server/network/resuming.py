"""A federation of real sites: it saves each round, and keeps within what their owners allow."""

from collections.abc import Collection, Mapping
from typing import Any, Protocol

import numpy as np

from ...common.errors import ProtocolError
from ...common.messages.request import Request
from ...common.messages.settings import Privacy
from ...common.privacy.accounting import Event, Spending, rho_for
from ...common.validation import Ints
from ...common.wire.frames import REASONS, Declined, Proof, Reply, Result
from ..federation import Failure, Federation, Progress, Replies, Transport
from .checkpoint import Checkpoint

__all__ = ["RunTransport", "SavedFederation", "answer_or_failure"]


class RunTransport(Transport, Protocol):
    """How a run's frames reach the sites: over a Flower grid, or as files."""

    def gather(self, sites: Collection[str]) -> Mapping[str, Proof]:
        """Greet the sites, and return the latest word of each one that replied."""
        ...

    def regather(self, sites: Collection[str]) -> None:
        """Give the sites of a resumed run time to come back."""

    def deliver(self, result: Result, expected: Collection[str]) -> list[str]:
        """Hand out the result, and return the sites that are known to have it."""
        ...

    def abandon(self) -> None:
        """Tell the sites that no result will come."""

    def facts(self) -> dict[str, Any]:
        """Return what the report says of the transport."""
        ...


def answer_or_failure(reply: Reply | None) -> Ints | Failure:
    """Read a site's reply to a request. None stands for bytes that are no reply."""
    if isinstance(reply, Declined):
        return Failure(REASONS[reply.reason], refused=reply.reason != "failed")
    return reply if isinstance(reply, np.ndarray) else Failure("its answer was malformed")


class SavedFederation(Federation):
    def __init__(
        self,
        transport: RunTransport,
        checkpoint: Checkpoint,
        privacy: Privacy,
        progress: Progress | None,
    ) -> None:
        self._limits = checkpoint.state.sites or {}
        run = checkpoint.state.run
        super().__init__(transport, list(self._limits), privacy, run=run, progress=progress)
        self._checkpoint, self._gathered, self._regather = checkpoint, False, transport.regather
        self._planned = rho_for(privacy.epsilon, privacy.delta)  # and what the repeats add

    def regather(self) -> None:
        """Wait, once, for the sites that are still in the run. A resumed run has none at first."""
        if not self._gathered:
            self._gathered = True
            self._regather(self._limits.keys() - self.dropped.keys())

    def _replies(self, request: Request) -> Replies:
        if (replies := self._checkpoint.replies_to(request)) is None:
            self.regather()
            self._checkpoint.keep(request, replies := super()._replies(request))
        return replies

    def _before_repeat(self) -> None:
        """Leave out the sites that would refuse before the end, so that none pays in vain."""
        void = self.rounds[-1]
        planned = self._planned + void.rho
        cost = Spending().plus(Event(planned, planned))
        able = [s for s in self.sites if all(cost.fits(*limit) for limit in self._limits[s])]
        if len(able) < self.colluders + 2 <= len(self.sites):
            lost = "; ".join(f"{site!r}: {why.reason}" for site, why in void.failures.items())
            raise ProtocolError(
                f"round {len(self.rounds)} lost a site ({lost}), and asking the others again "
                "would pass the ε that their owners allow this run"
            )
        why = Failure("a repeated round would pass the ε that its owner allows this run", True)
        self.dropped |= dict.fromkeys(sorted(set(self.sites) - set(able)), why)
        self.sites, self._planned = tuple(able), planned
