"""Each way of saving a table gives the values that were typed."""

import codecs
import gzip
import io
import re
import unicodedata

import numpy as np
import openpyxl
import pandas as pd
import pytest

from fedcp.common.errors import FedcpWarning

CLASSIFICATION = """\
site,label,p_007,p_NA,p_bénin
Zürich,NA,0.125,0.625,0.25
St Mary,007,0.7,0.2,0.1
Zürich,bénin,0.0,0.0,1.0
St Mary,NA,0.331,0.569,0.1
"""
REGRESSION = """\
site,target,prediction
Zürich,1234.5,1200.25
St Mary,-0.75,1.125
Zürich,12.0,-3.5
St Mary,0.001,2.0
"""
EXPECTED = {
    CLASSIFICATION: {
        "St Mary": ([[0.7, 0.2, 0.1], [0.331, 0.569, 0.1]], ["007", "NA"]),
        "Zürich": ([[0.125, 0.625, 0.25], [0.0, 0.0, 1.0]], ["NA", "bénin"]),
    },
    REGRESSION: {
        "St Mary": ([[1.125], [2.0]], [-0.75, 0.001]),
        "Zürich": ([[1200.25], [-3.5]], [1234.5, 12.0]),
    },
}
both = pytest.mark.parametrize("clean", EXPECTED, ids=["classification", "regression"])


def header(text, change):
    first, rest = text.split("\n", 1)
    return f"{change(first)}\n{rest}"


def cells(text, change):
    return "".join(",".join(change(line.split(","))) + "\n" for line in text.splitlines())


def numbers(text, change):
    return re.sub(r"-?\d+\.\d+", lambda match: change(float(match[0])), text)


def european(text):
    return text.replace(",", ";").replace(".", ",")


def frame(text):
    return pd.read_csv(io.StringIO(text), dtype={"label": str}, keep_default_na=False)


def xlsx(table, **options):
    table.to_excel(file := io.BytesIO(), **options)
    return file.getvalue()


FORMS = {
    "clean": lambda t: t,
    "byte-order mark": lambda t: t.encode("utf-8-sig"),
    "UTF-16": lambda t: t.encode("utf-16"),
    "UTF-16 big-endian": lambda t: codecs.BOM_UTF16_BE + t.encode("utf-16-be"),
    "UTF-16 unmarked": lambda t: t.encode("utf-16-le"),
    "UTF-32": lambda t: t.encode("utf-32"),
    "Excel's Unicode text": lambda t: t.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "separate accents": lambda t: unicodedata.normalize("NFD", t),
    "no-break spaces": lambda t: t.replace(" ", "\u00a0"),
    "semicolons": lambda t: t.replace(",", ";"),
    "bars": lambda t: t.replace(",", "|"),
    "aligned with spaces": lambda t: t.replace("St Mary", '"St Mary"').replace(",", "   "),
    "decimal commas": european,
    "decimal commas and tabs": lambda t: european(t).replace(";", "\t"),
    "decimal commas in quotes": lambda t: numbers(t, lambda x: f'"{x}"'.replace(".", ",")),
    "declared delimiter": lambda t: "sep=;\n" + european(t),
    "thousands": lambda t: numbers(t, lambda x: f'"{x:,}"'),
    "thousands points": lambda t: european(t).replace("1234", "1.234"),
    "thousands spaces": lambda t: european(t).replace("1234", "1\u202f234"),
    "exponents": lambda t: numbers(t, lambda x: f"{x:.8E}"),
    "minus signs": lambda t: t.replace("-", "−"),
    "percentages": lambda t: numbers(t, lambda x: f"{x:.1%}"),
    "European percentages": lambda t: european(numbers(t, lambda x: f"{100 * x:.1f}\u00a0%")),
    "CRLF": lambda t: t.replace("\n", "\r\n"),
    "CR": lambda t: t.replace("\n", "\r"),
    "doubled CR": lambda t: t.replace("\n", "\r\r\n"),
    "mixed line ends": lambda t: t.replace("\n", "\r\n", 2).replace("\nSt", "\rSt"),
    "no last line end": str.rstrip,
    "DOS end mark": lambda t: t + "\x1a",
    "upper-case header": lambda t: header(t, str.upper),
    "header in words": lambda t: header(t, lambda h: h.replace("_", " ").title()),
    "padded header": lambda t: header(t, lambda h: f" {h.replace(',', ' , ')} "),
    "numpy's header": lambda t: "# " + t,
    "padded cells": lambda t: cells(t, lambda row: [f" {cell} " for cell in row]),
    "quoted cells": lambda t: cells(t, lambda row: [f'"{cell}"' for cell in row]),
    "title": lambda t: "Calibration export\n" + t,
    "title with commas": lambda t: "Ward 3, March, 2024\n\n" + european(t),
    "padded title": lambda t: "Prediction,,\n,,\n" + t,
    "export details": lambda t: "Exported,2024-03-01\nTarget,90%\nRows,4\n\n" + t,
    "comments": lambda t: "# label, prediction\n# version 2\n" + t,
    "blank rows": lambda t: "\n" + t.replace("\n", "\n\n"),
    "rows of spaces": lambda t: t.replace("\n", "\n  \n"),
    "rows of delimiters": lambda t: t.replace("\n", "\n,,\n"),
    "empty edge columns": lambda t: cells(t, lambda row: ["", *row, ""]),
    "pandas' index": lambda t: frame(t).to_csv(),
    "pandas' index twice": lambda t: frame(frame(t).to_csv()).to_csv(),
    "reordered columns": lambda t: cells(t, reversed),
    "notes with line breaks": lambda t: frame(t).assign(note='a, "b"\nc, d, e, f').to_csv(),
    "notes with inches": lambda t: cells(t, lambda row: [*row, '5" nail']),
    "gzip": lambda t: gzip.compress(t.encode()),
    "gzip of UTF-16": lambda t: gzip.compress(european(t).encode("utf-16")),
    "xlsx": lambda t: xlsx(frame(t), index=False),
    "xlsx with index and margins": lambda t: xlsx(frame(t), startrow=3, startcol=2),
    "Parquet": lambda t: frame(t).to_parquet(),
    "Parquet with index": lambda t: frame(t).set_axis([7, 3, 9, 4]).to_parquet(),
    "Parquet with categories": lambda t: frame(t).astype({"site": "category"}).to_parquet(),
}


@both
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_form_gives_the_clean_result(read, clean, form):
    assert read(FORMS[form](clean)) == EXPECTED[clean]


@both
@pytest.mark.parametrize("name", ["cases.txt", "cases.TSV", "cases", "cases.xlsx", "cases.gz"])
def test_content_decides_and_not_the_extension(read, clean, name):
    assert read(clean, name) == EXPECTED[clean]


@both
def test_forms_combine(read, clean):
    text = "Größe der Daten\n\n" + european(header(cells(clean, reversed), str.upper))
    with pytest.warns(FedcpWarning, match="cp1252"):
        assert read(text.replace("\n", "\r\n").encode("cp1252")) == EXPECTED[clean]


@pytest.mark.parametrize(
    ("page", "site"),
    [
        ("cp1252", "Hôpital Saint-Éloi"),
        ("cp1252", "São João – Nº 2"),
        ("cp1252", "St Mary’s"),
        ("cp1250", "Łódź"),
        ("cp1251", "Городская больница"),
        ("cp1253", "Νοσοκομείο Αθηνών"),
        ("cp932", "東京クリニック"),
        ("gbk", "北京协和医院"),
        ("cp949", "서울대학교병원 강남세브란스 분당차"),
    ],
)
def test_windows_code_page_is_read_and_named(read, page, site):
    with pytest.warns(FedcpWarning, match=f"read as {page}.*--encoding"):
        assert read(f"site,target,prediction\n{site},1,2\n".encode(page)) == {site: ([[2]], [1])}


def test_probabilities_out_of_100_need_no_sign(read):
    assert read(numbers(CLASSIFICATION, lambda x: f"{100 * x:.1f}")) == EXPECTED[CLASSIFICATION]


def test_flags_name_the_columns(read):
    text = CLASSIFICATION.replace("site,label", "Hospital,Final Diagnosis")
    assert read(text, site="hospital", label="final_diagnosis") == EXPECTED[CLASSIFICATION]
    assert read(REGRESSION.replace("target", "p_y"), target="p_y") == EXPECTED[REGRESSION]


def test_float32_parquet(read):
    outputs, _ = read(frame(REGRESSION).astype({"prediction": np.float32}).to_parquet())["Zürich"]
    assert outputs == [[1200.25], [-3.5]]


def test_workbook_cells_are_read_as_shown(read):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Data")
    for row in (["Ward 3"], [], ["label", "p_007", "p_7"], [7, 0.25, 0.75], [], [7, "50%", 0.5]):
        sheet.append(row)
    sheet["A4"].number_format, sheet["B4"].number_format = "000", "0%"
    book.save(file := io.BytesIO())
    assert read(file.getvalue()) == {"cases": ([[0.25, 0.75], [0.5, 0.5]], ["007", "7"])}


def test_sheet_is_chosen_by_flag_where_several_hold_data(read, refusal):
    with pd.ExcelWriter(file := io.BytesIO()) as book:
        frame(CLASSIFICATION).to_excel(book, sheet_name="March")
        frame(REGRESSION).to_excel(book, sheet_name="April")
    assert "--sheet from 'March', 'April'" in refusal(file.getvalue())
    assert "no sheet 'May'" in refusal(file.getvalue(), sheet="May")
    assert read(file.getvalue(), sheet="april") == EXPECTED[REGRESSION]
