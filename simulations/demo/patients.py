"""Made-up patients with a rare outcome, to try cut-offs and monitoring on."""

import io
from pathlib import Path

import numpy as np
from scipy.special import expit

from ...common.files.atomic import write_atomically
from ...common.tables import write_csv

__all__ = ["write_patients"]

_HOSPITALS = 12
_SKILL, _LATER_SKILL = 1.8, 1.1  # how far the deaths' log odds lie from the others'


def write_patients(folder: Path) -> None:
    """Write patients.csv for 2024, and patients-later.csv, where the model worsens in July 2025."""
    rng = np.random.default_rng(0)
    rates = rng.uniform(0.05, 0.15, _HOSPITALS)
    for name, year, a_month in (("patients.csv", 2024, 40), ("patients-later.csv", 2025, 100)):
        site, month, _ = np.indices((_HOSPITALS, 12, a_month)).reshape(3, -1)
        died = rng.random(len(site)) < rates[site]
        skill = np.where((year == 2025) & (month >= 6), _LATER_SKILL, _SKILL)
        risk = expit(_SKILL * rng.normal(died * skill) - 3.8).round(5)
        columns = {
            "site": [f"hospital-{number + 1:02}" for number in site],
            "date": [f"{year}-{number + 1:02}-15" for number in month],
            "sex": rng.choice(["female", "male"], len(site)).tolist(),
            "risk": risk.tolist(),
            "label": np.where(died, "died", "lived").tolist(),
        }
        write_csv(text := io.StringIO(), list(columns), zip(*columns.values(), strict=True))
        write_atomically(folder / name, text.getvalue())
