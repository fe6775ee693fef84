"""Faults to put back in a site's reader, one for each of the audit's file cases."""

from dataclasses import replace

import numpy as np
import openpyxl
import pyarrow as pa

from fedcp.client.jobs import base
from fedcp.client.jobs.calibrate import job as calibrating
from fedcp.common.errors import InputError
from fedcp.common.tables import Table, cases, parquet, read_table, settling
from fedcp.common.tables.dates import read_dates


def guessing_layout(monkeypatch, case):
    """The site detects afresh whatever its owner did not say."""
    monkeypatch.setattr(base, "read_table", lambda path, *_, **__: read_table(path, case.reading))


def guessing(monkeypatch, settings_for):
    """The site overrides its config by `settings_for(path, options)`."""

    def read(path, options, **_):
        return read_table(path, replace(options, **settings_for(path, options)), guess=False)

    monkeypatch.setattr(base, "read_table", read)


def reads(path, options, **settings):
    try:
        return read_table(path, replace(options, **settings), guess=False)
    except InputError:
        return None


def guessing_the_decimal_mark(monkeypatch, case):
    def mark(path, options):
        _, texts = reads(path, options).categories("target")
        return {"decimal": "," if "," in "".join(texts) else "."}

    guessing(monkeypatch, mark)


def guessing_the_header(monkeypatch, case):
    lower = {"header_line": 2, "columns": case.hostile}
    guessing(monkeypatch, lambda *file: lower if reads(*file, **lower) else {})


def guessing_the_encoding(monkeypatch, case):
    guessing(monkeypatch, lambda *file: {} if reads(*file) else {"encoding": "cp1252"})


def taking_the_longest_sheet(monkeypatch, case):
    def longest(path, _):
        with path.open("rb") as file:
            return {"sheet": max(openpyxl.load_workbook(file), key=lambda s: s.max_row).title}

    guessing(monkeypatch, longest)


def trusting_one_cell(monkeypatch, case):
    monkeypatch.setattr(settling, "ENOUGH", 1)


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
    def guessed(table, column, **more):
        codes, texts = table.categories(column)
        signed = np.array(["%" in text for text in texts])[codes]
        return numbers(table, column, **more) / np.where(signed.any() & ~signed, 100, 1)

    numbers = Table.numbers
    monkeypatch.setattr(Table, "numbers", guessed)


def guessing_the_order_of_dates(monkeypatch, case):
    def guessed(table, options):
        try:
            return read_dates(table, options)
        except InputError:
            return read_dates(table, replace(options, date_order="mdy"))

    monkeypatch.setattr(calibrating, "read_dates", guessed)


FAULTS = {
    "a date in another order": guessing_the_order_of_dates,
    "a row of names": guessing_the_header,
    "a decimal comma": guessing_the_decimal_mark,
    "a decimal comma, at set-up": trusting_one_cell,
    "a row that lengthens a sheet": taking_the_longest_sheet,
    "a raw byte in a person": guessing_the_encoding,
    "a raw byte in a person, Parquet": decoding_whole_columns,
    "a row in percent": scaling_all_probabilities,
    "a percent sign": scaling_whole_columns,
}


def put_back(monkeypatch, case):
    """Plant the fault that `case` is there to catch."""
    FAULTS.get(case.variant.removesuffix(", workbook"), guessing_layout)(monkeypatch, case)
