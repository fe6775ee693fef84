"""Sharing rows out among blocks, so that one row, or one person, changes one block only.

A block's rows, and their order, follow from those rows and from public values alone.

- In a table, a row's key picks its block. Neighbours differ by one row, added or removed.
- With persons, the person's key does. Neighbours differ by all of one person's rows.
- In a stream, the step's position does. Neighbours differ at one step, whose values are changed
  or blank, or by one more step at the end. Deleting a line would move all later steps.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from ....common.queries.survey import AuditTerms
from ...local.rows import Keys, Rows

__all__ = ["blocks_of", "units_of"]


def blocks_of(rows: Rows, count: int, terms: AuditTerms, *, in_order: bool) -> Iterator[Rows]:
    """Yield the complete rows of evenly spaced blocks: at most `max_blocks` of the `count`.

    A block is cut at twice `block_rows`, so a false `count` cannot raise the work.
    """
    for block in _blocks(rows, count, terms, in_order):
        yield block.take(slice(2 * terms.block_rows))


def units_of(rows: Rows, count: int, terms: AuditTerms) -> Iterator[Rows]:
    """Yield each row of those same blocks alone, or each person's rows together.

    The cut falls after twice `block_rows` units. One more unit may push one other out, which
    still replaces just one vector.
    """
    for block in _blocks(rows, count, terms, in_order=False):
        units = (
            np.arange(len(block), dtype=np.uint64) if rows.persons is None else block.unit_keys()
        )
        yield from islice(_gathered(block, units), 2 * terms.block_rows)


def _blocks(rows: Rows, count: int, terms: AuditTerms, in_order: bool) -> Iterator[Rows]:
    if in_order and rows.persons is None:
        numbers = (np.arange(len(rows)) // terms.block_rows).astype(np.uint64)
    else:
        numbers = rows.unit_keys() % np.uint64(count)
    used = rows.complete & (numbers < count) & (numbers % np.uint64(terms.stride(count)) == 0)
    for block in _gathered(rows.take(used), numbers[used]):
        yield block if in_order else block.shuffled(1)


def _gathered(rows: Rows, numbers: Keys) -> Iterator[Rows]:
    order = np.argsort(numbers, kind="stable")
    starts = np.unique(numbers[order], return_index=True)[1]
    return (rows.take(members) for members in np.split(order, starts)[1:])
