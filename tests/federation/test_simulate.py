import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedcp.client.calibration import Calibration
from fedcp.common.errors import InputError, ProtocolError, TooFewRowsWarning
from fedcp.simulations import SiteData, simulate
from support.populations import classifier

ROWS = classifier(2, classes=4, rows=2000)
SITES = {name: (ROWS.outputs[i::4], ROWS.truth[i::4]) for i, name in enumerate("abcd")}
PROTOCOLS = [
    {"method": "auto"},
    {"method": "auto", "class_conditional": True},
    {"method": "auto", "guarantee": "high-probability"},
    {"method": "histogram", "rounds": 1},
    {"method": "histogram"},
    {"method": "dp-fedavg", "rounds": 4},
    {"method": "dp-fedavg", "rounds": 4, "local_steps": 3, "finish": True},
]


def thresholds(result):
    return {name: site.threshold for name, site in result.sites.items()}


@pytest.mark.parametrize("settings", PROTOCOLS)
@pytest.mark.parametrize("epsilon", [0.05, 50])
@pytest.mark.filterwarnings("ignore:too few rows")
def test_a_run_spends_its_epsilon_and_no_more(settings, epsilon):
    for site in simulate(SITES, epsilon=epsilon, seed=0, **settings).sites.values():
        assert 0.9999 * epsilon < site.privacy["epsilon"] <= epsilon
        assert site.privacy["epsilon_if_all_collude"] > epsilon


@given(
    st.sampled_from(PROTOCOLS),
    st.lists(st.sampled_from([0, 1, 9, 60]), min_size=1, max_size=4),
    st.sampled_from([0.001, 1, math.inf]),
    st.sampled_from([1e-4, 0.1, 0.9]),
    st.sampled_from([ROWS.outputs, ROWS.outputs.round(2), np.eye(4)[ROWS.truth]]),
)
@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:too few rows")
def test_awkward_federations_give_thresholds(settings, sizes, epsilon, alpha, outputs):
    sites = {str(i): (outputs[i::4][:n], ROWS.truth[i::4][:n]) for i, n in enumerate(sizes)}
    for site in simulate(sites, epsilon=epsilon, alpha=alpha, seed=0, **settings).sites.values():
        assert (site.table >= 0).all()
        assert (site.table[1:] <= site.table[:-1]).all()


def test_a_seed_repeats_a_run_and_is_declared():
    first, again = simulate(SITES, seed=1), simulate(dict(reversed(SITES.items())), seed=1)
    assert thresholds(first) == thresholds(again)
    assert first.report["simulated_noise"]
    assert first.sites["a"].simulated_noise
    real, other = simulate(SITES), simulate(SITES)
    assert not real.report["simulated_noise"]
    assert real.report["table"]["counts"] != other.report["table"]["counts"]


def test_secure_is_the_default_from_three_sites():
    two = {name: SITES[name] for name in "ab"}
    assert simulate(SITES, seed=0).report["settings"]["aggregation"] == "secure"
    assert simulate(two, seed=0).report["settings"]["aggregation"] == "plain"
    with pytest.raises(InputError, match="at least 3 sites"):
        simulate(two, aggregation="secure")


def test_one_site_stays_alone_and_pays_nothing():
    result = simulate({"a": SITES["a"]})
    assert thresholds(result)["a"] == thresholds(simulate(SITES, method="local"))["a"]
    assert result.sites["a"].privacy["epsilon"] == 0


def test_a_lost_site_voids_a_secure_round_which_is_still_charged():
    report = simulate(SITES, drop_at={"d": 1}, seed=0).report
    assert (report["participants"], report["repeated_rounds"]) == (["a", "b", "c"], 1)
    assert report["privacy"]["a"]["epsilon"] > 1.3
    with pytest.raises(ProtocolError, match=r"at least 3 .*'c'"):
        simulate(SITES, drop_at={"c": 1, "d": 1}, seed=0)


def test_a_persons_rows_are_capped_and_the_noise_grows():
    people = {n: SiteData(*rows, persons=np.arange(500) // 5) for n, rows in SITES.items()}
    capped, rows = simulate(people, rows_per_person=2, seed=0), simulate(SITES, seed=0)
    assert capped.report["sites"]["a"]["rows"] == 200
    assert capped.report["table"]["sigma"] == pytest.approx(2 * rows.report["table"]["sigma"])


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"epsilon": 0}, "epsilon"),
        ({"epsilon": math.nan}, "epsilon"),
        ({"alpha": 90}, "alpha"),
        ({"method": "fedavg"}, "dp-fedavg"),
        ({"score": "hinge"}, "lac"),
        ({"rounds": 10**6, "method": "dp-fedavg"}, "rounds.*10000"),
        ({"bins": 10**6}, "bins.*256"),
        ({"local_steps": 2}, "applies to"),
        ({"classes": range(10**4 + 1)}, "classes.*10000"),
        ({"classes": "abc"}, "4 columns for 3 classes"),
        ({"seed": -1}, "seed"),
    ],
)
def test_a_bad_setting_is_named(settings, cause):
    with pytest.raises(InputError, match=cause):
        simulate(SITES, **settings)


def test_too_many_sites_are_refused():
    with pytest.raises(InputError, match="10,000"):
        simulate(dict.fromkeys(map(str, range(10_001)), SITES["a"]))


def test_infinite_intervals_pass_through_metrics_files_and_plots(tmp_path):
    rows = {"a": (np.zeros(5), np.arange(5.0))}
    with pytest.warns(TooFewRowsWarning, match="'a'"):
        result = simulate(rows, score="absolute", method="local")
    result.report["held_out"] = {"local": result.evaluate(rows)}
    result.save(tmp_path)
    report = json.loads((tmp_path / "report.json").read_text(), parse_constant=pytest.fail)
    assert report["held_out"]["local"]["a"]["mean_size"] == "inf"
    assert "<img" in (tmp_path / "report.html").read_text()
    intervals = Calibration.load(tmp_path / "sites" / "a.json").predict_interval([1.0])
    assert intervals.tolist() == [[-math.inf, math.inf]]


def test_a_saved_calibration_comes_back_whole(tmp_path):
    site = simulate(SITES, class_conditional=True, seed=0).sites["a"]
    site.save(tmp_path / "a.json")
    loaded = Calibration.load(tmp_path / "a.json")
    assert loaded.summary() == site.summary()
    assert (loaded.table == site.table).all()
    assert (tmp_path / "a.json").stat().st_mode & 0o077 == 0
    assert "keep this file at the site" in loaded.notes[0]


def test_format_version_1_opens(fixtures):
    site = Calibration.load(fixtures / "calibration-v1.json")
    saved = json.loads((fixtures / "calibration-v1.json").read_text())
    assert (site.classes, site.threshold) == (("0", "1", "2", "3"), saved["threshold"])
    assert site.predict_set([[0.6, 0.39, 0.01, 0]]).tolist() == [[True, True, False, False]]
    assert site.at_alpha(0.2).threshold < site.threshold
    assert site.shift_check.level == 0.01
