"""Hostile rows, each of which would make a reader that guesses misread many other rows."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from ...common.conformal.task import Task
from ...common.queries import FeatureMoments, ScoreHistogram, Split
from ...common.queries.survey import AuditTerms, SurveyQuery, SurveyTask
from ...common.tables import ReadOptions
from ...common.training.features import Feature
from ...common.training.model import Problem
from .case import RUN, SITE
from .files import FileCase, as_parquet, as_text, as_workbook

__all__ = ["file_cases"]

_CLASSES = ("a", "b")
_HEADER = ("label", "p_a", "p_b", "note")
_CLOSING = 'scar of 2"'  # harmless, until an earlier cell opens a quote
_BLOCKS, _BLOCK_ROWS = 9, 30
_STEPS = range(_BLOCKS * _BLOCK_ROWS)


def file_cases() -> Iterator[FileCase]:
    yield from _calibration()
    yield from _monitoring()
    yield from _surveys()
    yield from _streams()
    yield from _training()


def _calibration() -> Iterator[FileCase]:
    query = ScoreHistogram(task=Task(classes=_CLASSES), edges=(0.5,))
    rows: list[Any] = [_HEADER, *[("a", 0.9, 0.1, "seen")] * 50]

    def case(variant: str, rows: list[Any], *hostile: Any, **more: Any) -> FileCase:
        return FileCase(query, variant, "calibrate", rows, hostile, **more)

    quoted = [*rows, ("a", 0.9, 0.1, _CLOSING)]
    yield case("a stray quote", quoted, "a", 0.9, 0.1, '"see letter', write=as_text(", "))
    pasted = '"from the lab:\nlabel;p_a;p_b;score;ward\na;0.5;0.5;1;east"'
    yield case("a pasted table", rows, "a", 0.9, 0.1, pasted, at=len(rows))
    yield case("a row in percent", rows, "a", 90, 10, "seen")

    two_sheets = partial(as_workbook, earlier=[_HEADER, *[("b", 0.9, 0.1, "seen")] * 50])
    named = ReadOptions(sheet="rows")
    yield case("a row that lengthens a sheet", rows, *rows[1], write=two_sheets, reading=named)

    # Each person has two rows, of which one counts. The second pads the name with a no-break space.
    names = [f"id{n // 2}" + "\xa0" * (n % 2) for n in range(50)]
    by_note, cells = ReadOptions(person="note"), ("a", 0.9, 0.1)
    people: list[Any] = [_HEADER, *((*cells, name) for name in names)]
    yield case("a raw byte in a person", people, *cells, "M\udcfcller", reading=by_note)
    people, raw = [_HEADER, *((*cells, name.encode()) for name in names)], (*cells, b"M\xfcller")
    yield case("a raw byte in a person, Parquet", people, *raw, write=as_parquet, reading=by_note)

    query = ScoreHistogram(task=Task(score="absolute", score_range=(0, 10)), edges=(5,))
    rows = [("prediction", "target"), *[("0", "1.234")] * 50]
    comma = case("a decimal comma", rows, "0", "0,5", write=as_text("\t"))
    yield from _also_in_a_workbook(comma)
    yield replace(comma, variant="a decimal comma, at set-up", afresh=True)


def _monitoring() -> Iterator[FileCase]:
    """If one date with its month first could settle the order, March would become February."""
    query = ScoreHistogram(task=Task(classes=_CLASSES), edges=(0.5,), period="2020-03")
    rows: list[Any] = [("label", "p_a", "p_b", "date"), *[("a", 0.9, 0.1, "02/03/2020")] * 50]
    hostile, dated = ("a", 0.9, 0.1, "03/25/2020"), ReadOptions(time="date", date_order="dmy")
    yield FileCase(query, "a date in another order", "monitor", rows, hostile, reading=dated)


def _surveys() -> Iterator[FileCase]:
    task = SurveyTask(numeric=("x",))
    gaps = [("", 1, "seen"), (1, "", "seen"), *[(1, 2, "seen")] * 50]
    rows: list[Any] = [("x", "target", "note"), *gaps, (1, 2, _CLOSING)]
    census = _survey(task, None)
    yield FileCase(census, "a stray quote, over blanks", "survey", rows, (1, 2, '"see letter'))

    # Each line ends in a delimiter, so a row of three names is fuller than the header.
    rows = [("x", "target", ""), *((1000 * (n * n % 101), n % 7 / 100, "") for n in _STEPS)]
    names = ("target", "x", "label")
    case = FileCase(_survey(task, "stable"), "a row of names", "survey", rows, names)
    yield from _also_in_a_workbook(case)


def _streams() -> Iterator[FileCase]:
    query, online = _survey(SurveyTask(), "online"), {"calibrators": ["online"]}

    # Split at its comma, 1,95 gives the target 95.
    rows: list[Any] = [("target",), *((f"1,{n * n % 97:02}",) for n in _STEPS)]
    variant = "a cell that splits a stream"
    case = FileCase(query, variant, "survey", rows, ("label,target",), stream=True, terms=online)
    yield replace(case, reading=ReadOptions(decimal=","))

    # If the blank steps are dropped, the others crowd into a third of the blocks.
    rows = [("", "target"), *(("", n % 7 / 10 if n % 3 == 0 else "") for n in _STEPS)]
    variant = "a cell beside a stream"
    case = FileCase(query, variant, "survey", rows, ("x", 0), stream=True, terms=online)
    yield from _also_in_a_workbook(case)


def _training() -> Iterator[FileCase]:
    problem = Problem(task=Task(classes=_CLASSES), features=(Feature(name="x", range=(0, 1)),))
    query = FeatureMoments(problem=problem, split=Split(run=RUN, share=1 - 1e-12))
    rows: list[Any] = [("x", "label"), *[(0.9, "a")] * 50]
    yield FileCase(query, "a percent sign", "train", rows, ("50%", "a"))


def _survey(task: SurveyTask, calibrator: str | None) -> SurveyQuery:
    terms = AuditTerms(
        mode="blocks", alpha=0.2, max_width=5, block_rows=_BLOCK_ROWS, max_blocks=_BLOCKS
    )
    return SurveyQuery.checked(
        task=task, terms=terms, calibrator=calibrator, blocks={SITE: _BLOCKS}
    )


def _also_in_a_workbook(case: FileCase) -> tuple[FileCase, FileCase]:
    return case, replace(case, variant=f"{case.variant}, workbook", write=as_workbook)
