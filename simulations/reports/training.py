"""The report of a training run, simulated or real."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ...client.training import TrainedModel
from ...common.files.atomic import PathLike
from ...common.training.model import Model, Problem
from .calibration import write_report

__all__ = ["write_training_report"]


def write_training_report(
    folder: PathLike, report: Mapping[str, Any], problem: Problem, model: Model
) -> None:
    """Write report.json, report.html and model.json."""
    TrainedModel(problem, model).save(Path(folder) / "model.json")
    write_report(folder, report, template="training.html")
