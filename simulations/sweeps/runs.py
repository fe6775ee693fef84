"""What a worker does: draw one repeat's sites, calibrate them, and measure on held-out rows."""

import hashlib
import warnings
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from ...client.calibration import Calibration
from ...common.conformal.layout import CALIBRATORS
from ...common.conformal.scores import class_scores
from ...common.errors import FedcpError, FedcpWarning
from ...common.validation import Floats
from ..data.draws import Design, DrawnSite, Source
from ..simulation import simulate
from ..sites import at_site
from .grid import Cell, Grid

__all__ = ["Draw", "run_cells"]

Record = dict[str, Any]


def run_cells(
    source: Source, grid: Grid, cells: Sequence[Cell], seed: int, repeat: int
) -> list[Record]:
    """Return a record for each cell. They all have one design.

    One thread does the arithmetic, since the number of threads can move the last digit.
    """
    with _threads().limit(limits=1), warnings.catch_warnings():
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
        rng = np.random.default_rng(int.from_bytes(hashlib.sha256(key.encode()).digest()))
        self._noise_seed, self._measuring_seed = rng.integers(2**63, size=2).tolist()
        self.sites = source.draw(design, grid.held_out_rows, rng)
        self._leaving_order = [list(self.sites)[at] for at in rng.permutation(len(self.sites))]
        self._grid, self._classes = grid, source.classes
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
            drop_at=dict.fromkeys(self._leaving_order[: cell.leavers], 1),
            seed=self._noise_seed,
            **self._grid.scoring(score),
            **cell.arguments(self._grid),
        )
        results = {}
        for name, calibration in result.sites.items():
            site, threshold = self.sites[name], calibration.threshold
            results[name] = self._measure(name, site, calibration) | {
                "true_coverage": site.true_coverage(score, threshold)
                if site.true_coverage
                else None,
                "threshold": threshold,
                "guarantee": calibration.guarantee,
                "epsilon_spent": calibration.privacy["epsilon"],
                "dropped": name in result.report["dropped"],
            }
        return results

    def _measure(self, name: str, site: DrawnSite, calibration: Calibration) -> Record:
        task, held_out = calibration.task, site.held_out
        if task.is_regression:
            rows = held_out.for_score(task.score)
            metrics = calibration.evaluate(rows.outputs, rows.truth)
            return {key: metrics[key] for key in ("coverage", "mean_size")}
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
