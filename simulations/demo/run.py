"""Calibrate the demo's sites together, and compare with pooling and with staying alone."""

import warnings
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ...common.errors import TooFewRowsWarning
from ..simulation import Simulation, simulate
from .portal import CREDIT, DemoSites

__all__ = ["run_demo", "species_coverage"]


def run_demo(sites: DemoSites, *, alpha: float = 0.1, **settings: Any) -> Simulation:
    """Calibrate the sites together, pooled and alone, and measure each on their held-out rows.

    Parameters
    ----------
    sites : DemoSites
    alpha : float
    **settings
        Those of `simulate`.

    Returns
    -------
    Simulation
        The federated run. Its report's `held_out` has all three results.

    Examples
    --------
    >>> from fedcp.simulations.demo import demo_sites
    >>> list(run_demo(demo_sites(), seed=0).report["held_out"])
    ['pooled', 'alone', 'federated']
    """
    aim: dict[str, Any] = {"classes": sites.classes, "alpha": alpha}
    result = simulate(sites.calibration, **aim, **settings)
    aim["class_conditional"] = result.report["settings"]["class_conditional"]
    with warnings.catch_warnings(action="ignore", category=TooFewRowsWarning):
        held_out = {
            name: simulate(sites.calibration, method=method, **aim).evaluate(sites.held_out)
            for name, method in (("pooled", "pooled"), ("alone", "local"))
        }
    held_out["federated"] = result.evaluate(sites.held_out)
    return replace(result, report=result.report | {"held_out": held_out, "credit": CREDIT})


def species_coverage(sites: DemoSites, results: Mapping[str, Any]) -> dict[str, float]:
    """Return each species' coverage over all sites' held-out rows, from one method's `results`."""
    covered, rows = Counter[str](), Counter[str]()
    for site, (_, species) in sites.held_out.items():
        for name, count in Counter(species.tolist()).items():
            rows[name] += count
            covered[name] += round(count * results[site]["class_coverage"][name])
    return {name: covered[name] / rows[name] for name in rows}
