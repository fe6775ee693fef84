"""Writing CSV in which no text can run as a spreadsheet formula."""

import csv
import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import chain
from typing import Any, TextIO

from ..text import printable

__all__ = ["write_csv"]

# A spreadsheet set to semicolons or tabs starts a new cell at those, whatever the quotes say.
# A plain signed number, such as the class -1, is no formula.
_FORMULA = re.compile(r'(?:^|(?<=[;\t\n]))(?=[\s"]*[-=+@＝＋－＠])(?![-+][0-9.]+(?:;|\Z))')


def write_csv(stream: TextIO, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a header and rows. Text that would start a formula gets a leading apostrophe.

    Numbers keep every digit, and None is an empty cell. On a terminal, control characters are
    spelled out.

    >>> import sys
    >>> write_csv(sys.stdout, ["site", "upper"], [["=A1", float("inf")], ["Oslo", -2.5]])
    site,upper
    '=A1,inf
    Oslo,-2.5
    """
    on_terminal = stream.isatty()

    @lru_cache(maxsize=2**16)
    def inert(text: str) -> str:
        text = printable(text) if on_terminal else re.sub("\r\n?", "\n", text).replace("\0", "")
        return _FORMULA.sub("'", text.encode(errors="backslashreplace").decode())

    csv.writer(stream, lineterminator="\n").writerows(
        [inert(cell) if isinstance(cell, str) else cell for cell in row]
        for row in chain([header], rows)
    )
