"""Matching a label, group or category by its value, however it is spelled.

A match depends on the text and the known names alone, never on another row.
"""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from datetime import date
from decimal import Decimal
from functools import lru_cache

__all__ = ["Finder", "finder", "month_number", "sorted_classes", "value_of"]

Finder = Callable[[str], int | None]

_PLAIN_NUMBER = re.compile(r"[+-]?(0|[1-9][0-9]*)(\.[0-9]+)?")  # not 007, which is a name
_NUMBER = re.compile(rf"{_PLAIN_NUMBER.pattern}(e[+-][0-9]{{1,2}})?")
_DECIMAL_COMMA = re.compile(r"[+-]?(0,[0-9]+|[0-9]+,([0-9]{1,2}|[0-9]{4,}))")  # not 1,234
_BITS = {"false": "0", "true": "1"}

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_Y, _M, _D = r"(?P<y>[0-9]{4})", r"(?P<m>[0-9]{1,2})", r"(?P<d>[0-9]{1,2})"
_NAMED = r"(?P<m>[a-z]{3,9})\.?"
_CLOCK = r"(?:[ t](?P<clock>[0-9]{1,2}:[0-9]{2})(?P<seconds>:[0-9]{2})?(?:\.0+)?(?:z|\+00:?00)?)?"
_DATES = [
    re.compile(form + _CLOCK)
    for form in (
        rf"{_Y}[-/.]{_M}[-/.]{_D}",
        rf"{_D}[-/.]{_M}[-/.]{_Y}",
        rf"{_M}[-/]{_D}[-/]{_Y}",
        rf"{_D}\.?[- ]?{_NAMED}[- ]?{_Y}",
        rf"{_NAMED} {_D},? {_Y}",
    )
]


def value_of(text: str) -> str | None:
    """Return one spelling of a number, truth value or date, or None for any other text.

    >>> [value_of(text) for text in ("1.0", "TRUE", "05.01.2024", "05/01/2024", "007")]
    ['1', 'true', '2024-01-05', '2024-01-05 or 2024-05-01', None]
    """
    text = text.strip().lower().replace("−", "-")
    if text in _BITS:
        return text
    number = text.replace(",", ".") if _DECIMAL_COMMA.fullmatch(text) else text
    if _NUMBER.fullmatch(number):
        digits = f"{Decimal(number) or Decimal(0):f}"
        return digits.rstrip("0").rstrip(".") if "." in digits else digits
    return " or ".join(dict.fromkeys(_dates(text))) or None


def finder(names: Sequence[str]) -> Finder:
    """Return a lookup of a text's position among `names`, which gives None unless just one fits.

    It tries the text, then its value, then ignores case. Where the names are all truth values or
    bits, true is 1. A date that reads in two ways matches a name that reads in just one of them.

    >>> list(map(finder(["TRUE", "FALSE"]), ["False", "1.0", "maybe"]))
    [1, 0, None]
    """
    return _finder(tuple(names))


def sorted_classes(names: Iterable[str]) -> tuple[str, ...]:
    """Sort class names: by value if all are numbers, otherwise as text."""
    ordered = sorted(names)
    if all(_PLAIN_NUMBER.fullmatch(name) for name in ordered):
        ordered.sort(key=Decimal)
    return tuple(ordered)


@lru_cache(maxsize=4096)  # a survey asks again for each block
def _finder(names: tuple[str, ...]) -> Finder:
    bits = all(value_of(name) in (*_BITS, *_BITS.values()) for name in names if name)

    def keys(text: str) -> list[str]:
        """The forms in which texts are compared, from the strictest."""
        plain = unicodedata.normalize("NFC", text).replace("\u00a0", " ").strip()
        value = value_of(text)
        loose = re.sub(r"[\s_]+", "_", plain.casefold()) if value is None else value
        return [text, plain, value or plain, _BITS.get(loose, loose) if bits else loose]

    tiers: list[dict[str, set[int]]] = [{}, {}, {}, {}]
    doubtful: dict[str, set[int]] = {}  # by each date that such a name could mean
    for position, name in enumerate(names):
        for tier, key in zip(tiers, keys(name), strict=True):
            tier.setdefault(key, set()).add(position)
        for reading in readings if len(readings := set(_dates(name.lower()))) > 1 else ():
            doubtful.setdefault(reading, set()).add(position)

    def find(text: str) -> int | None:
        fits = tiers[0].get(text)
        fits = fits or next(filter(None, map(dict.get, tiers, keys(text))), None)
        if not fits:
            readings = set(_dates(text.lower()))
            known = tiers[2] if len(readings) > 1 else doubtful
            fits = {position for reading in readings for position in known.get(reading, ())}
        return min(fits) if len(fits) == 1 else None

    return find


def month_number(text: str) -> int:
    """Read a month's number, or the start of its lower-case English name. Anything else is 0."""
    named = (at for at, name in enumerate(_MONTHS, 1) if name.startswith(text))
    return int(text) if text.isdigit() else next(named, 0)


def _dates(text: str) -> list[str]:
    """Return each date that a lower-case text could mean, with its time unless that is midnight."""
    found = []
    for match in filter(None, (form.fullmatch(text) for form in _DATES)):
        time = f" {match['clock'] or '0:00':0>5}{match['seconds'] or ':00'}"
        with suppress(ValueError):
            day = date(int(match["y"]), month_number(match["m"]), int(match["d"]))
            found.append(f"{day}{time.removesuffix(' 00:00:00')}")
    return found
