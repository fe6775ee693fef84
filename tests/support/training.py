"""Small training problems, and single sites to put queries to."""

import itertools
import math

import numpy as np
import pandas as pd

from fedcp.client.jobs.train.dataset import TrainingDataset
from fedcp.client.jobs.train.rows import FeatureRows
from fedcp.client.site.ledger import Budget, MemoryLedger
from fedcp.client.site.release import Policy, Site
from fedcp.common.conformal.task import Task
from fedcp.common.messages.request import Request
from fedcp.common.privacy.noise import SeededNoise
from fedcp.common.queries import GradientSteps, ScoreHistogram, Split, TrainedScores
from fedcp.common.tables import ReadOptions, as_table
from fedcp.common.training.features import Feature, Scaling
from fedcp.common.training.model import Model, Problem

CLASSES = ("a", "b", "c")
MIXES = {"north": (0.8, 0.1, 0.1), "east": (0.1, 0.8, 0.1), "south": (0.1, 0.1, 0.8)}
SPLIT = Split(run="run", share=0.5)
_ROUNDS = itertools.count()


def draw(rows, rng, mix=(1 / 3,) * 3):
    """Class a stands apart, while b and c overlap. x and y have very different scales."""
    labels = rng.choice(3, rows, p=mix)
    centres = np.array([[-2.5, 0], [1, 0.6], [1, -0.6]])[labels] + rng.normal(size=(rows, 2))
    return pd.DataFrame(
        {
            "label": np.array(CLASSES)[labels],
            "x": 1000 + 50 * centres[:, 0],
            "y": centres[:, 1] / 100,
            "colour": rng.choice(["red", "blue", None], rows),
        }
    )


def draw_sites(rows, seed=0, mixes=MIXES):
    rng = np.random.default_rng(seed)
    return {name: draw(rows, rng, mix) for name, mix in mixes.items()}


def problem_of(**scoring):
    features = (
        Feature(name="colour", categories=("blue", "red")),
        Feature(name="x", range=(700, 1300)),
        Feature(name="y", range=(-0.05, 0.05)),
    )
    return Problem(task=Task(classes=CLASSES, **scoring), features=features)


PROBLEM = problem_of()
SCALING = Scaling(means=(0, 0), deviations=(0.3, 0.3))
MODEL = Model(network="logistic", scaling=SCALING, weights=np.sin(np.arange(15)).tolist())


def datasets_of(frame, problem=PROBLEM, secret=bytes(32), **options):
    reading = ReadOptions(person="person" if "person" in frame else None)
    rows = FeatureRows.from_table(as_table(frame), problem, reading)
    return TrainingDataset(problem, rows, secret, **options)


def site_of(dataset, ledger=None):
    return Site(
        name="site",
        dataset=dataset,
        ledger=ledger or MemoryLedger(Budget(math.inf)),
        policy=Policy(allow_no_noise=True),
        noise=SeededNoise(np.random.default_rng(0)),
        masks=None,
    )


def ask(site, query, rho=math.inf):
    return site.release(
        Request(
            run=query.split.run,
            round=next(_ROUNDS),
            query=query,
            rho=rho,
            aggregation="plain",
            participants=("site",),
        )
    )


def steps(problem=PROBLEM, split=SPLIT, model=MODEL, rate=1, clip=0.1, **more):
    return GradientSteps(problem=problem, split=split, model=model, rate=rate, clip=clip, **more)


def scores(problem=PROBLEM, split=SPLIT, model=MODEL):
    query = ScoreHistogram(task=problem.task, edges=tuple(np.linspace(0.05, 0.95, 19)))
    return TrainedScores(problem=problem, split=split, model=model, query=query)
