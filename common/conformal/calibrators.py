"""The local calibrators' names, and what each can serve. Importing this costs nothing."""

from typing import Literal, get_args

__all__ = ["CALIBRATORS", "EXCHANGEABLE", "FOR_CLASSES", "CalibratorName", "either"]

CalibratorName = Literal["stable", "conditional", "band", "online"]
CALIBRATORS: tuple[CalibratorName, ...] = get_args(CalibratorName)  # surveys send this order
EXCHANGEABLE = tuple(name for name in CALIBRATORS if name != "online")  # row order is immaterial
FOR_CLASSES = ("conditional", "online")


def either(names: tuple[str, ...] = CALIBRATORS) -> str:
    """Return the names as a choice in words."""
    return f"{', '.join(names[:-1])} or {names[-1]}"
