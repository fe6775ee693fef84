"""Federated, differentially private conformal prediction.

Each name is imported when it is first used, so `import fedcp` loads no heavy package.

Examples
--------
>>> import fedcp
>>> risks = [i / 100 for i in range(1, 100)]
>>> outcomes = ["died" if risk > 0.6 else "lived" for risk in risks]
>>> fedcp.simulate({"a": (risks, outcomes)}, positive="died", sensitivity=0.95)
Simulation(sites=1, method='auto', epsilon=1.0, alpha=0.1)
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .client.applying import load
    from .client.calibration import Calibration
    from .client.calibrators import (
        AdaptiveConformal,
        ConformalPI,
        ConformalPID,
        FullConformal,
        KernelConditional,
        LinearQuantileTracker,
        MultiSplitConformal,
        OracleConformal,
        PredictionBand,
        RandomlyLocalized,
        ScalarQuantileTracker,
        SplitConformal,
        StableConformal,
    )
    from .client.local import LocalCalibrator
    from .client.training import TrainedCalibration
    from .common.errors import (
        BudgetError,
        FedcpError,
        FedcpWarning,
        InputError,
        LedgerError,
        ProtocolError,
        RefusalError,
        SolverError,
        TooFewRowsWarning,
    )
    from .simulations import Simulation, SiteData, simulate
    from .simulations.audit import audit
    from .simulations.monitoring import monitor
    from .simulations.survey import survey
    from .simulations.sweeps import sweep
    from .simulations.training import train

    __version__: str

_HOMES = {
    ".client.applying": ("load",),
    ".client.calibration": ("Calibration",),
    ".client.local": ("LocalCalibrator",),
    ".client.training": ("TrainedCalibration",),
    ".common.errors": (
        "BudgetError",
        "FedcpError",
        "FedcpWarning",
        "InputError",
        "LedgerError",
        "ProtocolError",
        "RefusalError",
        "SolverError",
        "TooFewRowsWarning",
    ),
    ".simulations": ("Simulation", "SiteData", "simulate"),
    ".simulations.audit": ("audit",),
    ".simulations.monitoring": ("monitor",),
    ".simulations.survey": ("survey",),
    ".simulations.sweeps": ("sweep",),
    ".simulations.training": ("train",),
}

__all__ = [
    "AdaptiveConformal",
    "BudgetError",
    "Calibration",
    "ConformalPI",
    "ConformalPID",
    "FedcpError",
    "FedcpWarning",
    "FullConformal",
    "InputError",
    "KernelConditional",
    "LedgerError",
    "LinearQuantileTracker",
    "LocalCalibrator",
    "MultiSplitConformal",
    "OracleConformal",
    "PredictionBand",
    "ProtocolError",
    "RandomlyLocalized",
    "RefusalError",
    "ScalarQuantileTracker",
    "Simulation",
    "SiteData",
    "SolverError",
    "SplitConformal",
    "StableConformal",
    "TooFewRowsWarning",
    "TrainedCalibration",
    "__version__",
    "audit",
    "load",
    "monitor",
    "simulate",
    "survey",
    "sweep",
    "train",
]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("fedcp")
    if name not in __all__:
        raise AttributeError(f"module 'fedcp' has no attribute {name!r}")
    home = next((home for home, names in _HOMES.items() if name in names), ".client.calibrators")
    globals()[name] = getattr(import_module(home, __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
