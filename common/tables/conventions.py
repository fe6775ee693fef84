"""Columns as other tools name them, where the names can mean only one thing.

This looks at rows. So a real site never does it: `settle` writes the result into its config.
"""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..conformal.categories import finder
from ..errors import InputError, note
from ..text import printable
from .options import OUTPUTS, ReadOptions
from .roles import find_role, probability_columns
from .selection import as_list, matching
from .spellings import distinct_values
from .table import Table

__all__ = ["by_products", "resolved"]


@dataclass(frozen=True)
class _Convention:
    """A table is this tool's if each of `signs`, a regular expression, fits one of its columns.

    In the other names, {y} stands for what a sign's group y matched.
    """

    tool: str
    signs: tuple[str, ...]
    patterns: tuple[str, ...]  # of the classes' columns
    decision: str = ""  # the column of the likeliest class
    truth: str = ""
    numbers: tuple[str, ...] = ()  # the columns of a regression's prediction, lower and upper
    others: str = ""  # a regular expression for further columns that come of the model or the truth


_CONVENTIONS = (
    _Convention(
        "tidymodels",
        (r"\.pred(_.+)?",),
        (".pred_*",),
        ".pred_class",
        numbers=(".pred", ".pred_lower", ".pred_upper"),
        others=r"\.(pred.*|(std_)?resid|std_error|row|config)",
    ),
    _Convention("caret", ("pred", "obs"), ("*",), "pred", "obs", ("pred",), "rowIndex|Resample"),
    _Convention(
        "mlr3",
        ("truth|row_ids", r"response|prob\..+"),
        ("prob.*",),
        "response",
        "truth",
        ("response",),
        "row_ids",
    ),
    _Convention("H2O", ("predict",), ("*", "p*"), "predict", numbers=("predict",)),
    _Convention(
        "PyCaret",
        ("prediction_label",),
        ("prediction_score_*",),
        "prediction_label",
        numbers=("prediction_label",),
    ),
    _Convention("SAS", ("IP_.+", "_FROM_|_INTO_"), ("IP_*",), "_INTO_", others="_FROM_|_LEVEL_"),
    _Convention("SAS", ("I_(?P<y>.+)", "P_.+"), ("P_*", "P_{y}*"), "I_{y}", "F_{y}", others="{y}"),
)
# A model's bare table of probabilities, where a calibration or --classes says what to look for.
_BY_CLASSES = _Convention("the classes", (), ("*", "p*", "prob.*", "IP_*", "prediction_score_*"))
_SLACK = 0.02  # by which rounded probabilities may miss a sum of 1


def resolved(
    table: Table, options: ReadOptions, classes: Sequence[str] | None = None
) -> ReadOptions:
    """Return `options` with the columns that the table's tool implies, and say which were taken.

    Columns that the user named, and fedcp's own names, come first.
    """
    if table.strict or any(getattr(options, setting) for setting in OUTPUTS):
        return options
    key = options, tuple(classes or options.classes or ())
    if key not in table.memo:
        table.memo[key] = options.filled(_implied(table.whole, *key))
    return table.memo[key]


def by_products(table: Table) -> set[str]:
    """Return the columns that a tool derives from its model or the truth. They are no features."""
    return {
        column
        for tool in _signed(table)
        for column in table.columns
        if column in (tool.decision, tool.truth) or re.fullmatch(tool.others, column)
    }


def _implied(table: Table, options: ReadOptions, classes: Sequence[str]) -> dict[str, str]:
    found = [(tool, _taken(tool, table, options, classes)) for tool in _signed(table)]
    if classes and not any(t for _, t in found) and len(probability_columns(table, options)) < 2:
        found = [(_BY_CLASSES, _taken(_BY_CLASSES, table, options, classes))]
    if not (found := [(tool, taken) for tool, taken in found if taken]):
        return {}
    tool, taken = found[0]
    if any(other != taken for _, other in found):
        raise InputError(
            f"{printable(str(table.path))} holds the outputs of several models or tools; choose "
            "with --probability-columns or --prediction-column"
        )
    parts = "; ".join(f"{role} {name:.200}" for role, name in taken.items())
    note(f"Took these columns, by the names of {tool.tool}: {printable(parts)}")
    return taken


def _signed(table: Table) -> Iterator[_Convention]:
    """Yield the conventions whose signs the header has, with {y} filled in."""
    for tool in _CONVENTIONS:
        fits = [list(filter(None, map(re.compile(s).fullmatch, table.columns))) for s in tool.signs]
        if all(fits):
            for y in dict.fromkeys(match.groupdict().get("y", "") for match in fits[0]):
                yield replace(
                    tool,
                    patterns=tuple(pattern.replace("{y}", y) for pattern in tool.patterns),
                    decision=tool.decision.replace("{y}", y),
                    truth=tool.truth.replace("{y}", y),
                    others=tool.others.replace("{y}", re.escape(y)),
                )


def _taken(
    tool: _Convention, table: Table, options: ReadOptions, classes: Sequence[str]
) -> dict[str, str]:
    """Return the settings that a convention gives, or none if the rows do not bear it out."""
    named = {table.find(name) for name in options.named_columns()}
    free = [column for column in table.columns if column not in named]
    truth = tool.truth if tool.truth in free else None
    if options.label or options.target or table.find("label"):
        truth = None
    decisions = _values(table, tool.decision if tool.decision in free else None)
    decisions += classes if tool is _BY_CLASSES else ()
    seen = [*classes, *_values(table, find_role(table, options, "label") or truth)]
    own = probability_columns(table, options)
    for pattern in tool.patterns:
        candidates = matching(pattern, (c for c in free if c not in (tool.decision, truth)))
        candidates = _unmangled(candidates, [*decisions, *seen])
        if len(own) > 1 and not own.keys() & candidates.keys():
            continue
        if columns := _class_columns(table, candidates, decisions, seen, pattern.startswith("*")):
            if options.target or (len(own) > 1 and not own.keys() >= columns.keys()):
                return {}
            taken = {"label": truth} if truth else {}
            plain = len(own) > 1 and own.items() >= columns.items()
            return taken if plain else taken | {"probabilities": as_list(columns)}
    usual = table.find("prediction") or (table.find("lower") and table.find("upper"))
    # PyCaret's lone prediction_score, like a label, marks a classification.
    if usual or classes or options.label or table.find("prediction_score"):
        return {}
    if len(own) > 1 and table.find("label") and not options.target:
        return {}
    numbers = zip(("prediction", "lower", "upper"), tool.numbers, strict=False)
    taken = {role: name for role, name in numbers if name in free and table.is_numeric(name)}
    return taken | ({"target": truth} if taken and truth and not table.find("target") else {})


def _unmangled(candidates: dict[str, str], classes: Collection[str]) -> dict[str, str]:
    """Give back the names that R and SAS change to suit a column, as in X0 and low.risk."""
    find = finder(list(candidates.values()))
    originals: dict[str, set[str]] = {}
    for name in (name for name in classes if find(name) is None):
        for start in ("", "x"):
            originals.setdefault(start + re.sub(r"\W", "_", name.casefold()), set()).add(name)
    fits = {
        c: originals.get(name.casefold().replace(".", "_"), ()) for c, name in candidates.items()
    }
    return candidates | {column: min(names) for column, names in fits.items() if len(names) == 1}


def _values(table: Table, column: str | None) -> list[str]:
    """Return the classes that a column's first rows show."""
    return distinct_values(table.head.categories(column)[1]) if column else []


def _class_columns(
    table: Table,
    candidates: dict[str, str],
    decisions: Collection[str],
    seen: Collection[str],
    bare: bool,
) -> dict[str, str]:
    """Return those of `candidates` that are classes, or none unless they sum to 1.

    A class is one that some row shows, or whose column brings the sums nearer to 1. A column of
    zeros is a class too, unless its name is `bare`.
    """
    find = finder(list(candidates.values()))
    if len(candidates) < 2 or any(find(name) is None for name in decisions):
        return {}
    shown_at = {at for at in map(find, (*decisions, *seen)) if at is not None}
    sample = np.nan_to_num(table.sample(list(candidates)), nan=2).clip(-2, 2)
    sums = sample[:, sorted(shown_at)].sum(axis=1)
    chosen = set(shown_at)
    for at, column in enumerate(sample.T):
        gain = np.abs(sums - 1).sum() - np.abs(sums + column - 1).sum()
        fits = column.min() >= 0 and np.mean(sums + column <= 1 + _SLACK) >= 0.9
        if at not in chosen and fits and (gain > 0 or not bare):
            chosen.add(at)
            sums += column
    if len(chosen) < 2 or np.median(np.abs(sums - 1)) > _SLACK or (bare and not shown_at):
        return {}
    return {column: name for at, (column, name) in enumerate(candidates.items()) if at in chosen}
