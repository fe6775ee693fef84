"""Writers of one small table in each format that the reader knows. A row is a list of cells."""

import io
import json
import shutil
import zipfile
from xml.sax.saxutils import escape

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat

from fedcp.simulations.audit.files import as_workbook

_ODS = "urn:oasis:names:tc:opendocument:xmlns"


def _bytes(lines):
    return "".join(f"{line}\n" for line in lines).encode(errors="surrogateescape")


def text(path, rows, delimiter=","):
    """Quote nothing, as a careless export does."""
    path.write_bytes(_bytes(delimiter.join(map(str, row)) for row in rows))


def r_table(path, rows):
    def spelled(cell):
        return '"{}"'.format(cell.replace('"', '\\"')) if isinstance(cell, str) else cell

    named = [rows[0], *([str(n), *row] for n, row in enumerate(rows[1:], 1))]
    text(path, [list(map(spelled, row)) for row in named], " ")


def json_lines(path, rows):
    path.write_bytes(_bytes(json.dumps(dict(zip(rows[0], r, strict=False))) for r in rows[1:]))


def strict_workbook(path, rows):
    as_workbook(path, rows)
    with zipfile.ZipFile(io.BytesIO(path.read_bytes())) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            part = old.read(name)
            for kind in (b"spreadsheetml", b"officeDocument"):
                usual = b"http://schemas.openxmlformats.org/%s/2006/" % kind
                part = part.replace(usual, b"http://purl.oclc.org/ooxml/%s/" % kind)
            new.writestr(name, part)


def ods(path, rows, number="float"):
    def cell(value):
        if isinstance(value, str):
            inside = f'office:value-type="string"><text:p>{escape(value)}</text:p>'
        else:
            inside = f'office:value-type="{number}" office:value="{value}">'
        return f"<table:table-cell {inside}</table:table-cell>"

    body = "".join(f"<table:table-row>{''.join(map(cell, r))}</table:table-row>" for r in rows)
    spaces = " ".join(f'xmlns:{n}="{_ODS}:{n}:1.0"' for n in ("office", "table", "text"))
    with zipfile.ZipFile(path, "w") as file:
        file.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        file.writestr("META-INF/manifest.xml", "<manifest/>")
        file.writestr(
            "content.xml",
            f"<office:document-content {spaces}><office:body><office:spreadsheet>"
            f'<table:table table:name="rows">{body}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )


def _frame(rows):
    """A column with any text is all text, as the programs that type their columns have it."""
    frame = pd.DataFrame([row[: len(rows[0])] for row in rows[1:]], columns=rows[0])
    mixed = [name for name in frame if frame[name].dtype == object]
    return frame.astype(dict.fromkeys(mixed, str))


def parquet(path, rows):
    pq.write_table(pa.Table.from_pandas(_frame(rows)), path, write_page_checksum=True)


def _coded(write):
    """The first column is stored as codes with value labels, as Stata's encode makes them."""

    def coded(path, rows):
        frame, first = _frame(rows), rows[0][0]
        frame[first], names = pd.factorize(frame[first].astype(str), sort=True)
        write(frame, str(path), variable_value_labels={first: dict(enumerate(names))})

    return coded


def folder(path, rows, write=parquet):
    """Partition by the first column, with a part for every four rows."""
    shutil.rmtree(path, ignore_errors=True)
    for key in dict.fromkeys(row[0] for row in rows[1:]):
        (part := path / f"{rows[0][0]}={key}").mkdir(parents=True)
        own = [row[1:] for row in rows[1:] if row[0] == key]
        for start in range(0, len(own), 4):
            write(part / f"part-{start}", [rows[0][1:], *own[start : start + 4]])
    (path / "_SUCCESS").touch()


WRITERS = {
    "csv": text,
    "semicolons": lambda path, rows: text(path, rows, ";"),
    "write.table": r_table,
    "jsonl": json_lines,
    "xlsx": as_workbook,
    "strict xlsx": strict_workbook,
    "ods": ods,
    "parquet": parquet,
    "stata": _coded(pyreadstat.write_dta),
    "spss": _coded(pyreadstat.write_sav),
    "xport": lambda path, rows: pyreadstat.write_xport(_frame(rows), str(path)),
    "folder": folder,
    "folder of csv": lambda path, rows: folder(path, rows, text),
}
