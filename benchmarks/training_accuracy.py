"""Private federated training, against the same model trained centrally with no privacy.

Each repeat holds out a random fifth of the rows. The central model is scikit-learn's, fitted to
all the other rows, so it also sees those that fedcp keeps for calibration. The letters have no
sites: each repeat deals every letter out to five, in shares drawn from a Dirichlet(1) distribution.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from fedcp.simulations.training import train
from harness import Targets, reference_file

EPSILONS = (1, 3, 8)


def portal(rng):
    return pd.read_csv(
        reference_file("portal_rodents.csv"), na_values=[""], keep_default_na=False
    ).drop(columns=["year", "plot_id"])


def letter(rng):
    rows = pd.read_csv(reference_file("letter.csv.gz"))
    rows["site"] = ""
    for own in rows.groupby("label").groups.values():
        rows.loc[own, "site"] = rng.choice(list("abcde"), len(own), p=rng.dirichlet(np.ones(5)))
    return rows


def central_accuracy(model, rows, held, seed):
    inputs = pd.get_dummies(rows.drop(columns=["site", "label"])).to_numpy(float)
    labels = rows["label"].to_numpy(str)
    learner = (
        LogisticRegression(C=1e4, max_iter=1000)
        if model == "logistic"
        else MLPClassifier((32,), "tanh", learning_rate_init=0.01, max_iter=100, random_state=seed)
    )
    fitted = make_pipeline(StandardScaler(), learner).fit(inputs[~held], labels[~held])
    return fitted.score(inputs[held], labels[held])


def repeat(data, model, seed):
    """Return a row for each ε and site."""
    rng = np.random.default_rng(seed)
    rows = data(rng)
    held = rng.random(len(rows)) < 0.2
    central = central_accuracy(model, rows, held, seed)
    sites, tests = (dict(list(part.groupby("site"))) for part in (rows[~held], rows[held]))
    return [
        {"epsilon": epsilon, "site": site, "central": central, **measured}
        for epsilon in EPSILONS
        for site, measured in train(sites, model=model, epsilon=epsilon, seed=seed)
        .evaluate(tests)
        .items()
    ]


def compare(data, model, seeds, targets):
    results = pd.DataFrame(row for seed in seeds for row in repeat(data, model, seed))
    for epsilon, found in results.groupby("epsilon"):
        accuracy, size = np.average(found[["accuracy", "mean_size"]], 0, found["rows"])
        central, coverage = found["central"].mean(), found.groupby("site")["coverage"]
        print(
            f"| {data.__name__} | {model} | {epsilon} | {central:.1%} | {accuracy:.1%} | "
            f"{coverage.mean().min():.1%} to {coverage.mean().max():.1%} | {size:.2f} |"
            f"  (largest standard error of a site's coverage: {coverage.sem().max():.1%})",
            flush=True,
        )
        if data is portal and epsilon == 3:
            targets.at_most(f"{model}, points of accuracy lost", 100 * (central - accuracy), 5)
            worst = (coverage.mean() - 0.9).abs().max()
            targets.at_most(f"{model}, points from 90% coverage at the worst site", 100 * worst, 2)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=10)
    seeds = range(100, 100 + parser.parse_args().repeats)
    warnings.simplefilter("ignore", ConvergenceWarning)
    targets = Targets()
    print("| Data | Model | ε | Central | fedcp | Sites' coverage | Set size |")
    for data in (portal, letter):
        for model in ("logistic", "mlp"):
            compare(data, model, seeds, targets)
    targets.finish()
