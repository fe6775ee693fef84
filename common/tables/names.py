"""Comparing and quoting the names and cells of a table."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from itertools import islice

__all__ = ["PADDING", "composed", "folded", "listed", "shown", "tidy"]

PADDING = " \t\r\n\v\f\0\x1a\u00a0\u2009\u200b\u202f\u3000\ufeff"  # trimmed from every cell


def composed(text: str) -> str:
    """Join letters and their accents, and make no-break spaces plain."""
    return text if text.isascii() else unicodedata.normalize("NFC", text).replace("\u00a0", " ")


def tidy(text: str) -> str:
    return composed(text.strip(PADDING))


@lru_cache(maxsize=2**14)
def folded(name: str) -> str:
    """Return `name` without its case, and with one underscore for each run of spaces."""
    return re.sub(r"[\s_]+", "_", tidy(name).casefold())


def shown(text: str) -> str:
    """Quote a user's text for a message: short, and with no control characters."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(texts: Iterable[str]) -> str:
    """Quote the first few of `texts`."""
    first = [shown(text) for text in islice(texts, 13)]
    return ", ".join(first if len(first) < 13 else [*first[:12], "..."])
