"""`fedcp survey`, and its report."""

import json

import numpy as np
import pandas as pd
import pytest

from fedcp.client.jobs.survey.dataset import SurveyDataset
from fedcp.common.errors import InputError
from fedcp.common.files.documents import open_document
from fedcp.common.tables import ReadOptions, read_table
from fedcp.server.jobs.survey.page import write_report
from fedcp.simulations.survey import plan_survey, survey
from support.cli import run
from support.surveys import class_table, raw_table, saved

HOSTILE = "<script>$x^$</script>"


def with_sites(table):
    return table.assign(site=np.resize([HOSTILE, "b", "c"], len(table)))


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    table = with_sites(raw_table(900)).replace("town", HOSTILE)
    return saved(table, tmp_path_factory.mktemp("survey") / "rows.csv")


def test_the_command_writes_both_reports_and_keeps_names_as_text(file, tmp_path):
    done = run("survey", file, "--calibrator", "stable,band", "--seed", 0, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    report = json.loads((tmp_path / "report.json").read_text())
    page = (tmp_path / "report.html").read_text()
    assert 0 <= report["coverage"] <= 1 and report["mean_size"] >= 0
    assert list(report["calibrators"]) == ["stable", "band"]
    assert report["task"]["groups"] == [HOSTILE, "country"]
    assert report["taken_from_rows"] == ["column_kinds", "groups", "max_width"]
    assert "<script>" not in page and "&lt;script&gt;" in page
    for words in ("too large to rank", "about 100", "Every row is protected", "it is not private"):
        assert words in page and words in done.stdout


@pytest.mark.filterwarnings("ignore:.*likely to drown")
def test_only_a_seed_repeats_the_noise(file):
    def noise(seed):
        report = survey([file], "stable", epsilon=30, seed=seed)
        assert report["simulated_noise"] == (seed is not None)
        return report["coverage"], report["mean_size"]

    assert noise(1) == noise(1) != noise(2)
    assert noise(None) != noise(None)


def test_classes_are_surveyed_by_set_size(tmp_path):
    path = saved(with_sites(class_table(3000)), tmp_path / "rows.csv")
    report = survey([path], ["conditional", "online"], epsilon=float("inf"))
    for result in report["calibrators"].values():
        assert result["coverage"] == pytest.approx(0.9, abs=0.045)  # 900 audited rows
        by_bins = sum(part["from"] * part["estimate"] for part in result["size_histogram"])
        assert 1 < result["mean_size"] == pytest.approx(by_bins, abs=1e-3)
    write_report(tmp_path, report)
    assert "Mean set size" in (tmp_path / "report.html").read_text()


def test_each_column_of_a_wide_table_is_a_stream(tmp_path):
    walks = np.random.default_rng(0).normal(size=(1500, 3)).cumsum(axis=0)
    walks[700] = np.nan
    table = pd.DataFrame(walks, columns=["a", "b", "c"]).assign(time=[f"t{i}" for i in range(1500)])
    with pytest.warns(UserWarning, match="1 of 1,500 rows have a blank"):
        plan = plan_survey([saved(table, tmp_path / "zones.csv")], "online", wide=True)
    with pytest.raises(InputError, match="--wide"):
        plan_survey([tmp_path / "zones.csv"], "online")
    assert list(plan.sites) == ["a", "b", "c"]
    assert plan.sites["b"].targets == pytest.approx(walks[:, 1], nan_ok=True)
    with pytest.warns(UserWarning, match="blank"):
        assert_files_hold_the_same_rows(plan, tmp_path)


def assert_files_hold_the_same_rows(plan, folder):
    for name, site in plan.trial_sites().items():
        (folder / "rows.parquet").write_bytes(site.files["rows.parquet"])
        options = ReadOptions(**site.offers["survey"]["reading"])
        read = SurveyDataset.from_table(plan.task, read_table(folder / "rows.parquet"), options)
        assert np.array_equal(read.rows.keys(), plan.datasets()[name].rows.keys())


@pytest.mark.parametrize("kind", ["persons", "classes"])
def test_a_real_process_is_given_the_same_rows(kind, tmp_path):
    table, choices = class_table(200), {}
    if kind == "persons":
        table = raw_table(200).assign(who=np.arange(200) // 9, years=np.arange(200) % 4)
        choices = {"reading": ReadOptions(person="who"), "rows_per_person": 2, "group": "years"}
    plan = plan_survey([saved(with_sites(table), tmp_path / "rows.csv")], "online", **choices)
    assert_files_hold_the_same_rows(plan, tmp_path)


def test_the_grpc_runtime_gives_the_in_process_figures(file):
    choices = {"epsilon": float("inf"), "mode": "deployed"}
    real, direct = (survey([file], "stable", runtime=r, **choices) for r in ("grpc", "inprocess"))
    assert real["runtime"] == "grpc" and real["census"] == direct["census"]
    assert real["calibrators"]["stable"]["measures"] == direct["calibrators"]["stable"]["measures"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--calibrator", "forest"], "forest"),
        (["--mode", "all"], "mode"),
        (["--epsilon", 0], "epsilon"),
        (["--alpha", 1], "alpha"),
        (["--block-rows", 5], "block_rows"),
        (["--max-width", 0], "max_width"),
        (["--runtime", "cloud"], "runtime"),
        (["--group-column", "id"], "--groups"),
        (["--groups", "a,b"], "--group-column"),
        (["--target-column", "place"], "must hold numbers"),
        (["--wide"], "online calibrator only"),
        (["--rows-per-person", 2], "--person-column"),
        (["--aggregation", "secure", "--colluders", 2], "at least 4 sites"),
    ],
)
def test_a_bad_setting_is_named_and_nothing_is_written(file, tmp_path, flags, cause):
    done = run("survey", file, "--calibrator", "stable", "--out", tmp_path, *flags)
    assert done.returncode and cause in done.stderr and "Traceback" not in done.stderr
    assert not list(tmp_path.iterdir())


def test_a_report_of_format_1_opens_and_renders(fixtures, tmp_path):
    with open_document(fixtures / "survey-report-v1.json", "survey-report") as report:
        write_report(tmp_path, report)
    assert f"{report['coverage']:.1%}" in (tmp_path / "report.html").read_text()


def test_the_defaults_suit_the_earnings_and_the_load_zones(reference_data):
    choices = {"epsilon": float("inf"), "max_blocks": 20}
    earnings = survey(
        [reference_data / "cps_earnings_region.csv.gz"],
        "stable",
        reading=ReadOptions(target="earnings"),
        **choices,
    )
    with pytest.warns(UserWarning, match="blank"):
        loads = survey([reference_data / "pjm_hourly_load.csv.gz"], "online", wide=True, **choices)
    for report, sites in ((earnings, 4), (loads, 7)):
        assert len(report["participants"]) == sites and not report["cautions"]
        assert 0.88 <= report["coverage"] <= 0.95
