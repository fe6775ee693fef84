"""The audit on the real release path, and on copies of it with a fault planted.

These tests use the unseeded samplers. A false alarm has a chance of at most RISK in each case, and
each planted fault stands six or more standard errors past its claim.
"""

import json
import re
from dataclasses import replace
from typing import get_args

import numpy as np
import pytest

from fedcp.client.site.release import Site
from fedcp.common.conformal import rows as scored_rows
from fedcp.common.errors import FedcpError, FedcpWarning
from fedcp.common.messages import request
from fedcp.common.messages.settings import Privacy
from fedcp.common.privacy.accounting import Event
from fedcp.common.privacy.floating import SecureGaussian
from fedcp.common.privacy.noise import SecureNoise
from fedcp.common.queries import (
    UNIT,
    AnyQuery,
    GradientSteps,
    LabelCounts,
    PinballGradient,
    block_vectors,
)
from fedcp.simulations.audit import audit, auditing
from fedcp.simulations.audit.case import SITE
from support.cli import run

RISK = 1e-9


@pytest.fixture(scope="module")
def cases():
    return {(case.query.kind, case.variant): case for case in auditing.cases_of()}


def examine(case, runs=100, epsilon=1.0, risk=0.01):
    return auditing.examine(case, Privacy(epsilon=epsilon), runs=runs, risk=risk)


def fresh(kind, variant):
    """Dataset keep their sums, so a fault in those needs a case that is built after it."""
    return next(case for case in auditing.cases_of(kind) if case.variant == variant)


def test_every_kind_of_query_has_a_case(cases):
    kinds = {query.model_fields["kind"].default for query in get_args(get_args(AnyQuery)[0])}
    assert {kind for kind, _ in cases} == kinds, "give the new kind a case in simulations/audit"


def test_each_pair_of_neighbours_moves_the_sum_by_the_sensitivity_or_nearly(cases):
    for name, case in cases.items():
        query = case.query
        if isinstance(query, GradientSteps):
            query = query.model_copy(update={"rate": 1.0})
        nothing = np.zeros(query.length, dtype=np.int64)
        shift = case.present.total(query, SITE, nothing) - case.absent.total(query, SITE, nothing)
        # A survey's bound is the diameter of a set whose far corners no block reaches at once.
        least = 0.65 if getattr(query, "calibrator", None) else 0.999
        assert least <= np.linalg.norm(shift) / query.sensitivity <= 1 + 1e-12, name


def test_no_query_violates_its_claim(cases):
    for name, case in cases.items():
        finding = examine(case, risk=RISK)
        assert not finding.violation, name
        assert case.all_collude or 0.9 < finding.claimed <= 1, name
        # Nor is too little thought due, which would hide a fault. The standard error is under 0.05.
        assert finding.noise < 1.3, name


@pytest.mark.parametrize(
    ("sampler", "kind", "variant"),
    [
        (SecureNoise, "label-counts", "one row"),
        (SecureGaussian, "gradient-steps", "sampled, one person"),
    ],
)
def test_a_tenth_less_noise_from_a_sampler_is_caught(monkeypatch, cases, sampler, kind, variant):
    add = sampler.add
    monkeypatch.setattr(sampler, "add", lambda s, values, scale: add(s, values, 0.9 * scale))
    finding = examine(cases[kind, variant], runs=1000)
    assert "noise" in finding.failed and finding.noise == pytest.approx(0.9, abs=0.06)


def test_a_tenth_less_noise_in_a_secure_share_is_caught(monkeypatch, cases):
    """The fault is in `Request.scale`, so an audit that took its word would miss it."""
    scale = request.noise_scale
    monkeypatch.setattr(
        request,
        "noise_scale",
        lambda s, r, shares: scale(s, r, shares=shares) * 0.9 ** (shares > 1),
    )
    for variant in ("secure sum", "secure share, all collude"):
        assert "noise" in examine(cases["score-histogram", variant], runs=500).failed


@pytest.mark.parametrize("share", [0, 0.25])
def test_a_ledger_that_is_charged_too_little_is_caught(monkeypatch, cases, share):
    cost = property(lambda r: Event(share * r.rho, share * r.rho))
    monkeypatch.setattr(request.Request, "cost", cost)
    assert "noise" in examine(cases["label-counts", "one row"]).failed


def test_a_sensitivity_that_is_slightly_too_small_is_caught(monkeypatch, cases):
    monkeypatch.setattr(LabelCounts, "row_norm", 0.99 * UNIT)
    finding = examine(cases["label-counts", "one person"], risk=RISK)
    assert finding.failed == ("move",) and finding.move == pytest.approx(1 / 0.99)


def test_noise_cut_to_a_quarter_is_caught(monkeypatch, cases):
    add = SecureNoise.add
    monkeypatch.setattr(SecureNoise, "add", lambda s, values, scale: add(s, values, scale / 4))
    assert "epsilon" in examine(cases["label-counts", "one row"], runs=2000).failed


def test_the_noise_of_training_cut_to_a_quarter_is_caught(monkeypatch, cases):
    add = SecureGaussian.add
    monkeypatch.setattr(SecureGaussian, "add", lambda s, values, scale: add(s, values, scale / 4))
    case = cases["gradient-steps", "local steps, secure share"]
    assert "epsilon" in examine(case, runs=400, epsilon=3).failed


def test_a_share_of_the_noise_under_local_steps_is_caught(monkeypatch, cases):
    monkeypatch.setattr(request.Request, "shares", property(lambda r: len(r.participants) - 1))
    case = cases["pinball-gradient", "local steps, secure share"]
    assert "epsilon" in examine(replace(case, sites=401)).failed


def test_a_secure_sum_with_too_little_noise_is_caught(monkeypatch, cases):
    scale = request.noise_scale
    monkeypatch.setattr(request, "noise_scale", lambda s, r, shares: scale(s, r, shares=shares**7))
    assert "epsilon" in examine(cases["score-histogram", "secure sum"]).failed
    assert "epsilon" in examine(cases["score-histogram", "secure share, all collude"]).failed


def test_a_missing_clip_of_the_pinball_gradient_is_caught(monkeypatch, cases):
    def unclipped(self, rows, site, so_far):
        distances = np.array(self.positions) - self.scale.rank(self.task, rows.scores)[:, None]
        weights = np.array(self.weights).T[rows.groups]
        return np.rint(UNIT * weights * distances / self.smoothing).astype(np.int64).sum(axis=0)

    monkeypatch.setattr(PinballGradient, "total", unclipped)
    finding = examine(cases["pinball-gradient", "one row"])
    assert finding.lower_bound > finding.claimed


def test_a_missing_clip_in_training_is_caught(monkeypatch, cases):
    from fedcp.client.jobs.train.gradients import ClippedGradients

    total = ClippedGradients.total
    monkeypatch.setattr(ClippedGradients, "total", lambda s, w, _, *rows: total(s, w, 1e9, *rows))
    assert "epsilon" in examine(cases["gradient-steps", "sampled, one person"], runs=300).failed


@pytest.mark.parametrize(
    ("home", "kind"),
    [
        ("client.jobs.train.gradients", "gradient-sum"),
        ("common.queries.training", "feature-products"),
    ],
)
def test_a_row_left_too_long_in_a_sum_of_training_is_caught(home, kind, monkeypatch, cases):
    monkeypatch.setattr(f"fedcp.{home}.row_norms", lambda rows: np.zeros(len(rows)))
    assert "epsilon" in examine(cases[kind, "one person"]).failed


def test_a_missing_clip_in_the_survey_is_caught(monkeypatch):
    def unclipped(self, audit):
        return np.rint(UNIT * self.weights * audit.losses.mean()).astype(np.int64)

    monkeypatch.setattr(block_vectors.BlockVectors, "vector", unclipped)
    assert "epsilon" in examine(fresh("survey", "deployed, one row")).failed


def test_a_missing_cap_on_a_persons_rows_is_caught(monkeypatch):
    monkeypatch.setattr(scored_rows, "first_rows_of_each", lambda ids, _: np.ones(len(ids), bool))
    assert "epsilon" in examine(fresh("label-counts", "one person"), runs=200).failed


@pytest.mark.parametrize(
    "leak",
    [
        lambda answer, rows: np.append(answer, rows),
        lambda answer, rows: np.append(answer[:-1], UNIT * rows - answer[:-1].sum()),
        lambda answer, rows: np.append(answer[:-1], rows - answer[:-1].sum()),
        lambda answer, rows: np.append(answer, np.zeros(rows, dtype=np.int64)),
    ],
    ids=["appended", "as the total", "in the total's last digit", "as the length"],
)
def test_an_exact_count_is_caught(monkeypatch, cases, leak):
    release = Site.release
    monkeypatch.setattr(Site, "release", lambda s, r: leak(release(s, r), len(s.dataset.rows)))
    finding = examine(cases["score-histogram", "one row"])
    assert finding.lower_bound > finding.claimed


def test_the_command_prints_each_bound_beside_its_claim():
    done = run("audit", "--query", "row-count", "--runs", 100, "--confidence", 1 - RISK, "--json")
    (finding,) = json.loads(done.stdout)["findings"]
    assert done.returncode == 0
    assert finding["claimed"] == pytest.approx(1)
    assert (finding["query"], finding["violation"]) == ("row-count", False)
    assert finding["move"] == 1 and finding["noise"] < finding["noise_at_most"]


def test_a_violation_fails_the_command(monkeypatch):
    monkeypatch.setattr(SecureNoise, "add", lambda self, values, scale: values)
    done = run("audit", "--query", "label-counts", "--runs", 100)
    assert done.returncode == 1
    assert done.stdout.count("VIOLATION") == 2
    assert "2 of 2 cases leak more" in done.stderr
    assert re.search(r"smallest fault.* noise 1\d(\.\d)?% short", done.stdout)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--query", "counts"], "query must be one of label-counts"),
        (["--runs", 5], "runs must be"),
        (["--epsilon", "inf"], "nothing to audit"),
        (["--epsilon", -1], "epsilon"),
        (["--confidence", 95], "confidence must lie"),
    ],
)
def test_bad_settings_are_refused(flags, cause):
    done = run("audit", *flags)
    assert done.returncode == 1
    assert cause in done.stderr


def test_without_torch_the_audit_says_what_it_left_out(monkeypatch):
    def missing():
        raise FedcpError("torch is not installed")

    monkeypatch.setattr(auditing, "require_torch", missing)
    with pytest.warns(FedcpWarning, match="training queries are not audited"):
        assert "row-count" not in {case.query.kind for case in auditing.cases_of()}
    with pytest.raises(FedcpError, match="torch"):
        audit(["row-count"])
