"""The releases of the default recipe: what they add up, and how far one row can move them."""

import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fedcp.common.queries import (
    UNIT,
    FeatureMoments,
    FeatureProducts,
    GradientSum,
    Overconfidence,
    RowCount,
    Split,
)
from fedcp.common.training.model import Model
from fedcp.simulations.training import plan_training, train
from support.training import (
    MODEL,
    PROBLEM,
    SCALING,
    SPLIT,
    ask,
    datasets_of,
    draw,
    draw_sites,
    problem_of,
    scores,
    site_of,
    steps,
)

EVERY_ROW = Split(run="run", share=1 - 1e-12)


def sums(problem=PROBLEM, split=EVERY_ROW, model=MODEL, whitening=(), clip=1.0):
    terms = {"problem": problem, "split": split}
    return (
        FeatureProducts(**terms, scaling=model.scaling),
        GradientSum(**terms, model=model, whitening=whitening, clip=clip),
        Overconfidence(**terms, model=model, whitening=whitening),
    )


@settings(max_examples=40)
@given(seed=st.integers(0, 2**32), people=st.booleans(), hidden=st.sampled_from([(), (5, 4)]))
def test_one_unit_adds_its_own_bounded_vector_whatever_the_server_sends(seed, people, hidden):
    rng = np.random.default_rng(seed)
    problem, scale = problem_of(rows_per_person=3 if people else 1), 10 ** rng.uniform(-1, 3)
    model = Model(
        network="mlp" if hidden else "logistic",
        hidden=hidden,
        scaling={"means": rng.uniform(-1, 1, 2).tolist(), "deviations": (1e-6, rng.uniform(0.1))},
        weights=rng.uniform(-scale, scale, problem.weight_count(hidden)).tolist(),
    )
    frame, unit = draw(20, rng), draw(5 if people else 1, rng).assign(x=1e300)
    if people:
        frame, unit = frame.assign(person=rng.integers(8, size=20)), unit.assign(person=-1)
    place, whitening = rng.integers(21), rng.uniform(-scale, scale, 20).tolist()
    tables = frame, pd.concat([frame[:place], unit, frame[place:]]), unit
    sites = [site_of(datasets_of(rows, problem)) for rows in tables]
    for query in sums(problem, model=model, whitening=whitening, clip=10 ** rng.uniform(-3, 1)):
        without, together, own = (ask(site, query) for site in sites)
        assert (together - without == own).all()
        assert np.linalg.norm(own) <= query.sensitivity


def test_the_sums_are_those_of_the_textbook():
    rng = np.random.default_rng(0)
    frame, whitening = draw(300, rng), rng.normal(size=20)
    numbers = np.column_stack([(frame.x - 1000) / 300, frame.y / 0.05]).clip(-1, 1) / 0.3
    inputs = np.column_stack([numbers, frame.colour == "blue", frame.colour == "red"]).astype(float)
    truth, site = pd.get_dummies(frame.label).to_numpy(float), site_of(datasets_of(frame))
    products, gradient, excess = (ask(site, q) / UNIT for q in sums(whitening=whitening.tolist()))

    rows = np.column_stack([inputs, np.ones(300)])
    rows /= np.maximum(np.linalg.norm(rows, axis=1), math.sqrt(3))[:, None]
    np.testing.assert_allclose(products, (rows.T @ rows).ravel(), atol=0.3)  # 1/1024 for each row

    white, weights = (
        inputs @ whitening[:16].reshape(4, 4).T + whitening[16:],
        np.array(MODEL.weights),
    )
    logits = white @ weights[:12].reshape(3, 4).T + weights[12:]

    def probabilities(temperature):
        return np.exp(logits / temperature) / np.exp(logits / temperature).sum(1, keepdims=True)

    each = [
        np.append(np.outer(e, x), e) for e, x in zip(probabilities(1) - truth, white, strict=True)
    ]
    clipped = sum(row / max(np.linalg.norm(row), 1) for row in each)
    np.testing.assert_allclose(gradient, clipped, atol=1e-4)

    right = (logits.argmax(axis=1) == truth.argmax(axis=1)).sum()
    claimed = [probabilities(t).max(axis=1).sum() for t in Overconfidence.temperatures]
    np.testing.assert_allclose(excess, np.array(claimed) - right, atol=1e-3)


def test_no_sum_reads_a_calibration_row():
    frame = draw(200, np.random.default_rng(0))
    dataset = datasets_of(frame)
    fewer = datasets_of(frame.drop(dataset.parts(SPLIT).calibration))
    for query in sums(split=SPLIT):
        assert (ask(site_of(dataset), query) == ask(site_of(fewer), query)).all()


def test_the_ledger_has_words_for_each_number():
    terms = {"problem": PROBLEM, "split": SPLIT}
    queries = *sums(), RowCount(**terms), FeatureMoments(**terms), steps(), scores()
    assert len({query.meaning for query in queries}) == len(queries)
    for query in queries:
        assert len(set(query.labels())) == query.length
        assert query.kind not in query.meaning


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"whitening": (1.0,) * 19}, "does not fit"),
        ({"whitening": (1e4,) * 20}, "whitening"),
        ({"clip": 0}, "clip"),
        ({"model": Model(network="custom", scaling=SCALING, weights=(0,))}, "only a built-in"),
    ],
)
def test_a_query_that_does_not_fit_is_no_query(change, cause):
    with pytest.raises(ValueError, match=cause):
        sums(**change)


def test_the_model_depends_on_the_rows_through_the_answers_alone(monkeypatch):
    """Other rows, made to give the first rows' answers, give the same model."""
    from fedcp.simulations.runtimes.inprocess import DirectCalls

    declared = {"ranges": {"x": (700, 1300), "y": (-0.05, 0.05)}, "training_rounds": 3}
    declared |= {"classes": list("abc"), "categories": {"colour": ["blue", "red"]}, "epsilon": 8}
    exchange, answers = DirectCalls.exchange, {}
    monkeypatch.setattr(
        DirectCalls,
        "exchange",
        lambda s, asked: answers.setdefault(asked.round, exchange(s, asked)),
    )
    first, second = (
        train(draw_sites(rows, seed), seed=seed, **declared) for seed, rows in enumerate((300, 90))
    )
    assert first.report["training"]["whitened"] and first.report["training"]["temperature"] > 1
    assert first.model.model == second.model.model


def test_whitening_finds_a_signal_that_correlation_hides():
    """The label is the sign of a small difference between two columns."""

    def rows(count, seed):
        common, small = np.random.default_rng(seed).normal(size=(2, count))
        return {"u": common + small / 8, "v": common - small / 8, "label": small > 0}

    sites = {name: rows(500, seed) for seed, name in enumerate("abcd")}
    result = train(sites, epsilon=3, training_rounds=10, seed=0)
    assert result.evaluate({"a": rows(2000, 9)})["a"]["accuracy"] > 0.95


def test_the_model_is_right_about_as_often_as_it_claims():
    result, held = train(draw_sites(1000), epsilon=3, seed=0), draw(5000, np.random.default_rng(1))
    claimed = result.model.predict_proba(held).max(axis=1).mean()
    assert claimed == pytest.approx(result.evaluate({"east": held})["east"]["accuracy"], abs=0.04)


@pytest.mark.parametrize(
    "flag",
    [
        {"training_steps": 2},
        {"sample_rate": 0.5},
        {"learning_rate": 1},
        {"momentum": 0},
        {"clip": 2},
    ],
)
def test_any_setting_of_dp_sgd_selects_it_and_an_approval_covers_no_other_recipe(flag):
    usual, sampled = (plan_training(draw_sites(20), **given).plan for given in ({}, flag))
    gradient = sums(usual.problem, Split(run="run", share=0.75))[1]
    assert usual.covers(gradient) and not sampled.covers(gradient)
    released = {"training_rounds": 60, "training_steps": 2, "momentum": 0.9, "clip": 1.0} | flag
    assert sampled.recipe.for_dp_sgd().items() >= released.items()
