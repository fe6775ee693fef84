"""The choice of γ and λ, and which rows may make it."""

import numpy as np
import pytest

from fedcp.client.calibrators import KernelConditional
from fedcp.client.calibrators.conditional.tuning import tune
from fedcp.client.calibrators.kernels import Kernel
from support.conditional import draw

POINTS, SCORES = draw(93)


def tuned(criterion):
    settings = {"alpha": 0.1, "kernel": Kernel(), "gammas": [0.2, 2.0], "lam": None, "folds": 3}
    return tune(POINTS, SCORES, np.ones((93, 1)), criterion=criterion, **settings)


def residuals(gamma, lam, fitted, scored):
    """Refit from nothing, with no λ-path."""
    model = KernelConditional(gamma=gamma, lam=lam).conformalize(POINTS[fitted], SCORES[fitted])
    return SCORES[scored] - model.quantiles(POINTS[scored])


def pinball(values):
    return np.mean(np.where(values > 0, 0.9 * values, -0.1 * values))


def candidates(tuning):
    assert tuning.losses.min() == tuning.losses[tuning.gammas == tuning.gamma].min()
    assert tuning.lam == tuning.lams[tuning.losses.min(axis=0).argmin()]
    finite = np.argwhere(np.isfinite(tuning.losses))
    assert len(finite) > 30
    return [(tuning.gammas[i], tuning.lams[j], tuning.losses[i, j]) for i, j in finite[::4]]


def test_cross_validated_losses_equal_those_of_refitting():
    folds = np.arange(93) % 3
    for gamma, lam, loss in candidates(tuned("cv")):
        fits = [residuals(gamma, lam, folds != fold, folds == fold) for fold in range(3)]
        assert loss == pytest.approx(pinball(np.concatenate(fits)), abs=1e-6)


def test_sic_equals_its_formula():
    everything = slice(None)
    for gamma, lam, value in candidates(tuned("sic")):
        errors = residuals(gamma, lam, everything, everything)
        freedom = (np.abs(errors) < 1e-7).sum()
        assert value == pytest.approx(np.log(pinball(errors)) + freedom * np.log(93) / 186)


def test_the_papers_rule_takes_gamma_from_cv_and_lam_from_sic():
    both, cv, sic = tuned("cv+sic"), tuned("cv"), tuned("sic")
    assert both.gamma == cv.gamma
    assert both.lam == sic.lams[sic.losses[sic.gammas == cv.gamma].argmin()]


def test_rows_that_calibrate_have_no_say_in_tuning():
    points, scores = draw(200)
    model = KernelConditional(random_state=0).conformalize(points, scores)
    assert (model.n_calibration_, model.guarantee_) == (140, "exact")
    kept = np.isin(scores, model.get_state()["scores"])
    points[kept], scores[kept] = draw(140, 1)
    other = KernelConditional(random_state=0).conformalize(points, scores)
    assert (other.gamma_, other.lam_) == (model.gamma_, model.lam_)
    np.testing.assert_array_equal(other.tuning_.losses, model.tuning_.losses)


def test_tuning_beforehand_or_not_at_all_leaves_every_row_to_calibrate():
    model = KernelConditional(random_state=0).fit(*draw(100, 1))
    chosen = model.gamma_, model.lam_
    model.conformalize(POINTS, SCORES)
    assert (model.gamma_, model.lam_, model.n_calibration_) == (*chosen, 93)
    given = KernelConditional(gamma=1.0, lam=2.0).conformalize(POINTS, SCORES)
    assert (given.tuning_, given.n_calibration_, given.guarantee_) == (None, 93, "exact")


def test_tuning_on_the_calibration_rows_is_called_approximate():
    model = KernelConditional(tuning_fraction=0).conformalize(POINTS, SCORES)
    assert (model.n_calibration_, model.guarantee_) == (93, "approximate")


def test_a_given_setting_is_kept_while_the_other_is_tuned():
    assert KernelConditional(gamma=0.37).fit(POINTS, SCORES).gamma_ == 0.37
    model = KernelConditional(lam=0.37, gamma=[1, 2, 3]).fit(POINTS, SCORES)
    assert model.lam_ == 0.37 and model.tuning_.losses.shape == (3, 1)


def test_too_few_rows_to_tune_give_split_conformal():
    model = KernelConditional(randomize=False).conformalize(POINTS[:39], SCORES[:39])
    assert model.tuning_ is None
    assert model.cutoffs(POINTS[40:]) == pytest.approx(np.sort(SCORES[:39])[35], abs=1e-6)


def test_tuning_follows_the_units_of_points_and_scores():
    plain = KernelConditional(random_state=0).fit(POINTS, SCORES)
    scaled = KernelConditional(random_state=0).fit(1e3 * POINTS, 1e-6 * SCORES)
    assert (1e6 * scaled.gamma_, 1e-6 * scaled.lam_) == pytest.approx((plain.gamma_, plain.lam_))


@pytest.mark.parametrize("criterion", ["cv", "sic", "cv+sic"])
@pytest.mark.parametrize(
    ("points", "scores"),
    [(POINTS, 0 * SCORES), (0 * POINTS, SCORES), (POINTS.round(), SCORES > 1)],
    ids=["constant scores", "one point", "binary scores"],
)
def test_tuning_survives_degenerate_rows(criterion, points, scores):
    model = KernelConditional(criterion=criterion, randomize=False, random_state=0)
    cutoffs = model.conformalize(points, scores).cutoffs(points)
    assert np.isfinite(cutoffs).all() and np.mean(scores <= cutoffs) > 0.8
    assert model.fallbacks_ == 0
