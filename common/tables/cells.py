"""The text that stands for a typed cell of a workbook, or of JSON. It depends on no other cell."""

import datetime
import re
from decimal import Decimal
from typing import Any

__all__ = ["cell_text", "percent_text"]


def cell_text(value: Any, mark: str) -> str:
    """Spell a value with every digit, and with `mark` before any decimals.

    >>> cell_text(1.234, ","), cell_text(2.0, "."), cell_text(None, ".")
    ('1,2340', '2', '')
    """
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        value = int(value)
    if isinstance(value, float):
        # A fourth decimal keeps a true 1.234 from being read as thousands.
        return re.sub(r"^(-?[1-9]\d{0,2}\.\d{3})$", r"\g<1>0", repr(value)).replace(".", mark)
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else re.sub("\r+\n?", "\n", str(value))


def percent_text(share: float, mark: str) -> str:
    """Spell a share as a percentage, such as 7.5% for 0.075."""
    return f"{Decimal(repr(share)).scaleb(2):f}%".replace(".", mark)
