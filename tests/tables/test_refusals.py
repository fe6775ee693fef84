"""A file that cannot be read for certain is refused, with its cause and place."""

import gzip
import io
import zipfile

import pandas as pd
import pytest

from fedcp.common.errors import InputError
from fedcp.common.limits import MAX_CLASSES, MAX_NAME_LENGTH, MAX_SITES
from fedcp.common.tables import ReadOptions, decoding, grid, read_table

CLASSES = "label,p_a,p_b\na,0.5,0.5\n"
TARGETS = "target,prediction\n1.5,2.5\n"
NOTES = "target,prediction,note\n1,2,x\n3,4,y\n8,9,z\n"


@pytest.mark.parametrize(
    ("text", "cause", "flag", "setting", "truth"),
    [
        ("target;prediction\n1.234;5\n", "thousands", "--decimal", {"decimal": ","}, 1234),
        ("target;prediction\n1,234;5\n", "thousands", "--decimal", {"decimal": "comma"}, 1.234),
        ('target,prediction\n"1,234",5.5\n', "thousands", "--decimal", {"decimal": "."}, 1234),
        ("target;prediction\n1.234;5,5\n", "thousands", "--decimal", {"decimal": ","}, 1234),
        ("y,prediction\n1,2\n", "no column 'target'", "--target-column", {"target": "y"}, 1),
        ("y,p_a,p_b\nb,1,0\n", "no column 'label'", "--label-column", {"label": "y"}, "b"),
        ("target:prediction\n1:2\n", "no model outputs", "--delimiter", {"delimiter": ":"}, 1),
        (
            "target,prediction,p_0,p_1\n1,1,0.2,0.8\n",
            "a classification or a regression",
            "--label-column target",
            {"label": "target"},
            "1",
        ),
        (
            "target,prediction,p_0,p_1\n1,1,0.2,0.8\n",
            "a classification or a regression",
            "--target-column target",
            {"target": "target"},
            1,
        ),
        (
            "label,p_a,p_서울\n서울,0,1\n".encode("cp949"),
            "line 1: the text is not in UTF-8",
            "--encoding",
            {"encoding": "cp949"},
            "서울",
        ),
    ],
)
def test_ambiguity_names_the_flag_that_settles_it(read, refusal, text, cause, flag, setting, truth):
    message = refusal(text)
    assert cause in message and flag in message
    assert read(text, **setting)["cases"][1] == [truth]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (CLASSES + "c,0.5,0.5", "row 3, column 'label': the label 'c' is not one of"),
        (CLASSES + ",0.5,0.5", "row 3, column 'label': the cell is empty"),
        ("label,p_007,p_8\n7,1,0", "row 2, column 'label': the label '7'"),
        ("label,p_ab,p_AB\nAb,1,0", "row 2, column 'label': the label 'Ab'"),
        (CLASSES + "a,-2.5,3.5", "row 3, column 'p_a': -2.5 is not a probability"),
        (CLASSES + "a,0.2,0.2", "row 3: the probabilities sum to 0.4"),
        (CLASSES + "a,0.5,NaN", "row 3, column 'p_b': 'NaN' marks a missing value"),
        (CLASSES + CLASSES, "row 3, column 'p_a': the header is repeated"),
        (TARGETS + ",1", "row 3, column 'target': the cell is empty"),
        (TARGETS + "inf,1", "row 3, column 'target': 'inf' is not a finite"),
        (TARGETS + "1e999,1", "row 3, column 'target': '1e999' is not a finite"),
        (TARGETS + "#DIV/0!,1", "row 3, column 'target': '#DIV/0!'"),
        (TARGETS + "<5,1", "row 3, column 'target': '<5'"),
        (TARGETS + '"2,5",1', "row 3, column 'target': '2,5' does not fit"),
        (TARGETS + "12%,1", "row 2, column 'target': '1.5' has no % sign"),
        (TARGETS + "\x1b[2J,1", r"row 3, column 'target': '\x1b[2J'"),
        ("Title\n\n" + TARGETS + "\n\nx,1", "row 7, column 'target': 'x'"),
        ("sep=,\r\n" + TARGETS + " \nx,1", "row 5, column 'target': 'x'"),
        (NOTES + '1,2,"two\nlines"\nx,1,', "row 7, column 'target': 'x'"),
        ("site,target,prediction\nb,1,2\na,1,2\nb,x,2", "row 4, column 'target': 'x'"),
        ("site,target,prediction\nb,1,2\n,1,2", "row 3, column 'site': the cell is empty"),
        (TARGETS + "1,5,2,5", "row 3 has 4 cells ('1', '5', '2', '5')"),
        (NOTES + "7", "row 5 has 1 cell ('7')"),
        ("target,prediction,\n1,2,\n1,2,3", "row 3: '3' stands in column 3"),
        (NOTES.replace("y", '"y'), "row 3: a cell opens with a quote"),
        (NOTES.replace("x", '"').replace("z", '"'), 'row 2: a quote (") opens a cell that runs on'),
        (NOTES + "12,15,Total", "row 5: the row 'Total' sums up"),
        (NOTES + "12,15,Sum\n4,5,Mean", "row 5: the row 'Sum' sums up"),
        (NOTES + "12,15,x Total\n12,15,Grand Total", "row 6: the row 'Grand Total' sums up"),
        (",target,prediction\n0,1,2\n1,3,5\nmean,2,3.5", "row 4: the row 'mean' sums up"),
        (",target,prediction\nTotal,4,7\n0,1,2\n1,3,5", "row 2: the row 'Total' sums up"),
        (TARGETS + "site,target,prediction\na,1,2", "row 3 has 3 cells"),
        ((NOTES + "1,2,é\n").encode() + b"1,2,\xe9\n", "line 6: the text is not in the encoding"),
    ],
)
def test_bad_cell_is_named_with_its_row(refusal, text, expected):
    assert f"cases.csv, {expected}" in refusal(text)


def test_bad_cell_in_a_workbook_or_parquet(refusal):
    table = pd.DataFrame({"target": [1.5, None], "prediction": [1, 2]})
    table.to_excel(file := io.BytesIO(), startrow=2)
    assert "row 5, column 'target': the cell is empty" in refusal(file.getvalue())
    assert "row 2, column 'target': the cell is empty" in refusal(table.to_parquet())


def test_class_called_average_is_no_summary(read):
    text = "label,p_good,p_average,year\ngood,0.9,0.1,2024\ngood,0.7,0.3,2024\naverage,0.2,0.8,2024"
    assert read(text)["cases"][1] == ["good", "good", "average"]


def zipped(text):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr(zipfile.ZipInfo("cases.csv"), text)
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("\ufeff \n\n", "is empty"),
        ("target,prediction\n,\n", "no rows of data"),
        ("a,0.5,0.5\nb,0.2,0.8\n", "no header"),
        ("a,0.5,0.5,\nlabel,p_a,p_b,note\nb,0.2,0.8,\n", "no header"),
        ("target,target,prediction\n1,2,3\n", "2 columns called 'target'"),
        ("Target,TARGET,prediction\n1,2,3\n", "could mean any of the columns"),
        ("label,p_a\na,1\n", "two or more classes"),
        ('[{"target": 1}]', "JSON"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", ".xls"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\x01", "not a text file"),
        (gzip.compress(NOTES.encode(), mtime=0)[:-9], "incomplete gzip"),
        (zipped(NOTES), "zip file"),
        (b"PAR1\x15\x00", "incomplete Parquet"),
        (NOTES.encode("utf-16")[:-1], "save it again"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_unusable_file(refusal, content, cause):
    assert cause in refusal(content)


def test_absent_file_and_folder(tmp_path):
    for path in (tmp_path / "absent.csv", tmp_path):
        with pytest.raises(InputError, match="cannot read"):
            read_table(path)


@pytest.mark.parametrize("setting", ["encoding", "delimiter", "decimal"])
def test_bad_flag(setting):
    with pytest.raises(InputError, match=f"--{setting}.*'hex'"):
        ReadOptions(**{setting: "hex"})


def test_limits_on_sites_classes_and_names(refusal):
    def classes(names):
        return "label," + ",".join(f"p_{n}" for n in names) + "\n0" + ",0" * len(names)

    sites = "".join(f"s{number},1,2\n" for number in range(MAX_SITES + 1))
    assert "10,001 sites, and the limit is 10,000" in refusal("site,target,prediction\n" + sites)
    assert "10,001 classes, and the limit is 10,000" in refusal(classes(range(MAX_CLASSES + 1)))
    long = "x" * (MAX_NAME_LENGTH + 1)
    assert "limit of 200 characters" in refusal(classes(["0", long]))
    assert "limit of 200 characters" in refusal(f"site,target,prediction\n{long},1,2")


def test_limit_on_columns(refusal):
    assert "limit of 100,000 columns" in refusal("target," + "x," * grid.MAX_COLUMNS + "y\n1")


def test_limit_on_rows(read, refusal, monkeypatch):
    monkeypatch.setattr(grid, "MAX_ROWS", 3)
    assert len(read(NOTES)["cases"][1]) == 3
    table = pd.DataFrame({"target": range(4), "prediction": 1})
    table.to_excel(workbook := io.BytesIO())
    for content in (
        table.to_csv(),
        table.to_csv().strip(),
        table.to_parquet(),
        workbook.getvalue(),
    ):
        assert "limit of 3 rows" in refusal(content)


def test_gzip_is_refused_before_it_is_all_unpacked(refusal, monkeypatch):
    monkeypatch.setattr(decoding, "MAX_ROWS", 1000)
    damaged_at_the_end = gzip.compress(b"1\n" * 2**22, compresslevel=1)[:-4]
    assert "limit of 1,000 rows" in refusal(damaged_at_the_end)
