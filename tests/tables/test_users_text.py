"""Users' text stays text in CSV, in a terminal and in file names."""

import csv
import io
import sys
import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedcp.common.tables import write_csv
from fedcp.common.text import file_stems, printable


def written(cell, stream=None):
    write_csv(stream := stream or io.StringIO(), [cell, "n"], [[cell, -1.5]])
    header, row = csv.reader(io.StringIO(stream.getvalue()))
    assert row == [header[0], "-1.5"]
    return row[0]


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "-1+1", "＝1", '"=1'])
def test_formula_is_disarmed(text):
    assert written(text) == "'" + text
    assert written("a;" + text) == "a;'" + text  # where semicolons divide cells


@pytest.mark.parametrize("text", ["NA", "007", "-1", "a-b", 'a, "b"', "two\nlines", "東京"])
def test_other_text_is_kept(text):
    assert written(text) == text


def test_csv_on_a_terminal_holds_no_controls():
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    assert written("a\x1b[2J", Terminal()) == r"a\x1b[2J"


def test_printable_spells_out_every_control():
    characters = "".join(map(chr, range(0x10000)))
    shown = printable(characters)
    assert not {"Cc", "Cs", "Zl", "Zp"} & set(map(unicodedata.category, shown))
    assert not {"RLO", "LRO", "RLE", "RLI"} & set(map(unicodedata.bidirectional, shown))
    assert printable("Zürich 東京 [b]") == "Zürich 東京 [b]"


AWKWARD = ["..", "../x", "/x", "a\\b", "a:b", "a_b", "CON", "nul.txt", "a", "A", "a.", "-rf"]
AWKWARD += ["é", "e\u0301", "", " ", "\0", "\ud800", "東" * 200, "東" * 199]


@given(st.lists(st.sampled_from(AWKWARD) | st.text(max_size=5), unique=True))
def test_file_names_are_safe_and_distinct_on_any_disk(names):
    stems = file_stems(names)
    assert stems == file_stems(reversed(names))
    assert len({unicodedata.normalize("NFC", s).lower() for s in stems.values()}) == len(names)
    for stem in stems.values():
        assert 0 < len(stem.encode()) < 200
        assert not set(stem) & set('<>:"/\\|?*\0\n')
        assert stem[0] not in ".- " and stem[-1] not in ". "
        assert stem.split(".")[0].upper() not in ("CON", "NUL")


def test_ordinary_names_are_kept_if_the_locale_can_spell_them(monkeypatch):
    assert file_stems(["Zürich", "St. Mary"]) == {"Zürich": "Zürich", "St. Mary": "St. Mary"}
    monkeypatch.setattr(sys, "getfilesystemencoding", lambda: "ascii")
    assert file_stems(["Zürich"])["Zürich"].startswith("Z_rich-")
