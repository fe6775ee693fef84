"""A file's encoding and decimal mark, found once so that a site's config can state them."""

from dataclasses import replace

from ..files.atomic import PathLike
from .options import ReadOptions
from .reading import read_sheet

__all__ = ["with_conventions"]


def with_conventions(path: PathLike, options: ReadOptions) -> ReadOptions:
    """Return `options`, plus what `read_table(..., guess=False)` would otherwise ask for.

    The decimal comma is stated only if no cell leaves it in doubt.
    """
    sheet = read_sheet(path, options)
    columns = [sheet.parsed(name) for name in sheet.cells if sheet.is_numeric(name)]
    commas = any(c.mark == "," for c in columns) and not any(c.ambiguous.any() for c in columns)
    return replace(
        options,
        encoding=options.encoding or sheet.code_page,
        decimal=options.decimal or ("," if commas else None),
    )
