"""Sweeps that judge each class, a cut-off or groups, over prevalences and unequal sites."""

import shutil

import numpy as np
import pytest
from scipy.stats import beta

from fedcp.common.errors import InputError
from fedcp.simulations import SiteData
from fedcp.simulations.data.draws import Design
from fedcp.simulations.data.sources import source_of
from fedcp.simulations.sweeps import sweep
from support.cli import run

pytestmark = pytest.mark.usefixtures("no_figures")

CUT_OFF = {"positive": "f", "sensitivity": 0.8, "prevalence": 0.5, "shift": 0, "method": "local"}


def test_prevalence_and_imbalance_shape_generated_and_dealt_sites(table):
    rng = np.random.default_rng(0)
    for source, positive in ((source_of(None, None), "c"), (source_of(table(), None), "z")):
        design = source.resolve(Design(4, 40, 0, 8, 0.05, positive))
        draws = [source.draw(design, 10, rng).values() for _ in range(50)]
        assert sorted(len(site.calibration) for site in draws[0]) == [11, 21, 43, 85]
        labels = np.concatenate([site.calibration.truth for sites in draws for site in sites])
        assert np.mean(labels == 2) == pytest.approx(0.05, abs=0.008)


def test_a_lone_cut_offs_error_is_that_of_the_beta_law(tmp_path):
    """With n cases, sensitivity is Beta(k, n + 1 − k). Held-out noise must not add to it."""
    result = sweep(
        out=tmp_path, sites=50, rows=60, held_out_rows=100, repeats=12, seed=0, **CUT_OFF
    )
    cases = np.random.default_rng(0).binomial(60, 0.5, 2000)
    ranks = np.ceil(0.8 * (cases + 1) - 1e-9)
    law = beta(ranks, cases + 1 - ranks)
    (alone,) = result.answers[0].summaries
    assert alone.coverage.value == pytest.approx(law.mean().mean(), abs=0.01)
    exact = np.sqrt(np.mean(law.var() + (law.mean() - 0.8) ** 2))
    assert alone.error.value == pytest.approx(exact, rel=0.12)  # 1.27 times with the noise left in
    assert "prevalence 50%" in result.answers[0].situation


def test_each_class_and_group_is_judged_against_its_own_level(tmp_path):
    rng = np.random.default_rng(0)
    risks, sex = rng.random(8000), rng.choice(["F", "M"], 8000)
    died = rng.random(8000) < np.where(sex == "F", risks, risks**3)
    rows = {"a": SiteData(np.column_stack([1 - risks, risks]), died.astype(int), groups=sex)}
    result = sweep(rows, out=tmp_path, class_alpha={"1": 0.3}, method="local", repeats=5, seed=0)
    (alone,) = result.answers[0].summaries
    assert alone.coverage.value == pytest.approx(0.8, abs=0.015)
    assert alone.error.value < 0.025
    assert result.answers[0].situation.endswith("each class in each group")


def test_the_command_sweeps_cut_offs(tmp_path, table, rows_of):
    flags = "--positive z --sensitivity 0.8,0.9 --prevalence 0.2,0.4 --imbalance 3 --shift 0"
    done = run(
        "sweep",
        table(),
        *flags.split(),
        "--sites",
        3,
        "--epsilon",
        8,
        "--repeats",
        1,
        "--out",
        tmp_path,
    )
    assert done.returncode == 0, done.stderr
    swept = {(row["alpha"], row["prevalence"]) for row in rows_of(tmp_path / "summary.csv")}
    assert swept == {(a, p) for a in ("0.1", "0.2") for p in ("0.2", "0.4")}


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"prevalence": 0.1}, "positive"),
        ({"positive": "q", "sensitivity": 0.9}, "names 'q'"),
        ({"positive": "f", "sensitivity": 0.9, "alpha": 0.2}, "place of alpha"),
        ({"class_conditional": True, "method": "dp-fedavg"}, "applies to the methods"),
        ({"class_conditional": True, "method": "conditional"}, "cannot judge"),
        ({"scenario": "regression", "positive": "f", "prevalence": 0.1}, "regression"),
    ],
)
def test_what_cannot_be_swept_is_refused_before_any_run(tmp_path, settings, cause):
    with pytest.raises(InputError, match=cause):
        sweep(out=tmp_path, **settings)
    assert not (tmp_path / "state").exists()


def test_version_2_of_the_state_resumes_only_with_its_levels(tmp_path, fixtures, rows_of):
    shutil.copytree(fixtures / "sweep-state-v2", tmp_path / "state")
    small = {"sites": 2, "rows": 30, "held_out_rows": 20, "epsilon": 1, "repeats": 2}
    with pytest.raises(InputError, match=r"differs in: .*sensitivity"):
        sweep(out=tmp_path, **small | CUT_OFF | {"sensitivity": None})
    sweep(out=tmp_path, **small | CUT_OFF)
    assert len(rows_of(tmp_path / "results.csv")) == 4
