"""Each site's refit of the shared model, and the comparison with training alone."""

import json
import math
import stat

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

import fedcp
from fedcp.client.jobs.train import refit
from fedcp.client.training import Comparison, TrainedCalibration, TrainedModel
from fedcp.common.errors import InputError
from fedcp.common.jobs.train import TrainingOutcome, alone
from fedcp.common.messages.outcome import Outcome
from fedcp.common.messages.settings import Settings
from fedcp.common.training.features import encode
from fedcp.common.training.model import softmax
from fedcp.simulations.training import train
from support.cli import run
from support.training import (
    MODEL,
    PROBLEM,
    SPLIT,
    ask,
    datasets_of,
    draw,
    draw_sites,
    site_of,
    steps,
)

QUICK = {"epsilon": 3, "training_rounds": 6, "seed": 0}
ADAPT = TrainingOutcome(
    problem=PROBLEM,
    split=SPLIT,
    model=MODEL,
    calibration=Outcome(task=PROBLEM.task, settings=alone(Settings()), release=None),
    adapt=True,
)


def fitted(frame, shared):
    rows = datasets_of(frame).rows
    return refit.fit_refit(PROBLEM, rows.raw, rows.labels, np.arange(len(frame)), shared), rows.raw


def test_with_no_shared_model_the_refit_is_scikit_learns_logistic_regression(monkeypatch):
    monkeypatch.setattr(refit, "_RIDGES", (10.0,))
    monkeypatch.setattr(refit, "_INTERCEPT_RIDGE", 1e-6)
    frame, nothing = draw(200, np.random.default_rng(0)), np.zeros((200, 3))
    own, raw = fitted(frame, nothing)
    inputs = encode(PROBLEM.features, own.own.scaling, raw)
    expected = LogisticRegression(C=0.1, tol=1e-8).fit(inputs, frame.label).predict_proba(inputs)
    np.testing.assert_allclose(softmax(own.logits(PROBLEM, raw, nothing)), expected, atol=0.005)


@pytest.mark.parametrize("multiple", [0.2, 2])
def test_the_multiple_mends_the_shared_models_confidence(multiple):
    rng = np.random.default_rng(0)
    logits = rng.normal(0, 2, (1500, 3))
    labels = np.array(list("abc"))[(logits + rng.gumbel(size=logits.shape)).argmax(axis=1)]
    own, _ = fitted(draw(1500, rng).assign(label=labels), logits / multiple)
    assert own.multiple == pytest.approx(multiple, rel=0.12)


def test_coverage_is_that_of_split_conformal_under_a_useless_shared_model(monkeypatch):
    """The refit overfits its 20 rows. The mean of 60 sites has a standard error of one point."""
    monkeypatch.setattr(refit, "_RIDGES", (0.01,))
    rng, gaps = np.random.default_rng(0), []
    held = draw(1000, rng)
    for _ in range(60):
        result = datasets_of(draw(40, rng), secret=rng.bytes(32)).finish(ADAPT, "a")
        places = result.rows[1] + 1
        gaps.append(result.evaluate(held)["coverage"] - math.ceil(0.9 * places) / places)
    assert result.calibration.guarantee == "exact"
    assert abs(np.mean(gaps)) < 0.03


def test_the_refit_sees_no_calibration_row_and_changes_no_later_answer():
    frame = draw(200, np.random.default_rng(0))
    dataset = datasets_of(frame)
    fewer = datasets_of(frame.drop(dataset.parts(SPLIT).calibration[:50]))
    before = ask(site_of(dataset), steps())
    assert dataset.finish(ADAPT, "a").model.refit == fewer.finish(ADAPT, "a").model.refit
    assert (ask(site_of(dataset), steps()) == before).all()


@pytest.mark.parametrize("rows", [0, 1, 2, 7])
@pytest.mark.parametrize("mix", [(1, 0, 0), (0.4, 0.3, 0.3)])
def test_a_site_finishes_whatever_its_rows(rows, mix):
    """Otherwise the server would learn of them, from a result that was not taken."""
    frame = draw(rows, np.random.default_rng(0), mix).assign(x=1e300, y=np.nan)
    result = datasets_of(frame).finish(ADAPT, "a")
    assert sum(result.rows) == rows
    assert result.predict_set(draw(5, np.random.default_rng(1))).all()


def test_the_verdict_foretells_what_adapt_gives_on_new_rows():
    """At one site the classes mean something else, which only its own refit can learn."""

    def sites(rows, seed):
        frames = draw_sites(rows, seed, dict.fromkeys("abcd", (1 / 3,) * 3))
        return frames | {"d": frames["d"].replace({"a": "b", "b": "a"})}

    plain, adapted = (train(sites(1200, 0), adapt=adapt, **QUICK) for adapt in (False, True))
    said, held = plain.sites["d"].comparison, {"d": sites(3000, 1)["d"]}
    assert said.verdict.startswith("Training alone does better") and "--adapt" in said.verdict
    assert plain.evaluate(held)["d"]["mean_size"] == pytest.approx(said.size, rel=0.05)
    measured = adapted.evaluate(held)["d"]
    assert measured["mean_size"] == pytest.approx(said.adapted, rel=0.05)
    assert measured["coverage"] == pytest.approx(0.9, abs=0.05)
    assert adapted.sites["d"].comparison == Comparison(said.adapted, said.alone)
    assert adapted.model.model == plain.model.model and adapted.model.refit is None
    assert "trained-scores" not in {entry["query"] for entry in adapted.report["rounds"]}


@pytest.mark.filterwarnings("ignore::fedcp.common.errors.TooFewRowsWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"class_conditional": True, "score": "aps", "randomize": True},
        {"guarantee": "high-probability", "model": "mlp"},
        {"class_alpha": {"a": 0.05}, "clip": 1},
        {"person_column": "person", "rows_per_person": 2},
    ],
)
def test_adapt_goes_with_the_other_settings_and_is_saved_whole(options, tmp_path):
    frame = draw(600, np.random.default_rng(0)).assign(person=np.arange(600) // 2)
    result = train({"a": frame}, adapt=True, features=["x", "y"], **QUICK | options)
    result.save(tmp_path)
    site, opened = result.sites["a"], fedcp.load(tmp_path / "sites" / "a.json")
    assert (opened.predict_set(frame, seed=0) == site.predict_set(frame, seed=0)).all()
    assert (opened.rows, opened.comparison) == (site.rows, site.comparison)
    assert opened.evaluate(draw(2000, np.random.default_rng(1)))["coverage"] > 0.84


def test_the_command_keeps_each_refit_in_its_sites_file_and_gives_a_verdict(tmp_path):
    rows = pd.concat(draw_sites(300), names=["site"]).reset_index("site")
    rows.to_csv(tmp_path / "rows.csv", index=False)
    flags = "--adapt", "--training-rounds", 4, "--seed", 0, "--out", tmp_path
    done = run("train", tmp_path / "rows.csv", *flags)
    assert done.returncode == 0, done.stderr
    own = json.loads((path := tmp_path / "sites" / "east.json").read_text())
    assert own["stays_at_site"] and own["format_version"] == 2  # or the refit could be overlooked
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    verdict = own["comparison"]["verdict"]
    assert verdict in " ".join(done.stdout.split())
    assert verdict in (tmp_path / "report.html").read_text(encoding="utf-8")
    shared = json.loads((tmp_path / "model.json").read_text())
    assert "refit" not in shared and shared["format_version"] == 1
    east = json.loads((tmp_path / "report.json").read_text())["sites"]["east"]
    assert [east["training_rows"], east["rows"]] == own["rows"] and sum(own["rows"]) == 300


def test_a_file_that_epsilon_covers_holds_no_exact_figure(tmp_path):
    site = train(draw_sites(200), method="dp-fedavg", rounds=2, **QUICK).sites["east"]
    site.save(tmp_path / "east.json")
    assert site.comparison and not site.calibration.stays_at_site
    assert not {"rows", "comparison"} & json.loads((tmp_path / "east.json").read_text()).keys()


def test_adapt_refuses_a_federated_method():
    with pytest.raises(InputError, match="with adapt"):
        train(draw_sites(20), adapt=True, method="histogram")


def test_version_2_files_open_and_mean_what_the_docs_say(fixtures):
    saved = json.loads((fixtures / "model-v2.json").read_text())

    def linear(model):
        scaling, weights = model["scaling"], np.array(model["weights"])
        numbers = (np.array([0.1, 0.2]) - scaling["means"]) / scaling["deviations"]
        return weights[:12].reshape(3, 4) @ [*numbers, 0, 1] + weights[12:]

    odds = np.exp(
        saved["refit"]["multiple"] * linear(saved["model"]) + linear(saved["refit"]["own"])
    )
    expected, table = odds / odds.sum(), {"x": [1030], "y": [0.01], "colour": ["red"]}
    trained = TrainedCalibration.load(fixtures / "trained-calibration-v2.json")
    for model in (TrainedModel.load(fixtures / "model-v2.json"), trained.model):
        np.testing.assert_allclose(model.predict_proba(table), [expected])
    assert (trained.predict_set(table) == (1 - expected <= trained.calibration.threshold)).all()
    assert sum(trained.rows) == 60 and trained.comparison.verdict in trained.notes
