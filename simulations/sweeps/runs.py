"""What a worker does: draw one repeat's sites, calibrate them, and measure on held-out rows."""

import hashlib
import threading
import warnings
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from ...client.calibration import Calibration
from ...common.conformal.layout import CALIBRATORS
from ...common.conformal.metrics import interval_score
from ...common.conformal.rows import as_case_groups
from ...common.conformal.scores import class_scores
from ...common.errors import FedcpError, FedcpWarning
from ...common.validation import Floats
from ..data.draws import Design, DrawnSite, Source
from ..simulation import simulate
from ..sites import at_site
from .grid import Cell, Grid

__all__ = ["Draw", "run_cells"]

Record = dict[str, Any]

_KEPT = ("coverage", "mean_size", "interval_score")
_ALONE = threading.Lock()  # a Dask worker has threads, and limits and filters are the process's


def run_cells(
    source: Source, grid: Grid, cells: Sequence[Cell], seed: int, repeat: int
) -> list[Record]:
    """Return a record for each cell. They all have one design.

    One thread does the arithmetic, since the number of threads can move the last digit.
    """
    with _ALONE, _threads().limit(limits=1), warnings.catch_warnings():
        warnings.simplefilter("ignore", FedcpWarning)  # the records show infinite thresholds
        draw = Draw(source, grid, cells[0].situation.design, seed, repeat)
        return [draw.run(cell) for cell in cells]


@cache
def _threads() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (the controller knows only libraries that are loaded)

    return ThreadpoolController()


class Draw:
    """One repeat's sites. Its randomness follows from the seed, the design and the repeat alone.

    So methods are compared on the same rows, and no cell depends on which others are swept.
    """

    def __init__(self, source: Source, grid: Grid, design: Design, seed: int, repeat: int) -> None:
        key = f"{seed} {repeat} {design.sites} {design.rows} {design.shift}"
        if design.imbalance or design.prevalence:
            key += f" {design.imbalance} {design.prevalence}"
        rng = np.random.default_rng(int.from_bytes(hashlib.sha256(key.encode()).digest()))
        self._noise_seed, self._measuring_seed = rng.integers(2**63, size=2).tolist()
        self.sites = source.draw(design, grid.held_out_rows, rng)
        self._leaving_order = [list(self.sites)[at] for at in rng.permutation(len(self.sites))]
        self._grid, self._classes, self._groups = grid, source.classes, source.groups
        self._scores: dict[tuple[str, str], tuple[Floats, Floats]] = {}

    def run(self, cell: Cell) -> Record:
        """Return the run's result at each site. A run that fails is recorded, with its reason."""
        try:
            results = self._fit(cell) if cell.method in CALIBRATORS else self._simulate(cell)
            failure = None
        except FedcpError as error:
            results, failure = {name: {} for name in self.sites}, str(error)
        sites = [
            {
                "site": name,
                "calibration_rows": len(site.calibration),
                "held_out_rows": len(site.held_out),
                "effective_rows": site.effective_rows,
                "file_rows": site.file_rows,
                **results[name],
            }
            for name, site in self.sites.items()
        ]
        return {"failure": failure, "sites": {k: [site[k] for site in sites] for k in sites[0]}}

    def _fit(self, cell: Cell) -> dict[str, Record]:
        from .calibrators import fit_and_measure

        results = {}
        for name, site in self.sites.items():
            with at_site(name):
                results[name] = fit_and_measure(cell, site, self._classes, self._noise_seed)
        return results

    def _simulate(self, cell: Cell) -> dict[str, Record]:
        score = cell.situation.score
        result = simulate(
            {name: site.calibration.for_score(score) for name, site in self.sites.items()},
            classes=self._classes,
            groups=self._groups,
            drop_at=dict.fromkeys(self._leaving_order[: cell.leavers], 1),
            seed=self._noise_seed,
            training_mix=self._grid.training_mix if cell.adapt else None,
            bounds=self._grid.bounds,
            **self._grid.scoring(score),
            **cell.arguments(self._grid),
        )
        results = {}
        for name, calibration in result.sites.items():
            site, threshold = self.sites[name], calibration.threshold
            if cell.situation.aim:
                measured = _measure_apart(site, calibration, self._measuring_seed)
            else:
                measured = self._measure(name, site, calibration)
            if not cell.situation.adapt:
                measured.pop("interval_score", None)
            known = None if cell.situation.aim or cell.adapt else site.true_coverage
            results[name] = measured | {
                "true_coverage": known and known(score, threshold),
                "threshold": threshold,
                "guarantee": calibration.guarantee,
                "epsilon_spent": calibration.privacy["epsilon"],
                "dropped": name in result.report["dropped"],
            }
        return results

    def _measure(self, name: str, site: DrawnSite, calibration: Calibration) -> Record:
        task, held_out = calibration.task, site.held_out
        if task.is_regression or calibration.adaptation:
            rows = held_out.for_score(task.score)
            metrics = calibration.evaluate(rows.outputs, rows.truth)
            return {key: metrics[key] for key in _KEPT if key in metrics}
        # The held-out rows are scored once for all runs, or measuring would rival calibrating.
        if (name, task.score) not in self._scores:
            rng = np.random.default_rng([self._measuring_seed, *name.encode(errors="replace")])
            scores = class_scores(task, held_out.outputs["probabilities"], rng)
            self._scores[name, task.score] = scores[np.arange(len(scores)), held_out.truth], scores
        covered, members = (
            np.count_nonzero(scores <= calibration.threshold) / len(held_out)
            for scores in self._scores[name, task.score]
        )
        return {"coverage": float(covered), "mean_size": float(members)}


def _measure_apart(site: DrawnSite, calibration: Calibration, seed: int) -> Record:
    """Average over the classes and groups that are to be covered, each against its own target.

    A cut-off is judged by its sensitivity alone. Cells with under two held-out rows are left out.
    """
    task, rows = calibration.task, site.held_out.for_score(calibration.task.score)
    truth, kinds = site.held_out.truth, as_case_groups(task, rows.groups, rows=len(site.held_out))
    labels, targets = np.zeros_like(kinds), np.array([1 - calibration.alpha])
    if task.is_regression:
        intervals = calibration.predict_interval(rows.outputs, groups=rows.groups)
        covered = (intervals[:, 0] <= truth) & (truth <= intervals[:, 1])
        sizes = {
            "mean_size": float(np.diff(intervals).mean()),
            "interval_score": interval_score(intervals, truth, calibration.alpha),
        }
    else:
        sets = calibration.predict_set(rows.outputs, groups=rows.groups, seed=seed)
        covered, sizes = sets[np.arange(len(sets)), truth], {"mean_size": float(sets.sum(1).mean())}
    if calibration.thresholds.size > max(len(task.case_groups), 1) and not calibration.adaptation:
        levels = [calibration.class_alpha.get(name, calibration.alpha) for name in task.classes]
        labels, targets = truth, 1 - np.array(levels)
    cells = kinds * len(targets) + labels
    counts, hits = np.bincount(cells), np.bincount(cells, covered)
    judged = np.flatnonzero(counts > 1)
    if calibration.positive is not None:
        judged = judged[judged % len(targets) == task.classes.index(calibration.positive)]
    if not len(judged):
        return dict.fromkeys(("coverage", "target", "error")) | sizes
    coverage, target = hits[judged] / counts[judged], targets[judged % len(targets)]
    effective = counts**2 / np.maximum(np.bincount(cells, site.copies), 1)
    noise = coverage * (1 - coverage) / np.maximum(effective[judged] - 1, 1)
    return {
        "coverage": float(coverage.mean()),
        "target": float(target.mean()),
        "error": float(np.mean((coverage - target) ** 2 - noise)),
        **sizes,
        "file_rows": site.file_rows and site.file_rows * counts[judged].sum() / len(cells),
    }
