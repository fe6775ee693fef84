"""Kernels and embeddings, against scikit-learn and known answers."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.decomposition import PCA
from sklearn.frozen import FrozenEstimator
from sklearn.gaussian_process.kernels import RBF, DotProduct, Matern, RationalQuadratic
from sklearn.metrics.pairwise import polynomial_kernel
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from fedcp.client.calibrators import CentredLogRatio, KernelConditional, TopicProportions
from fedcp.client.calibrators.kernels import Kernel, median_gamma, pivoted_cholesky
from fedcp.common.errors import InputError
from support.conditional import draw


def documents(rows, words=30):
    """Exact word frequencies, and their mixtures. The first three documents are pure."""
    rng = np.random.default_rng(0)
    mixtures = np.vstack([np.eye(3), rng.dirichlet([1, 1, 1], rows - 3)])
    return mixtures @ rng.dirichlet(np.ones(words), 3), mixtures


@pytest.mark.parametrize(
    ("kernel", "peer"),
    [
        (Kernel("rbf", 2.0), RBF(0.5)),
        *((Kernel("matern", 4.0, nu=nu), Matern(0.5, nu=nu)) for nu in (0.5, 1.5, 2.5)),
        (Kernel("inverse_multiquadric", 4.0), RationalQuadratic(0.5, alpha=0.5)),
        (Kernel("linear", coef0=4.0), DotProduct(2.0)),
        (Kernel("polynomial", 0.5, 3, 2.0), lambda a, b: polynomial_kernel(a, b, 3, 0.5, 2.0)),
    ],
)
def test_kernels_and_their_factors_match_scikit_learn(kernel, peer):
    left, right = draw(30)[0], draw(7, 1)[0]
    np.testing.assert_allclose(kernel(left, right), peer(left, right), atol=1e-12)
    np.testing.assert_allclose(kernel.diagonal(left), np.diag(peer(left, left)))
    factor, _, left_over = pivoted_cholesky(kernel, left, max_rank=30)
    np.testing.assert_allclose(factor @ factor.T, peer(left, left), atol=1e-8)
    assert left_over <= 1e-12 < pivoted_cholesky(kernel, left, max_rank=2)[2]


def test_the_median_bandwidth_ignores_coinciding_points():
    assert median_gamma(np.array([[0.0]] * 20 + [[2.0]])) == 0.25
    assert median_gamma(np.zeros((5, 2))) == median_gamma(np.zeros((1, 2))) == 1


@pytest.mark.parametrize("words", [30, 150])
def test_vertex_hunting_recovers_the_mixtures(words):
    frequencies, mixtures = documents(200, words)
    topics = TopicProportions(3).fit(sparse.csr_array(frequencies[:120]))
    assert sorted(topics.vertices_) == [0, 1, 2]
    found = topics.transform(7 * frequencies)
    np.testing.assert_allclose(found, mixtures[:, topics.vertices_], atol=1e-8)


def test_the_log_ratio_is_centred_and_finite():
    ratios = CentredLogRatio().fit_transform([[1, np.e, np.e**2], [5, 0, 5]])
    np.testing.assert_allclose(ratios[0], [-1, 0, 1], atol=1e-12)
    assert np.isfinite(ratios).all() and ratios[1].sum() == pytest.approx(0)
    floored = CentredLogRatio(0.1).fit_transform([[1, 0], [1, 1e-9]])
    np.testing.assert_allclose(floored, [[np.log(10) / 2, -np.log(10) / 2]] * 2)


@pytest.mark.parametrize(
    ("embedding", "peer"),
    [
        ("pca", PCA(3)),
        ("clr", CentredLogRatio()),
        ("plsi", TopicProportions(3)),
        ("plsi_clr", make_pipeline(TopicProportions(3), CentredLogRatio(0.01))),
        (StandardScaler(), StandardScaler()),
    ],
)
def test_an_embedding_equals_transforming_beforehand(embedding, peer):
    X = np.random.default_rng(0).poisson(300 * documents(150)[0])
    scores, points = draw(80)[1], peer.fit(X[:50]).transform(X)
    settings = {"gamma": 0.1, "lam": 1.0, "randomize": False}
    model = KernelConditional(embedding=embedding, **settings).fit(X[:50])
    model.conformalize(X[50:130], scores)
    expected = KernelConditional(**settings).conformalize(points[50:130], scores)
    np.testing.assert_allclose(model.cutoffs(X[130:]), expected.cutoffs(points[130:]), atol=1e-7)


def test_an_embedding_that_learns_takes_its_own_rows():
    points, scores = draw(100)
    scaler = StandardScaler()
    model = KernelConditional(gamma=1.0, lam=1.0, embedding=scaler).conformalize(points, scores)
    aside = ~np.isin(scores, model.calibration_.scores)
    assert aside.sum() == 30 and not hasattr(scaler, "mean_")
    np.testing.assert_allclose(model.embed(points[aside]).mean(axis=0), 0, atol=1e-12)
    model.set_params(embedding=FrozenEstimator(scaler.fit(draw(10, 1)[0])))
    assert model.conformalize(points, scores).n_calibration_ == 100


@pytest.mark.parametrize(
    ("X", "components", "message"),
    [
        ([[1, 2], [3, -1]], 2, "negative at row 1, column 1"),
        ([[1, 2], [0, 0]], 2, "all zero at row 1"),
        ([[1, 2], [2, 4]], 2, "fewer than 2 topics"),
        ([[1, 2], [2, 1]], 3, "n_components is 3"),
    ],
)
def test_rows_that_hold_no_topics_are_refused(X, components, message):
    with pytest.raises(InputError, match=message):
        TopicProportions(components).fit(X)
