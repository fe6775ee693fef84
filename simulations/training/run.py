"""`train`, and what it returns."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...client.jobs.train.rows import FeatureRows
from ...client.training import TrainedCalibration, TrainedModel
from ...common.errors import InputError
from ...common.files.atomic import PathLike
from ...common.training.modules import require_torch
from ...server.federation import Progress
from ..running import generator, run_job
from ..saving import save_sites
from ..simulation import warn_of_infinite
from .planning import as_tables, plan_training

__all__ = ["Training", "train"]


@dataclass(frozen=True)
class Training:
    """The shared model, each site's calibration of it, and the report.

    The report's `sites` entry describes exact rows. A real server never sees it.
    """

    model: TrainedModel
    sites: dict[str, TrainedCalibration]
    report: dict[str, Any]

    def evaluate(
        self, held_out: Mapping[str, Any], *, label_column: str | None = None, seed: int = 0
    ) -> dict[str, dict[str, Any]]:
        """Return each site's accuracy, coverage and set size, on rows that the run did not use."""
        tables = as_tables(held_out)
        if strangers := sorted(set(tables) - set(self.sites)):
            raise InputError(
                f"the held-out rows name the site {strangers[0]!r}, which has no result"
            )
        return {
            name: self.sites[name].evaluate(table, label_column=label_column, seed=seed)
            for name, table in tables.items()
        }

    def save(self, folder: PathLike) -> None:
        """Write report.json, report.html, model.json and sites/<site>.json."""
        from ...server.jobs.train.page import write_report

        save_sites(folder, self.sites)
        write_report(folder, self.report | {"model": self.model.model.model_dump()})


def train(
    sites: Mapping[str, Any],
    *,
    runtime: str = "inprocess",
    drop_at: Mapping[str, int] | None = None,
    seed: int | None = None,
    progress: Progress | None = None,
    **settings: Any,
) -> Training:
    """Train one model and calibrate every site, with the real protocol and site code.

    Each site is a data frame, or a mapping from names to columns. `settings` are those of
    `simulate`, such as `epsilon` and `alpha`, and those of training, such as `model` and `drop`;
    docs/training.md describes them. In-process, a `seed` swaps all cryptographic randomness for a
    repeatable one, which protects nobody, and `drop_at` names the round in which a site is lost.

    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=(3, 1000))
    >>> sites = {name: {"x": x[i], "label": x[i] + rng.normal(size=1000) > 0}
    ...          for i, name in enumerate("abc")}
    >>> train(sites, epsilon=3, training_rounds=5, seed=0).sites["a"].predict_set({"x": [2.5]})
    array([[False,  True]])
    """
    require_torch(load=False)
    rng, planned = generator(seed), plan_training(sites, **settings)
    with ExitStack() as stack:
        if rng is not None and runtime == "inprocess":  # it seeds torch, which is put back after
            require_torch()
            import torch

            stack.enter_context(torch.random.fork_rng(devices=[]))
        results, report = run_job(
            planned,
            runtime=runtime,
            rng=rng,
            drop_at=drop_at,
            progress=progress,
            module=planned.module,
        )
    report.pop("model", None)
    calibrations = {name: result.calibration for name, result in results.items()}
    report["taken_from_rows"] = planned.taken_from_rows
    report["sites"] = {
        name: _describe(result, planned.rows[name]) for name, result in results.items()
    }
    warn_of_infinite(calibrations)
    return Training(next(iter(results.values())).model, results, report)


def _describe(result: TrainedCalibration, rows: FeatureRows) -> dict[str, Any]:
    training, calibration = result.rows or (None, None)
    return result.calibration.summary() | {
        "rows": calibration,
        "training_rows": training,
        "label_counts": np.bincount(rows.labels, minlength=len(result.classes)).tolist(),
    }
