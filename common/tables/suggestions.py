"""Doubts about which columns hold a model's outputs, with the flags that may settle them.

These look at rows, and only ever refuse or warn.
"""

import re
import shlex
from collections.abc import Collection, Iterator, Sequence
from itertools import takewhile

import numpy as np

from ..conformal.categories import finder
from ..errors import InputError, warn
from ..text import printable
from ..validation import Floats, Ints
from .names import listed, shown
from .options import ReadOptions
from .roles import find_role, probability_columns
from .selection import matching
from .spellings import distinct_values
from .table import Table
from .units import says_percent
from .vectors import vector_of

__all__ = ["no_outputs", "warn_of_classes_as_targets", "warn_of_decisions"]

_MOST = 300  # columns that are searched
_TOKEN = re.compile(r"-?\d+(?:\.\d+)?|[^\W\d_]+|.", re.S)


def no_outputs(table: Table, options: ReadOptions, lack: str) -> InputError:
    """Return the error that says what the table `lack`s, lists its columns and suggests flags."""
    if len(table.columns) == 1:
        advice = "See --delimiter"
    elif table.find("prediction_score") and table.find("prediction_label"):
        advice = "For each class's probability, call PyCaret's predict_model with raw_score=True"
    elif guesses := [*_for_classes(table, options), *_for_a_risk(table)][:3]:
        advice = f"Perhaps give {printable(', or '.join(guesses))}"
    else:
        advice = (
            "Name the outputs with --probability-columns, --risk-column and --positive, "
            "--prediction-column, or --lower-column and --upper-column"
        )
    has_truth = find_role(table, options, "label") or find_role(table, options, "target")
    if not has_truth and "--label-column" not in advice:
        advice += ". Name the truth with --label-column or --target-column"
    return InputError(
        f"{printable(str(table.path))} {lack}; its columns are {listed(table.columns)}. {advice}"
    )


def warn_of_classes_as_targets(tables: Collection[Table], options: ReadOptions) -> None:
    """Point out a regression whose targets are all 0 or 1, or are classes with probabilities."""
    seen: set[float] = set()
    for table in tables:
        column = find_role(table, options, "target")
        if column is None or not table.is_numeric(column):
            return
        targets = table.numbers(column, allow_missing=True)
        if (targets[:100] % 1 > 0).any():
            return
        seen.update(np.unique(targets[~np.isnan(targets)])[: _MOST + 1].tolist())
    if not 1 < len(seen) <= _MOST:
        return
    first = next(iter(tables))
    names = probability_columns(first, options).values()
    plain = seen <= {0, 1, *(float(name) for name in names if name.isdecimal())}
    flags = next(_for_classes(first, options, len(seen)), None)
    if flags or plain:
        advice = (
            f"perhaps give {printable(flags)}"
            if flags
            else "name it with --label-column, and give each class a p_<class> column, or a lone "
            "risk with --risk-column and --positive"
        )
        warn(
            f"the target {shown(str(column))} holds only {listed(f'{v:g}' for v in sorted(seen))}, "
            f"and is taken for a regression. For a classification, {advice}"
        )


def warn_of_decisions(table: Table, probabilities: Floats, labels: Ints) -> None:
    """Point out labels that are the model's decisions, or a risk that is its confidence in them."""
    known = np.flatnonzero(labels[:1000] >= 0)
    rows, labels, file = probabilities[known], labels[known], printable(str(table.path))
    ranked, own = np.sort(rows), rows[np.arange(len(rows)), labels]
    if (own == ranked[:, -1]).all() and np.sum(np.diff(ranked[:, -2:]) < 0.3) >= 10:
        warn(
            f"{file}: each label is the likeliest class, even in close calls. If that column holds "
            "the model's decisions, name the truth with --label-column"
        )
    elif rows.shape[1] == 2 and (always := np.flatnonzero((rows >= 0.5).all(axis=0))).size:
        risks = rows[:, always[0]]
        if risks.sum() - np.sum(labels == always[0]) > 2 + 4 * np.sqrt(risks @ (1 - risks)):
            warn(
                f"{file}: one class always has a probability of a half or more, and is far rarer "
                "than that. If the column holds the predicted class's probability, it is no risk"
            )


def _fractions(table: Table) -> dict[str, Floats]:
    """Return the first rows of each column of numbers that are not all whole."""
    columns = table.columns[:_MOST]
    sample = zip(columns, table.sample(columns).T, strict=True)
    return {column: values for column, values in sample if (values % 1 > 0).any()}


def _families(table: Table) -> Iterator[list[str]]:
    """Yield each run of neighbouring columns whose rows sum to 1, or to 100."""
    for whole in (1, 100):
        shares = {
            c: v / whole for c, v in _fractions(table).items() if 0 <= v.min() <= v.max() <= whole
        }
        names, start = list(shares), 0
        while start < len(names) - 1:
            sums = np.cumsum([shares[name][:50] for name in names[start:]], axis=0)
            misses = np.abs(sums - 1).max(axis=1)
            if (last := int(misses.argmin())) and misses[last] < 0.05:
                yield names[start : start + last + 1]
                start += last
            start += 1


def _for_classes(table: Table, options: ReadOptions, fewest: int = 2) -> Iterator[str]:
    """Yield flags that would give a probability to each of `fewest` or more classes."""
    logits = [column for column in _fractions(table) if "logit" in column.lower()]
    for members in (*_families(table), logits):
        if len(members) >= fewest:
            yield _flags(table, options, members) + " --logits" * (members is logits)
    for column in table.columns[:_MOST] if len(table) else ():
        vector = vector_of(table.take([0]).texts(column)[0]) or []
        if len(vector) >= fewest and not table.is_numeric(column):
            flags = f"--probability-columns {shlex.quote(column)} --classes A,B,..."
            if min(vector) >= 0 and abs(sum(vector) - 1) < 0.05:
                yield flags
            elif "logit" in column.lower():
                yield f"{flags} --logits"


def _for_a_risk(table: Table) -> Iterator[str]:
    taken = {column for members in _families(table) for column in members}
    for column, values in _fractions(table).items():
        # A column that is never below a half is rather the probability of the predicted class.
        risk = says_percent(column) or (0 <= values.min() < 0.5 and values.max() <= 1)
        if risk and column not in taken:
            yield f"--risk-column {shlex.quote(column)} --positive CLASS"


def _flags(table: Table, options: ReadOptions, members: Sequence[str]) -> str:
    """Select these columns by the pattern that spells the classes as a column of labels does."""
    tokens = [_TOKEN.findall(member) for member in members]
    before, after = _shared(tokens), "".join(_shared([each[::-1] for each in tokens])[::-1])
    patterns = [f"{''.join(before[:kept])}*{after}" for kept in range(len(before), -1, -1)][:5]
    label, flag = find_role(table, options, "label"), "--probability-columns "
    for pattern in (*patterns, "*"):
        if truths := _truths(table, matching(pattern, members)):
            flag += shlex.quote(",".join(members) if pattern == "*" else pattern)
            lone = len(truths) == 1 and label not in truths
            return flag + f" --label-column {shlex.quote(truths[0])}" * lone
    named = ",".join(f"{column}=CLASS" for column in members[:12])
    return flag + shlex.quote(named if label or patterns[0] == "*" else patterns[0])


def _shared(sequences: Sequence[Sequence[str]]) -> list[str]:
    """Return the start that all have in common."""
    steps = zip(*sequences, strict=False)
    return [step[0] for step in takewhile(lambda step: len(set(step)) == 1, steps)]


def _truths(table: Table, classes: dict[str, str]) -> list[str]:
    """Return the columns that hold the classes of these, other than the model's own decisions."""
    find, truths = finder(list(classes.values())), []
    for column in table.columns[:_MOST] if classes else ():
        codes, names = table.head.categories(column)
        if len(values := distinct_values(names)) > 1 and None not in map(find, values):
            labels = np.array(list(map(find, names)))[codes]
            truths += [column] * bool((labels != table.sample(list(classes)).argmax(axis=1)).any())
    return truths
