"""When training together pays: set size over that of each site training alone.

A table's rows are dealt to the sites at random. The sizes are those of each site's own verdict,
measured on its calibration rows. One run gives the size both with and without `adapt`.
"""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd

from fedcp.common.errors import FedcpWarning
from fedcp.simulations.training import train
from harness import Targets, reference_file

TABLES = {"Letter": "letter.csv.gz", "Portal": "portal_rodents.csv"}
SHAPES, EPSILONS = ((3, 150), (3, 1500), (10, 150), (10, 600), (30, 150)), (1, 3)


def sizes(table, sites, rows, epsilon, seed):
    """Return each site's set size: with the shared model, with its refit, and alone."""
    dealt = table.sample(sites * rows, random_state=seed)
    result = train({f"s{k}": dealt[k::sites] for k in range(sites)}, epsilon=epsilon, seed=seed)
    compared = [site.comparison for site in result.sites.values()]
    return [(each.size, each.adapted, each.alone) for each in compared]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=2)
    seeds = range(100, 100 + parser.parse_args().repeats)
    warnings.simplefilter("ignore", FedcpWarning)
    tables = {
        name: pd.read_csv(reference_file(file)).drop(
            columns=["site", "year", "plot_id"], errors="ignore"
        )
        for name, file in TABLES.items()
    }
    columns, worst = list(itertools.product(tables, EPSILONS)), 0
    print("| Sites × rows |", *(f"{name}, ε = {epsilon} |" for name, epsilon in columns))
    for shape in SHAPES:
        cells = []
        for name, epsilon in columns:
            found = [site for s in seeds for site in sizes(tables[name], *shape, epsilon, s)]
            shared, adapted, alone = np.mean(found, axis=0)
            cells.append(f"{shared / alone:.2f} / {adapted / alone:.2f} |")
            worst = max(worst, adapted / alone)
        print("| {} × {:,} |".format(*shape), *cells, flush=True)
    targets = Targets()
    targets.at_most("with adapt, the largest ratio to training alone", worst, 1.04)
    targets.finish()
