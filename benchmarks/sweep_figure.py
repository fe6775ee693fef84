"""Draw the figure of error against ε, from two sweeps of the Portal data that ship with fedcp."""

import argparse
import tempfile

from fedcp.common.files.atomic import write_atomically
from fedcp.common.reports.style import figure, png
from fedcp.simulations.sweeps import sweep
from fedcp.simulations.sweeps.figures import draw, series_of
from harness import FIGURES

EPSILONS = (0.3, 1, 3, 8)
SHARED = {"scenario": "portal", "method": "auto,dp-fedavg,pooled", "epsilon": EPSILONS, "seed": 0}
PANELS = {
    "Dealt into 20 sites of 200 rows, with label shift": {
        "sites": 20,
        "rows": 200,
        "shift": 1,
        "repeats": 80,
    },
    "The 5 natural sites, with 200 rows each": {"rows": 200, "repeats": 160},
}


def answer_to(settings, workers):
    with tempfile.TemporaryDirectory() as scratch:
        (answer,) = sweep(out=scratch, workers=workers, **SHARED, **settings).answers
    print(f"{answer.situation}: {answer.text}")
    for summary in answer.summaries:
        value, low, high = (100 * each for each in summary.error)
        print(
            f"  {summary.cell.method:9} {summary.cell.epsilon or '':>3}  error {value:5.2f} "
            f"[{low:.2f}, {high:.2f}]  coverage {summary.coverage.value:.1%}  "
            f"worst site {summary.worst_site.value:.1%}  {summary.verdict}",
            flush=True,
        )
    return answer


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=-1, help="changes no result")
    workers = parser.parse_args().workers
    answers = {title: answer_to(settings, workers) for title, settings in PANELS.items()}
    with figure(9.0, 3.8) as drawing:
        panels = drawing.subplots(1, 2, sharey=True)
        for axes, (title, answer) in zip(panels, answers.items(), strict=True):
            (series,) = series_of(answer.summaries)
            draw(axes, series, "error", EPSILONS)
            axes.set_title(title, fontsize=10)
            axes.set(ylim=(0, 7), ylabel="a site's distance from 90% coverage\n(points, RMS)")
            axes.label_outer()
        drawing.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
        write_atomically(FIGURES / "headline.png", png(drawing))


if __name__ == "__main__":
    main()
