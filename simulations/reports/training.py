"""The report of a training run, simulated or real."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ...client.training import TrainedModel
from ...common.files.atomic import PathLike
from .calibration import write_report

__all__ = ["write_training_report"]


def write_training_report(folder: PathLike, report: Mapping[str, Any]) -> None:
    """Write the `model` entry as model.json, and the rest as report.json and report.html."""
    rest = dict(report)
    problem = {"task": report["task"], "features": report["features"]}
    saved = {"problem": problem, "model": rest.pop("model")}
    saved["simulated_noise"] = report.get("simulated_noise", False)
    TrainedModel.from_document(saved).save(Path(folder) / "model.json")
    write_report(folder, rest, template="training.html")
