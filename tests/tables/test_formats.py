"""The formats of other programs, and folders of parts."""

import datetime
import sys

import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

from fedcp.common.errors import FedcpWarning, InputError
from fedcp.common.tables import ReadOptions, read_site_cases, read_site_tables, read_table, settle
from support import formats

pytestmark = pytest.mark.filterwarnings("error::fedcp.common.errors.FedcpWarning")

ROWS = [
    ["site", "target", "note"],
    ["Zürich", 1.234, "007"],
    ["Oslo", -2.5, 'a "b" c'],
    ["Zürich", 3e-7, "x"],
]


@pytest.mark.parametrize("form", sorted(formats.WRITERS.keys() - {"semicolons"}))
def test_each_format_gives_the_same_rows(tmp_path, form):
    formats.WRITERS[form](path := tmp_path / "rows", ROWS)
    for options in (None, settle(path)):
        sites = read_site_tables([read_table(path, options, guess=options is None)])
        assert {
            site: (table.numbers("target").tolist(), table.texts("note"))
            for site, table in sites.items()
        } == {"Oslo": ([-2.5], ['a "b" c']), "Zürich": ([1.234, 3e-7], ["007", "x"])}


@pytest.mark.parametrize("form", ["ods", "stata", "spss", "xport", "jsonl"])
def test_a_file_cut_short(tmp_path, form):
    formats.WRITERS[form](path := tmp_path / "rows", [ROWS[0], *ROWS[1:] * 50])
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4 + 1])
    with pytest.raises(InputError, match=r"damaged|incomplete|not one whole"):
        read_table(path)


def test_a_flipped_bit_in_parquet(save):
    table, stream = pa.table({"target": [0.5] * 99}), pa.BufferOutputStream()
    pq.write_table(
        table, stream, compression="none", use_dictionary=False, write_page_checksum=True
    )
    data = bytearray(stream.getvalue())
    data[400] ^= 1
    with pytest.raises(InputError, match="checksum"):
        read_table(save(bytes(data)))


def test_value_labels_dates_and_missing_values(tmp_path):
    day = datetime.date(2024, 1, 5)
    frame = pd.DataFrame({"y": [1, 2, None], "age": [50, 99, 7], "day": [day] * 3})
    labels = {"y": {1: "no", 2: "yes"}, "age": {99: "unknown"}}
    pyreadstat.write_sav(frame, path := str(tmp_path / "a"), variable_value_labels=labels)
    with pytest.warns(FedcpWarning, match="only some codes of 'age'"):
        table, options = read_table(path), settle(path)
    assert table.texts("y") == ["no", "yes", ""] and table.texts("day")[0] == "2024-01-05"
    assert table.numbers("age", allow_missing=True)[[0, 2]].tolist() == [50, 7]
    pyreadstat.write_sav(frame, path, variable_value_labels={"y": {1: "yes", 2: "no"}})
    with pytest.raises(InputError, match="'y' has the type 'value labels"):
        read_table(path, options, guess=False)


def test_the_missing_extra_is_named(save, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(InputError, match=r"pip install 'fedcp\[stats\]'"):
        read_table(save("<stata_dta>"))


def test_nested_and_absent_keys(save):
    path = save('{"p":{"a":0.5},"n":1}\n\n{"n":null,"late":[1,2]}\n')
    table = read_table(path)
    assert {name: table.texts(name) for name in table.columns} == {
        "p.a": ["0.5", ""],
        "n": ["1", ""],
        "late": ["", "[1, 2]"],
    }
    assert table.locate(1).endswith("row 3")
    options = settle(path)
    with pytest.raises(InputError, match="row 1 has the key 'other'"):
        read_table(save('{"other":1}'), options, guess=False)


@pytest.mark.parametrize("line", ["[1]", '{"a":1', '{"a":1,"a":2}', '{"a":' * 9999])
def test_a_bad_json_line(save, line):
    with pytest.raises(InputError, match="row 2"):
        read_table(save('{"a":1}\n' + line))


def test_unquoted_row_names_are_never_taken_in_silence(save):
    with pytest.warns(FedcpWarning, match="one cell more"):
        assert read_table(save("x\ttarget\n1\t5\t6\n2\t7\t8\n")).texts("target") == ["6", "8"]
    with pytest.raises(InputError, match="decimal commas"):
        read_table(save("id,target\n1,0,5\n2,0,7\n"))


@pytest.mark.parametrize("form", ["xlsx", "ods"])
def test_cells_shown_as_percent_are_not_divided_again(tmp_path, form):
    rows, path = [["label", "Risk (%)"], ["a", 0.075], ["b", 0.5]], tmp_path / "rows"
    if form == "ods":
        formats.ods(path, rows, "percentage")
    else:
        sheet = (book := openpyxl.Workbook()).active
        for row in rows:
            sheet.append(row)
        sheet["B2"].number_format = sheet["B3"].number_format = "0.0%"
        book.save(path)
    cases = read_site_cases([path], ReadOptions(risk="Risk (%)", positive="b"))
    assert cases["rows"].outputs[:, 1].tolist() == [0.075, 0.5]


def test_parts_are_joined_in_order_and_keep_their_places(tmp_path, save):
    (tmp_path / "site=St%2E%20Olav").mkdir()
    for part, body in ((10, "3,0\nx,0\n"), (9, "1,0\n"), (0, "")):
        save(f"target,prediction\n{body}", f"site=St%2E%20Olav/part-{part}.csv")
    save(b"\0\1", ".part-9.csv.crc")
    table = read_site_tables([tmp_path])["St. Olav"]
    assert table.texts("target") == ["1", "3", "x"]
    with pytest.raises(InputError, match=r"part-10\.csv, row 3, column 'target'"):
        table.numbers("target")


def test_folders_that_are_not_one_table(tmp_path, save):
    save("target\n1\n", "north.csv"), save("target\n2\n", "south.csv")
    with pytest.warns(FedcpWarning, match="If these are sites"):
        read_table(tmp_path)
    save("other\n2\n", "south.csv")
    with pytest.raises(InputError, match="not parts of one table"):
        read_table(tmp_path)
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(InputError, match="deleted rows"):
        read_table(tmp_path)


@pytest.mark.parametrize("blank", [b"\n", b", \r\n"])
def test_a_flood_of_blank_lines(save, blank):
    flood, rows = blank * 2_000_000, b"target,prediction\n1,2\n"
    assert len(read_table(save(rows + flood))) == 1
    for content in (flood, flood + rows):
        with pytest.raises(InputError, match="blank lines"):
            read_table(save(content))
