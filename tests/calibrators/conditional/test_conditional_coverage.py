"""Coverage, by counting and by seeded Monte Carlo."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import erf

from fedcp.client.calibrators import KernelConditional, RandomlyLocalized, coverage_by_group
from fedcp.common.errors import TooFewRowsWarning
from support.conditional import draw

pytestmark = pytest.mark.filterwarnings("ignore::fedcp.common.errors.TooFewRowsWarning")


def chance_covered(points, cutoffs):
    """The exact probability that a score from `draw` is within its cutoff."""
    return erf(np.maximum(cutoffs, 0) / (0.2 + np.abs(points[:, 0])) / np.sqrt(2))


def overlapping(points):
    return np.column_stack([np.ones(len(points)), points[:, 0] > 0.5, points[:, 1] > 0])


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("lam", [0.05, 3.0, 1e9])
def test_leaving_out_each_row_in_turn_covers_every_group(lam, tied):
    """Given the unordered rows, each is the test point equally often, so this is not a sample."""
    points, scores = draw(60)
    if tied:
        points, scores = points.round(), scores.round()
    features, levels = overlapping(points), np.append((np.arange(200) + 0.5) / 200, 1)
    covered = np.empty((60, 201))
    for row in range(60):
        rest, same = np.arange(60) != row, [row] * 201
        model = KernelConditional(0.2, gamma=1.0, lam=lam)
        model.conformalize(points[rest], scores[rest], features=features[rest])
        cutoffs = model.cutoffs(points[same], features=features[same], uniforms=levels)
        covered[row] = scores[row] <= cutoffs
    plain, randomised = (
        hits @ features / features.sum(axis=0)
        for hits in (covered[:, -1], covered[:, :-1].mean(axis=1))
    )
    assert (plain >= 0.8).all() and (randomised >= 0.8 - 1 / 400).all()
    if not tied:
        np.testing.assert_allclose(randomised, 0.8, atol=1 / 400)


def test_tuned_and_randomised_coverage_is_exact_in_each_group():
    shares = []
    for seed in range(100):
        (points, scores), new = draw(120, seed), draw(100, 1000 + seed)[0]
        model = KernelConditional(gamma=[0.3, 3.0], folds=2, random_state=seed)
        model.conformalize(points, scores, features=overlapping(points))
        groups = overlapping(new)
        shares.append(chance_covered(new, model.cutoffs(new, features=groups)) @ groups)
        shares[-1] /= groups.sum(axis=0)
    # The standard error is 0.006 in the smallest group.
    np.testing.assert_allclose(np.mean(shares, axis=0), 0.9, atol=0.018)


def test_the_kernel_evens_out_what_split_conformal_does_not():
    (points, scores), new = draw(2000), draw(3000, 1)[0]
    cutoffs = KernelConditional(random_state=0).conformalize(points, scores).cutoffs(new)
    bands = (2 * np.abs(new[:, 0])).astype(int)
    ours, split = (
        np.bincount(bands, chance_covered(new, values)) / np.bincount(bands)
        for values in (cutoffs, np.quantile(scores, 0.9))
    )
    assert np.abs(ours - 0.9).max() < 0.04 and split.min() < 0.8


def test_the_estimated_gap_is_the_shortfall_near_each_point():
    centres, estimated, actual = np.array([[0.0, 0], [1, 0], [2, 0]]), [], []
    for seed in range(40):
        new = draw(300, 1000 + seed)[0]
        model = KernelConditional(gamma=1.0, lam=30.0, random_state=seed)
        estimated.append(model.conformalize(*draw(400, seed)).coverage_gap(centres))
        weights = np.exp(-((centres[:, None] - new) ** 2).sum(axis=2))
        actual.append(0.9 - weights @ chance_covered(new, model.cutoffs(new)) / weights.sum(axis=1))
    gaps = np.mean(actual, axis=0)
    assert gaps[0] < -0.04 and gaps[2] > 0.04
    np.testing.assert_allclose(np.mean(estimated, axis=0), gaps, atol=0.015)
    assert np.isnan(model.coverage_gap([[1e3, 0]])).all()


def test_rlcp_covers_and_adapts():
    chances, outer = [], []
    for seed in range(40):
        new = draw(50, 1000 + seed)[0]
        model = RandomlyLocalized(gamma=2.0, random_state=seed).conformalize(*draw(600, seed))
        chances.extend(chance_covered(new, model.cutoffs(new)))
        outer.extend(np.abs(new[:, 0]) > 1.5)
    assert 0.89 < np.mean(chances) < 0.93  # the standard error is 0.003
    assert np.mean(chances, where=outer) > 0.82  # split conformal covers 0.76 there


def test_rlcp_runs_from_split_conformal_to_infinity():
    (points, scores), new = draw(104), draw(5, 1)[0]
    wide = RandomlyLocalized(gamma=1e-14, random_state=0).conformalize(points, scores)
    assert (wide.cutoffs(new) == np.sort(scores)[94]).all()
    with pytest.warns(TooFewRowsWarning):
        assert np.isinf(RandomlyLocalized(gamma=1e9).fit(points, scores).cutoffs(new)).all()


def test_earnings_are_covered_in_each_quintile_of_the_prediction(reference_data):
    table = pd.read_csv(reference_data / "cps_earnings_region.csv.gz").sample(
        frac=1, random_state=0
    )
    y, X = table.pop("earnings").to_numpy(), pd.get_dummies(table).to_numpy(float)
    predictions = X @ np.linalg.lstsq(X[:4000], y[:4000])[0]
    scores, X = np.abs(y - predictions), (X - X[:4000].mean(axis=0)) / X[:4000].std(axis=0)
    model = KernelConditional(random_state=0).fit(X[-1200:], scores[-1200:])
    covered, tested = [], []
    for rows in np.arange(4000, 28_000).reshape(3, -1):  # pooled, the standard error is 0.009
        calibrate, test = rows[:2800], rows[4000:]
        model.conformalize(X[calibrate], scores[calibrate])
        covered.extend(scores[test] <= model.cutoffs(X[test]))
        tested.extend(predictions[test])
    cells = coverage_by_group(covered, pd.qcut(tested, 5, labels=False)).values()
    np.testing.assert_allclose([cell.coverage for cell in cells], 0.9, atol=0.03)
