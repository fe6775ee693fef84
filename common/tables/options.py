"""What a user can say about a file, where the file does not say it."""

from dataclasses import dataclass

from ..errors import InputError

__all__ = ["ReadOptions"]

ROLES = ("label", "site", "target", "person")
_SPELLED_OUT = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class ReadOptions:
    """Column names and settings for reading a table. None means the default, or detection.

    The default columns are `label`, `site` and `target`, with no person column.
    A column that is named here must exist where it is needed.
    """

    label: str | None = None
    site: str | None = None
    target: str | None = None
    person: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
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

    def named_columns(self) -> list[str]:
        """Return the column names that the user gave."""
        return [name for role in ROLES if (name := getattr(self, role)) is not None]
