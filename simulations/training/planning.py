"""From a user's tables and settings to a checked run, before any budget is spent."""

import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...client.jobs.train.assignment import SECRET_BYTES
from ...client.jobs.train.dataset import TrainingDataset
from ...client.jobs.train.rows import FeatureRows
from ...common.errors import InputError
from ...common.jobs.train import Recipe, TrainJob
from ...common.limits import MAX_NAME_LENGTH, MAX_SITES
from ...common.messages.settings import Settings
from ...common.tables import ReadOptions, Table
from ...common.tables.frames import as_parquet, as_table, categorical_columns
from ...common.training.modules import module_at
from ...server.jobs.train.protocol import starting_weights
from ..runtimes.folders import TrialSite
from .problem import infer_problem

__all__ = ["PlannedTraining", "as_tables", "plan_training"]

_SCORING = ("score", "randomize", "raps_penalty", "raps_free_ranks", "rows_per_person")


@dataclass(frozen=True)
class PlannedTraining:
    """`taken_from_rows` names the public settings that the user did not declare."""

    plan: TrainJob
    rows: dict[str, FeatureRows]
    module: str | None
    taken_from_rows: list[str]

    @property
    def job(self) -> TrainJob:
        return self.plan

    def datasets(self, rng: np.random.Generator | None) -> dict[str, TrainingDataset]:
        """Return sites for direct calls."""
        secret = secrets.token_bytes if rng is None else rng.bytes
        datasets = {
            name: TrainingDataset(
                self.plan.problem, rows, secret(SECRET_BYTES), module=self.module, rng=rng
            )
            for name, rows in self.rows.items()
        }
        if rng is not None:
            import torch

            torch.manual_seed(rng.integers(2**63))  # for a custom module's dropout
        return datasets

    def trial_sites(self) -> dict[str, TrialSite]:
        """Return sites that each hold their own rows, to the last digit, and no others."""
        return {name: self._trial_site(name, rows) for name, rows in self.rows.items()}

    def _trial_site(self, name: str, rows: FeatureRows) -> TrialSite:
        problem, columns = self.plan.problem, {}
        for feature, values in zip(problem.features, rows.raw.T, strict=True):
            if feature.categories:
                positions = np.nan_to_num(values, nan=-1).astype(np.int64)
                values = np.array([*feature.categories, ""])[positions]
            columns[feature.name] = values
        content, reading = as_parquet(
            columns,
            rows.reading,
            label=np.array(problem.task.classes)[rows.labels],
            site=[name] * len(rows.labels),
            person=None if rows.persons is None else np.array(rows.person_names)[rows.persons],
        )
        offer = {"data": "features.parquet", "reading": reading}
        described: dict[str, Any] = {"problem": problem.model_dump(exclude_defaults=True)}
        described |= {} if self.module is None else {"module": self.module}
        return TrialSite({"train": offer | described}, {"features.parquet": content})


def plan_training(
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
    **settings: Any,
) -> PlannedTraining:
    """Check the settings and every row. The arguments are those of `train`."""
    scoring = {name: settings.pop(name) for name in _SCORING if name in settings}
    given = {name: settings.pop(name) for name in Recipe.model_fields if name in settings}
    recipe = Recipe.checked(**({} if module is None else {"model": "custom"}) | given)
    checked = Settings.checked(**settings)
    if person_column is None and scoring.get("rows_per_person", 1) != 1:
        raise InputError("rows_per_person needs person_column")
    tables = as_tables(sites)
    if not any(map(len, tables.values())):
        raise InputError("every site's table is empty")
    checked.aggregation_for(len(tables))
    reading = ReadOptions(label=label_column, site=site_column, person=person_column)
    problem, inferred = infer_problem(
        [table for table in tables.values() if len(table)],
        reading,
        features=features,
        drop=drop,
        ranges=ranges or {},
        categories=categories or {},
        classes=classes,
        categorical=set().union(*map(categorical_columns, sites.values())),
        **scoring,
    )
    plan = TrainJob.checked(problem=problem, recipe=recipe, settings=checked)
    module = None if module is None else module_at(module, Path.cwd())
    starting_weights(plan, module)
    rows = {name: FeatureRows.from_table(table, problem, reading) for name, table in tables.items()}
    return PlannedTraining(plan, rows, module, inferred)


def as_tables(sites: Mapping[str, Any]) -> dict[str, Table]:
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
