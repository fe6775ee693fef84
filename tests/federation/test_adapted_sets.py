"""Sets from probabilities that are adapted to the site's label mix."""

import io
import json
import math
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

import fedcp
from fedcp.client.jobs.calibrate.dataset import ScoreDataset
from fedcp.client.jobs.calibrate.finishing.finish import finish
from fedcp.common.errors import InputError
from fedcp.common.messages.outcome import Outcome
from support.cli import run
from support.federations import write_rows
from support.populations import classifier, trials

pytestmark = pytest.mark.filterwarnings("ignore::fedcp.common.errors.TooFewRowsWarning")


def tenths(rng, rows, classes):
    """Probabilities with many ties and zeros, and labels that favour the first classes."""
    probabilities = rng.multinomial(10, np.ones(classes) / classes, rows) / 10
    return probabilities, rng.choice(classes, rows, p=rng.dirichlet(np.ones(classes)))


def full_conformal(probabilities, labels, case, mix_of, alpha):
    """The definition, in exact arithmetic: refit on all the rows, with each candidate label."""
    rows = [[Fraction(round(10 * p), 10) for p in row] for row in [*probabilities, case]]
    classes, members = len(case), []
    for candidate in range(classes):
        every = [*labels.tolist(), candidate]
        counts = [every.count(label) for label in range(classes)]
        mix = mix_of(counts)
        own = [n + Fraction(3, 10) * classes * share for n, share in zip(counts, mix, strict=True)]
        scores = []
        for row, label in zip(rows, every, strict=True):
            posterior = [p * new / old for p, new, old in zip(row, own, mix, strict=True)]
            scores.append(1 - posterior[label] / sum(posterior))
        members.append(Fraction(sum(s >= scores[-1] for s in scores), len(scores)) > alpha)
    return members


def shares(counts):
    return [Fraction(int(count), int(sum(counts))) for count in counts]


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("known", [True, False])
def test_the_sets_equal_brute_force_full_conformal(seed, known):
    rng = np.random.default_rng(seed)
    classes, alpha = 2 + seed % 3, Fraction(1 + seed % 4, 10)
    own, other = tenths(rng, rng.integers(1, 25), classes), tenths(rng, 40, classes)
    mix = rng.integers(1, 9, classes) if known else None
    others = np.bincount(other[1], minlength=classes) + 1

    def mix_of(counts):
        return shares(mix if known else others + counts)

    sites, cases = {"own": own, "other": other}, [*tenths(rng, 4, classes)[0], *own[0][:4]]
    result = fedcp.simulate(
        sites, adapt=True, training_mix=mix, alpha=float(alpha), epsilon=math.inf
    )
    expected = [full_conformal(*own, case, mix_of, alpha) for case in cases]
    assert result.sites["own"].predict_set(cases).tolist() == expected


def test_leaving_out_each_row_in_turn_covers_enough_whatever_the_noise():
    """Exactness, with no sampling error: the rows are fixed, and so is the noise of the sum."""
    for seed in range(6):
        rng = np.random.default_rng(seed)
        probabilities, labels = rng.dirichlet(np.ones(8), 20), rng.integers(8, size=20)
        other, covered = (probabilities[:5], labels[:5]), 0
        for out in range(20):
            sites = {"a": (np.delete(probabilities, out, 0), np.delete(labels, out)), "b": other}
            site = fedcp.simulate(sites, adapt=True, alpha=0.5, epsilon=5, seed=seed).sites["a"]
            covered += site.predict_set(probabilities[[out]])[0, labels[out]]
        assert covered == 10


def test_sets_shrink_and_keep_their_coverage():
    population, found = classifier(2.0, rows=4000), []
    for site, chances, rows in trials(population, [99] * 10, 10, adapt=True):
        sets, plain = site.predict_set(population.outputs), np.sort(population.scores[rows])[89]
        hits, alone = sets[np.arange(4000), population.truth], 1 - population.outputs <= plain
        found.append([chances @ each for each in (hits, sets.sum(axis=1), alone.sum(axis=1))])
    coverage, size, alone = np.mean(found, axis=0)
    assert coverage == pytest.approx(0.9, abs=0.01)  # over three standard errors
    assert size < 0.7 * alone


@pytest.fixture(scope="module")
def sites():
    rng = np.random.default_rng(1)
    return {name: tenths(rng, 200, 3) for name in "abc"}


def test_a_known_mix_costs_nothing_and_only_then_is_there_a_floor(sites):
    free = fedcp.simulate(sites, adapt=True, training_mix="uniform")
    assert free.report["rounds"] == [] and free.sites["a"].privacy["epsilon"] == 0
    assert free.sites["a"].floor == pytest.approx(181 / 201)
    assert free.sites["a"].at_alpha(0.2).floor == pytest.approx(161 / 201)
    joined = fedcp.simulate(sites, adapt=True, seed=0).sites["a"]
    assert (joined.guarantee, joined.floor, joined.stays_at_site) == ("exact", 0, True)
    assert "published the sum" in joined.statement


def test_the_report_holds_all_that_a_site_needs(sites, tmp_path):
    result = fedcp.simulate(sites, adapt=True, seed=0)
    result.save(tmp_path)
    report = json.loads((tmp_path / "report.json").read_text())
    outcome = Outcome(**{key: report[key] for key in ("task", "settings", "release")})
    dataset = ScoreDataset.from_outputs(outcome.task, *sites["a"])
    assert finish(outcome, "a", dataset).table.tolist() == result.sites["a"].table.tolist()
    newcomer = finish(outcome, "new", dataset)
    assert newcomer.floor == pytest.approx(181 / 201)
    assert newcomer.with_privacy({"epsilon": 0.0, "epsilon_of_all_runs": 1.0}).floor == 0


def test_probabilities_follow_bayes_rule_and_p_values_follow_the_sets():
    rows = np.full((40, 2), 0.5), ["x"] * 36 + ["y"] * 4
    mix = pd.Series({"y": 0.75, "x": 0.25})
    site = fedcp.simulate({"a": rows}, classes="xy", adapt=True, training_mix=mix).sites["a"]
    odds = 0.2 / 0.8 * (36 + 0.6 * 0.25) / (4 + 0.6 * 0.75) * 0.75 / 0.25
    assert site.predict_proba([[0.2, 0.8]])[0] == pytest.approx([odds, 1] / np.float64(1 + odds))
    assert site.at_alpha(0.5).predict_set([[0.2, 0.8]], keep_top=True).tolist() == [[True, False]]
    cases = np.random.default_rng(0).dirichlet([0.3, 3], 200)
    for alpha in (0.05, 0.2):
        assert ((site.predict_p(cases) > alpha) == site.at_alpha(alpha).predict_set(cases)).all()
    with pytest.raises(InputError, match="class-conditional"):
        site.at_alpha(0.1, {"x": 0.05})


@pytest.mark.parametrize("source", ["label_counts", "unlabelled"])
def test_other_cases_sharpen_the_mix(source):
    known = {"label_counts": [500, 0], "unlabelled": [[0.95, 0.05]] * 300}
    rows = fedcp.SiteData(np.full((20, 2), 0.5), [0, 1] * 10, **{source: known[source]})
    site = fedcp.simulate({"a": rows}, adapt=True, training_mix="uniform").sites["a"]
    assert site.predict_proba([[0.5, 0.5]])[0, 0] > 0.9


def test_each_group_is_covered():
    population, groups = classifier(2.0, rows=6000), np.tile(["easy", "hard"], 3000)
    outputs, useless = population.outputs, classifier(2.0, rows=6000, seed=1).outputs
    outputs = np.where((groups == "hard")[:, None], useless, outputs)
    parts = [np.arange(start, start + 1500) for start in range(0, 6000, 1500)]
    rows = [fedcp.SiteData(outputs[at], population.truth[at], groups=groups[at]) for at in parts]
    result = fedcp.simulate(dict(zip("abc", rows, strict=False)), adapt=True, seed=0)
    covered = result.evaluate({"a": rows[3]})["a"]["group_coverage"]
    assert covered == pytest.approx({"easy": 0.9, "hard": 0.9}, abs=0.045)


@pytest.mark.parametrize(
    ("flags", "reason"),
    [
        ("--adapt --class-conditional", "threshold for each class"),
        ("--adapt --positive x --sensitivity 0.9", "cut-off"),
        ("--adapt --score aps", "the score aps"),
        ("--adapt --guarantee high-probability", "fixed beforehand"),
        ("--adapt --method dp-fedavg", "the method dp-fedavg"),
        ("--adapt --bins 5", "bins"),
        ("--training-mix uniform", "needs"),
        ("--adapt --training-mix x=1,y=2", "no share for the class 'z'"),
        ("--adapt --training-mix x=1,y=2,w=1", "'w'"),
        ("--adapt --training-mix x=1,y=2,z=0", "training_mix"),
        ("--bounds 0,1", "regression only"),
    ],
)
def test_what_cannot_work_is_refused_before_anything_is_written(flags, reason, tmp_path):
    rows, out = tmp_path / "rows.csv", tmp_path / "out"
    rows.write_text("label,p_x,p_y,p_z\nx,0.5,0.3,0.2\n")
    owner = "init", "--site", "a", "--budget", 1, "--classes", "x,y,z"
    for command in [("simulate",), ("init",), *[owner] * (reason != "needs")]:
        done = run(*command, rows, "--out", out, *flags.split())
        assert done.returncode and reason in done.stderr and not out.exists(), done.stderr


@pytest.mark.parametrize("method", ["auto", "local"])
def test_a_lone_site_needs_the_training_mix(sites, method):
    with pytest.raises(InputError, match="training mix"):
        fedcp.simulate({"a": sites["a"]}, adapt=True, method=method)


def test_the_commands_agree_with_the_saved_file(tmp_path):
    rows, saved = write_rows(tmp_path / "rows.csv", "a"), tmp_path / "sites" / "a.json"
    done = run("simulate", rows, "--adapt", "--training-mix", "x=1,y=2,z=7", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    assert json.loads(saved.read_text())["format_version"] == 3
    found = pd.read_csv(io.StringIO(run("predict", saved, rows, "--probabilities").stdout))
    site, cases = fedcp.load(saved), pd.read_csv(rows).filter(like="p_")
    np.testing.assert_allclose(found.filter(regex="^p_"), site.predict_proba(cases))
    np.testing.assert_array_equal(found.filter(regex="^in_"), site.predict_set(cases))
    assert found["p_x"].mean() > cases["p_x"].mean() + 0.1


def test_a_site_with_too_few_rows_is_told_how_many_it_needs(sites):
    few = tuple(column[:5] for column in sites["a"])
    site = fedcp.simulate(sites | {"few": few}, adapt=True, seed=0).sites["few"]
    assert site.predict_set([[1, 0, 0]]).all()
    assert site.notes[-1] == "This site would need 9 cases to certify 90% (it has 5)."
