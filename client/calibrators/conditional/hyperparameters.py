"""A calibrator's parameters, checked, and the γ and λ that follow from them."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

from ....common.errors import InputError
from ....common.validation import (
    Floats,
    as_floats,
    check_choice,
    check_count,
    check_fraction,
    check_positive,
)
from ..inputs import check_flag
from ..kernels import RADIAL_KERNELS, Kernel
from .embeddings import needs_fitting
from .tuning import CRITERIA, FEWEST_ROWS, KernelTuning, tune

__all__ = ["Hyperparameters"]

_LINEAR_LAM = 1e9  # over the scores' spread: so large that only the linear part is left


@dataclass(frozen=True)
class Hyperparameters:
    """The parameters of `KernelConditional` that shape its calibration."""

    alpha: float
    kernel: Kernel
    gammas: list[float] | None
    lam: float | None
    criterion: str
    folds: int
    tuning_fraction: float

    @classmethod
    def of(cls, model: Any) -> "Hyperparameters":
        """Check all of a calibrator's parameters."""
        needs_fitting(model.embedding)
        check_flag(model.randomize, "randomize")
        if model.n_jobs is not None and not (isinstance(model.n_jobs, Integral) and model.n_jobs):
            raise InputError(f"n_jobs must be a whole number other than 0, not {model.n_jobs!r}")
        gammas = None
        if model.gamma is not None:
            grid = as_floats(model.gamma, "gamma").ravel().tolist()
            if not (gammas := [check_positive(gamma, "gamma") for gamma in grid]):
                raise InputError("gamma is an empty list")
        fraction = check_positive(model.tuning_fraction, "tuning_fraction", allow_zero=True)
        if fraction >= 1:
            raise InputError(f"tuning_fraction must be below 1, not {model.tuning_fraction!r}")
        return cls(
            alpha=check_fraction(model.alpha, "alpha"),
            kernel=Kernel(check_choice(model.kernel, "kernel", RADIAL_KERNELS), nu=model.nu),
            gammas=gammas,
            lam=None if model.lam is None else check_positive(model.lam, "lam"),
            criterion=check_choice(model.criterion, "criterion", CRITERIA),
            folds=check_count(model.folds, "folds", least=2),
            tuning_fraction=fraction,
        )

    @property
    def needs_tuning(self) -> bool:
        """Whether γ or λ is left open."""
        return self.lam is None or self.gammas is None or len(self.gammas) > 1

    def at(self, gamma: float) -> Kernel:
        """Return the kernel with this bandwidth."""
        return replace(self.kernel, gamma=gamma)

    def tune(self, points: Floats, scores: Floats, features: Floats) -> KernelTuning | None:
        """Tune on shuffled rows, unless they are too few."""
        if len(scores) < FEWEST_ROWS:
            return None
        return tune(
            points,
            scores,
            features,
            alpha=self.alpha,
            kernel=self.kernel,
            gammas=self.gammas,
            lam=self.lam,
            criterion=self.criterion,
            folds=self.folds,
        )

    def choose(self, tuning: KernelTuning | None, spread: float) -> tuple[float, float]:
        """Return γ and λ: as given, else as tuned, else ones that need no rows to choose."""
        gammas = self.gammas or [1.0]
        gamma, lam = gammas[len(gammas) // 2], _LINEAR_LAM / spread
        if tuning is not None:
            lam = tuning.lam
            if self.gammas is None or len(gammas) > 1:
                gamma = tuning.gamma
        return gamma, self.lam or lam
