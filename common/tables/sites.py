"""Names that may not be the sites that they seem to be."""

import re
import unicodedata
from collections.abc import Iterator, Mapping
from decimal import Decimal

from ..errors import InputError, warn
from ..text import printable
from .names import folded, listed, shown
from .numbers import MISSING
from .options import ReadOptions
from .table import Table

__all__ = ["check_sites", "spelling_key"]

_SITE = "(site|hospital|clinic|cent(er|re)|client)"
_SITE_LIKE = re.compile(f"{_SITE}s?[_.-]?(id|name|code|no)?")
_COUNTER = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}|\d+")
_PART_LIKE = re.compile(
    r"(?<![a-z])(part|pt|chunk|shard|batch|split|page|piece|segment|slice|vol(ume)?|teil|file"
    r"|export|extract|dump|data|table|sheet|output|result|prediction|score|case|row)s?[\W_]*\d"
    r"|\d[\W_]*of[\W_]*\d|\(\d+\)$|(?<!\d)(00\d+|(19|20)\d\d)(?!\d)"
)


def spelling_key(site: str) -> str:
    """Return what all spellings of a name share, whatever their case, accents, marks and zeros.

    >>> spelling_key("St. Éloi-01") == spelling_key("st eloi 1"), spelling_key("1.0")
    (True, '1')
    """
    if re.fullmatch(r"[-+]?[0-9]+([.,][0-9]+)?([eE][-+]?[0-9]{1,2})?", site):
        number = f"{Decimal(site.replace(',', '.')):f}"
        return number.rstrip("0").rstrip(".") if "." in number else number
    plain = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", folded(site)))
    return " ".join(re.findall(r"(?!0\d)\d+|[^\d_.,'’-]+", re.sub(r"(?<=\D)[_.,'’-]+", "", plain)))


def check_sites(sites: Mapping[str, Table], options: ReadOptions) -> None:
    """Refuse a mark for a missing site, and warn of sites that may be one, or several."""
    column = options.site or "site"
    for site, table in sites.items():
        if site.lower() in MISSING and table.find(column):
            where = f"{table.locate(0)}, column {shown(column)}: {shown(site)}"
            if site != "NA":  # which may be North America
                raise InputError(f"{where} marks a missing site; fill it in or delete the row")
            warn(f"{where} counts as a site; if it marks a missing one, fill it in")
    files = {site: table for site, table in sites.items() if not table.find(column)}
    for doubts in (
        _respelled(sites),
        _parts(files),
        _passed_over(files if len(sites) == 1 else {}),
    ):
        if doubt := next(doubts, None):
            warn(doubt)


def _respelled(sites: Mapping[str, Table]) -> Iterator[str]:
    spellings: dict[str, str] = {}
    for site, table in sites.items():
        if (first := spellings.setdefault(spelling_key(site), site)) != site:
            yield (
                f"{table.locate(0)}: {shown(site)} and {shown(first)} count as two sites; "
                "if they are one, spell them alike"
            )


def _parts(files: Mapping[str, Table]) -> Iterator[str]:
    """Find files whose names differ only in a counter that numbers no sites."""
    series: dict[str, list[str]] = {}
    for site in files:
        series.setdefault(_COUNTER.sub("", folded(site)).rstrip("_-.()"), []).append(site)
    for names in series.values():
        unsited = [re.sub(rf"{_SITE}[\W_]*\d+", "", folded(name)) for name in names]
        if len(set(unsited)) > 1 and any(map(_PART_LIKE.search, unsited)):
            yield (
                f"the files {listed(names)} count as {len(names)} sites; if they are parts of one "
                "export, give a folder that holds just them"
            )


def _passed_over(files: Mapping[str, Table]) -> Iterator[str]:
    for table in files.values():
        for column in table.columns:
            if _SITE_LIKE.fullmatch(folded(column)):
                yield (
                    f"{printable(str(table.path))} has no column 'site', so it counts as one site; "
                    f"if {shown(column)} names the sites, say so with --site-column"
                )
