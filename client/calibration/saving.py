"""A calibration in a report, and in its own file."""

from dataclasses import asdict
from typing import Any, Self

import numpy as np

from ...common.conformal.shapes import ErrorShape
from ...common.conformal.task import Task
from ...common.errors import InputError
from ...common.files.atomic import PathLike
from ...common.files.documents import open_document, write_document
from ...common.tables.options import checked_reading
from ...common.validation import check_fraction
from .reweighting import LabelWeights
from .thresholds import ShiftCheck, Thresholds

__all__ = ["SavedThresholds"]

_PLAIN_FIELDS = "site", "method", "guarantee", "statement", "stays_at_site", "own_weight"


class SavedThresholds(Thresholds):
    """Version 2 of the file adds classes' levels, cut-offs and groups; 3, `adapt` and bounds."""

    def summary(self) -> dict[str, Any]:
        """Return what a report shows: all but the task, and the tables of other levels."""
        fields = [*_PLAIN_FIELDS, "alpha", "privacy", "simulated_noise", "notes", "floor"]
        if self.table.shape[1] > 1:
            fields += "thresholds", "class_alpha"
        if self.positive is not None:
            fields += "positive", "rules_in", "cutoff", "rule_in_cutoff"
        check = self.shift_check and asdict(self.shift_check)
        values = {name: getattr(self, name) for name in fields}
        if self.adaptation:
            values["adaptation"] = self.adaptation.model_dump()
        described = {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in values.items()}
        return {"threshold": self.threshold, **described, "shift_check": check}

    @property
    def format_version(self) -> int:
        """The oldest version of the file that can hold this calibration."""
        if self.adaptation or self.task.target_bounds or self.task.training_mix:
            return 3
        return 2 if self.class_alpha or self.positive is not None or self.groups else 1

    def document(self) -> dict[str, Any]:
        """Return what `save` writes, for a file that holds a calibration among other things."""
        kept = "alphas", "table", "floors", "columns", "reading", "label_counts"
        body = {"task": self.task.model_dump()} | {name: getattr(self, name) for name in kept}
        return self.summary() | body | {"fingerprint": [f"{key:x}" for key in self.fingerprint]}

    @classmethod
    def from_document(cls, saved: dict[str, Any]) -> Self:
        """Invert `document`."""
        task, alpha = Task.checked(**saved["task"]), check_fraction(saved["alpha"], "alpha")
        alphas, table = np.array(saved["alphas"], float), np.array(saved["table"], float)
        floors = None if saved.get("floors") is None else np.array(saved["floors"], float)
        positive, widths = saved.get("positive"), (task.cells, task.cells // task.groups)
        if (
            table.shape not in [(len(alphas), width) for width in widths[: 1 if positive else 2]]
            or np.isnan(table).any()
            or not alphas[0] <= alpha
            or (floors is not None and floors.shape != table.shape)
            or positive not in (None, *task.classes)
        ):
            raise InputError("its table of thresholds does not fit its alphas and classes")
        adaptation = None
        if "adaptation" in saved:
            kind = ErrorShape if task.is_regression else LabelWeights
            adaptation = kind.checked(**saved["adaptation"])
            if not adaptation.suits(task):
                raise InputError("its adaptation does not fit its task")
        return cls(
            adaptation=adaptation,
            task=task,
            alpha=alpha,
            alphas=alphas,
            table=table,
            floors=floors,
            positive=positive,
            rules_in=bool(saved.get("rules_in")),
            shift_check=saved["shift_check"] and ShiftCheck(**saved["shift_check"]),
            privacy={name: float(value) for name, value in saved["privacy"].items()},
            simulated_noise=saved["simulated_noise"],
            notes=tuple(saved["notes"]),
            label_counts=tuple(max(int(n), 0) for n in saved.get("label_counts", ())),
            columns=tuple(map(str, saved.get("columns", ()))),
            reading=checked_reading(saved.get("reading", {})),
            fingerprint=tuple(int(key, 16) % 2**64 for key in saved.get("fingerprint", ())),
            **{name: saved[name] for name in _PLAIN_FIELDS},
        ).at_alpha(alpha, saved.get("class_alpha"))

    def save(self, path: PathLike) -> None:
        """Write this calibration as JSON, whole or not at all.

        Parameters
        ----------
        path : path-like
        """
        body, version = self.document(), self.format_version
        write_document(path, "calibration", body, version=version, private=self.stays_at_site)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Open a site's file.

        Parameters
        ----------
        path : path-like

        Returns
        -------
        Calibration
        """
        with open_document(path, "calibration", newest=3) as saved:
            return cls.from_document(saved)
