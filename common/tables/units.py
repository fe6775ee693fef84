"""Currency signs and units beside numbers."""

import re
from typing import Any

__all__ = ["ADORNED", "AMOUNT_LIKE", "is_currency", "says_percent", "without_unit"]

_SIGNS = "$€£¥₹₩₽₺₪₫₦₱฿"
_CODES = "USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|SEK|NOK|DKK|PLN|BRL|ZAR"
_GAP = "[ \u00a0\u2009\u202f]"
_DIGITS = "[.,]?[0-9](?:[0-9.,'’ \u00a0\u2009\u202f]*[0-9])?"
_CURRENCY = f"[A-Z]{{0,2}}[{_SIGNS}]|(?:{_CODES}){_GAP}"
_UNIT = rf"[\pL°{_SIGNS}][\pL°²³/.{_SIGNS}]{{0,11}}(?:\^?[23])?"
_PARTS = (
    f"^(?P<sign>[-+−]?)(?P<before>{_CURRENCY})?{_GAP}*(?P<number>[-+−]?{_DIGITS})"
    f"(?P<after>{_GAP}*{_UNIT})?$"
)
# What a person would take for a number: 5 kg, <5, ~$5, (5.00) or 5*.
ADORNED = rf"^[-+−(<>≤≥=~ ]*(?:{_CURRENCY})?[-( ]*{_DIGITS}(?:{_GAP}*{_UNIT}|[)*+%]| -)?$"
AMOUNT_LIKE = f"^(?:{_CURRENCY})?(?:[^A-Za-z].*)?[0-9]"  # a quick sieve, which id7 fails
_CODE_LIKE = r"^(?:[^\PLgmlhsd]|[eE][23]|st|nd|rd|th)$"  # as in 2a, 5k, 1e3 and 4th


def is_currency(unit: str) -> bool:
    return unit[-1:] in tuple(_SIGNS) or unit in _CODES.split("|")


def says_percent(title: str) -> bool:
    """Say whether a column's name gives its unit as percent.

    >>> list(map(says_percent, ["Risk (%)", "riskPct", "upper 95%", "percentile"]))
    [True, True, False, False]
    """
    words = re.sub("(?<=[a-z])(?=[A-Z])", " ", title).lower()
    return bool(re.search(r"(?<!\d)%|(?<![a-z])(per ?cent(age)?|pct|prozent)(?![a-z])", words))


def without_unit(cells: Any) -> tuple[Any, str]:
    """Return an Arrow column without the unit that most of its numbers have, and that unit.

    A cell with another unit is left as it is, so no cell can be read as two different numbers.
    """
    import pyarrow.compute as pc

    if not pc.any(
        pc.match_substring_regex(cells, f"[0-9]{_GAP}*{_UNIT}$|^.?(?:{_CURRENCY})")
    ).as_py():
        return cells, ""
    parts = pc.extract_regex(cells, _PARTS)
    sign, before, number, after = (pc.struct_field(parts, [field]) for field in range(4))
    units = pc.binary_join_element_wise(before, after, "")
    units = pc.if_else(pc.match_substring_regex(units, _CODE_LIKE), "", units)
    units = pc.utf8_trim_whitespace(units)
    counts = {
        each["values"]: each["counts"] for each in units.drop_null().value_counts().to_pylist()
    }
    total, bare = sum(counts.values()), counts.pop("", 0)
    unit = max(counts, key=counts.__getitem__, default="")
    if not unit or 2 * counts[unit] <= total - bare * is_currency(unit):
        return cells, ""
    stripped = pc.binary_join_element_wise(sign, number, "")
    return pc.if_else(pc.equal(units, unit).fill_null(False), stripped, cells), unit
