"""A sweep's settings in a TOML file. The keys are the flags' names."""

from pathlib import Path
from typing import Any

from ...common.configs import read_toml
from ...common.errors import InputError
from ...common.files.atomic import PathLike
from ...common.tables import ReadOptions
from ...common.tables.options import ROLES
from .grid import Grid

__all__ = ["read_config"]

_READING = {f"{role}_column": role for role in ROLES} | {
    "probability_columns": "probabilities",
    **{key: key for key in ("classes", "logits", "percent", "positive")},
    **{key: key for key in ("encoding", "delimiter", "decimal", "sheet")},
}
_KNOWN = {"files", "out", "scenario", "repeats", "seed", "workers", "scheduler"}
_KNOWN |= {*_READING, *Grid.model_fields}


def read_config(path: PathLike) -> dict[str, Any]:
    """Return the arguments of `sweep` that a file gives. Its paths start at its own folder."""
    given = {key.replace("-", "_"): value for key, value in read_toml(path).items()}
    if unknown := sorted(set(given) - _KNOWN):
        raise InputError(
            f"{path}: {unknown[0]!r} is not a known setting; those are {', '.join(sorted(_KNOWN))}"
        )

    def text(key: str, value: Any) -> str:
        if not isinstance(value, str) or "\0" in value:
            raise InputError(f"{path}: {key} must be text in quotes, not {value!r:.80}")
        return value

    folder = Path(path).parent
    if "files" in given:
        files = given.pop("files")
        names = files if isinstance(files, list) else [files]
        given["data"] = [folder / text("files", name) for name in names]
    if "out" in given:
        given["out"] = folder / text("out", given["out"])
    reading: dict[str, Any] = {}
    for key in sorted(_READING.keys() & given.keys()):
        value = given.pop(key)
        if key == "classes":
            value = value if isinstance(value, list) else text(key, value).split(",")
        elif key not in ("logits", "percent"):
            value = text(key, value)
        elif not isinstance(value, bool):
            raise InputError(f"{path}: {key} must be true or false, not {value!r:.80}")
        reading[_READING[key]] = value
    if "positive" in reading and (
        "risk" not in reading or {"sensitivity", "prevalence"} & {*given}
    ):
        given["positive"] = reading["positive"]
    return given | {"reading": ReadOptions(**reading)}
