"""A fitted `StableConformal` as plain values, and back. Only listed learners are ever built."""

from collections.abc import Mapping
from dataclasses import asdict
from numbers import Integral
from typing import Any

import numpy as np

from ....common.errors import InputError
from ....common.validation import as_matrix, as_vector, check_count, check_fraction, check_positive
from .network import HuberNetwork
from .ridge import HuberRidge, KernelHuberRidge
from .scaling import Scaling
from .sgd import HuberSGD

__all__: list[str] = []

_VERSION = 1
_INTERCEPT = ("intercept_", "added_shift_", "replaced_shift_")
_NORMS = ("mean_length_", "weight_norm_")
_LEARNERS: dict[str, tuple[type, tuple[str, ...]]] = {
    "HuberRidge": (HuberRidge, ("coef_", *_INTERCEPT, *_NORMS)),
    "KernelHuberRidge": (KernelHuberRidge, ("points_", "dual_coef_", *_INTERCEPT, *_NORMS)),
    "HuberSGD": (HuberSGD, ("coef_", "seed_", *_INTERCEPT)),
    "HuberNetwork": (HuberNetwork, ("parameters_", "seed_", "amplified_epochs_")),
}


def write_state(model: Any) -> dict[str, Any]:
    """Return everything that prediction and screening need."""
    learner, name = model.learner_, type(model.learner_).__name__
    if name not in _LEARNERS or type(learner) is not _LEARNERS[name][0]:
        raise InputError(
            f"a calibrator with the learner {name} cannot be saved without pickle; "
            f"these can: {', '.join(_LEARNERS)}"
        )
    return {
        "format_version": _VERSION,
        "settings": _settings(model),
        "learner": {
            "name": name,
            "given": model.learner is not None,
            "settings": _settings(learner),
            "fitted": {field: getattr(learner, field) for field in _LEARNERS[name][1]},
        },
        "columns": model.n_features_in_,
        "column_names": list(getattr(model, "feature_names_in_", ())),
        "scaling": asdict(model.scaling_) if model.scaling_ else None,
        "scored": model.scored_,
        "targets": model.targets_,
        "fitted": model.fitted_,
        "sensitivities": model.sensitivities_,
        "features": model.features_,
    }


def read_state(kind: Any, state: Mapping[str, Any]) -> Any:
    """Return a fitted calibrator of the class `kind`, or say what is wrong with the state."""
    try:
        if (version := check_count(state["format_version"], "format_version")) <= _VERSION:
            return _read(kind, state)
    except KeyError as error:
        raise InputError(f"the stable calibrator's state lacks {error}") from None
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"the stable calibrator's state is not usable: {error}") from None
    raise InputError(
        f"the stable calibrator's state has format version {version}, and this fedcp reads "
        f"up to {_VERSION}; upgrade fedcp"
    )


def _settings(estimator: Any) -> dict[str, Any]:
    settings = estimator.get_params(deep=False)
    settings.pop("learner", None)
    if not isinstance(settings.get("random_state", 0), Integral):
        settings["random_state"] = None  # a generator's draws are already in the fitted values
    return settings


def _read(kind: Any, state: Mapping[str, Any]) -> Any:
    model = kind(**state["settings"])
    model._check_settings()
    check_fraction(model.alpha, "alpha")
    model.targets_ = as_vector(state["targets"], "targets")
    rows, columns = len(model.targets_), check_count(state["columns"], "columns")
    model.n_features_in_ = columns
    if names := state["column_names"]:
        model.feature_names_in_ = np.array(names, dtype=object).reshape(columns)
    model.scored_ = as_vector(state["scored"], "scored", rows=rows).astype(bool)
    model.fitted_ = as_vector(state["fitted"], "fitted", rows=rows)
    model.sensitivities_ = as_vector(state["sensitivities"], "sensitivities", rows=rows)
    check_positive(model.sensitivities_.min(), "each sensitivity", allow_zero=True)
    model.features_ = model.scaling_ = None
    if state["features"] is not None:
        model.features_ = as_matrix(state["features"], "features", rows=rows, columns=columns)
    if (scaling := state["scaling"]) is not None:
        model.scaling_ = Scaling(
            as_vector(scaling["means"], "means", rows=columns),
            as_vector(scaling["deviations"], "deviations", rows=columns),
            _finite(scaling["target_mean"], "target_mean"),
            check_positive(scaling["target_deviation"], "target_deviation"),
        )
        check_positive(model.scaling_.deviations.min(), "each deviation")
    model.learner_ = _read_learner(state["learner"], rows, columns)
    if state["learner"]["given"]:
        model.learner = type(model.learner_)(**state["learner"]["settings"])
    model.guarantee_ = model.learner_.guarantee
    return model


def _read_learner(saved: Mapping[str, Any], rows: int, columns: int) -> Any:
    if saved["name"] not in _LEARNERS:
        raise InputError(f"the learner {saved['name']!r} is unknown")
    kind, fields = _LEARNERS[saved["name"]]
    learner = kind(**saved["settings"])
    learner._prepare(np.zeros((1, columns)))  # checks the settings
    learner.n_rows_, learner.n_features_in_ = rows, columns
    for field in fields:
        value = saved["fitted"][field]
        if field == "points_":
            value = as_matrix(value, field, rows=rows, columns=columns)
        elif field in ("coef_", "dual_coef_"):
            value = as_vector(value, field, rows=columns if field == "coef_" else rows)
        elif field == "parameters_":
            value = [
                as_vector(np.ravel(values), field, rows=start.size).reshape(start.shape)
                for values, start in zip(value, learner._start(columns), strict=True)
            ]
        elif field == "seed_":
            value = check_count(value, field, least=0)
        elif field == "intercept_":
            value = _finite(value, field)
        elif not (value := float(value)) >= 0:  # a bound may be infinite
            raise InputError(f"{field} must be zero or more, not {value}")
        setattr(learner, field, value)
    return learner


def _finite(value: Any, name: str) -> float:
    return float(as_vector([value], name, rows=1)[0])
