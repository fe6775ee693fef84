"""Which columns of a table a local calibrator reads, and as what."""

from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from ..errors import InputError
from ..limits import MAX_CLASSES
from ..validation import check_choice
from ..values import Name, Value
from .calibrators import CALIBRATORS, FOR_CLASSES, CalibratorName, either

__all__ = ["CALIBRATORS", "MAX_FEATURES", "CalibratorName", "Layout"]

MAX_FEATURES = 2000

_Columns = Annotated[
    tuple[Name, ...],
    Field(max_length=MAX_FEATURES),
    AfterValidator(lambda names: tuple(sorted(names))),  # so that column order changes no result
]


class Layout(Value):
    """The columns that a local calibrator reads.

    Parameters
    ----------
    numeric, categorical : sequence of str
        The features.
    prediction : bool
        Whether the user's model supplies the centre of each interval.
    classes : sequence of str
        A table with classes has a label and p_<class> columns. Any other has a target.
    group : str, optional
        A column whose values are kinds of cases.

    Examples
    --------
    >>> Layout(numeric=["age"], categorical=["ward"]).features
    ('age', 'ward')
    """

    numeric: _Columns = ()
    categorical: _Columns = ()
    prediction: bool = False
    classes: Annotated[tuple[Name, ...], Field(max_length=MAX_CLASSES)] = ()
    group: Name | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(set(self.features)) != len(self.features):
            raise ValueError("a feature is named twice")
        if self.classes and len(set(self.classes)) < max(len(self.classes), 2):
            raise ValueError("classes must be two or more distinct names")
        if self.classes and self.prediction:
            raise ValueError("a table has classes or a prediction, not both")
        return self

    @property
    def features(self) -> tuple[str, ...]:
        return self.numeric + self.categorical

    def read_by(self, calibrator: str) -> "Layout":
        """Return what a calibrator needs. The stable one ignores a prediction, given features."""
        kept = self.model_dump(include=set(Layout.model_fields))
        ignored = calibrator == "stable" and bool(self.features)
        return Layout.model_validate(kept | {"prediction": self.prediction and not ignored})

    def check_serves(self, calibrator: str) -> None:
        """Refuse a calibrator that is unknown, or has no meaning for such a table."""
        check_choice(calibrator, "calibrator", CALIBRATORS)
        if self.classes and calibrator not in FOR_CLASSES:
            raise InputError(
                f"the {calibrator} calibrator gives intervals for a numeric target, and this table "
                f"has classes; use {either(FOR_CLASSES)}"
            )
