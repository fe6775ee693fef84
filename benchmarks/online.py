"""The online trackers beside conformalopt, in CPU time on the Elec2 scores, after compilation.

Run `python benchmarks/online.py`. Nearly all of its time is the peer's tuning.
"""

import contextlib
import io
import warnings

import numpy as np
from conformalopt import ConformalPredictor
from online_table import datasets

from fedcp.client.calibrators.online import LinearQuantileTracker, ScalarQuantileTracker
from harness import Targets, best_time

SCHEDULES = {"fixed": (0.0, 0.1), "decaying": (0.6, 10.0)}  # decay and rate


def peer_run(scores, hypers, **options):
    peer = ConformalPredictor(alpha=0.1, hypers=dict(hypers), **options)
    peer.init_active_fields()
    for score in scores:
        peer.step(peer.predict(), score)
    return np.array(peer.past_predictions)


def peer_tune(scores):
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        ConformalPredictor(alpha=0.1, hypers={}).fit(scores)


def stream(tracker, scores):
    for score in scores:
        tracker.predict()
        tracker.update(score)


def report(targets, name, peer, ours, count, target):
    print(f"     {name}: {peer / count * 1e6:,.1f} µs against {ours / count * 1e6:,.4g} µs")
    targets.at_least(f"{name}, times faster", peer / ours, target)


def time_steps(targets, scores, schedule):
    decay, rate = SCHEDULES[schedule]
    hypers, values = {"lr": rate, "p_order_qt": 2, "bias": 0.1}, scores.tolist()

    def tracker():
        return LinearQuantileTracker(order=2, learning_rate=rate, bias=0.1, decay=decay)

    gap = np.abs(tracker().run(scores) - peer_run(values, hypers, lr_type=schedule)).max()
    targets.at_most(f"largest difference in a threshold, {schedule}", gap, 1e-9)
    peer = best_time(lambda: peer_run(values, hypers, lr_type=schedule), 3, cpu=True)
    ours = best_time(lambda: tracker().run(scores), 100, cpu=True)
    report(targets, f"run, {schedule}", peer, ours, len(scores), 1000)
    ours = best_time(lambda: stream(tracker(), values), cpu=True)
    report(targets, f"streaming step, {schedule}", peer, ours, len(scores), 3)


def time_scorecaster(targets, scores):
    def tracker():
        return ScalarQuantileTracker(learning_rate=0.01, scorecaster="ar", order=1)

    options = {"quantile_tracker": "scalar", "scorecaster": "ar_quantile_loss_scorecaster"}
    hypers = {"lr": 0.01, "p_order_ar_scorecaster": 1}
    peer = best_time(lambda: peer_run(scores, hypers, **options), 1, cpu=True)
    ours = best_time(lambda: tracker().run(scores), cpu=True)
    report(targets, "AR scorecaster, run", peer, ours, len(scores), 100)
    ours = best_time(lambda: stream(tracker(), scores), cpu=True)
    report(targets, "AR scorecaster, streaming", peer, ours, len(scores), 100)


def main():
    warnings.simplefilter("ignore")  # the peer's solver and grid warnings
    validation, test = datasets()["Elec2"]
    targets = Targets()
    for schedule in SCHEDULES:
        time_steps(targets, test, schedule)
    time_scorecaster(targets, test[:1500])
    peer = best_time(lambda: peer_tune(validation.tolist()), 1, cpu=True)
    for name, widen in {"tuning, same grid": False, "tuning, with widening": True}.items():
        ours = best_time(lambda w=widen: LinearQuantileTracker().fit(validation, widen=w), cpu=True)
        report(targets, name, peer, ours, 1, 1000)
    targets.finish()


if __name__ == "__main__":
    main()
