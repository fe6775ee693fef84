"""The command, its settings, and what it writes."""

import re
from collections import Counter

import joblib
import numpy as np
import pytest

from fedcp.common.errors import FedcpWarning
from fedcp.simulations import simulate
from fedcp.simulations.data.draws import Design
from fedcp.simulations.data.sources import source_of
from fedcp.simulations.sweeps import sweep
from fedcp.simulations.sweeps.grid import Cell, Grid, Situation
from fedcp.simulations.sweeps.runs import Draw
from support.cli import run

SMALL = {"sites": 4, "rows": 40, "held_out_rows": 50, "seed": 0, "repeats": 2}


def test_the_command_writes_tidy_results_and_a_self_contained_report(tmp_path, table, rows_of):
    names, out = ("<b>north", "=south", "Zürich"), tmp_path / "out"
    data = table(names=names).rename(tmp_path / "a&b.csv")
    flags = ["--epsilon", "0.3,1,inf", "--method", "dp-fedavg,local,pooled", "--rounds", 3]
    done = run("sweep", data, *flags, "--repeats", 2, "--seed", 1, "--out", out)
    assert done.returncode == 0, done.stderr

    rows = rows_of(out / "results.csv")
    keys = Counter((row["method"], row["epsilon"], row["repeat"], row["site"]) for row in rows)
    assert (len(keys), set(keys.values())) == (3 * 3 * 2 * 3, {1})
    assert {row["site"] for row in rows} == {"<b>north", "'=south", "Zürich"}
    assert {(row["calibration_rows"], row["held_out_rows"]) for row in rows} == {("60", "60")}
    assert all(0 <= float(row["coverage"]) <= 1 and float(row["mean_size"]) <= 3 for row in rows)
    assert len(rows_of(out / "summary.csv")) == 9

    page = (out / "report.html").read_text(encoding="utf-8")
    assert page.index("a verdict needs at least 5") < page.index("A sweep is not private")
    assert "a&amp;b.csv" in page
    assert re.findall(r'src="(.{14})', page) == ["data:image/png"] * 4
    for name in ("error", "coverage", "worst-site", "set-size"):
        assert (out / f"{name}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.usefixtures("no_figures")
class TestResults:
    def test_a_setting_multiplies_only_the_methods_that_take_it(self, tmp_path, rows_of):
        axes = {"aggregation": "plain,secure", "rounds": [2, 3], "local_steps": [1, 2]}
        methods = ["dp-fedavg", "histogram", "pooled"]
        sweep(out=tmp_path, method=methods, epsilon=[1, 1.0], dropout=[0, 0.25], **axes, **SMALL)
        rows = rows_of(tmp_path / "results.csv")
        runs = Counter(row["method"] for row in rows if row["repeat"] + row["site"] == "1site-1")
        assert runs == {"dp-fedavg": 16, "histogram": 4, "pooled": 1}
        assert {row["rounds"] + row["dropout"] for row in rows if row["method"] == "pooled"} == {""}
        lost = [row for row in rows if row["dropout"] == "0.25"]
        assert sum(row["dropped"] == "True" for row in lost) == len(lost) / 4
        assert max(float(row["epsilon_spent"]) for row in lost) > 1.01  # a round was asked again

    def test_a_setting_that_no_method_takes_is_pointed_out(self, tmp_path):
        with pytest.warns(FedcpWarning, match="rounds has no effect here.*dp-fedavg only"):
            sweep(out=tmp_path, method="local", rounds=[2, 3], **SMALL)

    def test_a_cell_does_not_depend_on_what_else_is_swept(self, tmp_path, rows_of):
        sweep(out=tmp_path / "one", method="auto", epsilon=3, **SMALL)
        wide = SMALL | {"sites": [3, 4], "alpha": [0.1, 0.2], "repeats": 3}
        sweep(out=tmp_path / "many", method="fcp,auto", epsilon=[3, 1], **wide)
        many = rows_of(tmp_path / "many" / "results.csv")
        assert all(row in many for row in rows_of(tmp_path / "one" / "results.csv"))

    def test_methods_share_their_draws_and_repeats_do_not(self, tmp_path, rows_of):
        result = sweep(out=tmp_path, method="local,pooled", epsilon=1, **SMALL | {"sites": 1})
        first, second = np.reshape(
            [r["threshold"] for r in rows_of(tmp_path / "results.csv")], (2, 2)
        )
        assert first[0] == first[1] != second[0] == second[1]
        assert len(result.answers) == 1

    @pytest.mark.parametrize("score", ["lac", "raps"])
    def test_a_run_is_what_simulate_and_evaluate_give(self, score):
        source, design = source_of(None, None), Design(3, 80, 1.0)
        draw = Draw(source, Grid(held_out_rows=300), design, seed=0, repeat=0)
        record = draw.run(Cell(Situation(design, 0.2, score), "weighted"))["sites"]
        rows, held_out = (
            {name: getattr(site, part).for_score(score) for name, site in draw.sites.items()}
            for part in ("calibration", "held_out")
        )
        direct = simulate(rows, method="weighted", alpha=0.2, score=score).evaluate(held_out)
        for measure in ("coverage", "mean_size"):
            assert record[measure] == [site[measure] for site in direct.values()]

    def test_alones_error_is_that_of_the_beta_law(self, tmp_path):
        """With 99 rows, true coverage is Beta(90, 10). The score aps hides it from the sweep."""
        settings = {"sites": 20, "rows": 99, "held_out_rows": 100, "randomize": True}
        result = sweep(
            out=tmp_path, method="local", score="lac,aps", seed=0, repeats=25, **settings
        )
        for answer, known in zip(result.answers, (False, True), strict=True):
            (alone,) = answer.summaries
            assert alone.known_truth == known
            assert alone.error.value == pytest.approx(np.sqrt(0.09 / 101), rel=0.15)

    def test_joining_is_found_to_help_small_sites(self, tmp_path):
        settings = {"sites": 12, "rows": 60, "shift": 0, "held_out_rows": 10}
        result = sweep(out=tmp_path, method="auto", epsilon=8, seed=0, repeats=12, **settings)
        assert result.answers[0].epsilon == 8

    def test_pooling_fails_one_of_portals_sites(self, tmp_path, reference_data):
        """The data's own notes say that a pooled threshold covers 79% there."""
        data = reference_data / "portal_probabilities.csv.gz"
        (answer,) = sweep(data, out=tmp_path, method="pooled", repeats=8, seed=0).answers
        alone, pooled = answer.summaries
        assert pooled.worst_site.value == pytest.approx(0.79, abs=0.015)
        assert (pooled.verdict, alone.worst_site.value > 0.88) == ("hurts", True)

    def test_the_portal_scenario_has_its_five_natural_sites(self, tmp_path, rows_of):
        sweep(scenario="portal", out=tmp_path, method="local", epsilon=1, repeats=1, seed=0)
        coverage = [float(row["coverage"]) for row in rows_of(tmp_path / "results.csv")]
        assert coverage == pytest.approx([0.9] * 5, abs=0.04)

    def test_a_person_column_keeps_each_person_on_one_side(self, tmp_path, table, rows_of):
        header, *lines = table().read_text().splitlines()
        lines = [f"{line},{at % 120 // 7}" for at, line in enumerate(lines)]
        (tmp_path / "people.csv").write_text("\n".join([f"{header},who", *lines]))
        flags = ["--person-column", "who", "--epsilon", 1, "--repeats", 2, "--out", tmp_path]
        assert run("sweep", tmp_path / "people.csv", *flags).returncode == 0
        # Each site has 17 people of seven rows, and one of a single row.
        assert {row["calibration_rows"] for row in rows_of(tmp_path / "results.csv")} <= {
            "56",
            "57",
        }

    def test_regression_files_serve_both_scores_even_with_infinite_widths(self, tmp_path, table):
        settings = {"score": "absolute,cqr", "rows": [5, 50], "epsilon": 1, "repeats": 2, "seed": 0}
        found = sweep(table("regression"), out=tmp_path, **settings).answers
        sizes = [answer.summaries[0].mean_size.value for answer in found]
        assert sizes[:2] == [np.inf, np.inf]
        assert sizes[2:] == pytest.approx([3.4, 3.4], abs=0.6)
        assert not re.search(r"\bnan\b", (tmp_path / "report.html").read_text(encoding="utf-8"))

    def test_arrays_are_partitioned_as_files_are(self, tmp_path, table, rows_of):
        rows = rows_of(table(names=["one"]))
        arrays = [[float(r[f"p_{c}"]) for c in "xyz"] for r in rows], [r["label"] for r in rows]
        settings = {"shift": 1, "sites": 3, "method": "local", "repeats": 2, "seed": 0}
        sweep({"one": arrays}, classes=list("xyz"), out=tmp_path / "a", **settings)
        sweep(table(names=["one"]), out=tmp_path / "b", **settings)
        assert rows_of(tmp_path / "a" / "results.csv") == rows_of(tmp_path / "b" / "results.csv")

    def test_a_local_calibrator_reads_a_files_features(self, tmp_path, table):
        result = sweep(table("features"), out=tmp_path, method="stable", repeats=2, seed=0)
        for summary in result.answers[0].summaries:  # with no features, widths would be 10
            assert summary.coverage.value == pytest.approx(0.9, abs=0.07)
            assert 2.5 < summary.mean_size.value < 5.5

    def test_a_local_calibrator_gives_sets_of_classes(self, tmp_path, table):
        result = sweep(table(), out=tmp_path, method="online", repeats=2, seed=0)
        tracker = result.answers[0].summaries[1]
        assert tracker.coverage.value == pytest.approx(0.9, abs=0.05)
        assert (tracker.verdict, 1 < tracker.mean_size.value < 3) == ("not compared", True)

    def test_a_run_that_fails_is_recorded_and_stops_nothing(self, tmp_path, rows_of):
        settings = SMALL | {"rows": 3, "scenario": "regression", "method": "stable,local"}
        with pytest.warns(FedcpWarning, match="some runs failed; stable"):
            sweep(out=tmp_path, **settings)
        for row in rows_of(tmp_path / "results.csv"):
            assert bool(row["failure"]) == (not row["coverage"]) == (row["method"] == "stable")
        assert "failed in 2 of 2" in (tmp_path / "report.html").read_text(encoding="utf-8")

    @pytest.mark.parametrize("backend", ["loky", "multiprocessing"])
    def test_results_are_the_same_for_any_workers(self, tmp_path, table, backend):
        """The second backend, like some clusters', cannot stream its results."""
        settings = {"method": "local,weighted", "score": "aps", "randomize": True, "seed": 0}
        sweep(table(), out=tmp_path / "1", repeats=9, **settings)
        with joblib.parallel_config(backend, n_jobs=2):
            sweep(table(), out=tmp_path / "2", repeats=9, **settings)
        assert (tmp_path / "1/results.csv").read_bytes() == (
            tmp_path / "2/results.csv"
        ).read_bytes()

    def test_a_config_gives_the_settings_and_flags_override_it(self, tmp_path, table, rows_of):
        table().write_text(table().read_text().replace("label", "truth"))
        (tmp_path / "s.toml").write_text(
            'files = ["classes.csv"]\nout = "o"\nlabel-column = "truth"\nrepeats = 1\n'
            'method = "local"\nalpha = [0.1, 0.2]\nepsilon = [1, 2]'
        )
        assert run("sweep", "--config", tmp_path / "s.toml", "--epsilon", 5).returncode == 0
        found = {(row["epsilon"], row["alpha"]) for row in rows_of(tmp_path / "o/results.csv")}
        assert found == {("5.0", "0.1"), ("5.0", "0.2")}


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--epsilon 1,0", "epsilon"),
        ("--epsilon nan", "epsilon"),
        ("--epsilon 1;2", "epsilon"),
        ("--epsilon ,", "one or more values"),
        ("--alpha 0.1,90", "alpha"),
        ("--method local,fedavg", "method must be one of"),
        ("--method stable", "this table has classes"),
        ("--score lac,absolute", "cannot mix"),
        ("--aggregation secure --sites 2,3", "needs at least 3 sites"),
        ("--dropout 0,0.5", "leaves 1 of 3 sites"),
        ("--sites 4", "--shift"),
        ("--rows 120", "leaves none to measure"),
        ("--shift 1 --sites 10 --rows 50", "the data can give"),
        ("--score-range 0,1", "regression only"),
        ("--scenario portal", "not both"),
        ("--repeats 0", "repeats"),
        ("--workers 0", "workers"),
        ("--seed -1", "seed"),
        ("settings.toml", "--config"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_written(tmp_path, table, flags, cause):
    done = run("sweep", table(), *flags.split(), "--out", tmp_path / "out")
    assert (done.returncode, cause in done.stderr) == (1, True), done.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("epsilons = [1]", "'epsilons' is not a known setting"),
        ("files = [1]", "files must be text"),
        ("files = []", "no file is given"),
        ("epsilon = true", "epsilon"),
        ("epsilon = {a = 1}", "epsilon"),
        ('repeats = "many"', "repeats"),
        ("scenario = 3", "scenario must be one of"),
    ],
)
def test_a_bad_config_is_refused(tmp_path, line, cause):
    (tmp_path / "s.toml").write_text(line)
    done = run("sweep", "--config", tmp_path / "s.toml", "--out", tmp_path / "out")
    assert (done.returncode, cause in done.stderr) == (1, True), done.stderr


def test_an_input_is_never_overwritten(tmp_path, table):
    data = table().rename(tmp_path / "results.csv")
    assert "is an input" in run("sweep", data, "--out", tmp_path, "--restart").stderr
    assert data.read_text().startswith("site,label")
