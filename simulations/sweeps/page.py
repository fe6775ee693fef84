"""The report of a sweep, and its figures as files beside it."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...common.conformal.task import REGRESSION_SCORES
from ...common.files.atomic import write_atomically
from ...common.reports.pages import render
from .answers import series_names, verdict
from .figures import against_epsilon, series_of

if TYPE_CHECKING:
    from . import Sweep
    from .grid import Grid

__all__ = ["remove_report", "write_report"]

_MOST_PANELS = 12  # sets of figures; the tables always hold everything
_FIGURES = {
    "error": (
        "error",
        "Error beside calibrating alone: lower is better. Large errors may be cut off.",
    ),
    "coverage": ("coverage", "Coverage, averaged over the sites."),
    "worst_site": ("worst-site", "The lowest coverage of any site, averaged over the repeats."),
    "mean_size": ("set-size", "The mean size of a set, or width of an interval, where finite."),
}


def write_report(folder: Path, result: "Sweep", grid: "Grid", **facts: Any) -> None:
    """Write report.html, and error.png and so on. Later sets of figures are error-2.png, ..."""
    sections, panels = [], 0
    for answer in result.answers:
        pictures = []
        for series in series_of(answer.summaries):
            panels += 1
            for measure, (stem, caption) in _FIGURES.items() if panels <= _MOST_PANELS else ():
                image = against_epsilon(series, measure, grid.epsilon)
                write_atomically(folder / f"{stem}{f'-{panels}' * (panels > 1)}.png", image)
                pictures.append((image, caption))
        names = series_names([summary.cell for summary in answer.summaries])
        sections.append({"answer": answer, "pictures": pictures, "names": names})
    page = render(
        __package__,
        report={"run": f"sweep {result.seed}", "settings": grid.model_dump()},
        verdict=verdict(result.answers),
        sections=sections,
        grid=grid,
        regression_scores=REGRESSION_SCORES,
        seed=result.seed,
        undrawn=panels > _MOST_PANELS,
        **facts,
    )
    write_atomically(folder / "report.html", page)


def remove_report(folder: Path) -> None:
    """Delete an earlier sweep's report and figures."""
    stems = "|".join(stem for stem, _ in _FIGURES.values())
    for path in folder.iterdir():
        if re.fullmatch(rf"report\.html|({stems})(-\d+)?\.png", path.name):
            path.unlink()
