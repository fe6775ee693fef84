"""Draw the figure of docs/calibrators/stable.md."""

import warnings

import numpy as np

from fedcp.client.calibrators.stable import KernelHuberRidge, LooseBoundWarning, StableConformal
from fedcp.common.conformal.quantiles import conformal_quantile
from fedcp.common.files.atomic import write_atomically
from fedcp.common.reports.style import COLOURS, MARKERS, figure, png
from harness import FIGURES


def calibrator(lam, bound):
    return StableConformal(KernelHuberRidge(lam, 0.3, False, gamma=0.5, bound=bound))


def main():
    warnings.simplefilter("ignore", LooseBoundWarning)
    rng = np.random.default_rng(0)
    x, grid = rng.uniform(-3, 3, 200), np.linspace(-3, 3, 200)
    y = np.sin(1.5 * x) + 0.3 * rng.normal(size=len(x))
    penalties = np.geomspace(0.003, 1, 16)
    with figure(9.0, 3.6) as drawing:
        left, right = drawing.subplots(1, 2)
        model = calibrator(0.025, "tight").fit(x, y)
        centres, plain = model.predict(grid), conformal_quantile(model.scores_, 0.1)
        lower, upper = model.predict_interval(grid).T
        left.fill_between(grid, lower, upper, color=COLOURS[4], alpha=0.6, label="stability term")
        left.fill_between(
            grid, centres - plain, centres + plain, color="#cfe5f3", label="residuals"
        )
        left.plot(grid, centres, color=COLOURS[0], label="fit")
        left.scatter(x, y, s=5, color="black")
        left.set(xlabel="x", ylabel="y", ylim=(-2, 2.4), title="90% intervals from one fit")
        left.legend(ncols=3, loc="upper center")

        for bound, marker in zip(("tight", "paper"), MARKERS, strict=False):
            models = [calibrator(lam, bound).fit(x, y) for lam in penalties]
            widths = [np.diff(each.predict_interval(grid)).mean() for each in models]
            right.plot(penalties, widths, marker=marker, markersize=4, label=f'bound="{bound}"')
        residual = [2 * conformal_quantile(each.scores_, 0.1) for each in models]
        right.plot(
            penalties, residual, "--", color=COLOURS[7], label="residuals alone (no guarantee)"
        )
        right.set(xscale="log", xlabel="lam", ylabel="mean width", ylim=(0, 5))
        right.set_xticks([0.01, 0.1, 1], ["0.01", "0.1", "1"])
        right.set_title("The penalty trades stability against fit")
        right.legend()
        write_atomically(FIGURES / "stable.png", png(drawing))


if __name__ == "__main__":
    main()
