"""The one look of every figure, in reports and in the docs."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from cycler import cycler
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, NullFormatter

from ..text import printable

__all__ = ["COLOURS", "MARKERS", "PAGE_WIDTH", "figure", "png", "short"]

# Okabe and Ito's colour-blind-safe palette. Series differ by marker too.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")

PAGE_WIDTH = 5.4  # inches; a wider figure's text is too small on a phone

_STYLE: dict[Any, Any] = {
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e6e6e6",
    "font.size": 10,
    "legend.frameon": False,
    "text.parse_math": False,  # users' names may hold dollar signs
}


@contextmanager
def figure(width: float = PAGE_WIDTH, height: float = 3.4) -> Iterator[Figure]:
    """Yield a figure in the project's style. Draw it and call `png` inside the block."""
    with matplotlib.rc_context(_STYLE):
        yield Figure(figsize=(width, height), layout="constrained")


def png(drawing: Figure, *, dpi: int = 140) -> bytes:
    """Render a figure."""
    for axis in (axis for axes in drawing.axes for axis in (axes.xaxis, axes.yaxis)):
        if isinstance(axis.get_major_formatter(), LogFormatter):  # its labels need parsing
            axis.set_major_formatter("{x:g}")
        if isinstance(axis.get_minor_formatter(), LogFormatter):
            axis.set_minor_formatter(NullFormatter())
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        # The font lacks some scripts. The table beside each figure has the names in full.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        drawing.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()


def short(name: str, most: int = 28) -> str:
    """Return a user's name for something as a label that fits an axis or a legend."""
    text = printable(name if len(name) <= most else f"{name[: most - 9]}…{name[-8:]}")
    return f" {text}" if text.startswith("_") else text  # legends skip such labels
