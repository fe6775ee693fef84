"""One of the four calibrators, fitted on a site's own rows, and its saved file."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from ...common.conformal.layout import CALIBRATORS, Layout
from ...common.errors import InputError
from ...common.files.atomic import PathLike
from ...common.files.documents import open_document, write_document
from ...common.tables.options import checked_reading
from ...common.validation import Bools, Floats, check_choice, check_count, check_fraction
from ..calibrators.inputs import LARGEST
from ..calibrators.saving import restored, state_of
from .methods import Band, Conditional, Stable
from .rows import Rows
from .tracking import Online

__all__ = ["LocalCalibrator", "fitting_rows", "sets_within"]

_KIND = "local-calibrator"
_VERSION = 2  # version 1 had no hinges, scaled bumps or difficulty
_METHODS: dict[str, Any] = {k.__name__.lower(): k for k in (Stable, Conditional, Band, Online)}
_FEWEST_ROWS = 6
_STATEMENTS = {
    "exact": "Coverage is at least {:.4g}% on average, for new cases exchangeable with these rows.",
    "approximate": "Coverage is near {:.4g}%, but not guaranteed: rows of one person are related.",
    "online": "The share of covered steps is steered to {:.4g}%; no single step is guaranteed.",
}


@dataclass(frozen=True)
class LocalCalibrator:
    """A calibrator of `fedcp local`. Get one from `fit` or `load`.

    It holds exact values of the site's rows, so its file stays at the site.

    Attributes
    ----------
    name : str
        "stable", "conditional", "band" or "online".
    alpha : float
        The share of misses allowed.
    layout : Layout
        The columns that it reads.
    rows : int
        The number of rows fitted on.
    guarantee : str
        "exact" or "approximate"; `statement` puts it in words.
    fingerprint : str
        Tells the fitting rows from others.
    method : object
        The fitted parts.
    truth, positive : str or None
        The column of targets or labels, if the user named it, and the text that counts as a target
        of 1.
    reading : object
        The other columns that the fitting file named in its own way.

    Examples
    --------
    >>> rows = Rows.from_arrays(np.arange(60), np.arange(60) % 7)
    >>> LocalCalibrator.fit("stable", rows, Layout(numeric=["x"]))
    LocalCalibrator('stable', alpha=0.1, rows=60, guarantee='exact')
    """

    name: str
    alpha: float
    layout: Layout
    rows: int
    guarantee: str
    fingerprint: str
    method: Stable | Conditional | Band | Online
    truth: str | None = None
    positive: str | None = None
    reading: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def fit(
        cls,
        name: str,
        rows: Rows,
        layout: Layout,
        *,
        alpha: float = 0.1,
        seed: int = 0,
    ) -> Self:
        """Fit on the complete rows. Their order matters to the online calibrator only.

        Parameters
        ----------
        name : str
            "stable", "conditional", "band" or "online".
        rows : Rows
            The site's labelled cases.
        layout : Layout
            Names their columns, for later tables.
        alpha : float
            The share of misses allowed.
        seed : int
            Picks the split of the rows.

        Returns
        -------
        LocalCalibrator
            The fitted calibrator.

        Examples
        --------
        >>> rows = Rows.from_arrays(np.arange(60), np.arange(60) % 7)
        >>> LocalCalibrator.fit("band", rows, Layout(numeric=["x"])).guarantee
        'exact'
        """
        layout.check_serves(name)
        alpha, seed = check_fraction(alpha, "alpha"), check_count(seed, "seed", least=0)
        rows = fitting_rows(rows)
        guarantee = "approximate" if rows.related or name == "online" else "exact"
        method = _METHODS[name].fit(rows if name == "online" else rows.shuffled(seed), alpha)
        group = None if rows.groups is None else layout.group
        layout = layout.read_by(name).model_copy(update={"group": group})
        return cls(name, alpha, layout, len(rows), guarantee, rows.fingerprint(), method)

    def __repr__(self) -> str:
        terms = f"alpha={self.alpha:g}, rows={self.rows}, guarantee={self.guarantee!r}"
        return f"LocalCalibrator({self.name!r}, {terms})"

    @property
    def statement(self) -> str:
        """What the intervals promise."""
        kind = "online" if self.name == "online" else self.guarantee
        return _STATEMENTS[kind].format(100 * (1 - self.alpha))

    def intervals(self, rows: Rows, *, seed: int = 0) -> Floats:
        """Return an interval for each row.

        Parameters
        ----------
        rows : Rows
            New cases. Only the online calibrator reads their targets.
        seed : int
            Picks the conditional calibrator's random levels.

        Returns
        -------
        ndarray of shape (rows, 2)
            The lower and upper ends, which are NaN where a row lacks its prediction.

        Examples
        --------
        >>> rows = Rows.from_arrays(np.arange(60), np.arange(60) % 7)
        >>> LocalCalibrator.fit("stable", rows, Layout(numeric=["x"])).intervals(rows).shape
        (60, 2)
        """
        usable = np.ones(len(rows), dtype=bool)
        if self.layout.prediction and rows.predictions is not None:
            usable = ~np.isnan(rows.predictions)
        intervals = np.full((len(rows), 2), np.nan)
        if usable.any():
            chosen = rows if usable.all() else rows.take(usable)
            intervals[usable] = self.method.intervals(chosen, seed)
        return intervals

    def save(self, path: PathLike) -> None:
        """Write JSON that only its owner may read.

        Parameters
        ----------
        path : str or path
            The file.

        Examples
        --------
        >>> from tempfile import TemporaryDirectory
        >>> rows = Rows.from_arrays(np.arange(60), np.arange(60) % 7)
        >>> fitted = LocalCalibrator.fit("stable", rows, Layout(numeric=["x"]))
        >>> with TemporaryDirectory() as folder:
        ...     fitted.save(f"{folder}/site.json")
        """
        state = state_of(self.method)
        body = {
            "notice": "This file holds exact values of a site's rows. It stays at that site.",
            "calibrator": self.name,
            "alpha": self.alpha,
            "rows": self.rows,
            "guarantee": self.guarantee,
            "fingerprint": self.fingerprint,
            "statement": self.statement,
            "layout": self.layout.model_dump(),
            "truth": self.truth,
            "positive": self.positive,
            **({"reading": self.reading} if self.reading else {}),
            "state": state.pop("centring", {}) | state,
        }
        write_document(path, _KIND, body, version=_VERSION, private=True, indent=None)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Open a file that `save` or `fedcp local` wrote.

        Parameters
        ----------
        path : str or path
            The file.

        Returns
        -------
        LocalCalibrator
            It gives the same intervals as the one that was saved.

        Examples
        --------
        >>> from tempfile import TemporaryDirectory
        >>> rows = Rows.from_arrays(np.arange(60), np.arange(60) % 7)
        >>> fitted = LocalCalibrator.fit("stable", rows, Layout(numeric=["x"]))
        >>> with TemporaryDirectory() as folder:
        ...     fitted.save(f"{folder}/site.json")
        ...     LocalCalibrator.load(f"{folder}/site.json").rows
        60
        """
        with open_document(path, _KIND, newest=_VERSION) as document:
            name = check_choice(document["calibrator"], "calibrator", CALIBRATORS)
            state = {"centring": document["state"]} | document["state"]
            loaded = cls(
                name,
                check_fraction(document["alpha"], "alpha"),
                Layout.checked(**document["layout"]),
                check_count(document["rows"], "rows"),
                check_choice(document["guarantee"], "guarantee", ("exact", "approximate")),
                str(document["fingerprint"]),
                restored(_METHODS[name], state, "state"),
                truth=document["truth"] and str(document["truth"]),
                positive=document["positive"] and str(document["positive"]),
                reading=checked_reading(document.get("reading", {})),
            )
            loaded._try_out()
        return loaded

    def _try_out(self) -> None:
        """Predict one blank row, so that parts that do not fit together fail now."""
        layout, classes = self.layout, len(self.layout.classes)
        row = Rows(
            np.full((1, len(layout.numeric)), np.nan),
            np.full((1, len(layout.categorical)), "", dtype=object),
            np.full(1, np.nan),
            np.zeros(1) if layout.prediction or classes else None,
            np.full((1, classes), 1 / classes) if classes else None,
            None if layout.group is None else np.full(1, "", dtype=object),
        )
        with warnings.catch_warnings(action="ignore"):
            self.intervals(row)


def fitting_rows(rows: Rows) -> Rows:
    """Return the complete rows, if a fit can use them."""
    rows = rows.take(rows.complete)
    if len(rows) < _FEWEST_ROWS:
        raise InputError(f"fitting takes at least {_FEWEST_ROWS} complete rows, not {len(rows)}")
    if rows.persons is not None and len(set(rows.persons)) < _FEWEST_ROWS:
        raise InputError(f"fitting takes the rows of at least {_FEWEST_ROWS} persons")
    for values in (rows.targets, rows.predictions):
        if values is not None and np.abs(values).max() > LARGEST:
            raise InputError(f"a target or prediction lies beyond ±{LARGEST:g}; rescale them")
    return rows


def sets_within(intervals: Floats, probabilities: Floats) -> Bools:
    """Return the classes whose score, 1 − p, lies in each row's interval."""
    return 1 - probabilities <= intervals[:, 1:]
