"""Private training and calibration of a whole federation, on one machine."""

import secrets
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..client.training import TrainedCalibration, TrainedModel, TrainingHoldings
from ..client.training.assignment import SECRET_BYTES
from ..client.training.rows import FeatureRows, as_table, label_of
from ..common.errors import InputError
from ..common.files.atomic import PathLike
from ..common.limits import MAX_NAME_LENGTH, MAX_SITES
from ..common.messages.settings import Settings
from ..common.messages.training import Recipe, TrainingPlan
from ..common.tables import ReadOptions, Table
from ..common.text import file_stems
from ..common.training.model import Problem
from ..common.training.modules import require_torch
from ..common.validation import check_choice, check_count
from ..server import training as server
from ..server.federation import Federation, Progress
from .runtimes.inprocess import DirectCalls, simulated_sites
from .simulation import RUNTIMES
from .simulation import _warn_of_infinite as warn_of_infinite
from .training_problem import infer_problem

__all__ = ["Training", "train"]

_SCORING = ("score", "randomize", "raps_penalty", "raps_free_ranks", "rows_per_person")
_Result = tuple[dict[str, TrainedCalibration], dict[str, Any]]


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
        tables = _as_tables(held_out)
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
        from .reports.training import write_training_report

        for name, stem in file_stems(self.sites).items():
            self.sites[name].save(Path(folder) / "sites" / f"{stem}.json")
        write_training_report(folder, self.report, self.model.problem, self.model.model)


def train(
    sites: Mapping[str, Any],
    *,
    features: Sequence[str] | None = None,
    drop: Sequence[str] = (),
    classes: Sequence[Any] | None = None,
    ranges: Mapping[str, Sequence[float]] | None = None,
    categories: Mapping[str, Sequence[Any]] | None = None,
    label_column: str | None = None,
    site_column: str | None = None,
    person_column: str | None = None,
    module: str | None = None,
    runtime: str = "inprocess",
    drop_at: Mapping[str, int] | None = None,
    seed: int | None = None,
    progress: Progress | None = None,
    **settings: Any,
) -> Training:
    """Train one model and calibrate every site, with the real protocol and site code.

    Each site is a data frame, or a mapping from names to columns. `settings` are those of
    `simulate`, such as `epsilon` and `alpha`, and those of training, such as `model`;
    docs/training.md describes them. A `seed` swaps all cryptographic randomness for a repeatable
    one, which protects nobody.

    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=(3, 1000))
    >>> sites = {name: {"x": x[i], "label": x[i] + rng.normal(size=1000) > 0}
    ...          for i, name in enumerate("abc")}
    >>> train(sites, epsilon=3, training_rounds=5, seed=0).sites["a"].predict_set({"x": [2.5]})
    array([[False,  True]])
    """
    require_torch()
    scoring = {name: settings.pop(name) for name in _SCORING if name in settings}
    given = {name: settings.pop(name) for name in Recipe.model_fields if name in settings}
    recipe = Recipe.checked(**({} if module is None else {"model": "custom"}) | given)
    checked = Settings.checked(**settings)
    tables = _as_tables(sites)
    in_process = check_choice(runtime, "runtime", RUNTIMES) == "inprocess"
    if drop_at and not (in_process and set(drop_at) <= set(tables)):
        raise InputError("drop_at must name sites of an in-process run")
    rng = None if seed is None else np.random.default_rng(check_count(seed, "seed", least=0))
    reading = ReadOptions(label=label_column, site=site_column, person=person_column)
    problem, inferred = infer_problem(
        tables.values(),
        reading,
        features=features,
        drop=drop,
        ranges=ranges or {},
        categories=categories or {},
        classes=classes,
        **scoring,
    )
    plan = TrainingPlan.checked(problem=problem, recipe=recipe, settings=checked)
    server.starting_weights(plan, module)
    rows = {name: FeatureRows.from_table(table, problem, reading) for name, table in tables.items()}

    if in_process:
        results, report = _in_process(rows, plan, module, rng, drop_at, progress)
    else:
        reading = replace(reading, label=label_of(next(iter(tables.values())), label_column))
        results, report = _in_processes(rows, plan, module, reading, runtime, progress)

    seeded = in_process and rng is not None
    calibrations = {
        name: replace(result.calibration, privacy=report["privacy"][name], simulated_noise=seeded)
        for name, result in results.items()
    }
    report |= {
        "runtime": runtime,
        "simulated_noise": seeded,
        "taken_from_rows": inferred,
        "sites": {
            name: calibration.summary() | _describe(rows[name], problem)
            for name, calibration in calibrations.items()
        },
    }
    warn_of_infinite(calibrations)
    model = next(iter(results.values())).model
    return Training(
        model, {n: TrainedCalibration(model, c) for n, c in calibrations.items()}, report
    )


def _as_tables(sites: Mapping[str, Any]) -> dict[str, Table]:
    if not (
        isinstance(sites, Mapping)
        and 1 <= len(sites) <= MAX_SITES
        and all(isinstance(name, str) and 1 <= len(name) <= MAX_NAME_LENGTH for name in sites)
    ):
        raise InputError(
            f"sites must map 1 to {MAX_SITES:,} names, each of 1 to {MAX_NAME_LENGTH} characters, "
            "to tables"
        )
    return {name: as_table(sites[name], f"site {name!r}") for name in sorted(sites)}


def _describe(rows: FeatureRows, problem: Problem) -> dict[str, Any]:
    counts = np.bincount(rows.labels, minlength=problem.task.groups)
    return {"rows": len(rows.labels), "label_counts": counts.tolist()}


def _in_process(
    rows: Mapping[str, FeatureRows],
    plan: TrainingPlan,
    module: str | None,
    rng: np.random.Generator | None,
    drop_at: Mapping[str, int] | None,
    progress: Progress | None,
) -> _Result:
    import torch

    holdings = {
        name: TrainingHoldings(
            plan.problem,
            own,
            secrets.token_bytes(SECRET_BYTES) if rng is None else rng.bytes(SECRET_BYTES),
            module=module,
            rng=rng,
        )
        for name, own in rows.items()
    }
    sites = simulated_sites(holdings, plan.settings, rng)
    run = None
    with torch.random.fork_rng(devices=[], enabled=rng is not None):
        if rng is not None:
            torch.manual_seed(rng.integers(2**63))  # for a custom module's dropout
            sites = {name: replace(site, sgd_noise=site.noise) for name, site in sites.items()}
            run = "simulated"
        federation = Federation(
            DirectCalls(sites, drop_at), list(sites), plan.settings, run=run, progress=progress
        )
        outcome, report = server.train(federation, plan, module=module)
        return {name: held.finish(outcome, name) for name, held in holdings.items()}, report


def _in_processes(
    rows: Mapping[str, FeatureRows],
    plan: TrainingPlan,
    module: str | None,
    reading: ReadOptions,
    runtime: str,
    progress: Progress | None,
) -> _Result:
    from .runtimes.processes import train_in_processes

    with tempfile.TemporaryDirectory(prefix="fedcp-") as folder:
        files = {name: Path(folder) / f"{number}.parquet" for number, name in enumerate(rows)}
        for name, path in files.items():
            _write_rows(path, rows[name], plan.problem, reading)
        reading = replace(reading, site=None)
        return train_in_processes(
            files, plan, reading=reading, module=module, runtime=runtime, progress=progress
        )


def _write_rows(path: Path, rows: FeatureRows, problem: Problem, reading: ReadOptions) -> None:
    """Give a site's process its own rows, and no others."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    columns = {reading.label: np.array(problem.task.classes)[rows.labels]}
    for feature, values in zip(problem.features, rows.raw.T, strict=True):
        if feature.categories:
            positions = np.nan_to_num(values, nan=-1).astype(np.int64)
            values = np.array([*feature.categories, ""])[positions]
        columns[feature.name] = values
    if rows.persons is not None:
        columns[reading.person] = np.array(rows.person_names)[rows.persons]
    pq.write_table(pa.table(columns), path)
