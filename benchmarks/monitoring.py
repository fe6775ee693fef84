"""How soon a federation sees coverage fall, beside a lone site; false alarms; and tracking.

Sites draw real model outputs under their own label mixes. A drift makes the cases that the model
gets wrong more common, until the thresholds cover 85%. Run with --runs N for more or fewer.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

import fedcp
from harness import Targets, reference_file

DATA = "letter", "cifar10", "portal"
CALIBRATION_ROWS, MONTHS, CALM, FALLEN = 150, 36, 6, 0.85
NAMES = [f"{2020 + month // 12}-{month % 12 + 1:02}" for month in range(MONTHS + CALM)]


class Sites:
    """Each site's chance of each row of one data set, before and after the drift."""

    def __init__(self, pool: pd.DataFrame, count: int, rng: np.random.Generator) -> None:
        self.pool, self.rng = pool, rng
        columns = [name for name in pool if name.startswith("p_")]
        self.outputs = pool[columns].to_numpy()
        self.labels = pd.Index(columns).get_indexer("p_" + pool.label)
        scores = 1 - self.outputs[np.arange(len(pool)), self.labels]
        self.calm, self.drifted = {}, {}
        for site in range(count):
            chances = rng.gamma(2, size=len(columns))[self.labels]
            chances /= chances.sum()
            order = np.argsort(scores)
            hard = scores > scores[order][np.searchsorted(np.cumsum(chances[order]), 0.9)]
            missed = chances[hard].sum()
            self.calm[f"s{site}"] = chances
            self.drifted[f"s{site}"] = chances * np.where(
                hard, (1 - FALLEN) / missed, FALLEN / (1 - missed)
            )

    def draw(self, rows: int, months: list[str], *, drifted: bool = False) -> pd.DataFrame:
        chances, each = self.drifted if drifted else self.calm, rows * len(months)
        drawn = [self.rng.choice(len(self.pool), each, p=p) for p in chances.values()]
        return self.pool.iloc[np.concatenate(drawn)].assign(
            site=np.repeat(list(chances), each), date=np.tile(np.repeat(months, rows), len(chances))
        )

    def coverage(self, calibrations: dict[str, fedcp.Calibration]) -> float:
        """The sites' mean coverage after the drift, over the whole data set."""
        cases = np.arange(len(self.pool)), self.labels
        found = [
            self.drifted[s] @ c.predict_set(self.outputs)[cases] for s, c in calibrations.items()
        ]
        return float(np.mean(found))


def delay(alarm: str | None) -> float:
    """Months of drift until the alarm. One that never came counts as the last month."""
    return NAMES.index(alarm) - CALM + 1 if alarm else MONTHS


def trial(pool: pd.DataFrame, count: int, rows: int, seed: int, *, calm: bool) -> dict[str, float]:
    sites = Sites(pool, count, np.random.default_rng(seed))
    run = fedcp.simulate(sites.draw(CALIBRATION_ROWS, ["2019-12"]), epsilon=1, seed=seed)
    if calm:
        report = fedcp.monitor(run, sites.draw(rows, NAMES[:MONTHS]), seed=seed).report
        return {"false alarm": report["first_alarm"] is not None}
    later = pd.concat(
        [sites.draw(rows, NAMES[:CALM]), sites.draw(rows, NAMES[CALM:], drifted=True)]
    )
    report = fedcp.monitor(run, later, seed=seed).report
    tracked = fedcp.monitor(run, later[later.date < NAMES[CALM + 5]], seed=seed).sites
    alone = [delay(alarm) for alarm in report["alone"]["first_alarms"].values()]
    together = delay(report["first_alarm"])
    return {
        "delay": together if together > 0 else np.nan,  # an earlier alarm is a false one
        "alone": np.median([months for months in alone if months > 0]),
        "untracked": sites.coverage(run.sites),
        "sixth month": sites.coverage(tracked),
    }


def portal_years() -> None:
    """Fit on the rows to 1981, calibrate on 1982 to 1984, and watch each later year."""
    rows = pd.read_csv(reference_file("portal_rodents.csv")).rename(columns={"year": "date"})
    sizes = np.log(rows[["weight", "hindfoot_length"]])
    features, early = (sizes - sizes.mean()) / sizes.std(), rows.date <= 1981
    model = LogisticRegression(max_iter=1000).fit(features[early], rows.label[early])
    outputs = pd.DataFrame(model.predict_proba(features), columns=model.classes_)
    outputs = outputs.reindex(columns=sorted(set(rows.label)), fill_value=0).add_prefix("p_")
    table = pd.concat([rows[["site", "label", "date"]], outputs], axis=1)
    run = fedcp.simulate(table[table.date.between(1982, 1984)], seed=0)
    report = fedcp.monitor(run, table[table.date > 1984], period="year", seed=0).report
    shown = ["period", "coverage", "tracked_coverage", "alarm", "label_mix_moved", "scores_moved"]
    print(pd.DataFrame(report["periods"])[shown].round(3).to_string(index=False))
    print("Alone, the first alarms were in", *report["alone"]["first_alarms"].values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=120, help="calm ones; a quarter as many drift")
    runs, targets = parser.parse_args().runs, Targets()
    warnings.simplefilter("ignore")
    pools = [
        pd.read_csv(reference_file(f"{name}_probabilities.csv.gz"), dtype={"label": str})
        for name in DATA
    ]
    pools = [pool.filter(regex="^(label$|p_)") for pool in pools]

    def trials(count: int, rows: int, runs: int, *, calm: bool = False) -> pd.DataFrame:
        seeds = range(runs * calm, runs * calm + runs)
        return pd.DataFrame(trial(pools[s % len(pools)], count, rows, s, calm=calm) for s in seeds)

    portal_years()
    for count, rows in ((5, 50), (5, 200)):
        months = trials(count, rows, runs // 8).median()
        print(f"{count} sites × {rows} a month: {months.delay:g} months; alone, {months.alone:g}")
    drifts = trials(20, 50, runs // 4)
    print(f"20 sites × 50 a month:\n{drifts.describe(percentiles=[0.5, 0.9]).round(3)}")
    targets.at_most("median delay, in months", drifts.delay.median(), 2)
    targets.at_most("over a lone site's", drifts.delay.median() / drifts.alone.median(), 0.25)
    gap = 100 * (drifts["sixth month"] - 0.9).abs().mean()
    targets.at_most("points from 90% in the sixth month", gap, 1.5)
    alarms = trials(20, 50, runs, calm=True)["false alarm"]
    targets.at_most(f"share of {runs} calm runs with an alarm", alarms.mean(), 0.05)
    targets.finish()


if __name__ == "__main__":
    main()
