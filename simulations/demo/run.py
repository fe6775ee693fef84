"""Calibrate the demo's sites together, and compare with pooling and with staying alone."""

from dataclasses import replace
from typing import Any

from ..simulation import Simulation, simulate
from .portal import CREDIT, DemoSites

__all__ = ["run_demo"]


def run_demo(sites: DemoSites, *, alpha: float = 0.1, **settings: Any) -> Simulation:
    """Return the federated run, with all three held-out results in its report.

    `settings` are those of `simulate`.
    """
    rows, classes = sites.calibration, sites.classes
    result = simulate(rows, classes=classes, alpha=alpha, **settings)
    held_out = {
        name: simulate(rows, classes=classes, alpha=alpha, method=method).evaluate(sites.held_out)
        for name, method in (("pooled", "pooled"), ("alone", "local"))
    }
    held_out["federated"] = result.evaluate(sites.held_out)
    return replace(result, report=result.report | {"held_out": held_out, "credit": CREDIT})
