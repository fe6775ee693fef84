"""A calibrator as plain values. Only its inputs are kept: reopening solves the problem again."""

from collections.abc import Mapping
from dataclasses import asdict
from numbers import Integral
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ....common.errors import InputError
from ....common.validation import (
    as_floats,
    as_matrix,
    as_vector,
    check_choice,
    check_count,
    check_fraction,
    check_positive,
)
from ..kernels import RADIAL_KERNELS, Kernel
from .calibration import Calibration
from .embeddings import EMBEDDINGS, Embedding, needs_fitting
from .inputs import as_features, as_points, as_scores
from .settings import Settings
from .tuning import KernelTuning

if TYPE_CHECKING:
    from .estimator import KernelConditional

__all__ = ["restore", "state_of"]

Model = TypeVar("Model", bound="KernelConditional")
_VERSION = 1


def state_of(model: "KernelConditional") -> dict[str, Any]:
    """Return what `restore` needs."""
    embedding, calibration, parameters = (
        model.embedding_,
        model.calibration_,
        model.get_params(False),
    )
    if embedding.name not in EMBEDDINGS:
        raise InputError(
            f"a calibrator whose embedding is a {type(embedding.transformer).__name__} cannot be "
            f"saved; use one of {', '.join(EMBEDDINGS)}, or transform X before calibrating"
        )
    if not isinstance(model.random_state, Integral | None):
        parameters["random_state"] = model.seed_
    return {
        "format_version": _VERSION,
        "parameters": parameters,
        "embedding": {
            "name": embedding.name,
            "matrix": embedding.matrix,
            "centre": embedding.centre,
        },
        "tuning": model.tuning_ and asdict(model.tuning_),
        "kernel": asdict(calibration.kernel),
        "alpha": calibration.alpha,
        "lam": calibration.lam,
        "seed": model.seed_,
        "guarantee": model.guarantee_,
        "columns": model._names,
        "feature_columns": model._linear_names,
        "widths": [calibration.points.shape[1], calibration.features.shape[1]],
        "points": calibration.points.copy(),
        "scores": calibration.scores.copy(),
        "features": calibration.features.copy() if model._has_features else None,
    }


def restore(cls: type[Model], state: Mapping[str, Any]) -> Model:
    """Check a state and rebuild its calibrator."""
    try:
        if check_count(state["format_version"], "format_version") > _VERSION:
            raise InputError("it was saved by a later release; upgrade fedcp")
        model = cls(**state["parameters"])
        Settings.of(model)
        kernel, rows = Kernel(**state["kernel"]), len(state["scores"])
        check_choice(kernel.name, "kernel", RADIAL_KERNELS)
        width, linear_width = state["widths"]
        points = as_points(as_floats(state["points"], "points").reshape(rows, width), name="points")
        features = state["features"]
        if features is not None:
            features = as_floats(features, "features").reshape(rows, linear_width)
        arguments = (
            points,
            as_scores(state["scores"], rows),
            as_features(features, rows),
            check_fraction(state["alpha"], "alpha"),
            kernel,
            check_positive(state["lam"], "lam"),
        )
        model._adopt(
            _embedding(state["embedding"], width),
            _tuning(state["tuning"]),
            _names(state["columns"]),
        )
        model._linear_names = _names(state["feature_columns"])
        model._has_features = features is not None
        seed = check_count(state["seed"], "seed", least=0)
        guarantee = check_choice(state["guarantee"], "guarantee", ("exact", "approximate"))
    except KeyError as error:
        raise InputError(f"cannot restore the calibrator: {error} is missing") from None
    except (TypeError, ValueError) as error:
        raise InputError(f"cannot restore the calibrator: {error}") from None
    model._finish(Calibration(*arguments), seed, guarantee)
    return model


def _embedding(saved: Mapping[str, Any], width: int) -> Embedding:
    name = check_choice(saved["name"], "embedding", EMBEDDINGS)
    if not needs_fitting(name):
        return Embedding(name)
    matrix = as_matrix(saved["matrix"], "the embedding", columns=width)
    centre = as_vector(saved["centre"], "centre", rows=len(matrix)) if name == "pca" else None
    return Embedding(name, matrix, centre)


def _tuning(saved: Mapping[str, Any] | None) -> KernelTuning | None:
    if saved is None:
        return None
    return KernelTuning(
        gamma=float(saved["gamma"]),
        lam=float(saved["lam"]),
        gammas=np.array(saved["gammas"], dtype=float),
        lams=np.array(saved["lams"], dtype=float),
        losses=np.array(saved["losses"], dtype=float),
        fallbacks=int(saved["fallbacks"]),
    )


def _names(saved: Any) -> list[str] | None:
    return None if saved is None else [str(name) for name in saved]
