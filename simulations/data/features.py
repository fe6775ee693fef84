"""The other columns of users' files, which only the local calibrators read."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from ...client.local.encoding import Encoder
from ...client.local.mean import MeanModel
from ...client.local.reading import infer_layout, rows_from
from ...client.local.rows import Rows
from ...common.errors import InputError
from ...common.files.atomic import PathLike
from ...common.tables import ReadOptions, read_site_tables
from ...common.tables.conventions import resolved
from ...common.tables.roles import find_role
from ..sites import SiteData

__all__ = ["read_features"]

_FEWEST_ROWS = 6


def read_features(
    paths: Sequence[PathLike], reading: ReadOptions
) -> tuple[dict[str, Any], dict[str, SiteData] | None]:
    """Return the rows' `numeric` and `categorical` features, site after site.

    Files with no model outputs also get each site's predictions, since staying alone needs some.
    The shared model is fitted on a quarter of the rows, which are then left out.
    """
    tables = read_site_tables(paths, reading)
    layout = infer_layout(list(tables.values()), reading)
    parts = [rows_from(table, layout, reading) for table in tables.values()]
    for table, part in zip(tables.values(), parts, strict=True):
        if not part.complete.all():
            place = table.locate(int(part.complete.argmin()))
            raise InputError(f"{place}: the target, label or prediction is blank; delete the row")
    rows, predicted = _joined(parts), None
    first = next(iter(tables.values()))
    bounds = [find_role(first, resolved(first, reading), role) for role in ("lower", "upper")]
    if rows.predictions is None and not all(bounds):
        sites = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        kept, predictions = _shared_model(rows)
        rows, sites = rows.take(kept), sites[kept]
        predicted = {
            name: SiteData(
                predictions[own],
                rows.targets[own],
                None if rows.persons is None else rows.persons[own],
            )
            for at, name in enumerate(tables)
            if (own := sites == at).any()
        }
    codes = np.empty(rows.categorical.shape, dtype=np.int64)
    for at, column in enumerate(rows.categorical.T):
        codes[:, at] = np.unique(column, return_inverse=True)[1]
    return {"numeric": rows.numeric, "categorical": codes}, predicted


def _joined(parts: Sequence[Rows]) -> Rows:
    columns = [[getattr(part, field.name) for part in parts] for field in fields(Rows)]
    joined: list[Any] = [None if c[0] is None else np.concatenate(c) for c in columns]
    return Rows(*joined)


def _shared_model(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Mark the rows that the model did not learn from, and predict those."""
    kept = rows.unit_keys() % np.uint64(4) > 0
    if min(kept.sum(), (~kept).sum()) < _FEWEST_ROWS:
        raise InputError("the files have no prediction column, and too few rows to fit a model")
    learning = rows.take(~kept)
    encoder = Encoder.learn(learning, outputs=False)
    model, _ = MeanModel.fit(encoder(learning), learning.targets)
    return kept, model(encoder(rows.take(kept)))
