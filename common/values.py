"""The base of every value that is validated once and may then cross the network."""

from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from .errors import InputError
from .limits import MAX_NAME_LENGTH

__all__ = ["Fraction", "Name", "Positive", "PositiveOrInfinite", "Value", "explain", "optional"]

Name = Annotated[str, Field(min_length=1, max_length=MAX_NAME_LENGTH)]
Fraction = Annotated[float, Field(gt=0, lt=1)]
Positive = Annotated[float, Field(gt=0)]
PositiveOrInfinite = Annotated[float, Field(gt=0, allow_inf_nan=True)]


def optional(default: Any, **limits: Any) -> Any:
    """Declare a field that is written only when it is used, so older files stay as they were."""
    return Field(default, exclude_if=lambda value: value == default, **limits)


class Value(BaseModel):
    """Immutable, with no unknown fields, and finite unless a field says otherwise."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, ser_json_inf_nan="strings"
    )

    @classmethod
    def checked(cls, **fields: Any) -> Self:
        """Build from a user's input, raising `InputError` where it is not valid."""
        try:
            return cls(**fields)
        except ValidationError as error:
            raise InputError(explain(error)) from None


def explain(error: ValidationError) -> str:
    """Return the first fault as one line that names its field."""
    fault = error.errors(include_url=False)[0]
    field = ".".join(map(str, fault["loc"]))
    message = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if fault["type"] == "extra_forbidden":
        return f"{field!r} is not a known setting"
    given, bounds = fault["input"], fault.get("ctx", {})
    if fault["type"] != "value_error" and isinstance(given, str | int | float):
        message += f", not {given!r:.80}"
    is_share = 0.99 <= bounds.get("le", bounds.get("lt", 0)) <= 1
    if is_share and isinstance(given, int | float) and 2 <= given < 100:
        message += f"; for {given:g}%, write {given / 100:g}"
    return f"{field}: {message}" if field else message
