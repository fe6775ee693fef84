"""A query, with the terms on which the server asks it."""

import hashlib
import math
from functools import cached_property
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ..limits import MAX_SITES
from ..privacy.accounting import Event, SampledGaussian
from ..privacy.noise import noise_scale
from ..queries import UNIT, AnyQuery, GradientSteps, PartQuery
from ..values import Name, Value

__all__ = ["Aggregation", "Request", "RunName"]

Aggregation = Literal["plain", "secure"]
RunName = Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]{1,64}$")]  # safe in a file's name

_LARGEST_SCALE = 2.0**52  # a sum of noise over all sites then stays inside 64 bits


class Request(Value):
    """Every site of a round gets the same request. `rho` is its cost; infinity means no noise.

    For DP-SGD, `rho` sets the noise as if every row were in every step. Sampling lowers the cost.
    """

    run: RunName
    round: Annotated[int, Field(ge=0, lt=2**31)]
    query: AnyQuery
    rho: Annotated[float, Field(ge=1e-15, allow_inf_nan=True)]
    aggregation: Aggregation
    participants: Annotated[tuple[Name, ...], Field(min_length=1, max_length=MAX_SITES)]
    colluders: Annotated[int, Field(ge=0, le=MAX_SITES)] = 1

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(set(self.participants)) != len(self.participants):
            raise ValueError("a participant is named twice")
        if self.aggregation == "secure" and self.colluders >= len(self.participants):
            raise ValueError("a secure sum needs more sites than colluders")
        if isinstance(self.query, PartQuery) and self.query.split.run != self.run:
            raise ValueError("the query splits the rows for another run")
        if self.scale > _LARGEST_SCALE:
            raise ValueError("the budget is too small: the noise would overflow the answer")
        return self

    @property
    def shares(self) -> int:
        """How many sites' noise is counted on to protect each of them.

        With local steps it is one: a share of noise would pass through the site's later steps,
        which can shrink it before the sum. DP-SGD is priced for one site's noise alone, too.
        """
        query = self.query
        if self.aggregation == "plain" or query.steps > 1 or isinstance(query, GradientSteps):
            return 1
        return len(self.participants) - self.colluders

    @cached_property
    def scale(self) -> float:
        """The scale of the noise that each site adds at each step, in fixed point."""
        return noise_scale(self.query.sensitivity, self.rho / self.query.steps, shares=self.shares)

    @property
    def noise(self) -> float:
        """The standard deviation of the noise in each number of one site's answer."""
        return self.scale * math.sqrt(self.query.steps) / UNIT

    @cached_property
    def cost(self) -> Event:
        """The cost, before a site says which part of its rows bears it."""
        query = self.query
        if isinstance(query, GradientSteps):
            noise_multiplier = math.sqrt(query.steps / (2 * self.rho))
            return Event(sampled=SampledGaussian(query.rate, noise_multiplier, query.steps))
        return Event(rho=self.rho, rho_alone=self.rho * self.shares)

    @cached_property
    def serialised(self) -> bytes:
        return self.model_dump_json().encode()

    @cached_property
    def context(self) -> bytes:
        """A hash of the run, round, participants, query and terms. It has one answer at a site."""
        return hashlib.sha256(self.serialised).digest()
