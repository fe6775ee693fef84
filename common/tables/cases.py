"""A model's outputs and the truth, taken from a table."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from numpy.typing import ArrayLike

from ..conformal.categories import finder
from ..conformal.inputs import ClassPositions
from ..errors import InputError, warn
from ..files.atomic import PathLike
from ..text import printable
from ..validation import Floats, Ints, check_choice
from .classes import classes_of
from .columns import read_groups, read_labels, read_numbers, read_persons
from .conventions import resolved
from .names import listed, shown, tidy
from .options import ReadOptions
from .probabilities import read_probabilities
from .reading import filled_categories, read_site_tables
from .roles import (
    OUTPUT_COLUMNS,
    find_role,
    probability_columns,
    require_role,
    texts_in,
)
from .spellings import distinct_values
from .suggestions import no_outputs, warn_of_classes_as_targets, warn_of_decisions
from .table import Table

__all__ = ["Cases", "cases_from", "chosen_rows", "read_site_cases", "rows_of_site"]


@dataclass(frozen=True, eq=False)
class Cases:
    """One row a case.

    By `kind`, `outputs` holds the classes' probabilities, a prediction, or two bounds.
    `truth` holds positions among `classes`, or targets. `persons` holds a code for each person,
    and `groups` positions among `group_names`. `reading` has the columns that they came from.
    """

    kind: str
    outputs: Floats
    truth: Ints | Floats | None = None
    classes: tuple[str, ...] | None = None
    persons: Ints | None = None
    groups: ClassPositions | None = None
    group_names: tuple[str, ...] = ()
    reading: ReadOptions = field(default_factory=ReadOptions)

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
    groups: Sequence[str] = (),
    need_truth: bool = True,
) -> Cases:
    """Read a table's cases. `kind` is "probabilities", "prediction", "bounds" or None to detect.

    Probability columns are matched to `classes` by name. Without `classes` they are sorted.
    """
    options = options or ReadOptions()
    kind, classes = _described([table], options, kind, classes)
    options = resolved(table, options, classes)
    truth: Ints | Floats | None = None
    persons = read_persons(table, options)[0]
    if classes is None:
        if options.logits:
            raise InputError("--logits applies to classes, and this is a regression")
        columns = [require_role(table, options, role) for role in OUTPUT_COLUMNS[kind]]
        columns += [require_role(table, options, "target")] if need_truth else []
        if len(set(columns)) < len(columns):
            raise InputError(f"the column {shown(max(columns, key=columns.count))} has two roles")
        outputs = read_numbers(table, columns[: len(OUTPUT_COLUMNS[kind])])
        truth = table.numbers(columns[-1]) if need_truth else None
    else:
        outputs = read_probabilities(table, options, classes)
        if need_truth:
            truth = labels = read_labels(table, options, classes)
            warn_of_decisions(table, outputs, labels)
    positions = ClassPositions.of(read_groups(table, options, groups)) if groups else None
    return Cases(kind, outputs, truth, classes, persons, positions, tuple(groups), options)


def read_site_cases(
    paths: Iterable[PathLike | Table],
    options: ReadOptions | None = None,
    *,
    kind: str | None = None,
    classes: Sequence[str] | None = None,
    groups: Sequence[str] = (),
) -> dict[str, Cases]:
    """Return each site's cases, sorted by name. All have the same kind, classes and groups."""
    options = options or ReadOptions()
    tables = read_site_tables(paths, options)
    kind, classes = _described(list(tables.values()), options, kind, classes)
    if options.group and not groups:
        column = require_role(next(iter(tables.values())), options, "group")
        groups = distinct_values(texts_in(tables.values(), column))
    return {
        site: cases_from(table, options, kind=kind, classes=classes, groups=groups)
        for site, table in tables.items()
    }


def rows_of_site(table: Table, site: str, options: ReadOptions) -> Table:
    """Return one site's rows of a table that has a site column."""
    codes, names = filled_categories(table, require_role(table, options, "site"))
    if tidy(site) not in names:
        raise InputError(
            f"{printable(str(table.path))} has no rows of the site {shown(site)}; "
            f"its sites are {listed(names)}"
        )
    find = finder([site])
    if alike := [name for name in names if name != tidy(site) and find(name) is not None]:
        warn(f"{table.path}: the rows of {listed(alike)} do not count as the site {shown(site)}")
    return table.take(codes == names.index(tidy(site)))


def chosen_rows(table: Table, site: str | None, options: ReadOptions) -> Table:
    """Return the rows that `--site` picks. Without it, return all, and warn of several sites."""
    if site is not None:
        return rows_of_site(table, site, options)
    column = find_role(table, options, "site")
    if column and (sites := len(table.categories(column)[1])) > 1:
        warn(f"{table.path} holds {sites} sites, and all their rows are used; --site picks one")
    return table


def _described(
    tables: Sequence[Table], options: ReadOptions, kind: str | None, classes: Sequence[str] | None
) -> tuple[str, tuple[str, ...] | None]:
    """Return the kind of outputs and any classes, from the tables where they are not given."""
    if kind is None:
        first = resolved(tables[0], options, classes)
        kind = _detect_kind(tables[0], first) if classes is None else "probabilities"
        if kind in OUTPUT_COLUMNS:
            warn_of_classes_as_targets(tables, first)
    if check_choice(kind, "kind", ("probabilities", *OUTPUT_COLUMNS)) in OUTPUT_COLUMNS:
        return kind, None
    return kind, classes_of(tables, options) if classes is None else tuple(classes)


def _detect_kind(table: Table, options: ReadOptions) -> str:
    if options.risk or options.probabilities or options.classes:
        return "probabilities"
    for kind, roles in OUTPUT_COLUMNS.items():
        if any(getattr(options, role) for role in roles):
            return kind
    kinds = [kind for kind, names in OUTPUT_COLUMNS.items() if all(map(table.find, names))]
    classes = list(probability_columns(table, options).values())
    # Beside Spark's rawPrediction, a prediction is the likeliest class.
    if not classes and (not kinds or table.find("rawPrediction")):
        raise no_outputs(
            table,
            options,
            "holds no model outputs under the usual names (p_<class>, prediction, lower and upper)",
        )
    labelled = options.label or (table.find("label") and not options.target)
    if not kinds or (labelled and len(classes) > 1):
        return "probabilities"
    truths = None, find_role(table, options, "label")
    if labelled and not options.target and table.find("target") in truths:
        lack = "has labels, and no p_<class> columns (for a regression, give --target-column)"
        raise no_outputs(table, options, lack)
    # Beside a target, columns such as p_value are features, unless they match its values.
    target = len(classes) > 1 and not options.target and table.find("target")
    if target and None not in map(finder(classes), distinct_values(texts_in([table], target))):
        raise InputError(
            f"{printable(str(table.path))} could hold a classification or a regression; "
            f"say which with --label-column {target} or --target-column {target}"
        )
    return kinds[0]
