"""Rendering a report as one HTML file that needs no script and no network."""

import base64
import math
from functools import cache
from importlib.resources import files
from typing import Any

from jinja2 import Environment, FunctionLoader, StrictUndefined

from ..text import printable

__all__ = ["render"]


def render(package: str, **values: Any) -> str:
    """Fill the page.html of a package. Every value is escaped."""
    return _environment().get_template(f"{package}/page.html").render(**values)


def _source(name: str) -> str:
    """A template is named package/file, or by the file alone if it lies in this package."""
    package, _, file = name.rpartition("/")
    return (files(package or __package__) / file).read_text(encoding="utf-8")


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=FunctionLoader(_source),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "text": printable,
        "number": _number,
        "percent": lambda share, digits=1: "–" if share is None else f"{share:.{digits}%}",
        "png": lambda image: "data:image/png;base64," + base64.b64encode(image).decode(),
    }
    return environment


def _number(value: float | None, digits: int = 3) -> str:
    if value is None or math.isnan(value):
        return "–"
    if math.isinf(value):
        return "∞" if value > 0 else "−∞"
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e15 else f"{value:.{digits}g}"
