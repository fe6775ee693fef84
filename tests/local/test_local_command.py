"""`fedcp local`, and `predict` and `evaluate` on what it saves."""

import io
import json
import stat
import subprocess
import sys

import numba
import numpy as np
import pandas as pd
import pytest

from fedcp.client.local.files import OwnFile
from fedcp.common.conformal.layout import CALIBRATORS
from fedcp.common.tables import ReadOptions
from support.cli import run
from support.surveys import class_table, raw_table, saved


def succeed(*arguments):
    done = run(*arguments)
    assert done.returncode == 0, done.stderr
    return done


def fit(file, name, *flags):
    out = file.with_name(f"{file.stem}-{name}.json")
    succeed("local", file, "--calibrator", name, "--out", out, *flags)
    return out


def predicted(*arguments):
    return pd.read_csv(io.StringIO(succeed("predict", *arguments).stdout))


def evaluated(*arguments):
    return json.loads(succeed("evaluate", *arguments, "--json").stdout)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, old = tmp_path_factory.mktemp("local"), raw_table(1600)
    saved(old, folder / "given.csv")
    saved(old.drop(columns="prediction"), folder / "own.csv")
    saved(raw_table(1500, seed=1), folder / "new.csv")
    for name in CALIBRATORS:
        fit(folder / "given.csv", name)
        fit(folder / "own.csv", name)
    return folder


@pytest.mark.parametrize("model", ["given", "own"])
@pytest.mark.parametrize("name", CALIBRATORS)
def test_the_defaults_cover_on_a_raw_table_with_narrow_intervals(folder, name, model):
    """Coverage has the standard error 0.013. The best constant width is 7,700."""
    path, new = folder / f"{model}-{name}.json", folder / "new.csv"
    metrics, intervals, table = evaluated(path, new), predicted(path, new), pd.read_csv(new)
    assert metrics["coverage"] == table.target.between(intervals.lower, intervals.upper).mean()
    assert metrics["coverage"] == pytest.approx(0.9, abs=0.04)
    assert metrics["mean_size"] < (7700 if name in ("conditional", "band") else 9500)
    around_the_prediction = np.allclose(intervals.mean(axis=1), table.prediction, rtol=1e-12)
    assert around_the_prediction == (model == "given" and name != "stable")


def test_a_saved_calibrator_gives_the_same_intervals_in_a_new_process(tmp_path):
    files = [saved(raw_table(300, seed), tmp_path / f"{seed}.csv") for seed in (0, 1)]
    old, new = (OwnFile.read(file, ReadOptions(), ignore=["prediction"]) for file in files)
    fitted = {name: old.fit(name, alpha=0.1, seed=0) for name in CALIBRATORS}
    commands = []
    for name, calibrator in fitted.items():
        calibrator.save(path := tmp_path / f"{name}.json")
        commands.append(["predict", str(path), str(files[1]), "--out", f"{path}.csv"])
    script = f"""
from contextlib import suppress
from fedcp.cli import main
for command in {commands!r}:
    with suppress(SystemExit):
        main(command)
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=900)
    for name, calibrator in fitted.items():
        written = np.loadtxt(tmp_path / f"{name}.json.csv", delimiter=",", skiprows=1)
        assert np.array_equal(written, calibrator.intervals(new.rows)), name


@pytest.mark.parametrize("version", ["local-v1", "local-v2"])
@pytest.mark.parametrize("name", CALIBRATORS)
def test_a_saved_file_gives_the_intervals_that_it_always_gave(fixtures, name, version):
    cases = fixtures / version / "cases.csv"
    intervals = predicted(fixtures / version / f"{name}.json", cases)
    expected = pd.read_csv(cases)[[f"{name}_lower", f"{name}_upper"]]
    np.testing.assert_allclose(intervals, expected, rtol=1e-8)


def test_only_the_owner_can_read_a_saved_calibrator(folder):
    path = folder / "own-stable.json"
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert "stays at that site" in json.loads(path.read_text())["notice"]


@pytest.mark.parametrize("name", ["stable", "conditional", "band"])
def test_the_order_of_rows_and_columns_changes_nothing(folder, tmp_path, name):
    turned = pd.read_csv(folder / "own.csv", dtype=str).iloc[::-1, ::-1]
    again = fit(saved(turned, tmp_path / "turned.csv"), name)
    assert again.read_bytes() == (folder / f"own-{name}.json").read_bytes()


def test_a_tracker_never_reads_a_rows_target_before_its_interval(folder, tmp_path):
    table = raw_table(60, seed=1)
    before = predicted(folder / "own-online.json", saved(table, tmp_path / "a.csv"))
    table.loc[30, "target"] += 1e5
    after = predicted(folder / "own-online.json", saved(table, tmp_path / "b.csv"))
    assert before[:31].equals(after[:31]) and not before[31:32].equals(after[31:32])


def test_new_categories_and_blanks_keep_their_rows(folder, tmp_path):
    table = raw_table(3, seed=1).drop(columns="target")
    table.loc[0, "place"], table.loc[1, "prediction"], table.loc[2, "income"] = "sea", None, None
    done = succeed("predict", folder / "given-band.json", saved(table, tmp_path / "odd.csv"))
    intervals = pd.read_csv(io.StringIO(done.stdout))
    assert np.isfinite(intervals.lower).tolist() == [True, False, True]
    assert "blank prediction" in done.stderr


def test_the_conditional_calibrator_covers_each_group(folder, tmp_path):
    """With no feature to go by, one width would cover 100% and 80%. The standard error is 0.02."""
    file = saved(raw_table(1600)[["place", "prediction", "target"]], tmp_path / "rows.csv")
    path = fit(file, "conditional", "--group-column", "place", "--ignore", "place")
    groups = evaluated(path, folder / "new.csv")["group_coverage"]
    assert groups == pytest.approx({"town": 0.9, "country": 0.9}, abs=0.055)


@pytest.mark.parametrize("name", ["conditional", "online"])
def test_class_probabilities_give_sets(tmp_path, name):
    path = fit(saved(class_table(1500), tmp_path / "old.csv"), name)
    new = saved(class_table(1500, seed=1), tmp_path / "new.csv")
    metrics, sets = evaluated(path, new), predicted(path, new, "--keep-top")
    assert metrics["coverage"] == pytest.approx(0.9, abs=0.04) and metrics["mean_size"] < 2
    assert sets["size"].min() >= 1 and {"in_a", "in_b", "in_c"} < set(sets)


def test_related_rows_weaken_the_guarantee_and_a_named_target_is_remembered(tmp_path):
    table = raw_table(300).assign(who=np.arange(300) // 3).rename(columns={"target": "pay"})
    file = saved(table, tmp_path / "rows.csv")
    path = fit(file, "stable", "--person-column", "who", "--target-column", "pay")
    document = json.loads(path.read_text())
    assert document["guarantee"] == "approximate" and "who" not in document["layout"]["numeric"]
    assert evaluated(path, file)["rows"] == 300


@pytest.mark.parametrize("name", ["stable", "conditional", "band"])
def test_too_few_rows_give_infinite_intervals_and_a_warning(folder, tmp_path, name):
    file, out = saved(raw_table(8), tmp_path / "few.csv"), tmp_path / "few.json"
    assert "infinite" in succeed("local", file, "--calibrator", name, "--out", out).stderr
    assert evaluated(out, folder / "new.csv")["infinite_share"] > 0.3


def test_screening_prints_a_line_for_each_candidate(folder):
    flags = ["--screen", folder / "new.csv", "--threshold", 1.07e6, "--fdr", 0.2]
    done = succeed("local", folder / "own.csv", "--calibrator", "stable", *flags)
    chosen = pd.read_csv(io.StringIO(done.stdout)).selected == 1
    wanted = pd.read_csv(folder / "new.csv").target > 1.07e6
    assert chosen[wanted].mean() > 0.9 and 1 - wanted[chosen].mean() < 0.26
    assert f"Selected {chosen.sum()} of 1,500" in done.stderr


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--calibrator", "forest"], "stable"),
        (["--alpha", 0], "alpha"),
        (["--features", "height"], "no column 'height'"),
        (["--features", "target"], "cannot be a feature"),
        (["--target-column", "place"], "--positive"),
        (["--target-column", "place", "--positive", "sea"], "no target is 'sea'"),
        (["--fdr", 0.1], "need --screen"),
        (["--screen", "new.csv"], "--threshold or --positive"),
        (["--screen", "new.csv", "--threshold", 0, "--fdr", 2], "fdr"),
        (["--screen", "new.csv", "--threshold", 0, "--calibrator", "online"], "exchangeable"),
        (["--screen", "new.csv", "--threshold", 0, "--selected", "new.csv"], "is an input"),
        (["--out", "own.csv"], "is an input"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(folder, monkeypatch, flags, cause):
    monkeypatch.chdir(folder)
    before = {path: path.stat().st_mtime_ns for path in folder.iterdir()}
    done = run("local", "own.csv", "--calibrator", "stable", *flags)
    assert done.returncode and cause in done.stderr and "Traceback" not in done.stderr
    assert {path: path.stat().st_mtime_ns for path in folder.iterdir()} == before


@pytest.mark.parametrize(
    ("version", "name"), [*(("local-v1", name) for name in CALIBRATORS), ("local-v2", "band")]
)
def test_a_damaged_file_is_refused_by_name(fixtures, tmp_path, version, name):
    whole, path = (fixtures / version / f"{name}.json").read_text(), tmp_path / "broken.json"
    fields = [("state", key) for key in json.loads(whole)["state"]] + [(None, "layout")]
    for (part, key), wrong in ((field, w) for field in fields for w in ({"a": 1}, [[1.0]], -1)):
        document = json.loads(whole)
        (document[part] if part else document)[key] = wrong
        path.write_text(json.dumps(document))
        done = run("predict", path, fixtures / version / "cases.csv")
        assert done.returncode and "broken.json" in done.stderr, (key, wrong, done.stderr)


def test_the_default_file_is_named_for_the_site(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    saved(raw_table(100).assign(site=["north", "south"] * 50), tmp_path / "rows.csv")
    succeed("local", "rows.csv", "--calibrator", "stable", "--site", "north")
    assert json.loads((tmp_path / "north-stable.json").read_text())["rows"] == 50
    assert "2 sites" in succeed("local", "rows.csv", "--calibrator", "stable").stderr
    assert json.loads((tmp_path / "rows-stable.json").read_text())["rows"] == 100


def test_the_default_is_conditional_and_says_when_it_compiles(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    saved(raw_table(100), tmp_path / "rows.csv")
    succeed("local", "rows.csv")
    document = json.loads((tmp_path / "rows-conditional.json").read_text())
    assert (document["calibrator"], document["format_version"]) == ("conditional", 2)
    assert "Compiling" not in succeed("local", "rows.csv").stderr

    def fit_after_compiling(*arguments, fit=OwnFile.fit, **options):
        assert [numba.njit(lambda: 1)() for _ in range(2)] == [1, 1]
        return fit(*arguments, **options)

    monkeypatch.setattr(OwnFile, "fit", fit_after_compiling)
    assert succeed("local", "rows.csv").stderr.count("Compiling") == 1


def test_another_alpha_is_refused(folder):
    done = run("predict", folder / "own-band.json", folder / "new.csv", "--alpha", 0.2)
    assert done.returncode and "fitted at alpha = 0.1" in done.stderr


@pytest.mark.parametrize("name", ["stable", "conditional", "band"])
def test_the_defaults_suit_the_earnings(reference_data, tmp_path, name):
    table = pd.read_csv(reference_data / "cps_earnings_region.csv.gz").sample(5000, random_state=0)
    path = fit(saved(table[:3000], tmp_path / "old.csv"), name, "--target-column", "earnings")
    metrics = evaluated(path, saved(table[3000:], tmp_path / "new.csv"))
    assert metrics["coverage"] == pytest.approx(0.9, abs=0.03)
    assert metrics["mean_size"] < np.ptp(table.earnings.quantile([0.05, 0.95]))


def test_screening_takes_only_the_named_sites_candidates(tmp_path):
    lines = [f"{'ab'[i % 2]},{i},{i + i % 7}" for i in range(120)]
    (rows := tmp_path / "rows.csv").write_text("\n".join(["site,x,target", *lines]))
    flags = "--calibrator", "stable", "--screen", rows, "--threshold", 50
    assert "of 60 candidates" in run("local", rows, "--site", "a", *flags).stderr
