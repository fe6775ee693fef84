"""What follows from cutoffs: intervals and class sets."""

import warnings
import zlib
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ....common.errors import InputError, TooFewRowsWarning
from ....common.validation import Bools, Floats, as_matrix, as_vector

__all__ = ["NOT_CALIBRATED", "CutoffMixin", "batch_generator", "warn_of_infinite"]

NOT_CALIBRATED = "Call conformalize on this %(name)s first."


class CutoffMixin:
    """Gives `predict_interval` and `predict_set` to a calibrator that has `cutoffs`."""

    cutoffs: Any

    def predict_interval(
        self, X: Any, predictions: ArrayLike, *, scale: ArrayLike | None = None, **options: Any
    ) -> Floats:
        """Return the targets whose score is within each row's cutoff.

        Parameters
        ----------
        X : array-like of shape (rows, columns)
            The cases' features.
        predictions : array-like of shape (rows,) or (rows, 2)
            One a row suits the score |y − prediction| / scale. A lower and an upper one suit
            max(lower − y, y − upper) / scale.
        scale : array-like of shape (rows,), optional
            The scores' divisor.
        **options : dict
            For `cutoffs`, such as `features`.

        Returns
        -------
        ndarray of shape (rows, 2)
            The lower and upper ends. An empty interval is returned as its midpoint.

        Examples
        --------
        >>> from fedcp.client.calibrators import KernelConditional
        >>> model = KernelConditional(randomize=False).conformalize(np.zeros(19), np.arange(1, 20))
        >>> model.predict_interval([0], [100]).round(6)
        array([[ 82., 118.]])
        """
        cutoffs = self.cutoffs(X, **options)
        centres = as_matrix(predictions, "predictions", rows=len(cutoffs))
        if centres.shape[1] not in (1, 2):
            raise InputError(f"predictions must have 1 or 2 columns, not {centres.shape[1]}")
        if scale is not None:
            scales = as_vector(scale, "scale", rows=len(cutoffs))
            if (scales <= 0).any():
                raise InputError(
                    f"scale is not above zero at row {scales.argmin()} (counting from 0)"
                )
            cutoffs = cutoffs * scales
        middle = centres.mean(axis=1)
        lower, upper = centres[:, 0] - cutoffs, centres[:, -1] + cutoffs
        return np.column_stack([np.minimum(lower, middle), np.maximum(upper, middle)])

    def predict_set(self, X: Any, class_scores: ArrayLike, **options: Any) -> Bools:
        """Return the classes whose score is within each row's cutoff.

        Parameters
        ----------
        X : array-like of shape (rows, columns)
            The cases' features.
        class_scores : array-like of shape (rows, classes)
            Each class's score, not its probability.
        **options : dict
            For `cutoffs`, such as `features`.

        Returns
        -------
        ndarray of shape (rows, classes)
            True for each class in the set.

        Examples
        --------
        >>> from fedcp.client.calibrators import KernelConditional
        >>> model = KernelConditional(randomize=False).conformalize(np.zeros(19), np.arange(1, 20))
        >>> model.predict_set([0], [[5, 19]])
        array([[ True, False]])
        """
        cutoffs = self.cutoffs(X, **options)
        return as_matrix(class_scores, "class_scores", rows=len(cutoffs)) <= cutoffs[:, None]


def batch_generator(seed: int, *arrays: Floats) -> np.random.Generator:
    """Return draws that repeat for the same rows, and differ from one batch to another."""
    return np.random.default_rng([seed, *(zlib.crc32(array.tobytes()) for array in arrays)])


def warn_of_infinite(cutoffs: Floats, alpha: float) -> None:
    """Say how many cutoffs are infinite, if any are."""
    if count := int(np.isinf(cutoffs).sum()):
        warnings.warn(
            f"{count} of {len(cutoffs)} cutoffs are infinite: too few calibration rows resemble "
            f"those points (at alpha = {alpha:g} a group needs about {1 / alpha:.0f})",
            TooFewRowsWarning,
            stacklevel=3,
        )
