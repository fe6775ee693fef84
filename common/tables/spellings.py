"""Which of a column's texts are one value, and which mark a missing one.

These look at a whole column. So a real site uses them only inside a survey's block, whose whole
effect is charged for; elsewhere it matches each cell to the names that its config declares.
"""

from collections.abc import Collection

from ..conformal.categories import sorted_classes, value_of
from .numbers import MISSING

__all__ = ["distinct_values", "is_missing", "spellings"]

_WORDS = ["none", "unknown", "missing", "undefined", "not available", "not recorded"]


def is_missing(text: str) -> bool:
    return text.lower() in MISSING


def spellings(texts: Collection[str]) -> dict[str, str]:
    """Map each text to the shortest spelling of its value among them, or to "" if it is missing.

    "None" or "unknown" beside other words, and "-" beside "+", are values.

    >>> spellings(["1.0", "1", "NA"])
    {'1': '1', 'NA': '', '1.0': '1'}
    """
    values = {text: value_of(text) for text in texts if not is_missing(text)}
    meant = _WORDS * (None in values.values()) + ["-"] * ("+" in values)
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
