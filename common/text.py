"""Keeping users' text as text, in a terminal, a log or a file name."""

import hashlib
import re
import sys
import unicodedata
from collections import Counter
from collections.abc import Iterable

__all__ = ["file_stems", "printable"]

# Controls, line separators, bidirectional marks, invisible spaces, and undecodable bytes.
_UNPRINTABLE = re.compile(
    r"[\x00-\x1f\x7f-\x9f\u061c\u200b\u200e\u200f\u2028-\u202e\u2066-\u2069\ufeff\ud800-\udfff]"
)
_UNSAFE_IN_FILE_NAME = re.compile(rf'{_UNPRINTABLE.pattern}|[<>:"/\\|?*]|^[. -]|[. ]\Z')
_WINDOWS_DEVICE = re.compile(r"(con|conin\$|conout\$|prn|aux|nul|(com|lpt)[0-9¹²³]) *(\.|$)", re.I)
_STEM_BYTES = 120  # leaves room for suffixes and temporary names under a limit of 255


def printable(text: str) -> str:
    r"""Return `text` on one line, with control and bidirectional characters spelled out.

    >>> print(printable("Zürich\x1b[2J\n"))
    Zürich\x1b[2J\n
    """
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def file_stems(names: Iterable[str]) -> dict[str, str]:
    """Give each name a file name, without a suffix, that is safe and distinct on any disk.

    Ordinary names stay as they are. Others are cleaned, and end in a digest of the name.
    The order of `names` does not matter.

    >>> file_stems(["St Mary", "../x"])["St Mary"]
    'St Mary'
    """
    cleaned = {name: _cleaned(name) for name in names}
    uses = Counter(map(_on_disk, cleaned.values()))
    stems = {n: n for n, stem in cleaned.items() if n == stem and uses[_on_disk(stem)] == 1}
    taken = set(map(_on_disk, stems))
    for name in sorted(cleaned.keys() - stems.keys()):
        digest = hashlib.sha256(name.encode(errors="surrogatepass"))
        while _on_disk(stem := f"{cleaned[name]}-{digest.hexdigest()[:8]}") in taken:
            digest.update(b"+")
        stems[name] = stem
        taken.add(_on_disk(stem))
    return {name: stems[name] for name in cleaned}


def _cleaned(name: str) -> str:
    disk = sys.getfilesystemencoding()  # under an ASCII locale, no file can be called Zürich
    stem = _UNSAFE_IN_FILE_NAME.sub("_", name.encode(disk, errors="replace").decode(disk))
    stem = stem.encode()[:_STEM_BYTES].decode(errors="ignore")
    return f"_{stem}" if not stem or _WINDOWS_DEVICE.match(stem) else stem


def _on_disk(stem: str) -> str:
    """Return what a disk that ignores case and the form of accents compares."""
    return unicodedata.normalize("NFD", unicodedata.normalize("NFD", stem).upper().casefold())
