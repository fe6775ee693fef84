"""Which of a column's texts are one value, and which mark a missing one.

These look at a whole column. So a real site uses them only inside a survey's block, whose whole
effect is charged for; elsewhere it matches each cell to the names that its config declares.
"""

import re
import unicodedata
from collections.abc import Collection, Iterable

from ..conformal.categories import sorted_classes, value_of
from .names import folded
from .numbers import MISSING, MISSING_WORDS

__all__ = ["distinct_values", "is_missing", "lookalikes", "spellings"]

_FRACTION = re.compile(r"[0-9]+[.,][0-9]*[1-9](0*)")


def is_missing(text: str) -> bool:
    return text.lower() in MISSING


def spellings(texts: Collection[str]) -> dict[str, str]:
    """Map each text to the shortest spelling of its value among them, or to "" if it is missing.

    "None" or "unknown" beside other words, and "-" beside "+", are values. Where 1.1 and 1.10 both
    occur they are two codes.

    >>> spellings(["1.0", "1", "NA"])
    {'1': '1', 'NA': '', '1.0': '1'}
    """
    values = {text: _value(text) for text in texts if not is_missing(text)}
    meant = MISSING_WORDS * (None in values.values()) + ("-",) * ("+" in values)
    shortest: dict[str, str] = {}
    return {
        text: shortest.setdefault(values.get(text) or text, text)
        if text in values or text.lower() in meant
        else ""
        for text in sorted(texts, key=lambda text: (len(text), text))
    }


def distinct_values(texts: Collection[str]) -> list[str]:
    """Return one spelling of each value that is not missing, sorted."""
    return list(sorted_classes(set(spellings(texts).values()) - {""}))


def lookalikes(words: Iterable[str]) -> tuple[str, str] | None:
    """Return the first two that differ only in case, spaces, width or a closing full stop."""
    seen: dict[str, str] = {}
    for word in words:
        key = folded(unicodedata.normalize("NFKC", word)).rstrip(".")
        if (first := seen.setdefault(key, word)) != word:
            return first, word
    return None


def _value(text: str) -> str | None:
    value, fraction = value_of(text), _FRACTION.fullmatch(text)
    return value + fraction[1] if value and fraction else value
