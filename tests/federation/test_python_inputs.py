"""The objects that Python users have: frames, tensors, fitted models and odd dtypes."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.svm import LinearSVC

import fedcp

RNG = np.random.default_rng(0)
P = torch.tensor(RNG.dirichlet([1, 1], 300)).bfloat16().double().numpy()
Y = (RNG.random(300) < P[:, 1]).astype(int)
WARDS = pd.DataFrame({"age": RNG.normal(size=900), "ward": RNG.choice(["day", "icu"], 900)})


def table_of(outputs, truth, **settings):
    return fedcp.simulate({"a": (outputs, truth)}, method="local", **settings).sites["a"].table


@pytest.mark.parametrize(
    "outputs",
    [
        torch.tensor(P, requires_grad=True),
        torch.tensor(P).bfloat16(),
        list(torch.tensor(P, requires_grad=True)),
        pd.DataFrame(P).astype("Float64"),
        pd.DataFrame(P).astype("double[pyarrow]"),
        pd.DataFrame(P).astype(object),
        pd.Series(list(P)),
        pl.DataFrame(P, schema=["p_0", "p_1"]),
        pl.DataFrame(P),
        pl.Series(P.tolist()),
        np.ma.array(P),
        sparse.csr_matrix(P),
    ],
    ids=lambda outputs: type(outputs).__name__,
)
def test_any_container_of_probabilities_gives_what_an_array_does(outputs):
    site = fedcp.simulate({"a": (outputs, Y)}, method="local").sites["a"]
    assert np.array_equal(site.table, table_of(P, Y))
    assert np.array_equal(site.predict_set(outputs), site.predict_set(P))


@pytest.mark.parametrize(
    "labels",
    [
        torch.tensor(Y),
        torch.tensor(Y, dtype=torch.bfloat16),
        torch.eye(2)[Y],
        pd.get_dummies(Y)[[1, 0]],
        sparse.csr_matrix(np.eye(2)[Y]),
        pd.Series(Y, dtype="Int64"),
        pd.Series(Y == 1, dtype="boolean"),
        pd.Series(Y == 1, dtype=object),
        pd.Series(Y, dtype="category"),
        pd.Series(Y).astype("string"),
        pl.Series(Y.astype(str), dtype=pl.Categorical),
        pl.DataFrame({"y": Y}),
    ],
    ids=lambda labels: type(labels).__name__,
)
def test_any_container_of_labels_gives_what_an_array_does(labels):
    assert np.array_equal(table_of(P, labels), table_of(P, Y))


@pytest.mark.parametrize(
    ("outputs", "labels", "cause"),
    [
        (pd.DataFrame(P).astype("Float64").mask(np.eye(300, 2, -4) > 0), Y, "row 4"),
        (np.ma.array(P, mask=np.eye(300, 2, -4)), Y, "row 4"),
        (P, pd.Series([*Y[:-1], None], dtype="Int64"), "row 299"),
        (P, P, "one-hot"),
        (P[:, 1], Y, "positive="),
    ],
)
def test_missing_values_and_soft_labels_are_named(outputs, labels, cause):
    with pytest.raises(fedcp.InputError, match=cause):
        table_of(outputs, labels)


def test_columns_that_had_names_are_matched_by_name_at_every_site_and_after_saving(tmp_path):
    frame = pd.DataFrame(P, columns=["well", "ill"])
    result = fedcp.simulate({"a": (frame, Y), "b": (frame[["ill", "well"]], Y)}, method="local")
    assert np.array_equal(result.sites["b"].table, table_of(P, Y))
    result.sites["a"].save(tmp_path / "a.json")
    site = fedcp.load(tmp_path / "a.json")
    assert np.array_equal(site.predict_set(frame[["ill", "well"]]), site.predict_set(P))
    with pytest.raises(fedcp.InputError, match="do not match"):
        site.predict_set(frame.rename(columns={"ill": "sick"}))


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
@pytest.mark.filterwarnings("ignore:these rows include")
def test_one_long_table_is_read_as_a_file_is(frame):
    sites, names = np.repeat(["a", "b", "c"], 100), np.array(["no", "yes"])[Y]
    table = frame({"site": sites, "label": names, "p_yes": P[:, 1], "p_no": P[:, 0]})
    pairs = {site: (P[sites == site], names[sites == site]) for site in "abc"}
    result, expected = (
        fedcp.simulate(table, seed=0),
        fedcp.simulate(pairs, classes=["no", "yes"], seed=0),
    )
    assert result.evaluate(table) == expected.evaluate(pairs)
    assert np.array_equal(result.sites["a"].predict_set(table), expected.sites["a"].predict_set(P))
    assert result.report["taken_from_rows"] == ["classes"]

    risks = frame({"ward": sites, "y": names, "score": P[:, 1]})
    reading = {"site": "ward", "label": "y", "risk": "score"}
    result = fedcp.simulate(risks, reading=reading, positive="yes", sensitivity=0.9, seed=0)
    flags = result.sites["a"].predict_flag(risks)
    assert np.array_equal(flags, P[:, 1] >= result.sites["a"].cutoff)
    assert result.evaluate(risks)["a"]["flagged_share"] == flags[:100].mean()

    prices = frame({"site": sites, "target": 100 * P[:, 0], "prediction": 90 * P[:, 0]})
    site = fedcp.simulate(prices, seed=0).sites["a"]
    assert np.array_equal(site.predict_interval(prices), site.predict_interval(90 * P[:, 0]))


@pytest.mark.parametrize("classify", [True, False])
def test_sites_with_a_fitted_model_hold_features_and_their_calibrations_take_them(classify):
    y = WARDS.age + (WARDS.ward == "icu") + np.random.default_rng(1).normal(size=900)
    y = np.where(y > 1, "ill", "well") if classify else y.to_numpy()
    encoder = make_column_transformer((OneHotEncoder(), ["ward"]), remainder="passthrough")
    model = make_pipeline(encoder, LogisticRegression() if classify else LinearRegression())
    model.fit(WARDS[:300], y[:300])
    outputs = (model.predict_proba if classify else model.predict)(WARDS)
    settings = {"classes": model.classes_} if classify else {"score": "absolute"}
    expected = fedcp.simulate({"a": (outputs[300:600], y[300:600])}, **settings)
    result = fedcp.simulate({"a": (WARDS[300:600], y[300:600])}, estimator=model)
    verb = "predict_set" if classify else "predict_interval"
    found = getattr(result.sites["a"], verb)(WARDS)
    assert found == pytest.approx(getattr(expected.sites["a"], verb)(outputs))
    coverage = result.evaluate({"a": (WARDS[600:], y[600:])})["a"]["coverage"]
    assert coverage == expected.evaluate({"a": (outputs[600:], y[600:])})["a"]["coverage"]


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (LogisticRegression(), "fit the LogisticRegression first"),
        (LinearSVC().fit(P, Y), "predict_proba"),
        (LogisticRegression().fit(P[:, :1], Y), "site 'a': the estimator cannot predict"),
        ("model.pkl", "fitted model"),
    ],
)
def test_a_model_that_cannot_serve_is_named(model, cause):
    with pytest.raises(fedcp.InputError, match=cause):
        fedcp.simulate({"a": (P, Y)}, estimator=model)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
@pytest.mark.filterwarnings("ignore:these rows include")
def test_a_whole_table_brings_its_scale_groups_and_truth_after_saving_too(frame, tmp_path):
    sexes, logits = np.tile(["F", "M"], 150), np.log(P + 1e-3)
    columns = {"site": ["a"] * 300, "z1": logits[:, 1], "z0": logits[:, 0], "sex": sexes, "y": Y}
    reading = {"probabilities": "z*", "logits": True, "group": "sex", "label": "y"}
    fedcp.simulate(frame(columns), reading=reading).sites["a"].save(tmp_path / "a.json")
    site, shares = fedcp.load(tmp_path / "a.json"), (P + 1e-3) / (P + 1e-3).sum(axis=1)[:, None]
    new = frame({name: columns[name][:50] for name in ("sex", "z0", "z1")})
    assert site.predict_proba(new) == pytest.approx(shares[:50])
    checked = site.predict_proba(frame(columns))
    assert np.array_equal(site.predict_p(new), site.predict_p(checked[:50], groups=sexes[:50]))
    others = {"groups": sexes[1:51]}
    assert np.array_equal(site.predict_set(new, **others), site.predict_set(checked[:50], **others))
    assert site.evaluate(frame(columns)) == site.evaluate(checked, Y, groups=sexes)
    for rows, cause in ((new, "label"), (checked, "needs the truth")):
        with pytest.raises(fedcp.InputError, match=cause):
            site.evaluate(rows)

    bands = {"site": ["a"] * 300, "upper": P[:, 0] + 1, "target": 3 * P[:, 1], "lower": P[:, 0]}
    site = fedcp.simulate(frame(bands)).sites["a"]
    expected = site.predict_interval(P[:, :1] + [0, 1])
    assert np.array_equal(site.predict_interval(frame(bands)), expected)
