"""Table 1 of Areces et al. (2025): pinball loss and mean threshold of every online method.

Run `python benchmarks/online_table.py`. It also draws docs/figures/online-tracking.png.
"""

import itertools

import numpy as np

from fedcp.client.calibrators.online import (
    AdaptiveConformal,
    ConformalPI,
    ConformalPID,
    LinearQuantileTracker,
    ScalarQuantileTracker,
    compare_trackers,
    lag_one_autocorrelation,
    mean_pinball_loss,
    running_coverage,
)
from fedcp.common.reports.style import COLOURS, figure, png
from harness import FIGURES, Targets, reference_file

# What conformalopt 0.1.0 gives: loss, mean threshold and (rate, order, bias).
EXPECTED = {
    ("Elec2", "LQT fixed"): ("0.00486", "0.1597", (0.1, 2, 0.1)),
    ("Elec2", "LQT decaying"): ("0.00473", "0.1587", (10, 2, 0.1)),
    ("Elec2", "SQT"): ("0.01282", "0.2288", (0.1,)),
    ("MSFT ar", "LQT fixed"): ("0.0905", "0.8533", (0.1, 2, 1)),
    ("MSFT ar", "LQT decaying"): ("0.0898", "0.8179", (1, 2, 1)),
    ("MSFT ar", "SQT"): ("0.0882", "0.8298", (0.1,)),
    ("MSFT prophet", "LQT fixed"): ("0.1040", "2.7179", (0.01, 2, 1)),
    ("MSFT prophet", "LQT decaying"): ("0.1000", "2.7051", (1, 1, 1)),
    ("MSFT prophet", "SQT"): ("0.1510", "3.1175", (1,)),
}


def datasets():
    """Return each series' validation and test scores."""
    demand = np.loadtxt(reference_file("elec2_nswdemand.csv"), skiprows=1)
    daily_means = np.lib.stride_tricks.sliding_window_view(demand, 24).mean(axis=1)
    stock = np.genfromtxt(reference_file("scores_msft.csv"), delimiter=",", names=True)
    series = {
        "Elec2": (np.abs(demand[48:] - daily_means[: len(demand) - 48])[30:], 0.25),
        "MSFT ar": (stock["ar"][30:], 0.33),
        "MSFT prophet": (stock["prophet"][30:], 0.33),
    }
    return {
        name: np.split(np.ascontiguousarray(scores), [int(share * len(scores))])
        for name, (scores, share) in series.items()
    }


def methods(validation, test):
    """Yield tuned trackers. As in the paper, its own see the validation part, and baselines
    get the best of both schedules on the test part itself."""
    both, cap = {"decay": [0.0, 0.6]}, test.max()
    yield "LQT fixed", LinearQuantileTracker().fit(validation, widen=False)
    yield "LQT decaying", LinearQuantileTracker(decay=0.6).fit(validation, widen=False)
    yield "SQT", ScalarQuantileTracker().fit(test, widen=False)
    yield "SQT+AR", ScalarQuantileTracker(scorecaster="ar").fit(validation, grid=both, widen=False)
    for name, baseline in {
        "ACI": AdaptiveConformal(window=len(test), max_score=cap),
        "PI": ConformalPI(max_score=cap),
        "PID(T)": ConformalPID(scorecaster="theta", max_score=cap),
        "PID(A)": ConformalPID(scorecaster="ar-mean", max_score=cap),
    }.items():
        yield name, baseline.fit(test, grid=both, widen=False)
    yield "LQT widened", LinearQuantileTracker().fit(validation)
    yield "LQT no settings", LinearQuantileTracker()


def reproduces(expected, loss, size, tracker):
    printed = [
        f"{value:.{len(text) - 2}f}" for value, text in zip((loss, size), expected[:2], strict=True)
    ]
    chosen = (tracker.learning_rate_, tracker.order_, tracker.bias_)[: len(expected[2])]
    return (*printed, chosen) == expected


def draw(scores, runs):
    shown = np.arange(len(scores) - 200, len(scores))
    names = {"LQT fixed": "linear tracker", "SQT": "scalar tracker", "ACI": "ACI"}
    with figure(9.0, 3.6) as drawing:
        left, right = drawing.subplots(1, 2, width_ratios=(2, 1))
        left.plot(shown, scores[shown], ".", color=COLOURS[7], markersize=4, label="score")
        for (name, label), style in zip(names.items(), ("-", "--", ":"), strict=True):
            left.plot(shown, runs[name][shown], style, linewidth=1.3, label=label)
            right.plot(running_coverage(scores, runs[name]), style, linewidth=1.3)
        right.axhline(0.9, color=COLOURS[6], linewidth=0.6)
        left.set(title="Elec2: the last 200 thresholds", xlabel="step", ylabel="absolute error")
        right.set(title="Coverage so far", xlabel="step", xscale="log")
        right.set(xlim=(30, len(scores)), ylim=(0.8, 1.0))
        right.set_xticks([100, 1000, 10_000], ["100", "1,000", "10,000"])
        left.locator_params(axis="x", nbins=5)
        drawing.legend(loc="outside lower center", ncols=4)
        FIGURES.mkdir(exist_ok=True)
        (FIGURES / "online-tracking.png").write_bytes(png(drawing))


def main():
    matches = 0
    for data, (validation, test) in datasets().items():
        print(f"\n{data}: lag-one autocorrelation {lag_one_autocorrelation(test):.2f}")
        print(f"{'method':16}{'loss':>9}{'size':>9}{'coverage':>9}{'p':>7}  settings")
        runs = {}
        for name, tracker in methods(validation, test):
            runs[name] = thresholds = tracker.run(test)
            loss, size = mean_pinball_loss(test, thresholds), thresholds.mean()
            p_value = compare_trackers(test, runs["LQT fixed"], thresholds).p_value
            trial = getattr(tracker, "trials_", [{}])[0]
            tuned = itertools.takewhile(lambda key: key != "loss", trial)
            settings = ", ".join(f"{key} {tracker.settings_[key]:.3g}" for key in tuned)
            print(f"{name:16}{loss:9.5f}{size:9.4f}{tracker.coverage_:9.3f}{p_value:7.3f}", end="")
            print(f"  {settings}", flush=True)
            if (data, name) in EXPECTED:
                matches += reproduces(EXPECTED[data, name], loss, size, tracker)
        if data == "Elec2":
            draw(test, runs)
    targets = Targets()
    targets.at_least("entries that match to every digit", matches, len(EXPECTED))
    targets.finish()


if __name__ == "__main__":
    main()
