"""What `fedcp evaluate` says of its groups and periods, in words and as a page."""

from collections.abc import Mapping
from typing import Any

from ...common.files.atomic import PathLike, write_atomically

__all__ = ["table_of", "verdict", "write_page"]

_Metrics = Mapping[str, Any]


def verdict(metrics: _Metrics) -> str:
    measure, target = _watched(metrics)
    found = "unknown" if metrics[measure] is None else f"{metrics[measure]:.1%}"
    text = f"On {metrics['rows']:,} rows, {measure} is {found}; the aim is {100 * target:.4g}%."
    if metrics.get("first_alarm"):
        text += (
            f" ALARM since {metrics['first_alarm']}: it has fallen by more than chance explains, "
            "so the old guarantee and floor no longer apply. Calibrate again on recent rows."
        )
    elif "periods" in metrics:
        text += f" No alarm in {len(metrics['periods']):,} period(s), so nothing needs doing."
    if short := [repr(part["group"]) for part in metrics.get("groups", ()) if part["alarm"]]:
        text += f" ALARM: it is clearly lower for {', '.join(short)}; consider --group-column."
    return text


def table_of(metrics: _Metrics, key: str) -> tuple[list[str], list[list[str]]]:
    """Return a header, and a line for each period or group."""
    measures = ["sensitivity", "specificity"] * ("sensitivity" in metrics) + ["coverage"]
    lines = [
        [
            part[key] or "(blank)",
            f"{part['rows']:,}",
            *(_with_interval(part, measure) for measure in measures),
            f"{part['mean_size']:.3g}",
            "ALARM" * part["alarm"],
        ]
        for part in metrics[f"{key}s"]
    ]
    return [key, "rows", *(f"{name} (95% interval)" for name in measures), "size", "alarm"], lines


def write_page(path: PathLike, metrics: _Metrics, **facts: Any) -> None:
    from ...common.reports.charts import control_chart
    from ...common.reports.pages import render

    measure, target = _watched(metrics)
    sections = [
        (
            key,
            control_chart(parts, key, {measure: measure}, target, measure),
            *table_of(metrics, key),
        )
        for key in ("period", "group")
        if (parts := metrics.get(f"{key}s"))
    ]
    settings = {f"target {measure}": target, "by": [section[0] for section in sections], **facts}
    page = render(
        __package__,
        report={"settings": settings},
        verdict=verdict(metrics),
        measure=measure,
        sections=sections,
    )
    write_atomically(path, page, private=True)


def _watched(metrics: _Metrics) -> tuple[str, float]:
    measure = "sensitivity" if "sensitivity" in metrics else "coverage"
    return measure, metrics[f"target_{measure}"]


def _with_interval(part: _Metrics, measure: str) -> str:
    if part[measure] is None:
        return "no cases"
    return "{:.1%} ({:.1%} to {:.1%})".format(part[measure], *part[f"{measure}_interval"])
