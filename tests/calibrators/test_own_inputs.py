"""A user's own learner gets rows as given, and all else goes through the one conversion."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.compose import make_column_transformer
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from fedcp.client import calibrators
from fedcp.client.calibrators import (
    BoundedBagging,
    FullConformal,
    MultiSplitConformal,
    OracleConformal,
    SplitConformal,
    StableConformal,
)
from fedcp.common.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::fedcp.common.errors.FedcpWarning")

RNG = np.random.default_rng(0)
X = RNG.normal(size=(64, 2)).round(1)
Y = 2 * X[:, 0] + RNG.normal(size=64)
FRAME = pd.DataFrame(X, columns=["a", "b"], index=RNG.permutation(64))


class Slope(BaseEstimator):
    """Regresses on the first column, which `first` takes out of one kind of table only."""

    guarantee = "heuristic"

    def __init__(self, first):
        self.first = first

    def fit(self, X, y):
        self.slope_ = self.first(X) @ y / (self.first(X) @ self.first(X))

    def predict(self, X):
        return self.slope_ * self.first(X)

    def influence(self, X):
        return np.abs(self.first(X)) / 20

    sensitivity = influence


def bagged(learner):
    return BoundedBagging(learner, output_range=(-5, 5), n_bags=3, random_state=0)


CALIBRATORS = {
    "split": lambda learner: SplitConformal(learner, random_state=0),
    "multi": lambda learner: MultiSplitConformal(learner, 0.3, n_splits=2, random_state=0),
    "full": lambda learner: FullConformal(learner, grid=8),
    "oracle": OracleConformal,
    "stable": StableConformal,
    "replace one": lambda learner: StableConformal(learner, method="replace_one"),
    "bagged": lambda learner: StableConformal(bagged(learner), method="replace_one"),
}


def intervals(name, first, table, new=None):
    model = CALIBRATORS[name](Slope(first)).fit(table[:60], Y[:60])
    truth = [Y[60:]] if name == "oracle" else []
    return model.predict_interval(table[60:] if new is None else new, *truth)


@pytest.mark.parametrize("name", CALIBRATORS)
@pytest.mark.parametrize("kind", ["pandas", "polars", "sparse", "NaN", "frame for arrays"])
def test_each_kind_of_table_gives_the_intervals_of_its_numbers(name, kind):
    if kind == "pandas":
        first, table = lambda X: X.loc[:, "a"].to_numpy(), FRAME.assign(b="text")
    elif kind == "polars":
        table = pytest.importorskip("polars").DataFrame({"a": X[:, 0], "b": ["text"] * 64})
        first = lambda X: X.get_column("a").to_numpy()  # noqa: E731
    elif kind == "sparse":
        first, table = lambda X: X.toarray()[:, 0], sparse.csr_matrix(X)
    else:
        first, table = lambda X: X[:, 0], X * [1, np.nan] if kind == "NaN" else FRAME
    expected = intervals(name, lambda X: X[:, 0], X)
    assert np.isfinite(expected).all()
    for new in (None, X[60:], FRAME[60:]):  # later rows may come in another form
        np.testing.assert_allclose(intervals(name, first, table, new), expected)


def test_pipelines_get_their_texts_and_weights():
    wards = np.where(X[:, 1] > 0, "day ward", "night ward")
    targets, weights = Y + 9 * (X[:, 1] > 0), RNG.uniform(0.1, 5, 64)
    by_name = make_column_transformer((OneHotEncoder(), ["b"]), remainder="passthrough")
    for encoder, table in ((by_name, FRAME.assign(b=wards)), (CountVectorizer(), pd.Series(wards))):
        pipeline = make_pipeline(encoder, Ridge())
        model = SplitConformal(pipeline, random_state=0).fit(table, targets, weights)
        train = ~np.isin(targets, model.targets_)
        pipeline.fit(table[train], targets[train], ridge__sample_weight=weights[train])
        assert model.predict(table) == pytest.approx(pipeline.predict(table), abs=1e-3)


def test_a_learners_refusal_is_passed_on():
    model = SplitConformal(Ridge())
    with pytest.raises(InputError, match=r"Ridge\.fit refuses .*NaN"):
        model.fit(FRAME.assign(b=np.nan), Y)
    with pytest.raises(InputError, match="sample_weight has 3 rows where 64"):
        model.fit(FRAME, Y, [1, 2, 3])
    with pytest.raises(InputError, match="1 columns where 2"):
        model.fit(sparse.coo_array(X), Y).predict(X[:, 0])
    with pytest.raises(InputError, match="sample_weight"):
        MultiSplitConformal(calibrators.HuberRidge()).fit(X, Y, np.ones(64))


@pytest.mark.parametrize("kind", ["tensor", "polars", "nullable"])
def test_tensors_and_other_frames_give_the_results_of_their_values(kind):
    def convert(values):
        if kind == "tensor":
            return pytest.importorskip("torch").tensor(values).requires_grad_()
        if kind == "nullable":
            return (pd.Series if values.ndim == 1 else pd.DataFrame)(values).astype("Float64")
        polars = pytest.importorskip("polars")
        return polars.Series(values) if values.ndim == 1 else polars.DataFrame(values)

    def results(X, y, groups):
        kernel = calibrators.KernelConditional(
            lam=1.0, embedding="pca", n_components=1, random_state=0
        )
        tracker = calibrators.LinearQuantileTracker()
        return [
            kernel.conformalize(X, y).predict_interval(X, y),
            calibrators.PredictionBand(gamma=1.0, max_rank=8).fit(X, y).predict(X),
            StableConformal().fit(X, y).predict_interval(X),
            SplitConformal(Ridge(), random_state=0).fit(X, y).predict_interval(X),
            tracker.run(y, X),
            tracker.update(y[0], X[:1]).predict(X[:1]),
            calibrators.group_indicators(groups, [0, 1]),
        ]

    arrays = X, Y, (Y > 0).astype(float)
    for found, expected in zip(results(*map(convert, arrays)), results(*arrays), strict=True):
        np.testing.assert_allclose(found, expected)
    assert calibrators.LinearQuantileTracker().update(1.0).update(pd.NA).n_steps_ == 1
