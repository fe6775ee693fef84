"""The report of a training run, simulated or real."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ....common.files.atomic import PathLike
from ....common.files.documents import write_document
from ..calibrate import page

__all__ = ["write_report"]


def write_report(folder: PathLike, report: Mapping[str, Any]) -> None:
    """Write the `model` entry as model.json, and the rest as report.json and report.html."""
    rest = dict(report)
    problem = {"task": report["task"], "features": report["features"]}
    saved = {"problem": problem, "model": rest.pop("model")}
    saved["simulated_noise"] = report.get("simulated_noise", False)
    write_document(Path(folder) / "model.json", "model", saved)
    page.write_report(folder, rest, package=__package__)
