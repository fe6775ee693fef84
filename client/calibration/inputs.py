"""The rows on which a calibration is used: arrays, a model's features, or a whole table."""

from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from ...common.conformal.estimators import outputs_of
from ...common.conformal.inputs import as_probabilities, from_risks, is_one_column
from ...common.conformal.rows import as_case_groups
from ...common.conformal.scores import as_outputs
from ...common.conformal.task import SCORE_KINDS, Task
from ...common.tables import Cases, ReadOptions, Table, cases_from
from ...common.tables.frames import as_table
from ...common.tables.roles import OUTPUT_COLUMNS, find_role, probability_columns, reading_for
from ...common.validation import Floats, Ints, as_vector
from .thresholds import Thresholds

__all__ = ["GivenRows", "cases_of", "given_rows"]


class GivenRows(NamedTuple):
    outputs: Floats
    groups: ArrayLike | None
    truth: ArrayLike | None = None

    def kinds(self, task: Task) -> Ints:
        """Return each row's position among the task's groups."""
        return as_case_groups(task, self.groups, rows=len(self.outputs))


def given_rows(
    calibration: Thresholds, given: Any, groups: ArrayLike | None, *, need_truth: bool = False
) -> GivenRows:
    """Check the outputs. A whole table also supplies any `groups` and truth that are lacking."""
    if calibration.estimator is not None:
        given = outputs_of(calibration.estimator, given)
    elif _is_whole_table(calibration, given):
        table, lacking = as_table(given), groups is None
        cases = cases_of(calibration, table, ReadOptions(), groups=lacking, truth=need_truth)
        truth = cases.named_truth if need_truth else None
        return GivenRows(cases.outputs, cases.groups if lacking else groups, truth)
    if calibration.task.is_regression:
        return GivenRows(as_outputs(calibration.task, given), groups)
    classes = calibration.classes
    positive = calibration.positive or calibration.reading.get("positive")
    if positive is not None and is_one_column(given):
        return GivenRows(from_risks(as_vector(given, "risks"), positive, classes), groups)
    return GivenRows(as_probabilities(given, calibration.columns or classes), groups)


def cases_of(
    calibration: Thresholds, table: Table, options: ReadOptions, *, truth: bool, groups: bool = True
) -> Cases:
    """Read a table by `options`, and for the rest as the calibration's own table was read."""
    task, known = calibration.task, {"positive": calibration.positive, **calibration.reading}
    return cases_from(
        table,
        reading_for(table, options, known),
        kind=SCORE_KINDS[task.score],
        classes=task.classes or None,
        groups=task.case_groups if groups else (),
        need_truth=truth,
    )


def _is_whole_table(calibration: Thresholds, given: Any) -> bool:
    """Say, from its header, whether a frame has the outputs under the names that a file has."""
    names = list(getattr(given, "column_names", getattr(given, "columns", ())))
    if calibration.columns or not names or not all(isinstance(name, str) for name in names):
        return False
    if calibration.classes and not calibration.reading and all(n[:2] == "p_" for n in names):
        return False  # nothing but probabilities, which need no reader
    header = as_table({name: [] for name in names})
    options = reading_for(header, ReadOptions(), calibration.reading)
    if roles := OUTPUT_COLUMNS.get(SCORE_KINDS[calibration.task.score]):
        return all(find_role(header, options, role) for role in roles)
    least = 1 if options.probabilities else 2  # one column may hold logits, or vectors
    return options.risk is not None or len(probability_columns(header, options)) >= least
