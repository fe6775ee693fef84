from itertools import pairwise

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn

from fedcp.client.jobs.train.custom import CustomModule
from fedcp.client.jobs.train.gradients import BuiltInNetwork, ClippedGradients
from fedcp.common.errors import InputError, RefusalError
from fedcp.common.privacy.floating import SecureGaussian, SecureUniform
from fedcp.common.queries import UNIT, RowCount
from fedcp.common.training.model import Model
from support.training import (
    PROBLEM,
    SCALING,
    SPLIT,
    ask,
    datasets_of,
    draw,
    problem_of,
    site_of,
    steps,
)

MODULES = """
import torch
from torch import nn

def layered(ins, outs, hidden=(6,)):
    layers = []
    for width in hidden:
        layers, ins = [*layers, nn.Linear(ins, width), nn.Tanh()], width
    return nn.Sequential(*layers, nn.Linear(ins, outs))

def deep(ins, outs):
    return layered(ins, outs, (40, 5, 5, 5, 5, 5, 5))

def batch_norm(ins, outs):
    return nn.Sequential(nn.BatchNorm1d(ins), nn.Linear(ins, outs))

def wrong_width(ins, outs):
    return nn.Linear(ins, outs + 1)

def no_module(ins, outs):
    return 3

class Before(nn.Module):
    def __init__(self, ins, outs):
        super().__init__()
        self.last = nn.Linear(ins, outs)

    def forward(self, x):
        return self.last(self.prepare(x))

class centred(Before):
    def prepare(self, x):
        return x - x.mean(dim=0)

class fussy(Before):
    def prepare(self, x):
        assert (x[:, 0] < 5).all()
        return x.where(x > -5, torch.nan)
"""


@pytest.fixture(scope="module")
def modules(tmp_path_factory):
    path = tmp_path_factory.mktemp("owner") / "modules.py"
    path.write_text(MODULES)
    return path


def by_autograd(sizes, weights, clip, inputs, labels, units):
    """One backward pass for each unit, with no Opacus."""
    layers = [part for pair in pairwise(sizes) for part in (nn.Linear(*pair), nn.Tanh())]
    network = nn.Sequential(*layers[:-1]).double()
    nn.utils.vector_to_parameters(torch.tensor(weights), network.parameters())
    total = np.zeros(len(weights))
    for rows in np.split(np.arange(len(labels)), np.cumsum(units)[:-1]):
        logits, truth = network(torch.tensor(inputs[rows])), torch.tensor(labels[rows])
        loss = nn.functional.cross_entropy(logits, truth, reduction="sum")
        gradient = nn.utils.parameters_to_vector(torch.autograd.grad(loss, network.parameters()))
        total += gradient.numpy() * min(1, clip / gradient.norm().item())
    return total


def batch(rows, rng):
    return rng.normal(size=(rows, 4)), rng.integers(3, size=rows)


@pytest.mark.parametrize("largest_unit", [1, 3])
@pytest.mark.parametrize("hidden", [(), (6,), (5, 7), (3000,), "custom"])
def test_the_clipped_sum_matches_autograd(hidden, largest_unit, modules):
    rng = np.random.default_rng(0)
    sizes = PROBLEM.layer_sizes((6,) if hidden == "custom" else hidden)
    network = (
        CustomModule(f"{modules}:layered", PROBLEM) if hidden == "custom" else BuiltInNetwork(sizes)
    )
    weights = rng.normal(size=PROBLEM.weight_count(sizes[1:-1])) / max(sizes) ** 0.5
    units = rng.integers(1, largest_unit + 1, size=70)
    arguments = weights, 1.5, *batch(units.sum(), rng), units
    found = ClippedGradients(network).total(*arguments)
    np.testing.assert_allclose(found, by_autograd(sizes, *arguments), atol=1e-4)


@pytest.mark.parametrize("custom", [False, True])
def test_weights_that_magnify_rounding_do_not_raise_the_sensitivity(custom, modules):
    """The second layer cancels to a rounding error, and each later one multiplies that by 1,000."""
    rng = np.random.default_rng(0)
    half = rng.normal(0, 100, (5, 20))
    matrices = [np.tile(rng.normal(size=(20, 4)), (2, 1)), np.hstack([half, -half])]
    matrices += [1000 * np.eye(5)] * 5 + [rng.normal(size=(3, 5))]
    weights = np.concatenate([np.append(matrix, np.zeros(len(matrix))) for matrix in matrices])
    sizes = (4, *map(len, matrices))
    gradients = ClippedGradients(
        CustomModule(f"{modules}:deep", PROBLEM) if custom else BuiltInNetwork(sizes)
    )
    inputs, labels = batch(140, rng)

    def total(first, end):
        rows = slice(first, end)
        return gradients.total(weights, 1, inputs[rows], labels[rows], np.ones(end - first, int))

    moved = [np.linalg.norm(total(0, end) - total(1, end)) for end in [*range(2, 20), 129, 140]]
    assert max(moved) == pytest.approx(1, abs=1e-6)


def test_a_row_that_breaks_a_module_counts_as_nothing(modules):
    rng = np.random.default_rng(0)
    module, weights = CustomModule(f"{modules}:fussy", PROBLEM), rng.normal(size=15)
    inputs, labels = batch(12, rng)
    inputs[3, 0], inputs[8, 0] = 6, -6  # an exception, and NaN
    good, ones = np.abs(inputs[:, 0]) < 5, np.ones(12, int)
    found = ClippedGradients(module).total(weights, 1, inputs, labels, ones)
    expected = by_autograd((4, 3), weights, 1, inputs[good], labels[good], ones[good])
    np.testing.assert_allclose(found, expected, atol=1e-4)
    assert (np.isfinite(module.logits(weights, inputs)).all(axis=1) == good).all()


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("batch_norm", "BatchNorm"),
        ("centred", "depends on the other rows"),
        ("wrong_width", "must return 3 logits"),
        ("no_module", "must return a torch.nn.Module"),
        ("absent", "defines no absent"),
    ],
)
def test_an_unfit_module_is_refused_at_the_start(name, cause, modules):
    with pytest.raises(InputError, match=cause):
        CustomModule(f"{modules}:{name}", PROBLEM)


@pytest.mark.parametrize(("name", "cause"), [(None, "no custom module"), ("layered", "not fit")])
def test_a_site_runs_only_its_owners_module(name, cause, modules):
    frame = draw(10, np.random.default_rng(0))
    site = site_of(datasets_of(frame, module=name and f"{modules}:{name}"))
    with pytest.raises(RefusalError, match=cause):
        ask(site, steps(model=Model(network="custom", scaling=SCALING, weights=(0,) * 15)))
    assert not site.ledger.entries()


def is_standard_normal(values):
    return stats.kstest(values, "norm").pvalue > 1e-9


def test_the_samplers_have_the_right_law_and_no_seed():
    def noise():
        np.random.seed(0)  # noqa: NPY002
        torch.manual_seed(0)
        return SecureGaussian().add(np.full(200_000, 7), 1e6) - 7

    first = noise()
    assert is_standard_normal(first / 1e6)
    assert not is_standard_normal(first / 1.1e6)
    assert abs(np.corrcoef(first, noise())[0, 1]) < 0.02  # nine standard errors
    assert stats.kstest(SecureUniform().random(100_000), "uniform").pvalue > 1e-9


def test_each_step_adds_the_noise_that_is_charged():
    hidden = (4000,)
    zeros = (0,) * PROBLEM.weight_count(hidden)
    model = Model(network="mlp", hidden=hidden, scaling=SCALING, weights=zeros)
    site = site_of(datasets_of(draw(1, np.random.default_rng(0))))
    answer = ask(site, steps(model=model, rate=1e-6, local_steps=4), rho=0.5)
    charged = site.ledger.entries()[0].event.sampled
    assert (charged.rate, charged.steps) == (1e-6, 4)
    assert answer.std() / UNIT == pytest.approx(2 * charged.noise_multiplier, rel=0.03)


@pytest.mark.parametrize("people", [False, True])
def test_units_are_sampled_independently_at_the_charged_rate(people):
    """All rows are alike and clipped, so an answer's norm counts the units in its sample."""
    frame = draw(1, np.random.default_rng(0)).loc[[0] * 600]
    frame = frame.assign(person=np.arange(600) % 200) if people else frame
    problem = problem_of(rows_per_person=3 if people else 1)
    site = site_of(datasets_of(frame, problem, rng=np.random.default_rng(0)))
    units = ask(site, RowCount(problem=problem, split=SPLIT))[0] / UNIT
    sampled = [np.linalg.norm(ask(site, steps(problem, rate=0.2))) / UNIT for _ in range(300)]
    assert units == pytest.approx(100 if people else 300, rel=0.2)
    assert np.mean(sampled) == pytest.approx(0.2 * units, rel=0.05)
    assert np.var(sampled) == pytest.approx(0.16 * units, rel=0.25)
