"""A model's outputs and the truth, taken from a table."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..conformal.inputs import ClassPositions, as_probabilities
from ..errors import FedcpWarning, InputError
from ..files.atomic import PathLike
from ..text import printable
from ..validation import Floats, Ints, check_choice
from .classes import (
    all_are_classes,
    classes_of,
    columns_in_order,
    label_codes,
    probability_columns,
)
from .names import listed, shown, tidy
from .numbers import MISSING
from .options import ReadOptions
from .reading import filled_categories, read_site_tables
from .table import Table

__all__ = ["SCORE_KINDS", "Cases", "cases_from", "chosen_rows", "read_site_cases", "rows_of_site"]

# What each score is computed from. The first score of each kind is its default.
SCORE_KINDS = {
    "lac": "probabilities",
    "aps": "probabilities",
    "raps": "probabilities",
    "absolute": "prediction",
    "cqr": "bounds",
}
_REGRESSION_COLUMNS = {"prediction": ("prediction",), "bounds": ("lower", "upper")}


@dataclass(frozen=True, eq=False)
class Cases:
    """One row a case.

    `outputs` holds a probability for each class, one prediction, or a lower and an upper bound.
    `truth` holds positions among `classes`, or targets. `persons` holds a code for each person.
    """

    outputs: Floats
    truth: Ints | Floats | None = None
    classes: tuple[str, ...] | None = None
    persons: Ints | None = None

    @property
    def named_truth(self) -> ArrayLike:
        """The truth in the form that calibrations take."""
        assert self.truth is not None
        return self.truth if self.classes is None else ClassPositions.of(self.truth)


def cases_from(
    table: Table,
    options: ReadOptions | None = None,
    *,
    kind: str | None = None,
    classes: Sequence[str] | None = None,
    need_truth: bool = True,
) -> Cases:
    """Read a table's cases. `kind` is "probabilities", "prediction", "bounds" or None to detect.

    Probability columns are matched to `classes` by name. Without `classes` they are sorted.
    """
    options = options or ReadOptions()
    if kind is None:
        kind = _detect_kind(table, options, need_truth) if classes is None else "probabilities"
    check_choice(kind, "kind", ("probabilities", *_REGRESSION_COLUMNS))
    persons = None if options.person is None else _persons(table, options.person)
    if kind != "probabilities":
        outputs = _matrix(table, _REGRESSION_COLUMNS[kind])
        if not need_truth:
            return Cases(outputs, None, None, persons)
        target = table.require(options.target or "target", "--target-column")
        return Cases(outputs, table.numbers(target), None, persons)

    label = _label_column(table, options) if need_truth else None
    columns = _class_columns(table, options)
    if classes is None:
        classes = classes_of(table, columns, table.categories(label)[1] if label else [])
    outputs = _matrix(table, columns_in_order(table, columns, classes))
    if _in_percent(outputs):
        outputs = np.round(outputs / 100, 15)
    outputs = as_probabilities(outputs, classes, locate=table.locate)
    truth = label_codes(table, label, classes) if label else None
    return Cases(outputs, truth, tuple(classes), persons)


def read_site_cases(
    paths: Iterable[PathLike],
    options: ReadOptions | None = None,
    *,
    kind: str | None = None,
    classes: Sequence[str] | None = None,
) -> dict[str, Cases]:
    """Return each site's cases, sorted by name. All have the same kind and classes."""
    options = options or ReadOptions()
    tables = read_site_tables(paths, options)
    first = next(iter(tables.values()))
    if kind is None:
        kind = _detect_kind(first, options, True) if classes is None else "probabilities"
    if kind == "probabilities" and classes is None:
        labels = {
            label
            for table in tables.values()
            for label in table.categories(_label_column(table, options))[1]
        }
        classes = classes_of(first, _class_columns(first, options), sorted(labels))
    return {
        site: cases_from(table, options, kind=kind, classes=classes)
        for site, table in tables.items()
    }


def rows_of_site(table: Table, site: str, options: ReadOptions) -> Table:
    """Return one site's rows of a table that has a site column."""
    codes, names = filled_categories(table, table.require(options.site or "site", "--site-column"))
    if tidy(site) not in names:
        raise InputError(
            f"{printable(str(table.path))} has no rows of the site {shown(site)}; "
            f"its sites are {listed(names)}"
        )
    return table.take(codes == names.index(tidy(site)))


def chosen_rows(table: Table, site: str | None, options: ReadOptions) -> Table:
    """Return the rows that `--site` picks. Without it, return all, and warn of several sites."""
    if site is not None:
        return rows_of_site(table, site, options)
    column = table.find(options.site or "site")
    if column and (sites := len(table.categories(column)[1])) > 1:
        message = f"{table.path} holds {sites} sites, and all their rows are used; --site picks one"
        warnings.warn(message, FedcpWarning, stacklevel=3)
    return table


def _detect_kind(table: Table, options: ReadOptions, need_truth: bool) -> str:
    kinds = [kind for kind, names in _REGRESSION_COLUMNS.items() if all(map(table.find, names))]
    classes = list(probability_columns(table, options).values())
    if len(classes) > 1:
        labelled = options.label or (table.find("label") and not options.target)
        if labelled or not kinds or not need_truth:
            return "probabilities"
        # Beside a target, columns such as p_value are features, unless they match its values.
        target = None if options.target else table.find("target")
        if target and all_are_classes(table.categories(target)[1], classes):
            raise InputError(
                f"{printable(str(table.path))} could hold a classification or a regression; "
                f"say which with --label-column {target} or --target-column {target}"
            )
    if not kinds and classes:
        raise _too_few_classes(table, len(classes))
    if not kinds:
        raise InputError(
            f"{printable(str(table.path))} holds no model outputs: it needs a p_<class> column for "
            "each class, a prediction column, or lower and upper columns. Its columns are "
            f"{listed(table.columns)}" + (" (see --delimiter)" if len(table.columns) == 1 else "")
        )
    return kinds[0]


def _persons(table: Table, name: str) -> Ints:
    column = table.require(name, "--person-column")
    codes, names = filled_categories(table, column)
    for code, person in enumerate(names):
        if person.lower() in MISSING:
            warnings.warn(
                f"{table.locate(int((codes == code).argmax()))}, column {shown(column)}: all rows "
                f"with {shown(person)} count as one person; if that marks a blank, fill it in",
                FedcpWarning,
                stacklevel=3,
            )
    return codes


def _label_column(table: Table, options: ReadOptions) -> str:
    return table.require(options.label or "label", "--label-column")


def _class_columns(table: Table, options: ReadOptions) -> dict[str, str]:
    columns = probability_columns(table, options)
    if len(columns) < 2:
        raise _too_few_classes(table, len(columns))
    return columns


def _too_few_classes(table: Table, found: int) -> InputError:
    remedy = ". With one risk, add a column for the other class: 1 minus that risk" if found else ""
    return InputError(
        f"{printable(str(table.path))} needs a p_<class> column for each of two or more "
        f"classes; its columns are {listed(table.columns)}{remedy}"
    )


def _matrix(table: Table, columns: Sequence[str]) -> Floats:
    matrix = np.empty((len(table), len(columns)))
    for position, column in enumerate(columns):
        matrix[:, position] = table.numbers(column)
    return matrix


def _in_percent(outputs: Floats) -> bool:
    """Say whether the first rows mostly sum to 100. Every row is checked afterwards."""
    with np.errstate(over="ignore", invalid="ignore"):
        sums = outputs[:100].sum(axis=1)
    return 2 * int(np.count_nonzero(np.abs(sums - 100) < 5)) > len(sums)
