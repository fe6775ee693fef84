"""Sharing rows out among blocks, so that one row, or one person, changes one block only.

A block's rows, and their order, follow from those rows and from public values alone.

- In a table, a row's key picks its block. Neighbours differ by one row, added or removed.
- With persons, the person's key does. Neighbours differ by all of one person's rows.
- In a stream, the step's position does. Neighbours differ at one step, whose values are changed
  or blank, or by one more step at the end. Deleting a line would move all later steps.
"""

from collections.abc import Iterator

import numpy as np

from ...common.queries.survey import Terms
from ..local.rows import Keys, Rows

__all__ = ["blocks_of", "units_of"]


def blocks_of(rows: Rows, count: int, terms: Terms, *, in_order: bool) -> Iterator[Rows]:
    """Yield the complete rows of evenly spaced blocks: at most `max_blocks` of the `count`."""
    if in_order and rows.persons is None:
        numbers = (np.arange(len(rows)) // terms.block_rows).astype(np.uint64)
    else:
        numbers = rows.unit_keys() % np.uint64(count)
    stride = np.uint64(terms.stride(count))
    used = rows.complete & (numbers < count) & (numbers % stride == 0)
    for block in _gathered(rows.take(used), numbers[used]):
        yield (block if in_order else block.shuffled(1)).take(slice(2 * terms.block_rows))


def units_of(rows: Rows, count: int, terms: Terms) -> Iterator[Rows]:
    """Yield each complete row of those same blocks alone, or each person's rows together."""
    keys, stride = rows.unit_keys(), np.uint64(terms.stride(count))
    used = rows.complete & (keys % np.uint64(count) % stride == 0)
    units = np.arange(len(rows), dtype=np.uint64) if rows.persons is None else keys
    return _gathered(rows.take(used), units[used])


def _gathered(rows: Rows, numbers: Keys) -> Iterator[Rows]:
    order = np.argsort(numbers, kind="stable")
    starts = np.unique(numbers[order], return_index=True)[1]
    return (rows.take(members) for members in np.split(order, starts)[1:])
