"""The refusal of a table whose model outputs were not found, with the flags that may find them."""

import re
import shlex
from collections.abc import Iterator

import numpy as np

from ..errors import InputError
from ..text import printable
from .names import listed
from .options import ReadOptions
from .roles import find_role
from .table import Table
from .units import says_percent
from .vectors import vector_of

__all__ = ["no_outputs"]

_MOST = 300  # columns that are searched


def no_outputs(table: Table, options: ReadOptions, lack: str) -> InputError:
    """Return the error that says what the table `lack`s, lists its columns and suggests flags."""
    if len(table.columns) == 1:
        advice = "See --delimiter"
    elif table.find("prediction_score") and table.find("prediction_label"):
        advice = "For each class's probability, call PyCaret's predict_model with raw_score=True"
    elif guesses := list(_guesses(table))[:3]:
        advice = f"Perhaps give {printable(', or '.join(guesses))}"
    else:
        advice = (
            "Name the outputs with --probability-columns, --risk-column and --positive, "
            "--prediction-column, or --lower-column and --upper-column"
        )
    if not (find_role(table, options, "label") or find_role(table, options, "target")):
        advice += ". Name the truth with --label-column or --target-column"
    return InputError(
        f"{printable(str(table.path))} {lack}; its columns are {listed(table.columns)}. {advice}"
    )


def _guesses(table: Table) -> Iterator[str]:
    if not len(table):
        return
    columns = table.columns[:_MOST]
    sample = dict(zip(columns, table.sample(columns).T, strict=True))
    fractional = [column for column in columns if (sample[column] % 1 > 0).any()]
    shares = [
        column for column in fractional if 0 <= sample[column].min() <= sample[column].max() <= 1
    ]
    families: dict[str, list[str]] = {}
    for column in fractional:
        if prefix := re.match(r".*?[_.=\[( :-]|\D+(?=\d+$)", column):
            closing = column[-1] * (column[-1] in ")]")
            families.setdefault(f"{prefix[0]}*{closing}", []).append(column)

    def complete(members: list[str]) -> bool:
        sums = np.sum([sample[column] for column in members], axis=0)
        return len(members) > 1 and np.abs(sums - 1).max() < 0.05

    for pattern, members in families.items():
        if complete(members) or (len(members) > 1 and "logit" in pattern.lower()):
            logits = " --logits" * (not complete(members))
            yield f"--probability-columns {shlex.quote(pattern)}{logits}"
            shares = [column for column in shares if column not in members]
    if complete(shares):
        yield f"--probability-columns {shlex.quote(','.join(f'{c}=CLASS' for c in shares[:12]))}"
        shares = []
    for column in columns:
        vector = vector_of(table.head.texts(column)[0]) if np.isnan(sample[column][0]) else None
        if vector and len(vector) > 1 and min(vector) >= 0 and abs(sum(vector) - 1) < 0.05:
            yield f"--probability-columns {shlex.quote(column)} --classes A,B,..."
    for column in (*shares, *filter(says_percent, fractional)):
        yield f"--risk-column {shlex.quote(column)} --positive CLASS"
