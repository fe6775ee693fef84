"""Draw the figure on the prediction band's page."""

import numpy as np
from band_paper import EDGE, draw, spread
from scipy.stats import norm

from fedcp.client.calibrators import PredictionBand
from fedcp.common.conformal.quantiles import conformal_quantile
from fedcp.common.reports.style import COLOURS, figure, png
from harness import FIGURES


def trend(x):
    return 4 * np.sin(2 * x)


def main():
    generator = np.random.default_rng(0)
    (x, noise), (x_held, noise_held) = (draw(generator, 400, "Gaussian") for _ in range(2))
    y, y_held = trend(x) + noise, trend(x_held) + noise_held
    grid = np.linspace(-EDGE, EDGE, 300)
    truth = trend(grid)[:, None] + np.outer(spread(grid), norm.ppf([0.05, 0.95]))
    with figure(9, 4) as drawing:
        panels = drawing.subplots(1, 2, sharey=True)
        titles = ("Program (1): around your predictions", "Program (3): mean learnt too")
        for axes, title, model in zip(panels, titles, (trend, lambda _: None), strict=True):
            band = PredictionBand().fit(x, y, model(x))
            band.conformalize(x_held, y_held, model(x_held))
            centre = band.predict(grid, model(grid))
            width = conformal_quantile(np.abs(y_held - band.predict(x_held, model(x_held))), 0.1)
            ends = band.predict_interval(grid, model(grid)).T
            axes.plot(x_held, y_held, ".", color=COLOURS[7], ms=3, label="calibration rows")
            axes.fill_between(grid, *ends, color=COLOURS[0], alpha=0.25, lw=0, label="90% band")
            axes.plot(grid, centre, color=COLOURS[0], label="its mean")
            axes.plot(grid, truth, "--", color=COLOURS[6], lw=1, label=["true band", None])
            constant = centre[:, None] + [-width, width]
            axes.plot(grid, constant, ":", color=COLOURS[1], label=["constant width", None])
            axes.set(title=title, xlabel="x")
        panels[0].set_ylabel("y")
        drawing.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
        FIGURES.mkdir(parents=True, exist_ok=True)
        (FIGURES / "band.png").write_bytes(png(drawing))


if __name__ == "__main__":
    main()
