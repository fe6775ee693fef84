"""The one interface that protocols use: ask for the sites' sum, or for each site's own answer."""

import math
import secrets
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..common.errors import ProtocolError
from ..common.messages.request import Aggregation, Request
from ..common.messages.settings import Privacy
from ..common.privacy.accounting import Spending
from ..common.queries import UNIT, PartQuery, Query
from ..common.validation import Floats, Ints

__all__ = ["Failure", "Federation", "NoisySum", "Progress", "Replies", "Round", "Transport"]

Progress = Callable[[int, int], None]  # called with the steps done and the steps expected


@dataclass(frozen=True)
class Failure:
    """Why a site gave no usable answer. `refused` means that it declined, and charged nothing."""

    reason: str
    refused: bool = False


class Transport(Protocol):
    def exchange(self, request: Request) -> Mapping[str, Ints | Failure]:
        """Put the request to its participants, and return in bounded time."""
        ...


@dataclass(frozen=True)
class Replies:
    """`answers` has a row for each site that answered. Masked ones are summed into one row."""

    answers: Ints
    failures: Mapping[str, Failure]


@dataclass(frozen=True)
class NoisySum:
    values: Floats
    sigma: float  # the standard deviation of the noise in each value
    sites: tuple[str, ...]


@dataclass(frozen=True)
class Round:
    """A void round was a secure sum that lost a site. It was paid for, and gave nothing."""

    query: str
    rho: float
    aggregation: Aggregation
    participants: tuple[str, ...]
    failures: Mapping[str, Failure]
    void: bool


class Federation:
    """The sites of one run. A site that fails a round takes no part in the later ones."""

    def __init__(
        self,
        transport: Transport,
        sites: Sequence[str],
        privacy: Privacy,
        *,
        run: str | None = None,
        progress: Progress | None = None,
    ) -> None:
        self.sites = tuple(sorted(sites))
        self.aggregation = privacy.aggregation_for(len(self.sites))
        self.colluders = privacy.colluders
        self.run = run or secrets.token_hex(16)
        self.rounds: list[Round] = []
        self.dropped: dict[str, Failure] = {}
        # At least what each ledger was charged: a site that fell silent may have paid.
        self.spending = dict.fromkeys(self.sites, Spending())
        # Set after training, so that a protocol's queries carry the model that gives the scores.
        self.wrap: Callable[[Query], Query] | None = None
        self._transport, self._progress, self._expected = transport, progress, 1

    def expect(self, rounds: int) -> None:
        """Say how many more rounds the protocol means to ask, for the progress bar."""
        self._expected = len(self.rounds) + rounds

    def total(self, query: Query, rho: float) -> NoisySum:
        """Return the sum of the sites' answers, at a cost of `rho` to each."""
        while (noisy := self.attempt(query, rho)) is None:
            self._expected += 1
            self._before_repeat()
        return noisy

    def attempt(self, query: Query, rho: float) -> NoisySum | None:
        """Ask for the sum once. A void round gives None, and is still paid for."""
        request, answers = self._ask(query, rho, self.aggregation)
        if self.rounds[-1].void:
            return None
        total = answers.sum(axis=0, dtype=np.int64)
        return NoisySum(total / UNIT, request.noise * math.sqrt(len(self.sites)), self.sites)

    def each(self, query: Query, rho: float) -> dict[str, NoisySum]:
        """Return each site's own answer, which carries the full noise."""
        request, answers = self._ask(query, rho, "plain")
        return {
            site: NoisySum(answer / UNIT, request.noise, (site,))
            for site, answer in zip(self.sites, answers, strict=True)
        }

    def total_sigma(self, rho: float) -> float:
        """Return the noise that a summed count of sensitivity 1 would have at this cost."""
        sites = len(self.sites)
        shares = max(sites - self.colluders, 1) if self.aggregation == "secure" else 1
        return math.sqrt(sites / (2 * rho * shares))

    def _ask(self, query: Query, rho: float, aggregation: Aggregation) -> tuple[Request, Ints]:
        self._require(self.colluders + 2 if aggregation == "secure" else 1)
        query = self.wrap(query) if self.wrap else query
        request = Request.checked(
            run=self.run,
            round=len(self.rounds),
            query=query,
            rho=rho,
            aggregation=aggregation,
            participants=self.sites,
            colluders=self.colluders,
        )
        cost = request.cost
        if isinstance(query, PartQuery):
            cost = replace(cost, partition=query.split.model_dump_json(), part=query.part)
        replies = self._replies(request)
        failures = replies.failures
        for site in self.sites:
            if not (site in failures and failures[site].refused):
                self.spending[site] = self.spending[site].plus(cost)
        void = bool(failures) and aggregation == "secure"
        self.rounds.append(Round(query.kind, rho, aggregation, self.sites, failures, void))
        self.dropped |= failures
        self.sites = tuple(site for site in self.sites if site not in failures)
        self._require(1)
        if self._progress:
            self._progress(len(self.rounds), max(self._expected, len(self.rounds)))
        return request, replies.answers

    def _replies(self, request: Request) -> Replies:
        replies, length = self._transport.exchange(request), request.query.length
        answers, failures = [], {}
        for site in request.participants:
            reply = replies.get(site, Failure("it did not answer"))
            if isinstance(reply, Failure):
                failures[site] = reply
            elif reply.shape != (length,) or reply.dtype != np.int64:
                failures[site] = Failure("its answer was malformed")
            else:
                answers.append(reply)
        rows = np.array(answers, dtype=np.int64).reshape(len(answers), length)
        if request.aggregation == "secure":  # masks cancel modulo 2⁶⁴, as 64-bit integers add
            rows = rows.sum(axis=0, keepdims=True)
        return Replies(rows, failures)

    def _before_repeat(self) -> None:
        """A void sum is about to be asked again, of `sites`, at a new charge."""

    def _require(self, fewest: int) -> None:
        if len(self.sites) < fewest:
            lost = "; ".join(f"{site!r}: {why.reason}" for site, why in self.dropped.items())
            raise ProtocolError(
                f"the run needs at least {fewest} site(s), and {len(self.sites)} remain ({lost})"
            )
