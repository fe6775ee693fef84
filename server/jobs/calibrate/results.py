"""How each site of a simulation fares, beside going alone: one figure and one table."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ....common.conformal.cutoffs import clopper_pearson
from ....common.reports.charts import site_chart
from ....common.reports.pages import number

__all__ = ["Results", "results_of"]

_Report = Mapping[str, Any]
_FLAGS = (
    "Sensitivity is the share of the positive cases that are flagged, and specificity the share of "
    "the others that are not."
)
_SETS = "Coverage is the share of cases whose set or interval holds the truth."
_BARS = "A bar is the 95% interval; a share from too few cases is not drawn."
_NO_TEST = "These are the rows that calibrated, so this is no test: give others to --held-out."


class Results(NamedTuple):
    chart: bytes
    caption: str
    header: list[str]
    lines: list[list[str]]


def results_of(report: _Report) -> Results | None:
    """Return None for a real server's report, which says nothing of any one site's rows."""
    settings, held_out = report["settings"], report.get("held_out")
    series = held_out or report.get("own_rows") or _in_sample(report)
    ours = "federated" if "federated" in series else next(iter(series))
    if not series[ours]:
        return None
    name = "joined" if report["rounds"] else ours
    series = {name: series[ours]} | {rival: series[rival] for rival in series if rival != ours}
    if settings.get("sensitivity"):
        panels, terms = {"sensitivity": "sensitivity", "specificity": "specificity"}, _FLAGS
    elif held_out:
        size = "set size" if report["task"]["classes"] else "width"
        panels, terms = {"coverage": "coverage", "mean_size": f"mean {size}"}, _SETS
        series = {k: {n: _with_interval(r) for n, r in v.items()} for k, v in series.items()}
    else:
        panels, terms = {"coverage": "coverage"}, _SETS
        if all(site["borrowed"] for site in series[name].values()):
            panels["borrowed"] = "rests on other sites"
    target = settings.get("sensitivity") or 1 - settings["alpha"]
    columns = [(method, measure) for measure in panels for method in series]
    several = len(series) > 1
    return Results(
        site_chart(series, panels, target),
        f"{terms} {_BARS} {'Measured on held-out rows.' if held_out else _NO_TEST}",
        ["site", *(panels[measure] + f", {method}" * several for method, measure in columns)],
        [
            [site, *(_cell(series[method][site], measure) for method, measure in columns)]
            for site in series[name]
        ],
    )


def _in_sample(report: _Report) -> dict[str, Any]:
    sites = {
        name: _with_interval({"coverage": site["calibration_coverage"], "rows": site["rows"]})
        | {"borrowed": None if site["own_weight"] is None else 1 - site["own_weight"]}
        for name, site in report.get("sites", {}).items()
        if site.get("calibration_coverage") is not None
    }
    return {report["settings"]["method"]: sites}


def _with_interval(result: _Report) -> dict[str, Any]:
    covered = round(result["coverage"] * result["rows"])
    return {**result, "coverage_interval": clopper_pearson(covered, result["rows"])}


def _cell(result: _Report, measure: str) -> str:
    if (value := result[measure]) is None:
        return "no cases"
    if measure == "mean_size":
        return number(float(value))
    ends = result.get(f"{measure}_interval")
    return f"{value:.1%}" + (
        " ({:.0f}–{:.0f})".format(*(100 * end for end in ends)) if ends else ""
    )
