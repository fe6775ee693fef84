"""Rendering a report as one HTML file that needs no script and no network."""

import base64
import math
import re
from collections.abc import Mapping
from datetime import date
from functools import cache
from importlib.metadata import version
from importlib.resources import files
from typing import Any

from jinja2 import Environment, FunctionLoader, StrictUndefined

from ..text import printable

__all__ = ["number", "render"]


def render(package: str, **values: Any) -> str:
    """Fill the page.html of a package. Every value is escaped.

    The run, date and settings that each page bears come from the value `report`.
    """
    values = {"today": date.today().isoformat(), "version": version("fedcp"), **values}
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
        "heading": _heading,
        "css": _css,
        "settings": _settings,
        "number": number,
        "percent": lambda share, digits=1: "–" if share is None else f"{share:.{digits}%}",
        "png": lambda image: "data:image/png;base64," + base64.b64encode(image).decode(),
    }
    return environment


def number(value: float | None, digits: int = 3) -> str:
    if value is None or math.isnan(value):
        return "–"
    if math.isinf(value):
        return "∞" if value > 0 else "−∞"
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e15 else f"{value:.{digits}g}"


def _heading(name: str) -> str:
    return re.sub("^[a-z]", lambda match: match[0].upper(), printable(name))


def _css(text: str) -> str:
    """Escape text for the inside of a CSS string."""
    return re.sub(r"[^\w ]", lambda match: f"\\{ord(match[0]):06x} ", text)


def _settings(values: Mapping[str, Any]) -> str:
    """List the settings that are in use, by the names that a config gives them."""
    shown = []
    for name, value in values.items():
        if isinstance(value, Mapping):
            value = [f"{key} {item}" for key, item in value.items()]
        if value is not None and value is not False and value not in ([], (), ""):
            items = value if isinstance(value, list | tuple) else [value]
            listed = (f"{item:g}" if isinstance(item, float) else str(item) for item in items)
            shown.append(f"{name} = {', '.join(listed)}")
    return printable("; ".join(shown))
