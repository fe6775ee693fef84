"""What came of a calibration and whether joining helped, alike for the terminal and for a page."""

from collections.abc import Mapping, Sequence
from statistics import median
from typing import Any

import numpy as np

from ..conformal.task import Task
from .thresholds import aim, risk_text

__all__ = ["promises", "run_verdict", "site_verdict"]

_Report = Mapping[str, Any]

_CLEAR = 0.95  # a ratio of sizes nearer to 1 than this counts as no difference
_SHORTFALL = 0.02  # of coverage, beyond which smaller sets are no gain
_MOSTLY_OWN = 0.75  # above this weight of the own rows, the error falls by under 15%
_USE = "with fedcp predict, and check it on later cases with fedcp evaluate."


def run_verdict(report: _Report) -> str:
    """Give three sentences on a run: what was asked and what came out, the gain, and what next."""
    settings, task = report["settings"], Task(**report["task"])
    sites, count = list(report.get("sites", {}).values()), len(report["participants"])
    asked = f"{count:,} site{'s' * (count != 1)} asked for {aim(settings, task)}"
    if not sites:
        return (
            f"{asked}, and the run is complete. Each site's result stays there, with a page that "
            f"says whether joining helped it. Next, each site can use its result {_USE}"
        )
    held = {name: list(each.values()) for name, each in report.get("held_out", {}).items()}
    ours = held.get("federated") or held.get(settings["method"])
    got = _got(sites)
    if ours and (shares := _shares(ours)):
        got += f"; on held-out rows it reaches {np.mean(shares):.1%} on average"
    gain: str | None
    if not report["rounds"]:
        exact = any(spent["epsilon"] for spent in report["privacy"].values())
        gain = (
            "This baseline has no privacy." if exact else "Each worked alone, at no privacy cost."
        )
    else:
        rival = held.get("adapted alone") or held.get("alone")
        gain = (ours and rival and _measured(ours, rival, settings, task)) or _estimated(sites)
    unknown = "To see whether joining helped, give other labelled rows to --held-out."
    if ours:
        unknown = "These held-out rows show no clear gain over the best that a site gets alone."
    return f"{asked}, and got {got}. {gain or unknown} Next, use each site's file {_USE}"


def site_verdict(site: _Report, asked: str) -> str:
    """Give three sentences on one site's `summary`."""
    gain = _estimated([site]) or "Only later cases can show whether joining helped this site."
    return f"The run was for {asked}, and this site got {_got([site])}. {gain} Next, use it {_USE}"


def promises(report: _Report) -> list[str]:
    """Give each guarantee once. Its first sentence is the same at every site; the floor is not."""
    claims = (site["statement"].partition(". ")[0] for site in report.get("sites", {}).values())
    meaning = "where α is the share of cases that may be missed"
    return [f"{claim.removesuffix('.')}, {meaning}." for claim in dict.fromkeys(claims)]


def _got(sites: Sequence[_Report]) -> str:
    if sites[0].get("positive") is not None:
        cutoffs = np.concatenate([np.ravel(site["cutoff"]) for site in sites])
        low, high = risk_text(cutoffs.min()), risk_text(cutoffs.max())
        return f"a cut-off at a risk of {low}" + f" to {high}" * (low != high)
    trivial = sum(np.isinf(float(site["threshold"])) for site in sites)
    lacking = ", though too few rows leave some sets or intervals trivial" * bool(trivial)
    return f"a calibration{' each' * (len(sites) > 1)}{lacking}"


def _estimated(sites: Sequence[_Report]) -> str | None:
    """Judge by what each site knows: its sets on its own rows, or the weight of those rows."""
    if sizes := [site["comparison"] for site in sites if site.get("comparison")]:
        size, alone = np.mean([(each["size"], each["alone"]) for each in sizes], axis=0)
        return _compared(
            size, alone, "sets hold {:.2f} classes, against {:.2f} when training alone"
        )
    weights = [site["own_weight"] for site in sites]
    if None in weights or any("adaptation" in site for site in sites):
        return None
    whose, weight = "a typical site's" if len(sites) > 1 else "this site's", median(weights)
    if weight > _MOSTLY_OWN:
        return (
            f"Joining gained little: {weight:.0%} of {whose} result rests on its own rows, which "
            "it could use alone for free."
        )
    return (
        f"Joining should help: {1 - weight:.0%} of {whose} result rests on the other sites' rows, "
        "so it tends to land nearer its aim than it would alone."
    )


def _measured(
    ours: Sequence[_Report], alone: Sequence[_Report], settings: _Report, task: Task
) -> str | None:
    """Judge by held-out rows, where one side is clearly sharper and still keeps the promise."""
    key, form = "mean_size", "sets hold {:.2f} classes on average, against {:.2f} alone"
    if settings.get("sensitivity"):
        key, form = "flagged_share", "{:.0%} of the cases are flagged, against {:.0%} alone"
    elif task.is_regression:
        key = "interval_score"
        form = "the width of an interval, plus a charge for misses, is {:.4g}, against {:.4g} alone"
    elif settings.get("adapt"):
        form += " (a site that knows the model's training mix can adapt alone too)"
    sizes = [float(np.mean([float(site[key]) for site in side])) for side in (ours, alone)]
    sharper = _shares(ours if sizes[0] < sizes[1] else alone)
    target = settings.get("sensitivity") or 1 - settings["alpha"]
    if not (
        min(sizes) < _CLEAR * max(sizes) and sharper and np.mean(sharper) > target - _SHORTFALL
    ):
        return None
    return _compared(sizes[0], sizes[1], form)


def _compared(joined: float, alone: float, form: str) -> str:
    finding = "Joining changed little"
    if joined < _CLEAR * alone:
        finding = "Joining helped"
    elif alone < _CLEAR * joined:
        finding = "Staying alone does better"
    return f"{finding}: {form.format(joined, alone)}."


def _shares(results: Sequence[_Report]) -> list[float]:
    shares = (result.get("sensitivity", result["coverage"]) for result in results)
    return [share for share in shares if share is not None]
