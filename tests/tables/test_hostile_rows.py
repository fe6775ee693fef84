"""At a real site, one added row gets the file refused, or leaves every other row as it was."""

import os
import random

import numpy as np
import pytest
from openpyxl.utils.exceptions import IllegalCharacterError

from fedcp.client.jobs import base
from fedcp.common.errors import InputError
from fedcp.common.tables import ReadOptions, settle
from fedcp.common.tables.probabilities import read_probabilities
from support.formats import WRITERS
from support.reader_faults import guessing_the_encoding

pytestmark = pytest.mark.filterwarnings("ignore::fedcp.common.errors.FedcpWarning")

TRIES = int(os.environ.get("FEDCP_TABLE_TRIES", 12))  # raise it for a longer search
HEADER = ["ward", "key", "amount", "risk", "vector", "note"]
HOSTILE = [
    *['"see letter', 'scar of 2"', '"a\nward,key\n1,2"', "a\rb", "a\\", "M\udcfcller", "Müller"],
    *["0,5", "1.234,5", "1.234.567", "50%", "$5", "5 kg", "1e999", "[0.5]", "[1 2 3]", "(2,[],[])"],
    *[
        "",
        " ",
        "NA",
        "Total",
        "sep=;",
        "#",
        "{",
        "PK\x03\x04",
        "\ufeff",
        "_x000D_",
        "a;b;c;d;e;f;g",
    ],
    *[*HEADER, 0, -1, 0.5, 95, 1e300],
]
OUTPUTS = [
    {"risk": "risk", "positive": "b"},
    {"risk": "risk", "positive": "b", "percent": True},
    {"risk": "amount", "positive": "b", "logits": True},
    {"probabilities": "vector", "classes": ("b", "a")},
]


def ordinary(rng, key):
    risk = rng.randrange(1, 99) / 100
    note = rng.choice(["seen", "", "NA", "Zoë", 'scar of 2"'])
    vector = f"[{risk} {1 - risk:.2f}]"
    return [rng.choice(["east", "west"]), key, rng.randrange(1001, 9999) / 1000, risk, vector, note]


def values(path, options):
    """Return all that a site may take from each row, in order."""
    table = base.read_table(path, options, guess=False)
    columns = [np.array(names)[codes] for codes, names in map(table.categories, HEADER)]
    columns += [table.numbers(column, allow_missing=True) for column in ("amount", "risk")]
    columns += list(read_probabilities(table, options, ("a", "b")).T)
    return [tuple(map(str, row)) for row in zip(*columns, strict=True)]


def search(path, form, tries, cells=HOSTILE):
    """Count the hostile rows that were refused, that were harmless, and that changed others."""
    rng, write = random.Random(form), WRITERS[form]
    counts = dict.fromkeys(("refused", "harmless", "harmful"), 0)
    for attempt in range(tries):
        if attempt % 4 == 0:
            rows = [ordinary(rng, f"k{n}") for n in range(rng.randrange(6, 12))]
            write(path, [HEADER, *rows])
            options = settle(path, ReadOptions(decimal=".", **OUTPUTS[attempt // 4 % 4]))
            before = values(path, options)
        hostile = ordinary(rng, "added")
        for position in rng.sample(range(len(HEADER)), rng.choice([1, 1, 1, 2, 6])):
            hostile[position] = rng.choice(cells)
        at = rng.choice([0, len(rows), rng.randrange(len(rows))])
        try:
            write(path, [HEADER, *rows[:at], hostile, *rows[at:]])
        except (UnicodeError, IllegalCharacterError):
            continue  # the format cannot hold it
        try:
            after = values(path, options)
        except InputError:
            counts["refused"] += 1
            continue
        if "folder" in form:  # where a row's place follows from its partition
            before, after = sorted(before), sorted(after)
        others = [after, *(after[:n] + after[n + 1 :] for n in range(len(after)))]
        counts["harmless" if before in others else "harmful"] += 1
    return counts


@pytest.mark.parametrize("form", WRITERS)
def test_one_row_changes_no_other(tmp_path, form):
    tries = TRIES * (1 if "xlsx" in form or "folder" in form else 2)
    counts = search(tmp_path / "rows", form, tries)
    assert counts["harmful"] == 0 and counts["harmless"] > 0 and counts["refused"] > 0


def test_the_search_catches_a_planted_fault(tmp_path, monkeypatch):
    guessing_the_encoding(monkeypatch, None)
    assert search(tmp_path / "rows", "csv", 8, ["M\udcfcller"])["harmful"] > 0
