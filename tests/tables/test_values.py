"""A category is its value, a mark for a missing one is missing, and no row reads another."""

import io
import json
import warnings

import numpy as np
import pandas as pd
import pytest

from fedcp.client.jobs.train.rows import read_features
from fedcp.client.local.files import OwnFile
from fedcp.client.local.reading import rows_from
from fedcp.common.conformal.categories import finder
from fedcp.common.conformal.inputs import label_positions
from fedcp.common.errors import FedcpWarning, InputError
from fedcp.common.queries.survey import SurveyTask
from fedcp.common.tables import ReadOptions, as_table, cases_from, read_table
from fedcp.common.tables.settling import settle
from fedcp.common.training.features import Feature
from fedcp.simulations import simulate
from fedcp.simulations.survey import plan_survey
from fedcp.simulations.training import plan_training
from support.cli import run

SPELLINGS = [
    (["TRUE", "FALSE"], ["True", "false"]),
    (["TRUE", "FALSE"], ["1", "0.0"]),
    (["1.0", "2.5"], ["1", "2,50"]),
    (["10", "-20"], ["1.0e+01", "−20"]),
    (["Day care", "Ward"], ["DAY_CARE", "ward"]),
    (["2024-01-05", "2024-02-09"], ["05.01.2024", "2024-02-09T00:00:00.000Z"]),
    (["2024-01-05", "2024-02-19"], ["1/5/2024", "19/02/2024 0:00"]),
    (["05/01/2024", "09/02/2024"], ["5 Jan 2024", "February 9, 2024"]),
    (["2024-01-05 08:30", "2024-01-05"], ["05.01.2024 8:30:00", "05-Jan-2024"]),
]


def csv(**columns):
    return pd.DataFrame(columns).to_csv(index=False)


@pytest.mark.parametrize(("known", "given"), SPELLINGS)
def test_spellings_of_one_value_match_both_ways(known, given):
    assert list(map(finder(known), given)) == list(map(finder(given), known)) == [0, 1]
    assert label_positions(given, known, rows=2).tolist() == [0, 1]
    feature = Feature(name="x", categories=known)
    assert read_features(as_table({"x": given}), [feature]).tolist() == [[0], [1]]


@pytest.mark.parametrize(
    ("known", "text"),
    [
        (["7", "8"], "007"),
        (["1", "2"], "1,000"),
        (["1", "2"], "true"),
        (["AA", "aa"], "Aa"),
        (["NA", "EU"], ""),
        (["2024-01-05", "2024-05-01"], "05/01/2024"),
        (["05/01/2024"], "01/05/2024"),
        (["2024-05-01"], "05.01.2024"),
        (["2024-01-05"], "2024-01-05 08:00"),
        (["2024-03-01"], "2024-02-30"),
    ],
)
def test_other_or_doubtful_values_match_nothing(known, text):
    assert finder(known)(text) is None


@pytest.mark.parametrize("name", ["stable", "conditional", "online"])
def test_a_local_calibrator_matches_by_value_and_names_a_new_column(save, tmp_path, name):
    kinds, out = np.arange(120) % 2, tmp_path / "fit.json"
    targets = 100 * kinds + np.random.default_rng(0).normal(size=120)

    def file(spelling):
        return save(csv(batch=np.array(spelling)[kinds], target=targets))

    run("local", file(["TRUE", "FALSE"]), "--calibrator", name, "--out", out)
    same = run("predict", out, file(["TRUE", "FALSE"]))
    other = run("predict", out, file(["true", "0"]))
    assert same.stdout and other.stdout == same.stdout and not other.stderr
    assert "'batch' has values" in run("predict", out, file(["TRUE", "no"])).stderr
    assert "same rows" in run("evaluate", out, file(["TRUE", "FALSE"])).stderr
    assert "same rows" not in run("evaluate", out, file(["FALSE", "TRUE"])).stderr


def test_a_file_of_format_1_matches_by_value(fixtures, save):
    saved = fixtures / "local-v1" / "band.json"
    cases = pd.read_csv(saved.with_name("cases.csv"), dtype=str)
    (column,) = json.loads(saved.read_text())["layout"]["categorical"]
    cases[column] = cases[column].str.upper()
    intervals = pd.read_csv(io.StringIO(run("predict", saved, save(csv(**cases))).stdout))
    np.testing.assert_allclose(intervals, cases[["band_lower", "band_upper"]].astype(float))


def test_categories_and_groups_from_the_files_have_one_spelling_and_no_marks(save):
    dose, sex = ["1", "1.0", "2", "NA"] * 10, ["TRUE", "True", "false", "?"] * 10
    frame = {"dose": dose, "sex": sex, "pain": ["None", "mild"] * 20, "label": ["0", "1"] * 20}
    with warnings.catch_warnings(action="error"):
        planned = plan_training(dict.fromkeys("abc", frame), categories={"dose": ()})
    categories = [feature.categories for feature in planned.plan.problem.features]
    assert categories == [("1", "2"), ("None", "mild"), ("TRUE", "false")]
    np.testing.assert_array_equal(planned.rows["a"].raw[:4, 0], [0, 0, 1, np.nan])
    file = save(csv(site=list("abcde") * 8, sex=sex, target=range(40)))
    plan = plan_survey([file], "stable")
    assert plan.task.groups == ("TRUE", "false")
    assert set(plan.sites["a"].groups) == {"TRUE", "false", ""}


def test_a_word_among_few_numbers_is_named(save):
    file = save(csv(dose=["1", "2", "3", "not done"] * 5, target=range(20)))
    with pytest.warns(FedcpWarning, match="'dose' is read as categories.*'not done'"):
        OwnFile.read(file, ReadOptions())


@pytest.mark.parametrize("mark", ["NA", "null", "NaN", "?", "-"])
def test_a_mark_is_no_outcome_and_no_label(save, mark):
    file = save(csv(x=[1, 2, 3], target=["1.0", "0", mark]))
    with pytest.warns(FedcpWarning, match="1 of 3 rows"):
        targets = OwnFile.read(file, ReadOptions(), positive="1").rows.targets
    np.testing.assert_array_equal(targets, [1, 0, np.nan])
    file = save(csv(label=["a", "b", mark], p_a=0.5, p_b=0.5))
    with pytest.warns(FedcpWarning, match="1 of 3 rows"):
        np.testing.assert_array_equal(OwnFile.read(file, ReadOptions()).rows.labels, [0, 1, np.nan])
    sites = {key: {"x": [1, 2, 3], "label": ["a", "b", mark]} for key in "abc"}
    with pytest.raises(InputError, match="marks a missing value"):
        plan_training(sites)
    assert plan_training(sites, classes=["a", "b", mark]).rows["a"].labels.tolist() == [0, 1, 2]


def test_none_among_words_is_a_value_and_is_named(save):
    with pytest.warns(FedcpWarning, match="'None' counts as a negative"):
        own = OwnFile.read(save("x,target\n1,bleed\n2,None\n"), ReadOptions(), positive="bleed")
    assert own.rows.targets.tolist() == [1, 0]
    with pytest.warns(FedcpWarning, match="'None' counts as a class"):
        plan_training({key: {"x": [1, 2], "label": ["bleed", "None"]} for key in "abc"})


@pytest.mark.parametrize("slip", ["ILL", "ill.", "\uff49\uff4c\uff4c"])
def test_a_respelled_label_is_named(slip):
    with pytest.warns(FedcpWarning, match="count as two classes"):
        plan_training({key: {"x": [1, 2, 3], "label": ["ill", "well", slip]} for key in "abc"})


@pytest.mark.parametrize(("label", "held"), [("", "no labels"), ("ill", "only 'ill'")])
def test_a_label_column_without_two_classes_is_named(label, held):
    with pytest.raises(InputError, match=f"the column 'label' holds {held}"):
        plan_training({key: {"x": [1, 2], "label": [label, label]} for key in "abc"})


def test_a_class_called_na_is_a_class_for_a_local_calibrator(save):
    own = OwnFile.read(save("label,p_NA,p_EU\nNA,1,0\nEU,0,1\n"), ReadOptions())
    assert own.rows.labels.tolist() == [1, 0]


@pytest.mark.parametrize("unit", [1, 100])
@pytest.mark.parametrize(
    "extra",
    [{"p_value": [1e-9, 0]}, {"p_value": ["<0.001", "0.2"]}, {"p_wave": [0.4, 0.3], "p_x": 0.2}],
)
def test_a_column_that_the_sum_does_not_need_is_no_class(save, extra, unit):
    a, b, rare = unit * np.array([[0.7, 0.2], [0.25, 0.79], [0.05, 0.01]])
    file = save(csv(label=["a", "b"], p_a=a, p_b=b, p_rare=rare, **extra))
    with pytest.warns(FedcpWarning, match=f"{next(iter(extra))}.* is left out"):
        assert cases_from(read_table(file)).classes == ("a", "b", "rare")
        assert OwnFile.read(file, ReadOptions()).layout.classes == ("a", "b", "rare")


def test_a_frames_p_value_is_no_class():
    frame = pd.DataFrame({"p_b": [0.2, 0.9] * 20, "p_value": 0.001, "p_a": [0.8, 0.1] * 20})
    with pytest.warns(FedcpWarning, match="'p_value' matches none"):
        site = simulate({"x": (frame, ["a", "b"] * 20)}, method="local").sites["x"]
        assert site.predict_set(frame[:2]).tolist() == [[True, False], [False, True]]


@pytest.mark.filterwarnings("error")
def test_a_rare_class_with_rounded_probabilities_stays(save):
    for seed in range(20):
        p = np.random.default_rng(seed).dirichlet([1, 1, 1, 0.01], 60).round(2)
        text = csv(label=list("abc") * 20, **{f"p_{c}": p[:, at] for at, c in enumerate("abcd")})
        assert len(cases_from(read_table(save(text))).classes) == 4


@pytest.mark.parametrize(
    "text",
    [
        "target,prediction\n0,0.2\n1,0.7\n",
        "target,lower,upper\n0.0,0,1\n1.0,0,1\n",
        "target,prediction,p_2,p_3,p_4\n2,2,1,0,0\n3,2,0,1,0\n1,2,0,1,0\n",
    ],
)
def test_classes_taken_for_targets_are_pointed_out(save, text):
    for read in (
        lambda: cases_from(read_table(save(text))),
        lambda: OwnFile.read(save(text), ReadOptions()),
    ):
        with pytest.warns(FedcpWarning, match="For a classification"):
            read()
    with warnings.catch_warnings(action="error"):
        OwnFile.read(save(text), ReadOptions(), positive="1")


def test_another_spelling_of_the_chosen_site_is_named(save):
    with pytest.warns(FedcpWarning, match=r"rows of '1\.0' do not count as the site '1'"):
        OwnFile.read(save("site,target\n1,5\n1.0,6\n2,7\n"), ReadOptions(), site="1")


def test_one_person_in_two_spellings_is_one(save):
    text = csv(who=["7", "7.0", "7.1", "7.10"], target=2, prediction=1)
    persons = cases_from(read_table(save(text)), ReadOptions(person="who")).persons
    assert persons.tolist() == [0, 0, 1, 2]


@pytest.mark.filterwarnings("ignore::fedcp.common.errors.FedcpWarning")
def test_at_a_real_site_each_row_reads_as_it_would_alone(save):
    rng, days = np.random.default_rng(0), ("2024-01-05", "2024-05-01", "2024-01-13")
    task = SurveyTask(categorical=["day"], classes=["0", "1"], group="day", groups=days)
    outputs = ["0.25,0.75", "25,75", "100,0", "1,0"]
    spelled = [*days, "05/01/2024", "13/01/2024", "01/13/2024", "NA", "None", "x"]
    cells = ["0", "1.0", "TRUE"], outputs, ["0", "0.5", "x"], spelled, ["7", "7.0", "NA"]
    header = "label,p_0,p_1,p_value,day,who\n"
    lines = [",".join(rng.choice(column) for column in cells) + "\n" for _ in range(40)]
    options = settle(save(header + "0,0.5,0.5,0,x,y\n"), ReadOptions(person="who"))

    def values(lines):
        table = read_table(save(header + "".join(lines)), options, guess=False)
        cases = cases_from(table, options, kind="probabilities", classes=task.classes)
        rows = rows_from(table, task, options)
        raw = read_features(table, [Feature(name="day", categories=days)])
        columns = [cases.outputs, cases.truth, raw, *vars(rows).values()]
        return list(map(str, np.column_stack(columns).tolist()))

    assert values(lines) == [values([line])[0] for line in lines]
