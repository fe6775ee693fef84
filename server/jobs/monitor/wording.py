"""A monitor's findings in words, for the terminal and the page."""

from collections.abc import Mapping
from typing import Any

__all__ = ["table_of", "verdict"]

_Report = Mapping[str, Any]
_BLUNT = 0.05  # a standard error at which a fall of five points takes a year or more to show
_MOVED = {
    (True, True): "label mix and scores",
    (True, False): "label mix",
    (False, True): "scores",
    (False, False): "",
}


def verdict(report: _Report) -> str:
    last, sites = report["periods"][-1], len(report["participants"])
    text = (
        f"In {last['period']}, {report['measure']} over {sites:,} sites was "
        f"{_share(last, 'coverage')}; the aim is {100 * report['target']:.4g}%."
    )
    if report["first_alarm"] is None:
        text += f" No alarm in {len(report['periods']):,} period(s)"
        if last["coverage_error"] > _BLUNT:
            return f"{text}, but so few cases could hide a large fall. Watch longer periods."
        return f"{text}, so nothing needs doing."
    moved = _moved(report["since_alarm"])
    return (
        f"{text} ALARM since {report['first_alarm']}: it fell by more than chance and noise explain"
        + (f", and the {moved} moved." if moved else ".")
        + " The old floor no longer applies: use each site's refreshed calibration, and "
        "calibrate again on recent rows."
    )


def table_of(report: _Report, parts: Mapping[str, _Report]) -> tuple[list[str], list[list[str]]]:
    """Return a header, and a line for each period, or for each stratum of one."""
    counted = "noisy positives" if report["measure"] == "sensitivity" else "noisy rows"
    header = ["", counted, report["measure"], "with tracking", "what moved", "alarm"]
    lines = [
        [
            name,
            f"{max(part['rows'], 0):,.0f}",
            _share(part, "coverage"),
            _share(part, "tracked_coverage"),
        ]
        + ([_moved(part), "ALARM" * part["alarm"]] if "alarm" in part else [])
        for name, part in parts.items()
    ]
    return header[: max(map(len, lines), default=0)], lines


def _share(period: _Report, name: str) -> str:
    if period[name] is None:
        return "lost in noise"
    return f"{period[name]:.1%} ± {196 * period[f'{name}_error']:.1f}"


def _moved(tests: _Report) -> str:
    return _MOVED[tests["label_mix_moved"], tests["scores_moved"]]
