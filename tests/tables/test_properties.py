"""Seeded searches for a traceback, or for a table that does not come back as it was written."""

import contextlib
import csv
import gzip
import io
import os
import random

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fedcp.common.configs import read_toml
from fedcp.common.errors import InputError
from fedcp.common.tables import ReadOptions, read_site_cases, read_table

pytestmark = pytest.mark.filterwarnings("error", "ignore::fedcp.common.errors.FedcpWarning")

TRIES = int(os.environ.get("FEDCP_TABLE_TRIES", 60))  # raise it for a longer search
PIECES = [
    *["site", "label", "target", "prediction", "lower", "upper", "p_a", "p_b", "P_A", "p_"],
    *["a", "b", "NA", "Total", "mean", "#", "sep="],
    *["0", "1", "0.5", "0,5", "1.234", "1,234", "50%", "1e999", "1e308", "-", "−1", "1 000", "."],
    *["é", "東", "Unnamed: 0", '"', '""', " ", "", "", "\0", "\x1f", "\ufeff", "\u2028"],
    *",;\t|\n\r",
]
FRAME = pd.DataFrame({"site": list("xyx"), "label": list("aba"), "p_a": 0.25, "p_b": 0.75})
OPTIONS = [
    *[ReadOptions()] * 6,
    ReadOptions(delimiter=" "),
    ReadOptions(decimal=",", person="a"),
    ReadOptions(encoding="utf-16", label="b"),
]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "cases.csv"


def read_or_refuse(path, content, options=None):
    """Use a file in every way. Only an InputError on one printable line may come of it."""
    path.write_bytes(content)
    try:
        table = read_table(path, options)
        for column in table.columns:
            assert len(table.categories(column)[0]) == len(table)
            with contextlib.suppress(InputError):
                table.is_numeric(column)
                table.numbers(column, allow_missing=True)
        read_site_cases([path], options)
    except InputError as error:
        assert path.name in str(error) and str(error).isprintable()


@settings(max_examples=TRIES)
@given(st.binary() | st.text().map(str.encode))
def test_any_bytes(path, content):
    read_or_refuse(path, content)
    with contextlib.suppress(InputError):
        read_toml(path)


def test_tables_of_awkward_cells(path):
    rng = random.Random(0)
    headers = [["label", "p_a", "p_b"], ["site", "target", "prediction"], ["", "a"], ["score"]]
    for _ in range(5 * TRIES):
        header = rng.choice(headers)
        rows = [rng.choices(PIECES, k=len(header)) for _ in range(rng.randrange(6))]
        rows.insert(rng.choice([0, 0, 0, 1, 2]), header)
        text = "\n".join(map(rng.choice(",;\t ").join, rows))
        encoding = rng.choice(["utf-8", "utf-8", "utf-16", "cp1252", "gbk"])
        read_or_refuse(path, text.encode(encoding, errors="replace"), rng.choice(OPTIONS))


@pytest.mark.parametrize("form", ["csv", "gzip", "xlsx", "parquet"])
def test_damaged_files(path, form):
    FRAME.to_excel(workbook := io.BytesIO())
    text = FRAME.to_csv().encode()
    whole = {
        "csv": text,
        "gzip": gzip.compress(text, mtime=0),
        "xlsx": workbook.getvalue(),
        "parquet": FRAME.to_parquet(),
    }[form]
    rng = random.Random(1)
    for _ in range(TRIES):
        start, size = rng.randrange(len(whole)), rng.choice([1, 1, 1, 4, len(whole)])
        read_or_refuse(path, whole[:start] + rng.randbytes(min(size, 4)) + whole[start + size :])


def test_configs_of_awkward_pieces(path):
    rng = random.Random(2)
    pieces = ["a = ", "a = ", *"\"'\\[]{}=.,#\n\r1é", '"""', "'''", "\\u00", "C:", "2024-13-01"]
    for _ in range(3 * TRIES):
        path.write_bytes("".join(rng.choices(pieces, k=rng.randrange(9))).encode())
        try:
            assert isinstance(read_toml(path), dict)
        except InputError as error:
            assert path.name in str(error)


names = st.sampled_from(["NA", "007", "1.50", "label", "#1"]) | st.from_regex(
    r'[a-zü"#][a-z,;|\t\n" ]{0,6}[a-z"]', fullmatch=True
)
floats = st.floats(allow_nan=False, allow_infinity=False)


@settings(max_examples=TRIES)
@given(
    rows=st.lists(st.tuples(names, floats, floats), min_size=1, max_size=6),
    delimiter=st.sampled_from(",;\t|"),
    mark=st.sampled_from(".,"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    title=st.sampled_from(["", "Export\r\n", "Ward 3; March, 2024\n\n"]),
)
def test_what_was_written_is_read(path, rows, delimiter, mark, quoting, encoding, title):
    writer = csv.writer(text := io.StringIO(), delimiter=delimiter, quoting=quoting)
    writer.writerow(["site", "target", "prediction"])
    writer.writerows([name, *(repr(x).replace(".", mark) for x in pair)] for name, *pair in rows)
    path.write_bytes((title + text.getvalue()).encode(encoding))
    table = read_table(path)
    codes, sites = table.categories("site")
    try:
        columns = [sites[code] for code in codes], *map(table.numbers, ["target", "prediction"])
    except InputError as error:
        assert "could set off decimals or thousands" in str(error)
    else:
        assert list(zip(*columns, strict=True)) == rows
