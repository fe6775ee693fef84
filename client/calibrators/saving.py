"""Fitted calibrators as plain values, and back. No code is saved, and every value is checked."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from numbers import Integral
from types import NoneType
from typing import Annotated, Any, ClassVar, Self, get_args, get_origin, get_type_hints

import numpy as np
from sklearn.base import BaseEstimator

from ...common.errors import InputError
from ...common.validation import Floats, as_floats, as_matrix, as_vector, check_count
from .inputs import keep_names

__all__ = [
    "Array",
    "Bound",
    "Matrix",
    "Saveable",
    "Vector",
    "restore_fitted",
    "restore_names",
    "restored",
    "restoring",
    "settings_of",
    "state_of",
]


def _check_bound(value: Any, name: str) -> float:
    if not float(value) >= 0:
        raise InputError(f"{name} must be zero or more, not {value}")
    return float(value)


Vector = Annotated[Floats, as_vector]
Matrix = Annotated[Floats, as_matrix]
Array = Annotated[Floats, as_floats]  # of any shape, and not always finite
Bound = Annotated[float, _check_bound]  # it may be infinite


class Saveable:
    """Gives `get_state` and `from_state` to a calibrator that has `_state` and `_restore`."""

    _version_key: ClassVar[str] = "format_version"

    def get_state(self) -> dict[str, Any]:
        """Return the fitted calibrator as plain values and arrays.

        Returns
        -------
        dict
            It holds exact values of the rows, so keep it at the site.

        Examples
        --------
        >>> from fedcp.client.calibrators import StableConformal
        >>> x = np.linspace(0, 1, 40)
        >>> StableConformal().fit(x, x).get_state()["format_version"]
        1
        """
        return {self._version_key: 1} | state_of(self._state())

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self:
        """Rebuild a calibrator from `get_state`, directly or after a round trip through JSON.

        Parameters
        ----------
        state : mapping
            What `get_state` returned.

        Returns
        -------
        Self
            The fitted calibrator.

        Examples
        --------
        >>> from fedcp.client.calibrators import StableConformal
        >>> x = np.linspace(0, 1, 40)
        >>> StableConformal.from_state(StableConformal().fit(x, x).get_state()).guarantee_
        'exact'
        """
        with restoring(cls, state, cls._version_key):
            return cls._restore(state)

    def _state(self) -> dict[str, Any]:
        raise NotImplementedError

    @classmethod
    def _restore(cls, state: Mapping[str, Any]) -> Self:
        raise NotImplementedError


@contextmanager
def restoring(kind: type, state: Any, version_key: str, newest: int = 1) -> Iterator[None]:
    """Refuse a state from a later release, and report any fault in the block as damage."""
    refusal = f"cannot restore a {kind.__name__} from a state that"
    try:
        if (version := check_count(state[version_key], version_key)) <= newest:
            yield
            return
    except KeyError as key:
        raise InputError(f"{key} is missing; {refusal} lacks {key}") from None
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{refusal} is not usable: {error}") from None
    raise InputError(f"{refusal} has version {version}, beyond {newest}; upgrade fedcp")


def state_of(value: Any) -> Any:
    """Return a copy of `value`, with each dataclass as a dict and each calibrator as its state."""
    if hasattr(value, "get_state") and isinstance(value, BaseEstimator):
        return value.get_state()
    if is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in fields(value)}
    if isinstance(value, dict):
        return {name: state_of(part) for name, part in value.items()}
    return value.copy() if isinstance(value, np.ndarray | list) else value


def settings_of(estimator: BaseEstimator, seed: int | None = None) -> dict[str, Any]:
    """Return the parameters, with `seed` in place of a generator, whose draws are already made."""
    settings = estimator.get_params(deep=False)
    settings.pop("learner", None)
    if not isinstance(settings.get("random_state"), Integral | None):
        settings["random_state"] = seed
    return settings


def restored(kind: Any, value: Any, name: str) -> Any:
    """Return a saved value as `kind`, a type annotation, a finite array's shape, or a list.

    A dataclass is rebuilt from its fields' annotations. Only a field that defaults to None may be
    absent. `Annotated` names a check of the value and its name.
    """
    if isinstance(kind, list):
        return [restored(*pair, name) for pair in zip(kind, value, strict=True)]
    if isinstance(kind, tuple):
        if len(kind) == 1:
            return as_vector(value, name, rows=kind[0])
        return as_matrix(value, name, rows=kind[0], columns=kind[1])
    if get_origin(kind) is Annotated:
        return get_args(kind)[1](value, name)
    if NoneType in get_args(kind):
        return None if value is None else restored(get_args(kind)[0], value, name)
    if kind is float:
        return restored((1,), [value], name).item()
    if kind is int:
        return check_count(value, name, least=0)
    if hasattr(kind, "from_state"):
        return kind.from_state(value)
    if isinstance(kind, type) and is_dataclass(kind):
        hints = get_type_hints(kind, include_extras=True)
        names = [f.name for f in fields(kind) if f.default is not None or f.name in value]
        return kind(**{name: restored(hints[name], value[name], name) for name in names})
    if not isinstance(value, plain := get_origin(kind) or kind):
        raise InputError(f"{name} must be a {plain.__name__}, not {value!r:.40}")
    return [restored(get_args(kind)[0], item, name) for item in value] if plain is list else value


def restore_fitted(estimator: Any, saved: Mapping[str, Any], kinds: Mapping[str, Any]) -> None:
    """Set the attributes that `kinds` lists."""
    for name, kind in kinds.items():
        setattr(estimator, name, restored(kind, saved[name], name))


def restore_names(estimator: Any, names: Any, columns: int) -> None:
    """Set the columns' names, if any were saved."""
    if names and len(names) != columns:
        raise InputError(f"feature_names must hold {columns} names")
    keep_names(estimator, restored(list[str] | None, names, "feature_names"))
