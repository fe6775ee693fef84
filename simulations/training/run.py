"""`train`, and what it returns."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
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


@dataclass(frozen=True, repr=False)
class Training:
    """What `train` returns.

    Attributes
    ----------
    model : TrainedModel
        The shared model.
    sites : dict of TrainedCalibration
        Each site's own result, by its name.
    report : dict
        Settings, costs and thresholds. Its entry `sites` describes exact rows, which a real
        server never sees.

    Examples
    --------
    >>> x = np.linspace(-1, 1, 400)
    >>> result = train({"a": {"x": x, "label": x > 0}}, epsilon=8, training_rounds=5, seed=0)
    >>> result
    Training(sites=1, model='logistic', epsilon=8)
    >>> result.evaluate({"a": {"x": [-0.7, 0.7], "label": [False, True]}})["a"]["accuracy"]
    1.0
    """

    model: TrainedModel
    sites: dict[str, TrainedCalibration]
    report: dict[str, Any]

    def __repr__(self) -> str:
        network, epsilon = self.model.model.network, self.report["settings"]["epsilon"]
        return f"Training(sites={len(self.sites)}, model={network!r}, epsilon={float(epsilon):g})"

    def evaluate(
        self, held_out: Mapping[str, Any], *, label_column: str | None = None, seed: int = 0
    ) -> dict[str, dict[str, Any]]:
        """Measure each site's result, on rows that the run did not use.

        Parameters
        ----------
        held_out : mapping
            From a site's name to its table of features and labels.
        label_column : str, optional
            The labels' column, if it is not `label`.
        seed : int
            Fixes the draws of a randomised score.

        Returns
        -------
        dict
            For each site, `accuracy`, `coverage`, `mean_size` and more.
        """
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
        """Write report.json, report.html, model.json and sites/<site>.json.

        Parameters
        ----------
        folder : path-like
        """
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

    Parameters
    ----------
    sites : mapping
        From a site's name to its table: a data frame, or a mapping from names to columns. The
        column `label` holds the classes, and the others are features.
    runtime : {"inprocess", "grpc", "superlink"}
    drop_at : mapping, optional
        The round in which a site is lost, in process.
    seed : int, optional
        In process, it swaps all cryptographic randomness for a repeatable one, which protects
        nobody.
    progress : callable, optional
        Called with the rounds done and the rounds expected.
    **settings
        Those below, and the levels, privacy, method and score settings of `simulate`.

    Other Parameters
    ----------------
    epsilon : float, default 1
        What the whole run costs each site.
    adapt : bool, default False
        Have each site refit the shared model on its own rows. The result stays at the site.
    features, drop : list of str, optional
        The columns to use, or to leave out.
    classes, ranges, categories : optional
        The labels; a mapping from columns to (low, high); one from columns to their values. What
        is left out is taken from the tables, which ε does not cover.
    label_column, site_column, person_column : str, optional
    model : {"logistic", "mlp"}
    hidden : list of int, default [32]
        The widths of an mlp's layers.
    module : str, optional
        Your own torch module, as `package.module:function` or `file.py:function`.
    training_share : float, default 0.75
        A row's chance to train. The other rows calibrate.
    training_rounds : int, optional
    training_steps, sample_rate, learning_rate, momentum, clip : optional
        The settings of local DP-SGD. Any of them selects it.

    Returns
    -------
    Training

    Examples
    --------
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
    return Training(replace(next(iter(results.values())).model, refit=None), results, report)


def _describe(result: TrainedCalibration, rows: FeatureRows) -> dict[str, Any]:
    training, calibration = result.rows or (None, None)
    return result.calibration.summary() | {
        "rows": calibration,
        "training_rows": training,
        "comparison": result.comparison and result.comparison.summary(),
        "label_counts": np.bincount(rows.labels, minlength=len(result.classes)).tolist(),
    }
