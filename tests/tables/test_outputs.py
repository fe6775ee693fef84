"""A model's outputs under other tools' names, and in other shapes."""

import csv
import io
import json
import tomllib

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.special import expit, softmax

from fedcp.client.network.config import SiteConfig
from fedcp.common.errors import FedcpNote, FedcpWarning, InputError
from fedcp.common.tables import ReadOptions, cases_from, read_table
from support.cli import run

RISKS = np.random.default_rng(0).integers(1, 99, 30) / 100
LABELS = np.where(np.random.default_rng(1).random(30) < RISKS, "yes", "no")
FIRST = [0.75, 0.25]


def file_of(header, row):
    """Fill each row in: y is the label, d the decision, q and p the classes' probabilities."""
    cells = [
        {"y": y, "d": "yes" if p > 0.5 else "no", "q": f"{1 - p:.2f}", "p": p, "n": n}
        | {"z": np.log(p / (1 - p)), "bit": n % 2}
        for n, (y, p) in enumerate(zip(LABELS, RISKS, strict=True))
    ]
    return "\n".join([header, *(row.format(**each) for each in cells)]) + "\n"


@pytest.fixture
def outputs(save):
    def read(content, **options):
        return cases_from(read_table(save(content)), ReadOptions(**options)).outputs

    return read


@pytest.mark.parametrize(
    ("header", "row", "label"),
    [
        ("y,.pred_class,.pred_yes,.pred_no,.pred_lower_no", "{y},{d},{p},{q},{q}", "y"),
        ("smoker,pred,obs,zero,yes,no,rowIndex", "{bit},{d},{y},0,{p},{q},{n}", None),
        ("truth,response,prob.no,prob.yes,p_value", "{y},{d},{q},{p},0.01", None),
        ("y,predict,no,yes,share", "{y},{d},{q},{p},0.5", "y"),
        ("y,prediction_label,prediction_score_no,prediction_score_yes", "{y},{d},{q},{p}", "y"),
        ("y,_FROM_,_INTO_,IP_no,IP_yes", "{y},{y},{d},{q},{p}", "y"),
        ("F_died,I_died,P_no,P_yes", "{y},{d},{q},{p}", None),
        ("died,I_died,P_diedno,P_diedyes", "{y},{d},{q},{p}", "died"),
    ],
)
def test_conventions(save, header, row, label):
    with pytest.warns(FedcpNote, match="Took these columns"):
        cases = cases_from(read_table(save(file_of(header, row))), ReadOptions(label=label))
    assert cases.classes == ("no", "yes") and np.array_equal(cases.outputs[:, 1], RISKS)
    assert np.array_equal(np.array(cases.classes)[cases.truth], LABELS)


@pytest.mark.filterwarnings("ignore::fedcp.common.errors.FedcpNote")
def test_conventions_of_regressions_and_unseen_classes(outputs):
    for name in ("pred", "response"):
        assert outputs(f"{name},obs,truth\n2.5,3,3\n").tolist() == [[2.5]]
    for name in (".pred", "predict", "prediction_label"):
        assert outputs(f"{name},target\n2.5,3\n").tolist() == [[2.5]]
    assert outputs("label,predict,p0,p1,p2\n0,0,0.7,0.2,0.1\n").tolist() == [[0.7, 0.2, 0.1]]


@pytest.mark.filterwarnings("error")
def test_own_and_named_columns_come_first(outputs):
    assert outputs("target,predict,prediction\n5,2,3\n").tolist() == [[3]]
    assert outputs("target,.pred,mine\n5,2,3\n", prediction="mine").tolist() == [[3]]
    both = "label,p_a,p_b,.pred_a,.pred_b\na,0.75,0.25,0.5,0.5\n"
    assert outputs(both).tolist() == [FIRST]
    assert outputs("target,lo,hi,prediction\n5,2,3,9\n", lower="lo", upper="hi").tolist() == [
        [2, 3]
    ]


@pytest.mark.parametrize(
    ("header", "row", "advice"),
    [
        ("label,score_no,score_yes", "{y},{q},{p}", "--probability-columns 'score_*'"),
        ("label,logit_no,logit_yes", "{y},0.5,{z}", "--probability-columns 'logit_*' --logits"),
        ("y,Label,Score_no,Score_yes", "{y},{d},{q},{p}", "'Score_*' --label-column y"),
        ("label,P (y=no),P (y=yes)", "{y},{q},{p}", "--probability-columns 'P (y=*)'"),
        ("label,top,y_p_no_1,y_p_yes_1", "{y},0.9,{q},{p}", "--probability-columns 'y_p_*_1'"),
        ("class,no,yes", "{y},{q},{p}", "--probability-columns no,yes --label-column class"),
        ("label,s_0,s_1", "{y},{q},{p}", "--probability-columns s_0=CLASS,s_1=CLASS"),
        ("label,logits", "{y},[0 {z}]", "--probability-columns logits --classes A,B,... --logits"),
        ("label,prediction", "{y},{p}", "--risk-column prediction --positive CLASS"),
        ("label,a,b", "{y},{q},{p}", "--probability-columns a=CLASS,b=CLASS"),
        ("label,v", "{y},[{q} {p}]", "--probability-columns v --classes"),
        ("y,chance", "{y},{p}", "--risk-column chance --positive CLASS. Name the truth"),
        ("target,prediction_label,prediction_score", "{bit},{bit},{p}", "raw_score=True"),
        ("target,.pred,predict", "{n},{p},{q}", "several models"),
    ],
)
def test_the_refusal_suggests_flags(refusal, header, row, advice):
    assert advice in refusal(file_of(header, row))


@pytest.mark.filterwarnings("ignore:.*left out")
@pytest.mark.parametrize(
    ("header", "selection"),
    [
        ("P(y=b),P(y=a),x", "P(y=*)"),
        ("s[b],s[a],s[best]", "s[*]"),
        ("b_prob,a_prob,x", "*_PROB"),
        ("y=1,y=0,x", "y=0=a, y=1=b"),
        ('"x, b",a,x', '"x, b=b",a'),
    ],
)
def test_patterns_and_lists(outputs, header, selection):
    assert outputs(f"label,{header}\na,0.25,0.75,a\n", probabilities=selection).tolist() == [FIRST]


@pytest.mark.parametrize(
    "cell",
    [
        *["[0.25, 0.75]", "[2.5e-01\n .75 ]", "{0.25,0.75}", "c(0.25, 0.75)", "[[0.25 0.75]]"],
        *["tensor([0.25, 0.75], device='cuda:0')", "[np.float32(0.25), np.float32(0.75)]"],
        "(2,[1,0],[0.75,0.25])",
    ],
)
def test_vectors(outputs, cell):
    found = outputs(f'label,v\na,"{cell}"\n', probabilities="v", classes=("b", "a"))
    assert found.tolist() == [FIRST]


@pytest.mark.parametrize(
    "cell", ["", "[0.5]", "[0,5 0,5]", "[0.5 ... 0.5]", "[1e999 0]", "[nan 1]"]
)
def test_a_cell_that_is_no_vector(refusal, cell):
    options = {"probabilities": "v", "classes": ("a", "b"), "logits": True}
    assert "row 3, column 'v'" in refusal(f'label,v\na,[1 2]\na,"{cell}"\n', **options)


def test_vectors_in_parquet(outputs):
    dense = {"type": 1, "size": None, "indices": None, "values": FIRST}
    sparse = {"type": 0, "size": 2, "indices": [1], "values": [1.0]}
    records = [{"a": 0.75, "b": 0.25}, {"a": 0.0, "b": 1.0}]
    columns = {"list": [FIRST, [0, 1]], "spark": [dense, sparse], "p": records}
    pq.write_table(pa.table({"label": ["a", "b"], **columns}), file := io.BytesIO())
    for selection in ("list", "spark", "p.*"):
        found = outputs(file.getvalue(), probabilities=selection, classes=("a", "b"))
        assert found.tolist() == [FIRST, [0, 1]]


def test_logits(outputs):
    text = "label,z_a,z_b\na,1000,-2.5\nb,-1,0.5\n"
    found = outputs(text, probabilities="z_*", logits=True)
    assert np.allclose(found, softmax([[1000, -2.5], [-1, 0.5]], axis=1))
    for lone in ({"risk": "z_b", "positive": "b"}, {"probabilities": "z_b=b"}):
        assert np.allclose(outputs(text, logits=True, **lone)[:, 1], expit([-2.5, 0.5]))
    with pytest.warns(FedcpWarning, match="look like probabilities"):
        outputs("label,p_a,p_b\na,0.75,0.25\nb,0.5,0.5\n", logits=True)


def test_percent_is_never_guessed_from_the_values(outputs):
    def risks(name, first, second, **more):
        text = f"label,{name}\na,{first}\nb,{second}\n"
        return outputs(text, risk=name, positive="b", **more)[:, 1].tolist()

    assert risks("risk (%)", 0.5, 40) == risks("risk_pct", "0.5%", "40%") == [0.005, 0.4]
    assert risks("risk", 0.5, 40, percent=True) == risks("risk", "0.5%", "40%") == [0.005, 0.4]
    assert risks("risk %", 0.5, 1, percent=False) == [0.5, 1]
    with pytest.warns(FedcpWarning, match="--no-percent"):
        assert risks("risk %", 0.5, 1) == [0.005, 0.01]
    with pytest.raises(InputError, match="--percent"):
        risks("risk", 0.5, 40)


@pytest.mark.parametrize(
    ("header", "row", "flags"),
    [
        (
            "y,v",
            "{y},[{z} 0]",
            "--label-column y --probability-columns v --classes yes,no --logits",
        ),
        ("label,z", "{y},{z}", "--probability-columns z --logits --positive yes"),
        ("obs,pred,no,yes", "{y},{d},{q},{p}", ""),
    ],
)
def test_a_calibration_remembers_its_columns(tmp_path, save, header, row, flags):
    plain = save(file_of("label,p_no,p_yes", "{y},{q},{p}"), "plain.csv")
    sets = []
    for path, own in ((plain, ""), (save(file_of(header, row)), flags)):
        out = tmp_path / path.stem
        done = run("simulate", path, *own.split(), "--method=local", "--alpha=0.21", "--out", out)
        assert done.returncode == 0, done.stderr
        saved = out / "sites" / f"{path.stem}.json"
        sets += [run("predict", saved, file, "--p-values") for file in (path, plain)]
    sizes = [[row["size"] for row in csv.DictReader(io.StringIO(done.stdout))] for done in sets]
    assert len(sizes[0]) == 30 and all(np.mean(np.equal(s, sizes[0])) > 0.9 for s in sizes)


def test_a_local_calibrator_remembers_too_and_learns_from_no_residual(tmp_path, save):
    path, out = save(file_of("pred,obs,rowIndex,x", "{p},{z},{n},{bit}")), tmp_path / "fit.json"
    fitted = run("local", path, "--calibrator", "conditional", "--alpha", 0.3, "--out", out)
    assert "around your model" in fitted.stdout and "Features: 'x'\n" in fitted.stdout
    assert len(run("predict", out, save("pred,x\n0.5,1\n")).stdout.splitlines()) == 2


def test_init_writes_down_what_a_convention_gave(tmp_path, save):
    path, folder = save(file_of("pred,obs,no,yes", "{d},{y},{q},{p}")), tmp_path / "site"
    done = run("init", "--site=a", path, "--classes=no,yes", "--budget=1", "--out", folder)
    assert "label 'obs'; probabilities no=no,yes=yes" in done.stdout
    config = folder / "site.toml"
    reading = tomllib.loads(config.read_text())["calibrate"]["reading"]
    assert (reading["label"], reading["probabilities"]) == ("obs", "no=no,yes=yes")
    assert len(SiteConfig.load(config).dataset("calibrate").rows.scores) == 30
    config.write_text(config.read_text().replace("probabilities =", "# "))
    with pytest.raises(InputError, match=r"calibrate\.reading\.probabilities"):
        SiteConfig.load(config).dataset("calibrate")  # a site applies no convention itself


def test_predict_keeps_columns_in_each_format(tmp_path, save):
    rows = save(file_of("target,prediction", "{n},{n}"))
    run("simulate", rows, "--method", "local", "--alpha", 0.01, "--out", tmp_path)
    new = save("id,code,note,lower,prediction\n007,1.1,=1+1,-3,0.50\n8,1.10,a\x01_x0041_,,-1e-05\n")
    command = ["predict", tmp_path / "sites/cases.json", new, "--keep-columns"]
    assert run(*command).stdout.splitlines() == [
        "id,code,note,input_lower,prediction,lower,upper",
        "007,1.1,'=1+1,-3,0.50,-inf,inf",
        "8,1.10,a\x01_x0041_,,-1e-05,-inf,inf",
    ]
    for name in ("out.parquet", "out.xlsx"):
        assert run(*command, "--out", tmp_path / name).returncode == 0
        assert read_table(tmp_path / name).texts("note") == ["=1+1", "a\x01_x0041_"]
    first = ["007", "1.1", "=1+1", -3, 0.5]
    stored = pq.read_table(tmp_path / "out.parquet").to_pylist()[0]
    assert list(stored.values()) == [*first, -np.inf, np.inf]
    cells = openpyxl.load_workbook(tmp_path / "out.xlsx").active[2]
    assert [cell.value for cell in cells] == [*first, "-inf", "inf"] and cells[2].data_type == "s"
    assert "a part of the input" in run(*command[:2], tmp_path, "--out", tmp_path / "x").stderr


@pytest.mark.filterwarnings("ignore::fedcp.common.errors.FedcpNote")
@pytest.mark.parametrize(
    ("header", "classes"),
    [
        ("obs,pred,X0,X1", ("0", "1")),
        ("truth,response,prob.low.risk,prob.X2.or.more", ("low risk", "2 or more")),
        ("F_y,I_y,P_low_risk,P_mid_level", ("low risk", "mid-level")),
    ],
)
def test_classes_that_a_tool_respelled_to_name_a_column(save, header, classes):
    no, yes = classes
    file = save(f"{header}\n{no},{no},0.75,0.25\n{yes},{no},0.6,0.4\n")
    cases = cases_from(read_table(file))
    assert cases.outputs[0, [cases.classes.index(name) for name in classes]].tolist() == FIRST
    assert [cases.classes[at] for at in cases.truth] == [no, yes]


@pytest.mark.parametrize(
    ("content", "options", "doubt"),
    [
        (file_of("label,p_no,p_yes", "{d},{q},{p}"), {}, "each label is the likeliest"),
        ("label,top\n" + "0,0.9\n1,0.8\n" * 20, {"risk": "top", "positive": "1"}, "is no risk"),
        ("target,prediction,s1,s2\n1,1,0.7,0.3\n2,1,0.6,0.4\n", {}, r"'s\*' --label-column target"),
    ],
    ids=["decisions", "confidence", "classes"],
)
def test_columns_that_seem_to_be_in_the_wrong_role(outputs, content, options, doubt):
    with pytest.warns(FedcpWarning, match=doubt):
        outputs(content + content.partition("\n")[2], **options)


def test_no_column_is_both_the_truth_and_an_output(outputs):
    for options in ({"prediction": "target"}, {"risk": "label", "positive": "1"}):
        with pytest.raises(InputError, match="two roles"):
            outputs("target,label\n2,0\n3,1\n", **options)


def test_what_a_calibration_remembers_guides_the_reader(tmp_path, save):
    """Without it, a header of numbers is no header, and a cell that shows 40% is 0.4%."""
    rows = list(zip(LABELS.tolist(), RISKS.tolist(), strict=True))
    book = openpyxl.Workbook()
    for row in [("label", "chance"), *rows]:
        book.active.append(row)
        book.active.cell(book.active.max_row, 2).number_format = "0%"
    book.save(shown := tmp_path / "shown.xlsx")
    numbered, answers = save(file_of("y,0,1", "{y},{q},{p}")), []
    for file, flags in (
        (shown, ["--risk-column", "chance", "--positive", "yes", "--percent"]),
        (numbered, ["--label-column", "y", "--probability-columns", "0=no,1=yes"]),
    ):
        out = tmp_path / file.stem
        assert run("simulate", file, *flags, "--method", "local", "--out", out).returncode == 0
        new = shown if file == shown else save(file_of("0,1", "{q},{p}"), "new.csv")
        answers.append(run("predict", out / "sites" / f"{file.stem}.json", new).stdout)
    assert answers[0] == answers[1] and len(set(answers[0].splitlines())) > 2


def test_a_trained_calibration_remembers_its_label_and_site(tmp_path, save):
    pytest.importorskip("opacus")
    file = save(file_of("ward,y,x", "w{bit},{y},{z}"))
    flags = ["--site-column", "ward", "--label-column", "y", "--training-rounds", 1, "--seed", 0]
    assert run("train", file, *flags, "--out", tmp_path / "run").returncode == 0
    done = run("evaluate", tmp_path / "run/sites/w0.json", file, "--site", "w0", "--json")
    assert json.loads(done.stdout)["rows"] == 15
