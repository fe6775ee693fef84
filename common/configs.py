"""Reading configs and rosters, however an editor saved them."""

import re
import tomllib
from typing import Any

from .errors import InputError
from .files.atomic import PathLike
from .tables.decoding import as_utf8, read_bytes
from .tables.names import composed
from .text import printable

__all__ = ["read_text", "read_toml"]

# Comments and single-quoted strings are matched only so that quotes inside them are passed over.
_STRINGS = re.compile(
    r"#.*|'''[\s\S]*?'{3,5}|'[^'\n]*'"
    r'|(?P<escaped>"""(?:[^\\]|\\[\s\S])*?"{3,5}|"(?:[^"\\\n]|\\.)*"?)'
)
_DELIBERATE_ESCAPE = re.compile(r'\\([\\\n]|"(?=.*")|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})')
_WINDOWS_ROOT = re.compile(r'"+([A-Za-z]:|\.\.?)\\(?!\\|u005c)')
_HINTS = {
    "[“”‘’„]": "use straight quotes",
    "[\u00a0\u202f\u3000]": "it holds a no-break or wide space; type a plain one",
    r"=\s*[+-]?\d+,\d": "write numbers with a decimal point",
    r"=\s*(True|False|TRUE|FALSE)\b": "write true and false in lower case",
    r"=\s*(?!true|false|inf)[^\W\d]": "text needs quotes around it",
    r"^\s*[\w-]+\s*:": "write key = value",
    "^```": "delete the ``` lines around the text",
}


def read_text(path: PathLike) -> str:
    r"""Return a file's text, with `\n` line ends and no byte-order mark."""
    name = printable(str(path))
    return as_utf8(read_bytes(path), name, remedy="save it as UTF-8")[0].decode()


def read_toml(path: PathLike) -> dict[str, Any]:
    r"""Return a TOML file's content.

    Escapes such as `\n` and `\t` are refused, since "C:\new\test.csv" would become another path.
    """
    text, name = read_text(path), printable(str(path))
    _refuse_backslash_paths(text, name)
    try:
        return _respelled(tomllib.loads(text))
    except RecursionError:
        raise InputError(f"{name} is not valid TOML: it is nested too deeply") from None
    except ValueError as error:
        message = f"{name} is not valid TOML: {printable(str(error))}"
        if place := re.search(r"at line (\d+), column \d+\)$", message):
            # The line is not quoted, because a config may hold a secret.
            line = text.split("\n")[int(place[1]) - 1]
            message += next((f"; {h}" for sign, h in _HINTS.items() if re.search(sign, line)), "")
        raise InputError(message) from None


def _refuse_backslash_paths(text: str, name: str) -> None:
    for match in _STRINGS.finditer(text):
        string = match["escaped"] or ""
        if string == r'"\t"':  # a delimiter
            continue
        if "\\" in _DELIBERATE_ESCAPE.sub("", string) or _WINDOWS_ROOT.match(string):
            line = text.count("\n", 0, match.start()) + 1
            raise InputError(
                f"{name}, line {line}: a backslash between double quotes starts an escape in TOML. "
                r"Put a Windows path in single quotes, as in 'C:\data\site.csv', "
                "or write it with forward slashes"
            )


def _respelled(value: Any) -> Any:
    """Spell names as the table reader does. Paths keep their spelling."""
    if isinstance(value, dict):
        entries = {_respelled(key): _respelled(item) for key, item in value.items()}
        if len(entries) < len(value):
            raise ValueError("two keys differ only in their spaces or in how accents are stored")
        return entries
    if isinstance(value, list):
        return [_respelled(item) for item in value]
    if isinstance(value, str) and not re.search(r"[/\\]|\.\w+$", value):
        return composed(value)
    return value
