"""What a user can say about a file, where the file does not say it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from ..errors import InputError

__all__ = ["ReadOptions"]

DATE_ORDERS = ("dmy", "mdy")
_OUTPUT_ROLES = ("risk", "prediction", "lower", "upper")
ROLES = ("label", "site", "target", "person", "group", "time", *_OUTPUT_ROLES)
OUTPUTS = ("probabilities", *_OUTPUT_ROLES)  # name the model's columns
_OF_SHEETS = ("format", "sheet", "header_line", "decimal", "columns")
_OF_TYPED_FILES = ("format", "decimal", "columns", "types")
# What must be written down to read each format with no detection.
SETTINGS = {
    "text": ("format", "encoding", "delimiter", "header_line", "decimal", "columns"),
    "jsonl": ("format", "encoding", "decimal", "columns"),
    **dict.fromkeys(("xlsx", "xls", "ods"), _OF_SHEETS),
    **dict.fromkeys(("parquet", "stata", "spss", "sas", "xport"), _OF_TYPED_FILES),
}
_SPELLED_OUT = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class ReadOptions:
    """Column names and settings for reading a table. None means the default, or detection.

    The default columns are `label`, `site` and `target`, with no person column.
    A column that is named here must exist where it is needed. `risk` holds the probability of
    the class `positive`, in place of a column for each of two classes; it is in `percent` if its
    name says so. `probabilities` is a pattern such as "score_*", a list such as "a=no,b=yes", or
    a column of vectors in the order of `classes`. With `logits`, those columns hold logits.

    `header_line` counts from 1. `columns` is the whole header, with "" for a column that has no
    name, and `types` has each column's type where a format stores one. A file that differs is
    refused. With `row_names`, each row starts with a cell for which the header has none.
    """

    label: str | None = None
    site: str | None = None
    target: str | None = None
    person: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    format: str | None = None
    header_line: int | None = None
    columns: tuple[str, ...] | None = None
    types: tuple[str, ...] | None = None
    group: str | None = None
    risk: str | None = None
    positive: str | None = None
    row_names: bool | None = None
    percent: bool | None = None
    time: str | None = None
    date_order: str | None = None
    probabilities: str | None = None
    classes: tuple[str, ...] | None = None
    logits: bool | None = None
    prediction: str | None = None
    lower: str | None = None
    upper: str | None = None

    def __post_init__(self) -> None:
        if self.date_order not in (None, *DATE_ORDERS):
            raise InputError(f"--date-order must be dmy or mdy, not {self.date_order!r}")
        if self.risk and self.probabilities:
            raise InputError("give one of --probability-columns and --risk-column")
        if self.logits and (self.percent or self.prediction or self.lower or self.upper):
            raise InputError("--logits goes with neither --percent nor a regression's columns")
        if isinstance(self.classes, str):
            raise InputError(f"classes takes a list of names, not {self.classes!r}")
        if self.format is not None and self.format not in SETTINGS:
            raise InputError(f"format must be one of {', '.join(SETTINGS)}, not {self.format!r}")
        if self.header_line is not None and self.header_line < 1:
            raise InputError(f"header_line counts from 1, so it cannot be {self.header_line}")
        for setting in ("columns", "types", "classes"):
            if (names := getattr(self, setting)) is not None:
                object.__setattr__(self, setting, tuple(map(str, names)))
        if self.delimiter is not None:
            delimiter = _SPELLED_OUT.get(self.delimiter.lower(), self.delimiter)
            if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
                raise InputError(
                    f"--delimiter must be one ASCII character, tab or space, not {delimiter!r}"
                )
            object.__setattr__(self, "delimiter", delimiter)
        if self.decimal is not None:
            decimal = {"point": ".", "comma": ","}.get(self.decimal.lower(), self.decimal)
            if decimal not in (".", ","):
                raise InputError(f"--decimal must be '.' or ',', not {decimal!r}")
            object.__setattr__(self, "decimal", decimal)
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, ValueError):
                raise InputError(
                    f"--encoding {self.encoding!r} is not known; try utf-8, utf-16 or cp1252"
                ) from None

    @property
    def unsettled(self) -> tuple[str, ...]:
        """The settings that a reader would have to detect."""
        needed = SETTINGS[self.format] if self.format else ("format", "columns", "decimal")
        return tuple(setting for setting in needed if getattr(self, setting) is None)

    @property
    def settled(self) -> bool:
        """Whether a file can be read by these options with nothing detected."""
        return not self.unsettled

    @property
    def risk_class(self) -> str:
        """The class whose probability the column `risk` holds."""
        if self.positive is None:
            raise InputError("--risk-column needs --positive, the class whose risk it is")
        return self.positive

    def for_another_file(self) -> Self:
        """Return these options without the settings that describe one file's layout."""
        layout = ("format", "sheet", "delimiter", "header_line", "columns", "types", "row_names")
        return replace(self, **dict.fromkeys(layout))

    def remembered(self) -> dict[str, Any]:
        """Return the settings that a saved calibration keeps, to read later files of this kind."""
        kept = ["site", "label", "target", "group", *OUTPUTS, "positive", "logits", "percent"]
        kept += ["classes"] if self.probabilities else []
        return {name: value for name in kept if (value := getattr(self, name)) is not None}

    def filled(self, defaults: Mapping[str, Any]) -> Self:
        """Return these options, with `defaults` for those that they leave open."""
        if unknown := sorted(set(defaults) - set(vars(self))):
            raise InputError(f"reading has no setting {unknown[0]!r}, only {', '.join(vars(self))}")
        return replace(self, **{k: v for k, v in defaults.items() if getattr(self, k) is None})

    def named_columns(self) -> list[str]:
        """Return the column names that the user gave."""
        return [name for role in ROLES if (name := getattr(self, role)) is not None]


def checked_reading(saved: Mapping[str, Any]) -> dict[str, Any]:
    """Return what `remembered` gave, as read back from a file."""
    kinds = {"classes": list | tuple, "logits": bool, "percent": bool}
    for setting, value in saved.items():
        if not isinstance(value, kinds.get(setting, str)):
            raise InputError(f"reading.{setting} cannot be {value!r:.80}")
    return ReadOptions().filled(saved).remembered()
