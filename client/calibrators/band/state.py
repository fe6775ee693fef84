"""A fitted band as plain values, and back."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from ....common.errors import InputError
from ....common.validation import as_matrix, check_choice, check_count, check_positive
from ..kernels import Kernel
from .expansions import Expansion
from .model import Band

__all__ = ["estimator_state", "restore_estimator"]

_VERSION = 1
_FITTED = {
    "objective_": float,
    "duality_gap_": float,
    "rank_": int,
    "mean_rank_": int,
    "rank_capped_": bool,
    "threshold_": float,
    "guarantee_": str,
    "n_features_in_": int,
}
_OPTIONAL = {"gamma_": float, "outlier_": int}


def estimator_state(estimator: Any) -> dict[str, Any]:
    """Return the parameters, the fitted attributes, and a copy of the band's functions."""
    params = estimator.get_params()
    if isinstance(params["random_state"], np.random.RandomState):
        params["random_state"] = None
    fitted = {name: getattr(estimator, name) for name in _FITTED | _OPTIONAL}
    if hasattr(estimator, "feature_names_in_"):
        fitted["feature_names_in_"] = list(estimator.feature_names_in_)
    band = {name: part for name, part in asdict(estimator._band).items() if part is not None}
    return {"state_version": _VERSION, "params": params, "fitted": fitted, "band": band}


def restore_estimator(kind: type, state: Mapping[str, Any]) -> Any:
    """Return an estimator of this class in the saved state, or say what is wrong with it."""
    try:
        version = check_count(state["state_version"], "state_version")
        if version <= _VERSION:
            return _restore(kind(**state["params"]), state["fitted"], state["band"])
    except KeyError as error:
        raise InputError(f"the saved band is not usable: {error} is missing") from None
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"the saved band is not usable: {error}") from None
    raise InputError(
        f"the saved band has version {version}, and this fedcp reads up to {_VERSION}; "
        "upgrade fedcp"
    )


def _restore(estimator: Any, fitted: Mapping[str, Any], band: Mapping[str, Any]) -> Any:
    for name, convert in _FITTED.items():
        setattr(estimator, name, convert(fitted[name]))
    for name, convert in _OPTIONAL.items():
        setattr(estimator, name, None if fitted[name] is None else convert(fitted[name]))
    if not estimator.threshold_ >= 0:
        raise InputError(f"threshold_ must be zero or more, not {estimator.threshold_}")
    check_choice(estimator.guarantee_, "guarantee_", ("exact", "approximate", "heuristic"))
    columns = estimator.n_features_in_
    if "feature_names_in_" in fitted:
        names = [str(name) for name in fitted["feature_names_in_"]]
        if len(names) != columns:
            raise InputError(f"feature_names_in_ must hold {columns} names")
        estimator.feature_names_in_ = np.array(names, dtype=object)
    estimator._band = _band(band, columns)
    return estimator


def _band(state: Mapping[str, Any], columns: int) -> Band:
    if ("roots" in state) == ("spikes" in state):
        raise InputError("a band needs exactly one of roots and spikes")
    return Band(
        offset=float(as_matrix([state["offset"]], "offset")[0, 0]),
        mean=_expansion(state["mean"], columns, 1) if "mean" in state else None,
        roots=_expansion(state["roots"], columns, None) if "roots" in state else None,
        spikes=(
            as_matrix(state["spikes"], "spikes", columns=columns + 1) if "spikes" in state else None
        ),
        floor=check_positive(state["floor"], "floor"),
    )


def _expansion(state: Mapping[str, Any], columns: int, outputs: int | None) -> Expansion:
    anchors = as_matrix(state["anchors"], "anchors", columns=columns)
    weights = as_matrix(state["weights"], "weights", rows=len(anchors), columns=outputs)
    return Expansion(Kernel(**state["kernel"]), anchors, weights)
