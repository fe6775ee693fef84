"""Private federated calibration against MAPIE's central one: 10 sites × 100,000 rows × 10 classes.

Both start from the same probabilities. Ours draws real, unseeded noise.

With `--baseline PYTHON`, time 1,000 small sites instead, against the fedcp that PYTHON has.
"""

import argparse
import subprocess
import sys
import tempfile

import numpy as np
from mapie.classification import SplitConformalClassifier
from sklearn.base import BaseEstimator, ClassifierMixin

from fedcp.simulations import simulate
from harness import Targets, best_time

SITES, ROWS, CLASSES = 10, 100_000, 10

# Prints CPU seconds: with a seed, and with exact noise. It uses only what every release has.
MANY_SITES = """
import time
import numpy as np
from fedcp.simulations import simulate

rng = np.random.default_rng(0)
outputs = rng.dirichlet(np.full(10, 0.3), 100_000)
labels = rng.multinomial(1, outputs).argmax(axis=1)
sites = {str(i): (outputs[i::1000], labels[i::1000]) for i in range(1000)}
simulate({name: sites[name] for name in "012"})  # loads the libraries
for seed in (0, None):
    start = time.process_time()
    simulate(sites, seed=seed)
    print(time.process_time() - start)
"""


class GivenProbabilities(ClassifierMixin, BaseEstimator):
    """A model whose inputs are its outputs, so that MAPIE pays for no inference."""

    def fit(self, outputs: np.ndarray, labels: np.ndarray) -> "GivenProbabilities":
        self.classes_, self.n_features_in_ = np.arange(CLASSES), CLASSES
        return self

    def predict_proba(self, outputs: np.ndarray) -> np.ndarray:
        return outputs

    def predict(self, outputs: np.ndarray) -> np.ndarray:
        return outputs.argmax(axis=1)


def many_sites(baseline: str) -> None:
    def seconds(python: str) -> list[float]:
        with tempfile.TemporaryDirectory() as empty:  # where no checkout shadows the package
            printed = subprocess.check_output([python, "-c", MANY_SITES], cwd=empty)
        return list(map(float, printed.split()))

    ours, theirs = np.min([[seconds(sys.executable), seconds(baseline)] for _ in range(2)], axis=0)
    targets = Targets()
    for at, (name, least) in enumerate({"with a seed": 2, "with exact noise": 1.3}.items()):
        print(f"{name}: {ours[at]:.1f} s; the baseline: {theirs[at]:.1f} s")
        targets.at_least(f"speed-up {name}", theirs[at] / ours[at], least)
    targets.finish()


def against_mapie() -> None:
    rng = np.random.default_rng(0)
    outputs = rng.dirichlet(np.full(CLASSES, 0.3), SITES * ROWS)
    labels = rng.multinomial(1, outputs).argmax(axis=1)
    parts = zip(np.split(outputs, SITES), np.split(labels, SITES), strict=True)
    sites = {str(index): part for index, part in enumerate(parts)}
    model = GivenProbabilities().fit(outputs, labels)

    def central() -> SplitConformalClassifier:
        peer = SplitConformalClassifier(model, confidence_level=0.9, prefit=True)
        return peer.conformalize(outputs, labels)

    targets, theirs = Targets(), best_time(central)
    for method in ("auto", "dp-fedavg"):
        ours = best_time(lambda method=method: simulate(sites, method=method))
        print(f"{method}: {ours:.3f} s; MAPIE's conformalize: {theirs:.3f} s")
        targets.at_most(f"{method} over MAPIE", ours / theirs, 3)

    peer, site = central(), simulate(sites).sites["0"]
    theirs = best_time(lambda: peer.predict_set(outputs))
    ours = best_time(lambda: site.predict_set(outputs))
    print(f"predict_set: {ours:.3f} s; MAPIE's: {theirs:.3f} s")
    targets.at_least("predict_set speed-up", theirs / ours, 3)
    targets.finish()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--baseline", metavar="PYTHON", help="an interpreter's absolute path")
    other = parser.parse_args().baseline
    many_sites(other) if other else against_mapie()
