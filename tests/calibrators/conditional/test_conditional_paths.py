"""The λ-path, the direct solve that replaces a failed path, and the compiled code's safety."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from fedcp.client.calibrators import KernelConditional, kernel_quantile_path
from fedcp.client.calibrators.conditional import active_set, fallback, score_path
from fedcp.client.calibrators.conditional.problem import QuantileDual
from fedcp.common.errors import InputError, SolverError
from support.conditional import KINDS, assert_exact, draw, make_case

pytestmark = pytest.mark.filterwarnings("ignore::fedcp.common.errors.TooFewRowsWarning")


def trace(case, **limits):
    return kernel_quantile_path(
        case.points,
        case.scores,
        features=case.features,
        alpha=case.alpha,
        kernel=case.kernel,
        **limits,
    )


def assert_kkt(case, lam, duals, coefficients):
    gram = case.kernel(case.points, case.points)
    residuals = case.scores - gram @ duals / lam - case.features @ coefficients
    assert -case.alpha - 1e-9 <= duals.min() and duals.max() <= 1 - case.alpha + 1e-9
    assert np.abs(duals @ case.features).max(initial=0) < 1e-6
    assert (residuals[duals < 1 - case.alpha - 1e-6] < 1e-6).all()
    assert (residuals[duals > 1e-6 - case.alpha] > -1e-6).all()


@pytest.mark.parametrize("kind", KINDS)
def test_the_kkt_conditions_hold_at_and_between_breakpoints(kind):
    for seed in range(4):
        case = make_case(kind, seed)
        path = trace(case)
        assert path.fallbacks == 0 and (np.diff(path.lams) < 0).all()
        for solution in zip(path.lams, path.duals, path.coefficients, strict=True):
            assert_kkt(case, *solution)
        for lam in (path.lams[1:] + path.lams[:-1]) / 2:
            assert_kkt(case, lam, *path.at(lam))


def test_the_path_runs_from_the_linear_fit_towards_interpolation():
    from sklearn.linear_model import QuantileRegressor

    points, scores = draw(83)
    features = np.column_stack([np.ones(83), points])
    path = kernel_quantile_path(points, scores, features=features, lam_max=1e9)
    linear = QuantileRegressor(quantile=0.9, alpha=0).fit(points, scores)
    np.testing.assert_allclose(path.coefficients[0], [linear.intercept_, *linear.coef_], atol=1e-6)
    assert path.elbow_sizes[0] == 3 and path.elbow_sizes[-1] > 20
    with pytest.raises(InputError, match="lam must lie from"):
        path.at(1e10)


@pytest.fixture
def stuck_paths(monkeypatch):
    for module in (active_set, score_path):
        monkeypatch.setattr(module, "event_limit", lambda rows: 0)


@pytest.mark.parametrize("kind", KINDS)
def test_a_stuck_path_falls_back_to_an_exact_solve_and_counts_it(kind, stuck_paths):
    for seed in range(2):
        case = make_case(kind, seed)
        model = case.calibrate()
        assert model.fallbacks_ == 1
        assert_exact(model, case, [1, 0.6])
        assert model.fallbacks_ == 3


def test_a_path_that_misses_its_events_is_caught(monkeypatch):
    cases = [make_case(kind, 1, rows=50) for kind in KINDS]
    models = [case.calibrate() for case in cases]
    monkeypatch.setattr(QuantileDual, "slack", lambda problem, lam: 1e3)
    for model, case in zip(models, cases, strict=True):
        assert_exact(model, case, [1, 1])
    assert sum(model.fallbacks_ for model in models) > 5


def test_tuning_and_the_lambda_path_fall_back_too(request):
    rows = draw(24)
    expected = KernelConditional(gamma=1.0, folds=2, random_state=0).fit(*rows).tuning_
    request.getfixturevalue("stuck_paths")
    model = KernelConditional(gamma=[1.0, 2.0], lam=expected.lam, folds=2, random_state=0)
    tuning = model.fit(*rows).tuning_
    assert tuning.fallbacks == 4
    assert tuning.losses[0, 0] == pytest.approx(expected.losses.min(), abs=1e-5)

    case = make_case("plain", 1)
    path = trace(case, lam_min=1.0, lam_max=1.03)
    assert path.fallbacks == len(path.lams) > 2
    for solution in zip(path.lams, path.duals, path.coefficients, strict=True):
        assert_kkt(case, *solution)


def test_an_inaccurate_direct_solve_is_an_error(stuck_paths, monkeypatch):
    monkeypatch.setattr(fallback, "_best_change", lambda gram, *rest: np.zeros(len(gram)))
    with pytest.raises(SolverError, match="neither the path nor the direct solve"):
        make_case("plain", 1).calibrate()


def test_an_elbow_too_large_for_memory_is_an_error(monkeypatch):
    monkeypatch.setattr(active_set, "_LARGEST_ELBOW", 10)
    with pytest.raises(SolverError, match="raise lam"):
        KernelConditional(gamma=50.0, lam=0.01).conformalize(*draw(60))


def test_no_index_leaves_its_array():
    """Compiled, the paths use bare pointers. Interpreted, numpy checks each index."""
    script = """
from support.conditional import KINDS, assert_exact, make_case
for kind in KINDS:
    case = make_case(kind, 3, rows=20)
    assert_exact(case.calibrate(), case, [1, 0.03])
"""
    paths = [str(Path(__file__).parents[2]), *filter(None, [os.environ.get("PYTHONPATH")])]
    variables = os.environ | {"NUMBA_DISABLE_JIT": "1", "PYTHONPATH": os.pathsep.join(paths)}
    result = subprocess.run([sys.executable, "-c", script], env=variables, capture_output=True)
    assert result.returncode == 0, result.stderr.decode()
