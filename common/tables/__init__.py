"""The one table reader behind every command, and the one CSV writer."""

from .cases import Cases, cases_from, read_site_cases
from .frames import as_table
from .options import ReadOptions
from .reading import read_site_tables, read_table
from .settling import describe, settle
from .table import Table
from .writing import write_csv

__all__ = [
    "Cases",
    "ReadOptions",
    "Table",
    "as_table",
    "cases_from",
    "describe",
    "read_site_cases",
    "read_site_tables",
    "read_table",
    "settle",
    "write_csv",
]
