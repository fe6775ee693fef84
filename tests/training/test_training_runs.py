import math
from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from opacus.accountants import PRVAccountant
from opacus.accountants.analysis.rdp import compute_rdp, get_privacy_spent
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from fedcp.client.site.ledger import Budget, MemoryLedger
from fedcp.common.errors import InputError, ProtocolError
from fedcp.server.federation import Federation
from fedcp.server.jobs.train import protocol as server
from fedcp.simulations.runtimes.inprocess import DirectCalls
from fedcp.simulations.training import plan_training, train
from support.training import MIXES, datasets_of, draw, draw_sites, site_of

FOUR = MIXES | {"west": (0.3, 0.3, 0.4)}
QUICK = {"epsilon": 3, "training_rounds": 12, "seed": 0}


def central_accuracy(sites, tests, columns):
    rows, held = pd.concat(sites.values()), pd.concat(tests.values())
    model = make_pipeline(StandardScaler(), LogisticRegression(C=1e4, max_iter=500))
    inputs, unseen = (pd.get_dummies(part[columns]) for part in (rows, held))
    return model.fit(inputs, rows["label"]).score(unseen, held["label"])


def accuracy(result, tests):
    measured = pd.DataFrame(result.evaluate(tests).values())
    return np.average(measured["accuracy"], weights=measured["rows"])


def test_accuracy_is_near_central_training_and_each_site_is_covered():
    """A site's mean coverage over 12 runs has a standard error of about 0.4 points."""
    tests, coverage, accuracies = draw_sites(4000, seed=99), [], []
    for seed in range(12):
        sites = draw_sites(2000, seed)
        result = train(sites, **QUICK | {"seed": seed})
        coverage.append([site["coverage"] for site in result.evaluate(tests).values()])
        accuracies.append(accuracy(result, tests))
    np.testing.assert_allclose(np.mean(coverage, axis=0), 0.9, atol=0.015)
    assert np.mean(accuracies) > central_accuracy(sites, tests, ["x", "y"]) - 0.02


def test_portal_is_within_five_points_of_central_training(reference_data):
    rows = pd.read_csv(reference_data / "portal_rodents.csv", keep_default_na=False)
    held = np.random.default_rng(0).random(len(rows)) < 0.2
    sites, tests = (dict(list(part.groupby("site"))) for part in (rows[~held], rows[held]))
    result = train(sites, drop=["year", "plot_id"], epsilon=3, seed=0)
    central = central_accuracy(sites, tests, ["weight", "hindfoot_length", "sex", "month"])
    assert accuracy(result, tests) > central - 0.05


def test_an_mlp_learns_what_a_linear_model_cannot():
    def ring(rows, seed):
        x, y = np.random.default_rng(seed).normal(size=(2, rows))
        return {"only": {"x": x, "y": y, "label": x**2 + y**2 > 1.39}}

    sites, tests = ring(4000, 0), ring(2000, 1)
    assert accuracy(train(sites, model="mlp", hidden=[16], epsilon=3, seed=0), tests) > 0.9
    assert accuracy(train(sites, **QUICK), tests) < 0.7


def run_on_budget(ledger, rounds=10, **settings):
    """The site north keeps `ledger`. The others have open budgets."""
    frames = draw_sites(200)
    plan = plan_training(frames, training_rounds=rounds, aggregation="plain", **settings).plan
    sites = {
        name: site_of(datasets_of(frame, plan.problem), ledger if name == "north" else None)
        for name, frame in frames.items()
    }
    sites = {name: replace(site, name=name) for name, site in sites.items()}
    return server.train(Federation(DirectCalls(sites), list(sites), plan.settings), plan)[1]


@pytest.mark.filterwarnings("ignore:Optimal order", "ignore:divide by zero")
@pytest.mark.parametrize("epsilon", [0.3, 1, 3, 8])
def test_the_ledger_agrees_with_opacus_and_fits_a_budget_of_the_same_epsilon(epsilon):
    ledger = MemoryLedger(Budget(epsilon))
    report = run_on_budget(ledger, epsilon=epsilon, training_steps=12)  # 120 steps, as by default
    assert not report["dropped"]
    orders = np.concatenate([np.arange(2, 10, 0.25), np.arange(10, 100)])
    parts = {"training": Counter(), "calibration": Counter()}
    for event in (entry.event for entry in ledger.entries()):
        if sampled := event.sampled:
            parts[event.part][sampled.noise_multiplier, sampled.rate] += sampled.steps
        else:  # a Gaussian of multiplier m, on every row, is 1/(2m²)-zCDP
            parts[event.part][(2 * event.rho) ** -0.5, 1] += 1
    curves = {
        part: sum(
            compute_rdp(q=rate, noise_multiplier=noise, steps=steps, orders=orders)
            for (noise, rate), steps in terms.items()
        )
        for part, terms in parts.items()
    }
    for ours, curve in (
        (ledger.epsilon(), np.maximum(*curves.values())),
        (report["training"]["epsilon"], curves["training"]),
    ):
        theirs = get_privacy_spent(orders=orders, rdp=curve, delta=1e-6)[0]
        assert ours == pytest.approx(theirs, rel=0.015)  # between whole orders, ours is a bound
        assert 0.95 * epsilon < ours <= epsilon
    assert report["privacy"]["north"]["epsilon"] == pytest.approx(ledger.epsilon())

    tight = PRVAccountant()
    tight.history = [(*term, steps) for term, steps in parts["training"].items()]
    assert 0.8 * epsilon < tight.get_epsilon(1e-6, eps_error=0.02 * epsilon) < epsilon


def test_a_second_run_adds_its_cost_until_the_site_refuses():
    ledger = MemoryLedger(Budget(1.6))
    spent = []
    for refuses in (False, False, True):
        assert ("north" in run_on_budget(ledger, rounds=2, epsilon=1)["dropped"]) == refuses
        spent.append(ledger.epsilon())
    assert spent[0] <= 1
    assert 1.35 < spent[1] <= spent[2] <= 1.6


@pytest.mark.parametrize(
    ("aggregation", "lost_in"),
    [("plain", 6), *(("secure", lost_in) for lost_in in (0, 1, 2, 6, 15, 17))],
)
def test_a_run_survives_the_loss_of_a_site(aggregation, lost_in):
    """Round 0 counts, 1 scales, 2 whitens, 3 to 14 train, 15 tempers, and 16 and 17 calibrate."""
    sites, tests = draw_sites(1500, mixes=FOUR), draw_sites(2000, seed=1)
    result = train(sites, aggregation=aggregation, drop_at={"west": lost_in}, **QUICK)
    assert list(result.report["dropped"]) == ["west"]
    assert accuracy(result, tests) > 0.77
    for name, measured in result.evaluate(tests).items():
        assert measured["coverage"] == pytest.approx(0.9, abs=0.05)
        # Only a round of calibration is asked again at an extra cost, and that cost is shown.
        assert (result.sites[name].calibration.privacy["epsilon"] > 3) == (lost_in == 17)


def test_too_few_sites_for_a_secure_sum_end_the_run():
    with pytest.raises(ProtocolError, match="at least 3"):
        train(draw_sites(50), drop_at={"east": 3}, **QUICK)


def test_only_a_seeded_run_repeats_and_it_says_so():
    sites = draw_sites(200)
    shuffled = {name: frame[frame.columns[::-1]] for name, frame in reversed(sites.items())}
    options = {"epsilon": 3, "training_rounds": 2}
    seeded = [train(given, seed=1, **options) for given in (sites, shuffled)]
    real = [train(sites, **options) for _ in range(2)]
    assert seeded[0].model.model == seeded[1].model.model
    assert real[0].model.model.weights != real[1].model.model.weights
    for result, flag in ((seeded[0], True), (real[0], False)):
        assert result.report["simulated_noise"] is result.model.simulated_noise is flag
        assert result.sites["east"].calibration.simulated_noise is flag


def test_the_scaling_and_sizes_are_noisy_and_exact_without_noise():
    sites = draw_sites(3000)
    declared = {"ranges": {"x": (0, 2000)}, "features": ["x"], "classes": list("abc")}
    exact, noisy = (
        train(sites, epsilon=epsilon, training_rounds=1, training_share=0.99, seed=0, **declared)
        for epsilon in (math.inf, 1)
    )
    x = pd.concat(sites.values())["x"] / 1000 - 1
    assert exact.report["taken_from_rows"] == []
    assert exact.model.model.scaling.means[0] == pytest.approx(x.mean(), abs=1e-3)
    assert exact.model.model.scaling.deviations[0] == pytest.approx(x.std(), rel=0.01)
    assert exact.model.model.scaling != noisy.model.model.scaling
    for name, size in exact.report["training"]["noisy_sizes"].items():
        assert size == pytest.approx(2970, abs=20)
        assert 0 < abs(noisy.report["training"]["noisy_sizes"][name] - size) < 400


@pytest.mark.filterwarnings("ignore::fedcp.common.errors.TooFewRowsWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"method": "dp-fedavg", "rounds": 3, "local_steps": 2},
        {"method": "histogram", "class_conditional": True, "score": "raps", "randomize": True},
        {"guarantee": "high-probability", "features": ["colour"]},
        {"epsilon": 0.01, "model": "mlp"},
        {"person_column": "person", "rows_per_person": 2},
    ],
)
def test_any_method_copes_with_tiny_sites_and_dull_columns(options):
    rng = np.random.default_rng(0)
    sites = {
        name: draw(rows, rng).assign(constant=7, blank=np.nan, person=np.arange(rows) // 3)
        for name, rows in (("one", 1), ("few", 5), ("many", 600))
    }
    result = train(sites, **QUICK | {"training_rounds": 3} | options)
    np.testing.assert_allclose(result.model.predict_proba(sites["many"]).sum(axis=1), 1)
    assert result.evaluate(sites)["many"]["coverage"] > 0.75
    many = result.report["sites"]["many"]
    assert many["rows"] + many["training_rows"] == (400 if "person_column" in options else 600)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"model": "forest"}, "'logistic', 'mlp' or 'custom'"),
        ({"model": "custom"}, "needs --module"),
        ({"hidden": [8]}, "hidden applies to the model mlp"),
        ({"model": "mlp", "hidden": [2000, 2000]}, "limit is 1,000,000"),
        ({"epochs": 3}, "not a known setting"),
        ({"method": "pooled"}, "baseline"),
        ({"drop": ["z"]}, "no column 'z'"),
        ({"drop": ["x", "y", "colour"]}, "no feature column"),
        ({"features": ["label"]}, "no feature"),
        ({"ranges": {"x": (2, 1)}}, "low then high"),
        ({"classes": ["a", "b"]}, "'c'"),
        ({"rows_per_person": 3}, "needs person_column"),
        ({"drop_at": {"nowhere": 1}}, "drop_at"),
    ],
)
def test_bad_settings_name_their_cause(options, cause):
    with pytest.raises(InputError, match=cause):
        train(draw_sites(50), **options)


@pytest.mark.parametrize("name", ["east", "south"])
def test_a_column_that_one_site_alone_has_must_be_left_out(name):
    sites = draw_sites(20)
    sites[name]["extra"] = 1
    with pytest.raises(InputError, match="no column 'extra'"):
        plan_training(sites)
    assert len(plan_training(sites, drop=["extra"]).plan.problem.features) == 3
