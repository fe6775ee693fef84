"""What a report opens with, and that its verdict follows the data."""

import html
import re
from datetime import date

import numpy as np
import pytest

import fedcp
from fedcp.common.reports.verdicts import run_verdict

HOSTILE = "</style>'\"><b>x"


def patients(sites, rows, seed=0):
    rng = np.random.default_rng(seed)
    died = rng.random((sites, rows)) < 0.1
    risks = 1 / (1 + np.exp(3 - 2 * rng.normal(1.5 * died)))
    return {f"h{at}": (risks[at], np.where(died[at], "died", "lived")) for at in range(sites)}


def cutoffs(sites, **settings):
    aim = {"classes": ["died", "lived"], "positive": "died", "sensitivity": 0.95}
    return fedcp.simulate(sites, seed=0, **aim | settings)


def test_a_page_opens_with_its_stamp_three_sentences_and_one_figure(tmp_path):
    result = cutoffs(patients(3, 300))
    result.save(tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8").partition("</h1>")[2]
    stamp, answer = re.match(r"\s*<p[^>]*>(.*?)</p>\s*<p[^>]*>(.*?)</p>\s*<figure>", page).groups()
    assert stamp == f"Run simulated · {date.today()} · fedcp {fedcp.__version__}"
    assert html.unescape(answer) == run_verdict(result.report)
    assert len(re.findall(r"\.(?: |$)", answer)) == 3 and "fedcp predict" in answer
    assert "sensitivity = 0.95" in page and "Specificity, alone" in page


def test_the_verdict_says_where_joining_gains_and_where_it_does_not():
    assert "Joining should help" in run_verdict(cutoffs(patients(40, 300)).report)
    assert "gained little" in run_verdict(cutoffs(patients(3, 300), epsilon=0.1).report)
    assert "no privacy cost" in run_verdict(cutoffs(patients(3, 300), method="local").report)


@pytest.mark.filterwarnings("ignore::fedcp.FedcpWarning")
def test_held_out_rows_decide_unless_the_sharper_side_breaks_its_promise():
    sites, later = patients(40, 120), patients(40, 500, seed=1)
    joined, alone = cutoffs(sites), cutoffs(sites, method="local").evaluate(later)
    report = joined.report | {"held_out": {"auto": joined.evaluate(later), "alone": alone}}
    assert re.search(r"helped: \d\d% of the cases are flagged, against", run_verdict(report))
    loose = cutoffs(sites, sensitivity=0.7).evaluate(later)
    assert "are flagged" not in run_verdict(report | {"held_out": {"auto": loose, "alone": alone}})


@pytest.mark.filterwarnings("ignore::fedcp.FedcpWarning")
def test_the_figures_on_own_rows_are_those_of_evaluate_even_with_ties_and_groups():
    sites = {
        name: fedcp.SiteData(risks.round(2), labels, groups=["f", "m"] * 300)
        for name, (risks, labels) in patients(4, 600).items()
    }
    joined = cutoffs(sites)
    for method, result in (("auto", joined), ("alone", cutoffs(sites, method="local"))):
        for name, measured in result.evaluate(sites).items():
            shown = joined.report["own_rows"][method][name]
            assert len(shown) == 4 and shown == {key: measured[key] for key in shown}


def test_a_name_in_a_heading_stays_text_in_the_labels_for_phones(tmp_path):
    rows = patients(3, 400)
    sites = {n: fedcp.SiteData(*pair, groups=[HOSTILE, "m"] * 200) for n, pair in rows.items()}
    cutoffs(sites, sensitivity=0.8).save(tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    styles = [html.unescape(style) for style in re.findall(r'<table [^>]*style="([^"]*)"', page)]
    assert all(re.fullmatch(r"(--h\d+:'[\w \\]*';)+", style) for style in styles)
    assert any("00003c" in style for style in styles) and "<b>" not in page
