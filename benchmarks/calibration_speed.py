"""Private federated calibration against MAPIE's central one: 10 sites × 100,000 rows × 10 classes.

Both start from the same probabilities. Ours draws real, unseeded noise.
"""

import numpy as np
from mapie.classification import SplitConformalClassifier
from sklearn.base import BaseEstimator, ClassifierMixin

from fedcp.simulations import simulate
from harness import Targets, best_time

SITES, ROWS, CLASSES = 10, 100_000, 10


class GivenProbabilities(ClassifierMixin, BaseEstimator):
    """A model whose inputs are its outputs, so that MAPIE pays for no inference."""

    def fit(self, outputs: np.ndarray, labels: np.ndarray) -> "GivenProbabilities":
        self.classes_, self.n_features_in_ = np.arange(CLASSES), CLASSES
        return self

    def predict_proba(self, outputs: np.ndarray) -> np.ndarray:
        return outputs

    def predict(self, outputs: np.ndarray) -> np.ndarray:
        return outputs.argmax(axis=1)


def main() -> None:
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
    main()
