"""From a file to UTF-8 text: compression, byte-order marks, code pages and line ends."""

import codecs
import gzip
import io
import locale
import re
import sys
import warnings
import zlib
from pathlib import Path

from ..errors import FedcpWarning, InputError
from ..files.atomic import PathLike
from ..limits import MAX_ROWS
from ..text import printable
from .names import shown

__all__ = ["as_utf8", "read_bytes"]

_BLOCK = 2**22
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # begins with the mark of UTF-16, so it comes first
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# In these, bytes in one line can switch the meaning of the next, or stand for a line break.
_SHIFTING = re.compile(r"iso2022.*|hz|utf-7|.*escape|idna|punycode")
_SIGNS = "\u00a0€£¥¢•‰†‹›÷°±µ²³·×§©®™«»‘’‚“”„–—…´ºª№½¼¾¿¡"
# The letters that each single-byte page is expected to show, in order of preference.
_ALPHABETS = {
    "cp1252": "a-zß-öø-ÿœšž",
    "cp1250": "a-záâäăąćçčďđéëęěíîĺľłńňóôöőŕřśşšţťúüůűýźżžß",
    "cp1251": "а-яёіїєґўђјљњћџ",
    "cp1253": "ά-ώΐ",
}
# For each double-byte page, a narrower codec and the characters that ordinary text keeps to.
_DOUBLE_BYTE = {
    "cp932": ("shift_jis", "\u3000-\u30ff\u4e00-\u9fff\uff01-\uff5e"),
    "cp949": ("euc_kr", "\uac00-\ud7a3"),
    "gbk": ("gb2312", "\u3000-\u303f\u4e00-\u9fff\uff01-\uff5e"),
}
_WORD = re.compile(r"[A-Za-z\x80-\U0010ffff]+")


def read_bytes(path: PathLike) -> bytes:
    """Return a file's content, unpacked if it is gzip. It is read once, so a pipe works too."""
    name = printable(str(path))
    try:
        data = Path(path).read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {name}: {getattr(error, 'strerror', 0) or error}") from None
    if not data.startswith(b"\x1f\x8b"):
        return data
    unpacked, lines = io.BytesIO(), 0
    try:
        with gzip.open(io.BytesIO(data)) as stream:
            while block := stream.read(_BLOCK):
                unpacked.write(block)
                if (lines := lines + block.count(b"\n")) > 2 * MAX_ROWS:
                    raise InputError(f"{name} has more than the limit of {MAX_ROWS:,} rows")
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{name} is a damaged or incomplete gzip file ({error})") from None
    return unpacked.getvalue()


def as_utf8(
    data: bytes, name: str, encoding: str | None = None, *, remedy: str, strict: bool = False
) -> tuple[bytes, str]:
    r"""Return `data` as valid UTF-8 with `\n` line ends, and the encoding that it had.

    A byte-order mark overrides `encoding`, or if `strict` must agree with it. `remedy` tells the
    user how to settle a doubt.
    """
    marked = next((codec for mark, codec in _MARKS.items() if data.startswith(mark)), None)
    if strict:
        _check_encoding(name, codecs.lookup(encoding or "utf-8").name, marked, remedy)
    elif marked:
        encoding, remedy = marked, "save it again as UTF-8"
    encoding = encoding or _unmarked_utf16(data[:4096])
    if encoding in (None, "utf-8") and _is_utf8(data):
        encoding = "utf-8"
    else:
        detected, encoding = not encoding, encoding or _code_page(data, name, remedy)
        if detected and encoding == "utf-8":
            remedy = f"other text in the file is, so retype this line, or else {remedy}"
        try:
            data = data.decode(encoding).encode()
        except UnicodeError as error:
            raise InputError(
                f"{name}, line {_line_at(data, getattr(error, 'start', 0))}: the text is not in "
                f"the encoding {encoding}; {remedy}"
            ) from None
    data = data.removeprefix(codecs.BOM_UTF8)
    if b"\r" in data:  # Python's csv module doubles the \r on Windows, unless told not to
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n")
        if strict and b"\r" in data and b"\n" in data:
            odd = data.find(min(b"\r", b"\n", key=data.count))
            raise InputError(
                f"{name}, line {_line_at(data, odd)} has a line break of another kind than the "
                "other lines, which could split a row in two; delete it"
            )
        data = data.replace(b"\r", b"\n")
    return data, encoding


def _check_encoding(name: str, codec: str, marked: str | None, remedy: str) -> None:
    if _SHIFTING.fullmatch(codec):
        raise InputError(
            f"{name}: in the encoding {codec} one row can change how the next is read, so a site "
            "does not read it; save the file as UTF-8"
        )
    if marked and not codec.startswith(marked):
        raise InputError(
            f"{name} is marked as {marked}, and its encoding is set to {codec}; {remedy}"
        )


def _line_at(data: bytes, position: int) -> int:
    return max(data.count(b"\n", 0, position), data.count(b"\r", 0, position)) + 1


def _unmarked_utf16(head: bytes) -> str | None:
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _is_utf8(data: bytes) -> bool:
    if data.isascii():
        return True
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for start in range(0, len(data), _BLOCK):
            decoder.decode(data[start : start + _BLOCK], final=start + _BLOCK >= len(data))
    except UnicodeDecodeError:
        return False
    return True


def _code_page(data: bytes, name: str, remedy: str) -> str:
    """Choose the Windows code page under which the text reads as words, and say so."""
    if re.search(rb"[\x01-\x08\x0e-\x19]", data[:1024]):
        raise InputError(f"{name} is not a text file")
    pieces: dict[bytes, None] = {}
    start = 0
    # No double-byte character ends in a byte below 0x40, so those bytes divide the text safely.
    high, piece = re.compile(rb"[\x80-\xff]"), re.compile(rb"[\x40-\xff]+")
    for _ in range(5000):
        if not (found := high.search(data, start)):
            break
        nearby = piece.finditer(data, max(start, found.start() - 40))
        word = next(match for match in nearby if match.end() > found.start())
        pieces[word[0]], start = None, word.end()
    in_utf8 = sum(map(_is_utf8, pieces))
    if 2 * in_utf8 >= len(pieces):
        return "utf-8"  # with stray bytes, whose line the caller reports
    sample = b" ".join(pieces)
    pages = [] if in_utf8 else [page for page in _ALPHABETS if _spells_words(sample, page)]
    doubles = [page for page in _DOUBLE_BYTE if _spells_characters(sample, page)]
    if doubles == ["cp949", "gbk"] and len(set(sample.decode("cp949"))) > 12:
        doubles.pop()  # Chinese of this length would stray outside the codes of Hangul
    pages += doubles if len(doubles) == 1 else []
    if sys.platform == "win32" and locale.getencoding() not in ("cp1252", "cp65001", "utf-8"):
        pages.insert(0, locale.getencoding())
    if not pages:
        raise InputError(
            f"{name}, line {_line_at(data, data.find(next(iter(pieces))))}: the text is not in "
            f"UTF-8, and does not show which encoding it has; {remedy}"
        )
    example = next(iter(pieces)).decode(pages[0], errors="replace")
    warnings.warn(
        f"{name} is not in UTF-8 and was read as {pages[0]}, which gives {shown(example)}; "
        f"if that is wrong, {remedy}",
        FedcpWarning,
        stacklevel=2,
    )
    return pages[0]


def _spells_words(sample: bytes, page: str) -> bool:
    letters = _ALPHABETS[page]
    for word in _WORD.findall(sample.decode(page, errors="replace")):
        if re.search(r"\w[£¥³¹¼½¾¿±]\w|^[£¥][^\W\d]", word):
            return False  # a Central European letter, shown as a Western sign
        for part in re.split(f"[{_SIGNS}]", word):
            if part.isascii():
                continue
            if not re.fullmatch(f"[{letters}]+", part.lower()):
                return False
            if letters.startswith("a-z"):
                if re.search(r"[^\x00-\x7f]{4}|^[^\x00-\x7f]{3}$", part):
                    return False
            elif not (part.islower() or part.istitle() or part.isupper()):
                return False
    return True


def _spells_characters(sample: bytes, page: str) -> bool:
    codec, characters = _DOUBLE_BYTE[page]
    return bool(re.fullmatch(f"[ -~{characters}]*", sample.decode(codec, errors="replace")))
