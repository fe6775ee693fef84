"""Rows and tables for the tests of `fedcp local` and `fedcp survey`."""

from dataclasses import replace

import numpy as np
import pandas as pd

from fedcp.client.local.rows import Rows
from fedcp.common.jobs.survey import SurveySettings
from fedcp.common.queries.survey import SurveyQuery, SurveyTask
from fedcp.server.federation import Federation
from fedcp.server.jobs.survey.protocol import survey
from fedcp.simulations.runtimes.inprocess import DirectCalls, simulated_sites

TASK = SurveyTask(numeric=("x",))
GROUPED = SurveyTask(numeric=("x",), group="side", groups=("left", "right"))


def texts(values):
    return np.array([str(value) for value in values], dtype=object)


def noisy_line(count, seed=0):
    """Return rows whose noise grows with x, in two groups."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, count)
    rows = Rows.from_arrays(x, 2 * x + (0.6 + 0.4 * x) * rng.normal(size=count))
    return replace(rows, groups=texts(np.where(x < 0, "left", "right")))


def settings_of(*calibrators, **fields):
    return SurveySettings.checked(calibrators=calibrators, **{"max_width": 8} | fields)


def query_of(calibrator, blocks, task=TASK, **fields):
    terms = settings_of(calibrator, **fields).terms(task)
    return SurveyQuery(task=task, terms=terms, calibrator=calibrator, blocks={"site": blocks})


def survey_in_process(datasets, task, settings, rng):
    sites = simulated_sites(datasets, settings, rng)
    return survey(Federation(DirectCalls(sites), list(sites), settings), task, settings)


def exact_sum(dataset, query, site="site"):
    return dataset.total(query, site, np.zeros(query.length, dtype=np.int64))


def raw_table(count, seed=0):
    """Return unscaled columns with blanks, a category and an identifier. The noise's SD is 1,000
    in the town and 3,000 in the country."""
    rng = np.random.default_rng(seed)
    income, age = rng.normal(5e4, 1e4, count), rng.uniform(20, 70, count)
    place = rng.choice(["town", "country"], count)
    mean = 1e6 + income + 2e4 * (place == "town")
    return pd.DataFrame(
        {
            "id": [f"case {seed}-{row}" for row in range(count)],
            "income": income,
            "age": np.where(rng.uniform(size=count) < 0.05, np.nan, age),
            "place": place,
            "prediction": mean,
            "target": mean + np.where(place == "town", 1e3, 3e3) * rng.normal(size=count),
        }
    )


def class_table(count, seed=0):
    rng = np.random.default_rng(seed)
    shares = rng.dirichlet([0.4] * 3, count)
    labels = np.array(["a", "b", "c"])[rng.multinomial(1, shares).argmax(axis=1)]
    return pd.DataFrame(shares, columns=["p_a", "p_b", "p_c"]).assign(label=labels)


def saved(table, path):
    table.to_csv(path, index=False)
    return path
