"""Using any saved calibration on a table of cases."""

import secrets
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any, Protocol, Self

import numpy as np

from ..common.errors import InputError, TooFewRowsWarning, warn
from ..common.files.atomic import PathLike
from ..common.files.documents import document_kind
from ..common.tables import Cases, ReadOptions, Table, read_table
from ..common.tables.cases import chosen_rows
from ..common.tables.names import listed, shown
from ..common.tables.roles import find_role, reading_for
from ..common.validation import Bools, Floats, Ints
from .calibration import Calibration
from .calibration.inputs import cases_of

__all__ = [
    "Columns",
    "OnOutputs",
    "Predictor",
    "Use",
    "class_columns",
    "interval_columns",
    "load",
    "open_for",
    "set_columns",
]

Columns = tuple[Sequence[str], Iterable[Sequence[Any]]]  # a header, and the rows below it

# The module and the class of each kind of saved file. A module is imported only for its own kind.
_KINDS = {
    "calibration": (".calibration", "Calibration"),
    "local-calibrator": (".local", "LocalCalibrator"),
    "trained-calibration": (".training", "TrainedCalibration"),
    "model": (".training", "TrainedModel"),
    "online-tracker": (".calibrators", "OnlineTracker"),
}
_CHUNK = 2**14
_DECISIONS = np.array(["rule out", "undecided", "rule in"], dtype=object)


@dataclass(frozen=True, kw_only=True)
class Use:
    """The user's choices. A predictor refuses one that it cannot honour."""

    reading: ReadOptions = field(default_factory=ReadOptions)
    alpha: float | None = None
    site: str | None = None
    keep_top: bool = False
    p_values: bool = False
    probabilities: bool = False
    bounds: tuple[float, float] | None = None
    seed: int | None = None
    module: str | None = None  # a saved file never picks the code that runs it


class Predictor(Protocol):
    def predict_table(self, table: Table, use: Use) -> Columns:
        """Return one output row for each row of the table, in order."""
        ...

    def evaluate_table(self, table: Table, use: Use) -> dict[str, Any]:
        """Return `coverage`, `mean_size` and more."""
        ...


def load(path: PathLike, *, module: str | None = None) -> Any:
    """Open any saved calibration, model or tracker.

    Parameters
    ----------
    path : path-like
        Such as a run's sites/<site>.json.
    module : str, optional
        The owner's torch module, for a model that was trained with one.

    Returns
    -------
    Calibration, TrainedCalibration, TrainedModel, LocalCalibrator or OnlineTracker

    Examples
    --------
    >>> import fedcp, tempfile
    >>> result = fedcp.simulate({"a": ([0] * 9, range(9))}, score="absolute", method="local")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result.sites["a"].save(f"{folder}/a.json")
    ...     fedcp.load(f"{folder}/a.json")
    Calibration(site='a', threshold=8, guarantee='exact')
    """
    home, name = _KINDS[_kind_of(path)]
    if module is not None and home != ".training":
        raise InputError(f"{path} holds no trained model, so it takes no module")
    saved = getattr(import_module(home, __package__), name)
    return saved.load(path) if module is None else saved.load(path, module=module)


def open_for(saved: PathLike, cases: PathLike, use: Use) -> tuple[Predictor, Table]:
    """Return the saved calibration, and the rows to use it on."""
    home = import_module(_KINDS[_kind_of(saved)][0], __package__)
    predictor = getattr(home, "load_predictor", OnOutputs.load)(saved)
    calibration = getattr(predictor, "calibration", None)
    remembered = getattr(getattr(predictor, "calibrator", calibration), "reading", {})
    table = read_table(cases, reading_for(None, use.reading, remembered))
    if use.bounds and not (calibration and calibration.task.is_regression):
        raise InputError("--bounds applies to the intervals of fedcp simulate or fedcp site")
    reading = reading_for(table, use.reading, remembered)
    table = chosen_rows(table, use.site, reading)
    if calibration is not None and calibration.site:
        _warn_of_another_site(Path(saved), calibration.site, table, reading)
    return predictor, table


def _kind_of(path: PathLike) -> str:
    kind = document_kind(path)
    if kind not in _KINDS:
        what = "a report" if kind.endswith("report") else f"a file of the kind {kind!r}"
        raise InputError(f"{path} is {what}; give a site's own file, such as sites/<site>.json")
    return kind


def _warn_of_another_site(saved: Path, site: str, table: Table, reading: ReadOptions) -> None:
    """The rows' site is in their site column, or else is a file's name that the run knew."""
    if column := find_role(table, reading, "site"):
        names = table.categories(column)[1]
    else:
        stem = table.path.name.removesuffix(".gz").rpartition(".")[0]
        known = stem != saved.stem and (saved.parent / f"{stem}.json").is_file()
        names = [stem] if known and saved.parent.name == "sites" else []
    if names and site not in names:
        warn(
            f"{saved} is calibrated for the site {shown(site)}, and these rows are of "
            f"{listed(names)}; its guarantee does not cover them"
        )


def class_columns(
    calibration: Calibration, probabilities: Floats, use: Use, groups: Ints | None = None
) -> Columns:
    """Give each row's set, then its flag where there is a cut-off, then any p-values and
    probabilities."""
    seed = secrets.randbits(64) if use.seed is None else use.seed  # sets and p-values draw alike
    sets = calibration.predict_set(probabilities, groups=groups, keep_top=use.keep_top, seed=seed)
    header, rows = set_columns(sets, calibration.classes)
    more: dict[str, Any] = {}
    if calibration.positive is not None:
        flags, ruled_in = calibration.decisions(probabilities, groups=groups)
        more["flag"] = flags.astype(np.int8)
        if ruled_in is not None:
            more["decision"] = _DECISIONS[more["flag"] + ruled_in]
    if use.p_values:
        values = calibration.predict_p(probabilities, groups=groups, seed=seed)
        more |= {f"pvalue_{name}": values[:, at] for at, name in enumerate(calibration.classes)}
    if use.probabilities:
        values = calibration.predict_proba(probabilities)
        more |= {f"p_{name}": values[:, at] for at, name in enumerate(calibration.classes)}
    if more:
        extras = zip(*(column.tolist() for column in more.values()), strict=True)
        rows = ([*row, *extra] for row, extra in zip(rows, extras, strict=True))
    return [*header, *more], rows


def set_columns(sets: Bools, classes: Sequence[str]) -> Columns:
    """Give each set as text, with its size, and a 0 or 1 for each class."""
    names = np.array(classes, dtype=object)

    def rows() -> Iterator[Sequence[Any]]:
        for start in range(0, len(sets), _CHUNK):
            chunk = np.ascontiguousarray(sets[start : start + _CHUNK])
            lines: dict[bytes, list[Any]] = {}  # few sets occur, and each is spelled out once
            for members in chunk:
                if (key := members.tobytes()) not in lines:
                    lines[key] = ["|".join(names[members]), int(members.sum()), *key]
                yield lines[key]

    return ["set", "size", *(f"in_{name}" for name in classes)], rows()


def interval_columns(intervals: Floats) -> Columns:
    starts = range(0, len(intervals), _CHUNK)
    return ["lower", "upper"], (r for s in starts for r in intervals[s : s + _CHUNK].tolist())


@dataclass(frozen=True)
class OnOutputs:
    """A federated calibration, used on a table of the model's outputs."""

    calibration: Calibration

    @classmethod
    def load(cls, path: PathLike) -> Self:
        return cls(Calibration.load(path))

    def predict_table(self, table: Table, use: Use) -> Columns:
        calibration, cases = self._prepared(table, use, need_truth=False)
        if not calibration.task.is_regression:
            return class_columns(calibration, cases.outputs, use, cases.groups)
        return interval_columns(calibration.predict_interval(cases.outputs, groups=cases.groups))

    def evaluate_table(self, table: Table, use: Use) -> dict[str, Any]:
        calibration, cases = self._prepared(table, use, need_truth=True)
        metrics = calibration.evaluate(
            cases.outputs,
            cases.named_truth,
            groups=cases.groups,
            keep_top=use.keep_top,
            seed=use.seed,
        )
        return calibration.targets() | metrics

    def _prepared(self, table: Table, use: Use, *, need_truth: bool) -> tuple[Calibration, Cases]:
        calibration, task = self.calibration, self.calibration.task
        for flag in ("keep_top", "p_values", "probabilities"):
            if task.is_regression and getattr(use, flag):
                name = flag.replace("_", "-")
                raise InputError(f"--{name} applies to classes, and this is a regression")
        if use.reading.group and not task.case_groups:
            raise InputError("--group-column applies to a calibration that was made with groups")
        cases = cases_of(calibration, table, use.reading, truth=need_truth)
        if use.alpha is not None:
            calibration = calibration.at_alpha(use.alpha)
        if use.bounds:
            calibration = calibration.with_bounds(*use.bounds)
        if calibration.threshold == np.inf:
            message = (
                "a threshold is infinite, for lack of rows, so its sets or intervals are trivial"
            )
            warnings.warn(message, TooFewRowsWarning, stacklevel=2)
        return calibration, cases
