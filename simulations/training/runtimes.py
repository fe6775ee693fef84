"""A planned run, carried out by direct calls or between real processes."""

import secrets
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...client.jobs.train.assignment import SECRET_BYTES
from ...client.jobs.train.dataset import TrainingDataset
from ...client.training import TrainedCalibration
from ...common.wire.jobs import TrainJob
from ...server.federation import Federation, Progress
from ...server.jobs.train.protocol import train
from ..runtimes.inprocess import DirectCalls, simulated_sites
from .planning import PlannedTraining

__all__ = ["train_in_process", "train_in_processes"]

_Result = tuple[dict[str, TrainedCalibration], dict[str, Any]]


def train_in_process(
    planned: PlannedTraining,
    *,
    rng: np.random.Generator | None,
    drop_at: Mapping[str, int] | None = None,
    progress: Progress | None = None,
) -> _Result:
    """Return each site's result, and the server's report."""
    plan = planned.plan
    datasets = {
        name: TrainingDataset(
            plan.problem,
            rows,
            secrets.token_bytes(SECRET_BYTES) if rng is None else rng.bytes(SECRET_BYTES),
            module=planned.module,
            rng=rng,
        )
        for name, rows in planned.rows.items()
    }
    import torch

    sites, run = simulated_sites(datasets, plan.settings, rng), None
    with torch.random.fork_rng(devices=[], enabled=rng is not None):
        if rng is not None:
            torch.manual_seed(rng.integers(2**63))  # for a custom module's dropout
            sites = {name: replace(site, sgd_noise=site.noise) for name, site in sites.items()}
            run = "simulated"
        federation = Federation(
            DirectCalls(sites, drop_at), list(sites), plan.settings, run=run, progress=progress
        )
        outcome, report = train(federation, plan, module=planned.module)
        return {name: held.finish(outcome, name) for name, held in datasets.items()}, report


def train_in_processes(
    planned: PlannedTraining, *, runtime: str, progress: Progress | None = None
) -> _Result:
    """Return each site's result, and the server's report."""
    from ..runtimes.processes import run_in_processes

    return run_in_processes(
        TrainJob(**dict(planned.plan)),
        planned.trial_sites(),
        lambda results: TrainedCalibration.load(results / "trained.json", module=planned.module),
        runtime=runtime,
        progress=progress,
        module=planned.module,
    )
