"""Configs as validated values, with paths that are relative to the file."""

import re
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    create_model,
    field_validator,
)

from .configs import read_toml
from .errors import InputError
from .files.atomic import PathLike, write_atomically
from .text import printable
from .values import Value, explain

__all__ = ["Address", "ConfigFile", "ConfigPath", "Seconds", "host_of", "write_config"]

_ADDRESS = re.compile(r"(?:\[([0-9A-Fa-f:.]{2,45})\]|([A-Za-z0-9][\w.-]{0,252})):(\d{1,5})", re.A)
_SHORT_ESCAPES = dict(zip('btnfr"\\', '\b\t\n\f\r"\\', strict=True))


def host_of(address: str) -> str:
    """Return the host of `HOST:PORT`.

    >>> host_of("[::1]:9092")
    '::1'
    """
    match = _ADDRESS.fullmatch(address)
    if not match or int(match[3]) > 65535:
        raise InputError(f"an address is HOST:PORT, such as localhost:9092, not {address!r:.80}")
    return match[1] or match[2]


def _checked_address(address: str) -> str:
    host_of(address)
    return address


def _beside_config(path: Path, info: ValidationInfo) -> Path:
    if "\0" in str(path):
        raise ValueError("a path cannot hold a null character")
    return (info.context or Path()) / path


Address = Annotated[str, AfterValidator(_checked_address)]
ConfigPath = Annotated[Path, AfterValidator(_beside_config)]
Seconds = Annotated[float, Field(ge=0, le=7 * 86400)]


class ConfigFile(Value):
    """The content of one TOML file."""

    model_config = ConfigDict(validate_default=True)  # default paths lie beside the file too

    format_version: int = 1

    @field_validator("format_version")
    @classmethod
    def _known(cls, version: int) -> int:
        if version != 1:
            raise ValueError(f"this fedcp reads version 1, not {version}; upgrade fedcp")
        return version

    @classmethod
    def tables(cls) -> dict[str, type[Value]]:
        """Return the tables that the file may hold besides its fields: one for each job."""
        return {}

    @classmethod
    def load(cls, path: PathLike, **overrides: Any) -> Self:
        """Read and check the file. An override that is not None replaces a top-level setting."""
        given = read_toml(path) | {k: v for k, v in overrides.items() if v is not None}
        for setting, party in (("privacy", "a site's"), ("listen", "the server's")):
            if setting in given and setting not in cls.model_fields:
                raise InputError(
                    f"{printable(str(path))} sets {setting!r}, so it is {party} config"
                )
        try:
            whole: type[Self] = _with_tables(cls, tuple(cls.tables().items()))
            return whole.model_validate(given, context=Path(path).parent)
        except ValidationError as error:
            raise InputError(f"{printable(str(path))}: {printable(explain(error))}") from None


@cache
def _with_tables(base: Any, tables: tuple[tuple[str, Any], ...]) -> Any:
    fields: dict[str, Any] = {name: (table | None, None) for name, table in tables}
    return create_model(base.__name__, __base__=base, **fields) if fields else base


def write_config(path: PathLike, content: Mapping[str, Any], *, comment: str) -> None:
    """Write TOML that `read_toml` reads back. Settings that are None are left out."""
    import tomli_w

    text = tomli_w.dumps(_without_none({"format_version": 1, **content}))
    # The reader takes short escapes for a mistyped Windows path, so they are spelled in full.
    text = re.sub(r'\\([btnfr"\\])', lambda match: f"\\u{ord(_SHORT_ESCAPES[match[1]]):04x}", text)
    write_atomically(path, "".join(f"# {line}\n" for line in comment.splitlines()) + text)


def _without_none(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _without_none(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_without_none(item) for item in value]
    return value
