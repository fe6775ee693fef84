"""Faults to put back in a site's reader, one for each of the audit's file cases."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from fedcp.client.jobs import base
from fedcp.common.tables import (
    cases,
    delimited,
    formats,
    numbers,
    parquet,
    read_table,
    settling,
    sheet,
    workbooks,
)
from fedcp.common.tables.header import Header, is_value


def guessing_layout(monkeypatch, case):
    """The site detects afresh whatever its owner did not say."""
    monkeypatch.setattr(base, "read_table", lambda path, *_, **__: read_table(path, case.reading))


def trusting_one_cell(monkeypatch, case):
    monkeypatch.setattr(settling, "ENOUGH", 1)
    monkeypatch.setattr(numbers, "ENOUGH", 1)
    if not case.afresh:
        guessing_layout(monkeypatch, case)


def taking_the_fullest_header(monkeypatch, case):
    def fullest(records, _):
        names = [record for record in records if not any(map(is_value, record[1]))]
        row, cells = max(names, key=lambda record: sum(map(bool, record[1])))
        return Header(row, cells, sum(map(bool, cells)))

    guessing_layout(monkeypatch, case)
    monkeypatch.setattr(delimited, "find_header", fullest)
    monkeypatch.setattr(workbooks, "find_header", fullest)


def decoding_whole_columns(monkeypatch, case):
    def spelled(column):
        try:
            return column.cast(pa.string())
        except pa.ArrowInvalid:
            return pa.chunked_array([list(map(str, column.to_pylist()))])

    plain = parquet._plain
    monkeypatch.setattr(parquet, "_plain", lambda c: plain(spelled(c) if c.type == "binary" else c))


def scaling_all_probabilities(monkeypatch, case):
    def guessed(rows, *_):
        first = rows.numbers("p_a")
        first /= 100 if first.max() > 1 else 1
        return np.column_stack([first, 1 - first])

    monkeypatch.setattr(cases, "read_probabilities", guessed)


def scaling_whole_columns(monkeypatch, case):
    def guessed(cells, *more):
        parsed, signed = parse(cells, *more), np.array(["%" in c for c in cells.to_pylist()])
        return replace(parsed, values=parsed.values / np.where(signed.any() & ~signed, 100, 1))

    parse = sheet.parse_numbers
    monkeypatch.setattr(sheet, "parse_numbers", guessed)


def guessing_the_encoding(monkeypatch, case):
    def guessed(data, *_, **__):
        try:
            return data.decode().encode(), "utf-8"
        except UnicodeError:
            return data.decode("cp1252").encode(), "cp1252"

    monkeypatch.setattr(formats, "as_utf8", guessed)


def taking_the_longest_sheet(monkeypatch, case):
    def longest(pages, *_):
        return max(pages, key=lambda page: len(list(page.rows(()))))

    monkeypatch.setattr(workbooks, "_choose_sheet", longest)


FAULTS = {
    "a decimal comma": trusting_one_cell,
    "a decimal comma, workbook": trusting_one_cell,
    "a decimal comma, at set-up": trusting_one_cell,
    "a row of names": taking_the_fullest_header,
    "a row of names, workbook": taking_the_fullest_header,
    "a row that lengthens a sheet": taking_the_longest_sheet,
    "a raw byte in a person": guessing_the_encoding,
    "a raw byte in a person, Parquet": decoding_whole_columns,
    "a row in percent": scaling_all_probabilities,
    "a percent sign": scaling_whole_columns,
}


def put_back(monkeypatch, case):
    """Plant the fault that `case` is there to catch."""
    FAULTS.get(case.variant, guessing_layout)(monkeypatch, case)
