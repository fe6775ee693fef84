"""A sweep with `adapt` judges size, against the best that a site gets alone."""

import numpy as np
import pandas as pd
import pytest

import fedcp
from support.cli import run

SMALL = {"sites": 6, "epsilon": 8, "repeats": 6, "seed": 0, "held_out_rows": 400, "adapt": True}


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr("fedcp.simulations.sweeps.page._MOST_PANELS", 0)


def test_joining_shrinks_sets_only_for_a_site_that_lacks_the_training_mix(tmp_path):
    (answer,) = fedcp.sweep(out=tmp_path / "a", rows=60, **SMALL).answers
    alone, joined, pooled = answer.summaries
    assert (answer.epsilon, pooled.verdict) == (8, "not compared")
    assert joined.mean_size.value < 0.9 * alone.mean_size.value and "--training-mix" in answer.text
    assert joined.coverage.value == pytest.approx(0.9, abs=0.025)  # over three standard errors
    (answer,) = fedcp.sweep(out=tmp_path / "b", rows=60, training_mix="uniform", **SMALL).answers
    assert [summary.verdict for summary in answer.summaries[:3]] == ["same", "helps", "same"]
    assert answer.epsilon is None and "at no privacy cost" in answer.text


@pytest.mark.parametrize("more", [[], ["--group-column", "sex"]], ids=["all", "groups"])
def test_a_regression_is_judged_by_its_interval_score(more, tmp_path):
    rng = np.random.default_rng(0)
    predictions = rng.uniform(1, 10, 6000)
    rows = {"prediction": predictions, "target": predictions * rng.lognormal(0, 0.5, 6000)}
    rows |= {"site": list("abcdef") * 1000, "sex": rng.choice(["F", "M"], 6000)}
    pd.DataFrame(rows).to_csv(tmp_path / "rows.csv", index=False)
    flags = "--adapt --bounds 0,inf --method auto,local --rows 79 --epsilon 8 --repeats 5 --seed 0"
    done = run("sweep", tmp_path / "rows.csv", *flags.split(), *more, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    summary, results = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("summary", "results"))
    assert summary["adapt"].tolist() == [False, True, True] and summary["verdict"][2] == "helps"
    scores = results.groupby(["method", "adapt"], sort=False)["interval_score"].mean()
    assert summary["interval_score"].tolist() == pytest.approx(scores.tolist())
    assert "Interval score" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"adapt": True, "method": "histogram"}, "the method histogram"),
        ({"adapt": True, "score": "lac,aps"}, "the score aps"),
        ({"adapt": True, "training_mix": {"cat": 1}}, "'cat'"),
        ({"training_mix": "uniform"}, "needs adapt"),
        ({"bounds": (0, 1)}, "regression only"),
        ({"bounds": (0, 1), "scenario": "regression", "method": "stable"}, "cannot clip"),
    ],
)
def test_what_cannot_work_is_refused_before_any_run(settings, reason, tmp_path):
    with pytest.raises(fedcp.InputError, match=reason):
        fedcp.sweep(out=tmp_path / "out", **settings)
    assert not (tmp_path / "out").exists()
