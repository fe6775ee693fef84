"""Whether "joining helps" is honest, on made-up runs whose true errors are known."""

import numpy as np
import pytest
from matplotlib.figure import Figure

from fedcp.simulations.data.draws import Design
from fedcp.simulations.sweeps.answers import answers
from fedcp.simulations.sweeps.figures import draw, series_of
from fedcp.simulations.sweeps.grid import Cell, Situation
from fedcp.simulations.sweeps.summary import summarise

SITES = 5
SITUATION = Situation(Design(SITES, 100, 1.0), 0.1, "lac")


def cells(*epsilons):
    return [Cell(SITUATION, "local"), *(Cell(SITUATION, "auto", epsilon=e) for e in epsilons)]


def record(coverage, rows=1e12, file_rows=None):
    same = {
        "true_coverage": None,
        "effective_rows": rows,
        "file_rows": file_rows,
        "mean_size": 2,
        "threshold": 0.5,
        "epsilon_spent": 0,
    }
    sites = {name: [value] * SITES for name, value in same.items()}
    return {"failure": None, "sites": sites | {"site": list("abcde"), "coverage": coverage}}


def runs(rng, errors, repeats, rows=10**12):
    for _ in range(repeats):
        for error in errors:
            yield record(rng.binomial(rows, rng.normal(0.9, error, SITES).clip(0, 1)) / rows, rows)


def answer(errors, repeats):
    made = runs(np.random.default_rng(0), errors, repeats)
    return answers(summarise(cells(*range(1, len(errors))), made))[0]


def test_the_noise_of_measuring_is_taken_off_the_error():
    made = runs(np.random.default_rng(0), [0.02, 0.01], 1500, rows=200)  # which adds 2.1 points
    alone, joined = summarise(cells(1), made)
    assert alone.error.low < 0.02 < alone.error.high < 0.022
    assert joined.error.low < 0.01 < joined.error.high < 0.012


def test_among_many_useless_epsilons_one_is_seldom_said_to_help():
    rng = np.random.default_rng(0)
    found = [
        answers(summarise(cells(*range(1, 7)), runs(rng, [0.02] * 7, 6, rows=500)))[0].epsilon
        for _ in range(120)
    ]
    assert sum(epsilon is not None for epsilon in found) <= 6


def test_more_repeats_of_one_lucky_file_do_not_make_a_verdict():
    """Joining is truly no better, but each site's few rows happen to flatter or wrong it."""
    rng, rows, verdicts = np.random.default_rng(0), 200, {None: [], 200: []}
    spread = np.sqrt(0.09 / rows)
    for _ in range(25):
        fixed = 0.9 + 2 * spread * rng.choice([-1, 1], SITES) + rng.normal(0, spread, SITES)
        alone = rng.normal(0.9, np.sqrt(5) * spread, (60, SITES))
        for file_rows, found in verdicts.items():
            made = [record(c, file_rows=file_rows) for own in alone for c in (own, fixed)]
            found.append(summarise(cells(1), made)[1].verdict != "cannot tell")
    assert sum(verdicts[rows]) <= 3 < 10 <= sum(verdicts[None])


def test_the_answer_is_the_smallest_epsilon_that_clearly_helps():
    found = answer([0.02, 0.04, 0.02, 0.01, 0.005], 40)
    assert [s.verdict for s in found.summaries] == [
        "same",
        "hurts",
        "cannot tell",
        "helps",
        "helps",
    ]
    assert found.epsilon == 3
    assert "helps is 3, with auto" in found.text
    assert "At ε = 2, this sweep cannot tell" in found.text
    assert "At ε = 1, the same method is worse" in found.text


@pytest.mark.parametrize(
    ("errors", "repeats", "words"),
    [
        ([0.02, 0.001], 1, "and it has 1."),
        ([0.02, 0.001], 4, "a verdict needs at least 5"),
        ([0.02, 0.019, 0.02, 0.02], 8, "At ε = 1, 2 and 3, this sweep cannot tell"),
        ([0.01, 0.03], 40, "Joining helps at no ε tried"),
        ([0.01], 10, "No private method was swept"),
    ],
)
def test_without_clear_evidence_no_epsilon_is_named(errors, repeats, words):
    found = answer(errors, repeats)
    assert found.epsilon is None
    assert words in found.text


def test_help_that_comes_with_too_little_coverage_is_pointed_out():
    made = [record(np.full(SITES, c)) for _ in range(6) for c in (1.0, 0.86)]
    assert "falls short, though, at 86.0%" in answers(summarise(cells(1), made))[0].text


def test_one_huge_error_does_not_flatten_the_figure():
    found, axes = answer([0.01, 0.09, 0.005], 20), Figure().subplots()
    draw(axes, series_of(found.summaries)[0], "error", [1, 2])
    joined, alone = (line.get_ydata() for line in axes.lines)
    assert joined == pytest.approx([100 * s.error.value for s in found.summaries[1:]])
    assert joined[1] < alone[0] < axes.get_ylim()[1] < joined[0] / 2
