"""Cutoffs against generic solvers, and the properties that exact cutoffs have."""

import numpy as np
import pytest

from fedcp.client.calibrators import KernelConditional, group_indicators
from fedcp.client.calibrators.conditional import active_set, score_path
from fedcp.common.errors import FedcpWarning, TooFewRowsWarning
from support.conditional import KINDS, assert_exact, draw, make_case

pytestmark = pytest.mark.filterwarnings("ignore::fedcp.common.errors.TooFewRowsWarning")


def fixed(alpha=0.1, **settings):
    return KernelConditional(alpha, **{"gamma": 1.0, "lam": 2.0, "randomize": False} | settings)


@pytest.mark.parametrize("kind", KINDS)
def test_the_paths_alone_match_a_quadratic_program(kind):
    finite = 0
    for seed in range(30):
        case, rng = make_case(kind, seed), np.random.default_rng(seed)
        model = case.calibrate()
        finite += np.isfinite(assert_exact(model, case, rng.permutation([1, rng.random()]))).sum()
        assert model.fallbacks_ == 0
    assert finite >= 35


@pytest.mark.parametrize("kind", ["plain", "ties in groups", "duplicates", "linear features"])
def test_the_methods_for_many_rows_match_it_too(kind, monkeypatch):
    monkeypatch.setattr(active_set, "_WHOLE_GRAM", 0)  # kernel rows on demand
    monkeypatch.setattr(active_set, "_KERNEL_ENTRIES", 0)  # and room for only 200
    monkeypatch.setattr(score_path, "_LARGE", 100)  # a rough fit first
    case = make_case(kind, 1, rows=220)
    model = case.calibrate()
    assert np.isfinite(assert_exact(model, case, [1, 0.4])).all()
    assert model.fallbacks_ == 0


@pytest.mark.parametrize("kind", ["plain", "ties", "overlapping groups"])
def test_a_window_that_is_too_narrow_changes_nothing(kind, monkeypatch):
    case = make_case(kind, 2, rows=200, tests=100)
    uniforms = np.random.default_rng(0).random(100)
    options = {"features": case.new_features, "uniforms": uniforms}
    expected = case.calibrate().cutoffs(case.new_points, **options)
    monkeypatch.setattr(score_path.ScorePath, "_widths", lambda path: [path._start.counts[0] + 2])
    model = case.calibrate()
    np.testing.assert_allclose(model.cutoffs(case.new_points, **options), expected, atol=1e-7)
    assert model.fallbacks_ == 0


@pytest.mark.parametrize("seed", [1, 2, 4])
def test_a_cutoff_is_where_the_papers_set_ends(seed):
    """Refit equation 7 with an imputed score, and test it as equation 5 does."""
    import cvxpy as cp

    case = make_case("plain", seed, rows=30)
    cutoff = case.calibrate().cutoffs(case.new_points, features=case.new_features, uniforms=[1, 1])
    points = np.vstack([case.points, case.new_points[1]])
    values, vectors = np.linalg.eigh(case.kernel(points, points))
    weights = cp.Variable(31)
    fit = vectors * np.sqrt(np.abs(values)) @ weights + cp.Variable()

    def excess(score):
        residuals = np.append(case.scores, score) - fit
        loss = cp.sum(cp.pos(residuals) - case.alpha * residuals)
        cp.Problem(cp.Minimize(loss + case.lam / 2 * cp.sum_squares(weights))).solve(cp.CLARABEL)
        return score - fit.value[-1]

    assert excess(cutoff[1] - 0.01) < 1e-4
    assert excess(cutoff[1] + 0.01) > 0.009


@pytest.mark.parametrize("alpha", [0.05, 0.1, 0.25, 0.5])
@pytest.mark.parametrize("rows", [19, 20, 39, 99, 500])
@pytest.mark.parametrize("decimals", [0, 9])
def test_an_intercept_and_a_huge_penalty_give_split_conformal(alpha, rows, decimals):
    points, scores = draw(rows)
    scores = scores.round(decimals)
    rank = -(-round(100 - 100 * alpha) * (rows + 1) // 100)
    cutoffs = fixed(alpha, lam=1e10).conformalize(points, scores).cutoffs(draw(5, 1)[0])
    np.testing.assert_allclose(cutoffs, np.sort(scores)[rank - 1], rtol=0, atol=1e-7)


def test_empty_and_tiny_groups_get_infinity():
    sizes = {"empty": 0, "one": 1, "eight": 8, "nine": 9, "many": 60}
    labels = np.repeat(list(sizes), list(sizes.values()))
    model = fixed().conformalize(*draw(78), features=group_indicators(labels, sizes))
    with pytest.warns(TooFewRowsWarning, match="4 of 6 cutoffs are infinite"):
        cutoffs = model.cutoffs(draw(6, 1)[0], features=group_indicators([*sizes, "new"], sizes))
    assert np.isposinf(cutoffs).tolist() == [True, True, True, False, False, True]
    assert model.fallbacks_ == 0


@pytest.mark.parametrize("rows", [0, 1, 8])
def test_too_few_rows_give_infinity(rows):
    model = KernelConditional(randomize=False).conformalize(*draw(rows))
    with pytest.warns(TooFewRowsWarning):
        assert model.predict_interval([[0, 0]], [1.0]).tolist() == [[-np.inf, np.inf]]


@pytest.mark.parametrize("value", [0.0, 0.7, -3.0, 1e6])
def test_a_constant_score_is_covered(value):
    points = draw(50)[0]
    for lam in (0.1, 1e9):
        model = fixed(lam=lam).conformalize(points, np.full(50, value))
        assert (model.cutoffs(np.vstack([points, draw(20, 1)[0]])) >= value).all()


@pytest.mark.parametrize("kind", KINDS)
def test_cutoffs_rise_with_the_level_and_ignore_the_order_of_rows(kind):
    case = make_case(kind, 5, rows=80)
    points, features = case.new_points[[1] * 40], case.new_features[[1] * 40]
    options = {"features": features, "uniforms": np.linspace(0.01, 1, 40)}
    cutoffs = case.calibrate().cutoffs(points, **options)
    assert (cutoffs[1:] >= cutoffs[:-1] - 1e-7).all()
    case.points, case.scores, case.features = (
        array[::-1] for array in (case.points, case.scores, case.features)
    )
    np.testing.assert_allclose(case.calibrate().cutoffs(points, **options), cutoffs, atol=1e-7)


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e9, 0), (1, 1e6)])
def test_cutoffs_follow_the_scores_units(scale, shift):
    (points, scores), new = draw(150), draw(30, 1)[0]
    moved = fixed(lam=2 / scale).conformalize(points, scale * scores + shift).cutoffs(new)
    expected = fixed().conformalize(points, scores).cutoffs(new)
    np.testing.assert_allclose((moved - shift) / scale, expected, rtol=0, atol=1e-5)


def test_how_far_an_outlier_lies_changes_nothing():
    for seed in range(5):
        case = make_case("plain", seed, rows=70)
        case.scores[2:4] = 1e12, -1e12
        model = case.calibrate()
        case.scores[2:4] = 300, -300  # the oracle's tolerances are relative to the largest score
        assert_exact(model, case, [1, 0.5])


def test_points_that_nearly_coincide_are_resolved():
    for seed in range(10):
        case = make_case("duplicates", seed)
        case.points += 10.0 ** -(3 + seed) * np.random.default_rng(seed).random(case.points.shape)
        assert_exact(case.calibrate(), case, [0.5, 1])


def test_threads_change_nothing():
    rows, new = draw(400), draw(1500, 1)[0]
    one, three = (fixed(n_jobs=jobs).conformalize(*rows).cutoffs(new) for jobs in (1, 3))
    np.testing.assert_array_equal(one, three)


def test_a_penalty_too_small_for_the_arithmetic_is_reported():
    with pytest.warns(FedcpWarning, match="rounding limits"):
        fixed(lam=1e-9).conformalize(*draw(40))
