"""The public settings of one calibration run."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from ..errors import InputError
from ..limits import MAX_BINS, MAX_LOCAL_STEPS, MAX_ROUNDS, MAX_SITES
from ..values import Fraction, Value
from .request import Aggregation

__all__ = ["BASELINES", "PRIVATE_METHODS", "Privacy", "Settings"]

PRIVATE_METHODS = ("auto", "histogram", "dp-fedavg")
BASELINES = ("local", "pooled", "weighted", "fcp", "fedcp-qq")


class Privacy(Value):
    """What a run may cost each site, and how answers are summed.

    `aggregation` left out means secure, wherever there are enough sites to share the noise.
    """

    epsilon: Annotated[float, Field(ge=1e-3, allow_inf_nan=True)] = 1.0
    delta: Annotated[float, Field(ge=1e-30, lt=1)] = 1e-6
    aggregation: Aggregation | None = None
    colluders: Annotated[int, Field(ge=1, le=MAX_SITES)] = 1

    @model_validator(mode="after")
    def _meaningful(self) -> Self:
        if 1e6 < self.epsilon < float("inf"):
            raise ValueError("epsilon may be at most 1e6, or inf for no noise")
        return self

    def for_config(self) -> dict[str, Any]:
        """Return the cost, and whatever else is not the default."""
        return self.model_dump(include={"epsilon", "delta"}) | self.model_dump(
            exclude_defaults=True
        )

    def aggregation_for(self, sites: int) -> Aggregation:
        enough = self.colluders + 2
        if self.aggregation == "secure" and sites < enough:
            raise InputError(
                f"secure aggregation with {self.colluders} colluding site(s) needs at least "
                f"{enough} sites, and there are {sites}; use plain aggregation"
            )
        return self.aggregation or ("secure" if sites >= enough else "plain")


class Settings(Privacy):
    """`rounds` counts DP-FedAvg's gradient rounds (30 by default) or the histogram's (1 or 2)."""

    alpha: Annotated[float, Field(ge=1e-6, le=0.999)] = 0.1
    method: Literal[
        "auto", "histogram", "dp-fedavg", "local", "pooled", "weighted", "fcp", "fedcp-qq"
    ] = "auto"
    rounds: Annotated[int, Field(ge=1, le=MAX_ROUNDS)] | None = None
    local_steps: Annotated[int, Field(ge=1, le=MAX_LOCAL_STEPS)] = 1
    bins: Annotated[int, Field(ge=3, le=MAX_BINS)] | None = None
    finish: bool = False
    class_conditional: bool = False
    guarantee: Literal["approximate", "high-probability"] = "approximate"
    beta: Fraction = 0.1

    @model_validator(mode="after")
    def _applicable(self) -> Self:
        tables = ("auto", "histogram")
        for name, used, methods in (
            ("rounds", self.rounds is not None, ("dp-fedavg", "histogram")),
            ("local_steps", self.local_steps > 1, ("dp-fedavg",)),
            ("bins", self.bins is not None, tables),
            ("finish", self.finish, PRIVATE_METHODS),
            ("class_conditional", self.class_conditional, (*tables, "local", "pooled")),
            ("a high-probability guarantee", self.guarantee != "approximate", (*tables, "local")),
        ):
            if used and self.method not in methods:
                raise ValueError(
                    f"{name} applies to the methods {', '.join(methods)}, not {self.method}"
                )
        if self.method == "histogram" and (self.rounds or 2) > 2:
            raise ValueError("the histogram method takes 1 or 2 rounds")
        return self
