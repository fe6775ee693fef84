"""Intervals whose two sides follow the prediction, and bounds on them."""

import io
import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import fedcp
from fedcp.client.jobs.calibrate.dataset import ScoreDataset
from fedcp.client.jobs.calibrate.finishing.finish import finish
from fedcp.common.conformal.metrics import sharpness_metrics
from fedcp.common.conformal.shapes import ErrorShape
from fedcp.common.conformal.task import Task
from fedcp.common.errors import InputError
from fedcp.common.jobs.calibrate import CalibrateJob
from fedcp.common.messages.outcome import Outcome
from fedcp.common.queries import PredictionHistogram, ScoreHistogram, ShapeGradient
from support.cli import run

FIXTURES = Path(__file__).parents[1] / "fixtures"


def cases(rows, rng, unit=1.0, offset=0.0):
    """Errors that grow with the prediction, and reach further above it than below."""
    predictions = rng.uniform(1, 10, rows)
    targets = predictions * rng.lognormal(0, 0.5, rows)
    return offset + unit * predictions, offset + unit * targets


def federation(sizes, seed=0, *, scale=(), **settings):
    rng = np.random.default_rng(seed)
    sites = {str(at): cases(rows, rng, *scale) for at, rows in enumerate(sizes)}
    return sites, fedcp.simulate(sites, score="absolute", adapt=True, seed=seed, **settings)


def test_without_noise_the_shape_has_nearly_the_least_pinball_loss():
    sites, result = federation([1500] * 3, epsilon=math.inf, method="dp-fedavg", rounds=60)
    shape = ErrorShape(**result.report["release"]["shape"])
    predictions, targets = np.hstack(list(sites.values()))
    hats = np.column_stack([np.interp(predictions, shape.knots, unit) for unit in np.eye(5)])
    for sign, learnt in ((-1, shape.below), (1, shape.above)):
        logs = np.log(np.maximum(sign * (targets - predictions), 1e-9))
        dual = linprog(-logs, A_eq=hats.T, b_eq=0.05 * hats.sum(axis=0), bounds=(0, 1))
        fits = hats @ np.log(learnt), hats @ -dual.eqlin.marginals, np.quantile(logs, 0.95)
        ours, best, constant = (
            np.maximum(0.95 * (logs - f), 0.05 * (f - logs)).sum() for f in fits
        )
        assert 0 <= ours - best < 0.02 * (constant - best)  # it is shrunk a little, by design


@pytest.mark.parametrize("method", ["auto", "local"])
def test_coverage_holds_and_evens_out(method):
    held_out, found = cases(2000, np.random.default_rng(99)), []
    for seed in range(8):
        sites, result = federation([199] * 10, seed, method=method)
        plain = fedcp.simulate(sites, score="absolute", method="local")
        for name in sites:
            ours, theirs = (each.sites[name].evaluate(*held_out) for each in (result, plain))
            ratio = ours["interval_score"] / theirs["interval_score"]
            found.append((ours["coverage"], ours["worst_fifth_coverage"], ratio))
    coverage, worst, ratio = np.mean(found, axis=0)
    assert coverage == pytest.approx(0.9, abs=0.02)  # three errors of the held-out rows
    assert worst > 0.84 and ratio < 0.8


@pytest.mark.parametrize(
    ("scale", "score_range"),
    [((1e-9, 0), None), ((1, -1e7), None), ((1, 0), (0, 0.1)), ((1, 0), (0, 1e8))],
)
def test_the_shape_is_found_whatever_the_units_and_the_declared_range(scale, score_range):
    _, result = federation([400] * 8, scale=scale, score_range=score_range, target_edges=[])
    unit, offset = scale
    widths = np.diff(result.sites["0"].predict_interval(offset + unit * np.array([2, 8])))[:, 0]
    assert widths / unit == pytest.approx(1.84 * np.array([2, 8]), rel=0.35)
    assert result.sites["0"].privacy["epsilon"] == pytest.approx(1)
    assert result.sites["0"].privacy["epsilon"] <= 1


def test_equal_predictions_and_perfect_ones_are_served():
    targets = np.random.default_rng(0).normal(size=(4, 500))
    equal = {str(at): (np.zeros(500), row) for at, row in enumerate(targets)}
    site = fedcp.simulate(equal, score="absolute", adapt=True, seed=0).sites["0"]
    assert site.predict_interval([0])[0] == pytest.approx([-1.64, 1.64], abs=0.4)
    perfect = {str(at): (row, row) for at, row in enumerate(targets)}
    for method in ("auto", "local"):
        site = fedcp.simulate(perfect, score="absolute", adapt=True, method=method).sites["0"]
        assert site.predict_interval([3]).tolist() == [[3, 3]]


def test_only_a_site_that_had_no_part_in_the_shape_is_exact(tmp_path):
    sites, result = federation([300] * 6, drop_at={"5": 10}, aggregation="plain")
    for site in result.sites.values():
        assert (site.guarantee, site.floor, site.stays_at_site) == ("approximate", 0, True)
    result.save(tmp_path)
    assert "The shape of the errors" in (tmp_path / "report.html").read_text()
    report = json.loads((tmp_path / "report.json").read_text())
    outcome = Outcome(**{key: report[key] for key in ("task", "settings", "release")})
    again = finish(outcome, "0", ScoreDataset.from_outputs(outcome.task, *sites["0"]))
    assert again.table.tolist() == result.sites["0"].table.tolist()
    rows = cases(99, np.random.default_rng(7))
    newcomer = finish(outcome, "new", ScoreDataset.from_outputs(outcome.task, *rows))
    assert (newcomer.guarantee, newcomer.floor) == ("exact", 0.9)
    lower, upper = newcomer.predict_interval(rows[0]).T
    assert ((lower <= rows[1]) & (rows[1] <= upper)).sum() == 90


def test_a_site_leans_on_itself_where_noise_drowns_the_federation():
    sites, result = federation([200, 30, 30], epsilon=0.02)
    assert result.report["cautions"] and result.sites["0"].privacy["epsilon"] < 0.01
    alone = fedcp.simulate(sites, score="absolute", adapt=True, method="local").sites
    assert (alone["0"].guarantee, alone["0"].floor) == ("exact", pytest.approx(91 / 101))
    for name, note in (("0", "too noisy"), ("1", "radius is constant")):
        assert note in " ".join(result.sites[name].notes)
        assert result.sites[name].adaptation == alone[name].adaptation


def test_each_group_has_its_own_scale():
    rng, groups = np.random.default_rng(0), np.tile(["calm", "wild"], 500)
    predictions = rng.uniform(1, 10, (3, 1000))
    targets = predictions * (1 + np.where(groups == "wild", 3, 1) * rng.normal(size=(3, 1000)))
    sites = {
        n: fedcp.SiteData(predictions[i], targets[i], groups=groups) for i, n in enumerate("abc")
    }
    site = fedcp.simulate(sites, score="absolute", adapt=True, seed=0).sites["a"]
    covered = site.evaluate(predictions[1], targets[1], groups=groups)["group_coverage"]
    assert covered == pytest.approx({"calm": 0.9, "wild": 0.9}, abs=0.06)


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"method": "histogram"}, "takes auto, dp-fedavg or local"),
        ({"method": "dp-fedavg", "local_steps": 2}, "local steps"),
        ({"training_mix": "uniform"}, "classification only"),
        ({"bounds": (5, 1)}, "low then high"),
        ({"bounds": (math.nan, 1)}, "low then high"),
        ({"bounds": (0, 2)}, "site '0': the target .* outside the bounds"),
    ],
)
def test_what_cannot_work_is_refused(settings, reason):
    with pytest.raises(InputError, match=reason):
        federation([20] * 3, **settings)


def test_the_interval_score_and_the_fifths_by_hand():
    intervals, targets = np.tile([0.0, 2.0], (10, 1)), np.array([-1.0, *[1] * 8, 5])
    found = sharpness_metrics(intervals, targets, np.array([0.0] * 6 + [1, 1, 2, 2]), 0.5)
    assert found["interval_score"] == pytest.approx(2 + 4 * (1 + 3) / 10)
    assert found["fifth_coverage"] == {"lowest": 5 / 6, "fourth": 1, "highest": 0.5}
    assert found["worst_fifth_coverage"] == 0.5


@pytest.mark.parametrize("flags", [["--adapt"], []])
def test_the_commands_clip_to_the_bounds(flags, tmp_path):
    rng, saved = np.random.default_rng(0), tmp_path / "sites" / "a.json"
    rows, new = tmp_path / "rows.csv", tmp_path / "new.csv"
    for path in (rows, new):
        predictions, targets = cases(1500, rng)
        table = {
            "site": list("abc") * 500,
            "prediction": predictions,
            "target": targets.clip(1, 12),
        }
        pd.DataFrame(table).to_csv(path, index=False)
    known = "--bounds", "1,inf", "--held-out", new
    done = run("simulate", rows, *flags, *known, "--out", tmp_path, "--seed", 0)
    assert done.returncode == 0, done.stderr
    assert ("adapted alone" in done.stdout) == ("worst fifth" in done.stdout) == bool(flags)
    assert ("worst fifth" in (tmp_path / "report.html").read_text()) == bool(flags)
    assert json.loads(saved.read_text())["format_version"] == 3
    wide, narrow = (
        pd.read_csv(io.StringIO(run("predict", saved, new, *more).stdout))
        for more in ([], ["--bounds", "1,12"])
    )
    assert wide["lower"].min() == 1 and narrow["upper"].max() == 12 < wide["upper"].max()
    wide, narrow = (
        json.loads(run("evaluate", saved, new, "--json", *more).stdout)
        for more in ([], ["--bounds", "1,12"])
    )
    assert wide["fifth_coverage"] == narrow["fifth_coverage"] and len(wide["fifth_coverage"]) == 5
    assert narrow["interval_score"] < wide["interval_score"]


def test_saved_files_of_version_3_open():
    sets = fedcp.load(FIXTURES / "calibration-v3-sets.json")
    assert sets.predict_set([[0.4, 0.6], [0.01, 0.99]]).tolist() == [[True, False], [False, True]]
    intervals = fedcp.load(FIXTURES / "calibration-v3-intervals.json").predict_interval([1, 8])
    np.testing.assert_allclose(intervals, [[0.0, 3.414], [3.873, 16.815]], atol=1e-3)


@pytest.mark.parametrize("damage", [{"below": [1.0]}, {"above": [-1.0] * 5}, {"kind": "other"}])
def test_a_damaged_shape_is_refused(damage, tmp_path):
    saved = json.loads((FIXTURES / "calibration-v3-intervals.json").read_text())
    saved["adaptation"] |= damage
    (tmp_path / "a.json").write_text(json.dumps(saved))
    with pytest.raises(InputError, match="damaged"):
        fedcp.load(tmp_path / "a.json")


def test_an_approval_covers_only_what_its_words_say():
    task = Task(score="absolute", score_range=(0, 1))
    shape = ErrorShape(knots=(0, 4), below=(1, 2), above=(3, 16))
    gradient = ShapeGradient(task=task, shape=shape, tail=0.05)
    histogram = PredictionHistogram(task=task, edges=(1, 2))
    by_target = ScoreHistogram(task=task, edges=(1,), by_group=True)
    plain, adapted = (CalibrateJob(task=task, settings={"adapt": on}) for on in (False, True))
    for query in (gradient, histogram):
        assert adapted.covers(query) and not plain.covers(query)
        assert len(set(query.labels())) == query.length
    assert plain.covers(by_target) and not adapted.covers(by_target)
    assert "shape of the errors" in adapted.plain_words()[1]
    assert gradient.labels()[-1].endswith("more than 16 above a prediction near 4")
