"""Pictures of a fit. Matplotlib is optional, so it is imported only here and only when needed."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from daskhet._errors import import_extra
from daskhet._inference.prediction import Prediction, Predictions
from daskhet._inference.result import Result
from daskhet._types import Floats

BLUE, ORANGE, GREY = "#2b6cb0", "#dd6b20", "#718096"
CENTILES = (0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97)
CHART_ROWS = 10_000


def new_figure(panels: int, size: tuple[float, float], **layout: Any) -> tuple[Any, Any]:
    plt = import_extra("matplotlib.pyplot", "plot", "A plot")
    figure, axes = plt.subplots(1, panels, figsize=size, layout="constrained", squeeze=False, **layout)
    for panel in axes[0]:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes[0]


def convergence(result: Result) -> Any:
    figure, (gaps, distances) = new_figure(2, (9, 3.4))
    _, loglik, distance = result.history.T
    labels = "Log-likelihood still to gain", "Standard errors from the optimum"
    for panel, values, label in zip((gaps, distances), (loglik[-1] - loglik, distance), labels, strict=True):
        shown = np.flatnonzero(values > 0)
        panel.plot(shown, values[shown], "o-" if values.size < 60 else "-", color=BLUE, markersize=4)
        panel.set(xlabel="Accepted step", ylabel=label, yscale="log" if shown.size else "linear")
        panel.xaxis.get_major_locator().set_params(integer=True)
    figure.suptitle(f'Solver "{result.solver}": {result.status} after {result.n_reads} reads')
    return figure


def diagnostics(predictions: Predictions) -> Any:
    sample = predictions.total(Prediction.sample)
    if sample is None or not sample.lines.size:
        raise ValueError("There is no row with the response and all of the model's columns.")
    _, fitted, residual, standardized = sample.lines
    figure, (before, after, quantiles) = new_figure(3, (11.5, 3.6))
    _spread(before, fitted, residual, "Residuals")
    _spread(after, fitted, standardized, "Standardized residuals")
    before.legend(frameon=False, loc="upper left")

    expected = ndtri((np.arange(fitted.size) + 0.5) / fitted.size)
    quantiles.axline((0, 0), slope=1, color=GREY, linewidth=1)
    quantiles.plot(expected, np.sort(standardized), ".", color=BLUE, markersize=3)
    quantiles.set(title="Normal QQ", xlabel="Normal quantile", ylabel="Standardized residual")
    return figure


class Chart(NamedTuple):
    x_name: str
    y_name: str
    x: Any
    y: Floats
    grid: Any
    q: Floats
    curves: Floats  # a column for each of `q`


def centiles(chart: Chart) -> Any:
    figure, [panel] = new_figure(1, (7, 4.2))
    opacity = float(np.clip(25 / np.sqrt(chart.y.size), 0.15, 0.8))
    _scatter(panel, chart.x, chart.y, GREY, 3 + 3 * opacity, opacity)
    for q, curve in zip(chart.q, chart.curves.T, strict=True):
        colour = ORANGE if q == 0.5 else BLUE
        panel.plot(chart.grid, curve, color=colour, linewidth=2 - 2 * abs(q - 0.5))
        place = {"xytext": (4, 0), "textcoords": "offset points", "va": "center"}
        panel.annotate(f"{100 * q:g}%", (chart.grid[-1], curve[-1]), color=colour, fontsize=8, **place)
    panel.set(xlabel=_literal(chart.x_name), ylabel=_literal(chart.y_name))
    return figure


class Curves(NamedTuple):
    title: str
    name: str
    x: Floats
    curves: dict[str, Floats]  # under each label, its values and half-widths


class Surface(NamedTuple):
    title: str
    names: list[str]
    grids: list[Floats]
    heights: Floats


def smooths(panels: list[Curves | Surface]) -> Any:
    figure, axes = new_figure(len(panels), (3.9 * len(panels), 3.3))
    for panel, content in zip(axes, panels, strict=True):
        if isinstance(content, Surface):
            figure.colorbar(panel.contourf(*content.grids, content.heights, levels=12), ax=panel)
            panel.set(
                title=_literal(content.title), xlabel=_literal(content.names[0]), ylabel=_literal(content.names[1])
            )
            continue
        title, name, x, curves = content
        for label, (values, width) in curves.items():
            [line] = panel.plot(x, values, label=_literal(label), color=None if label else BLUE)
            panel.fill_between(x, values - width, values + width, color=line.get_color(), alpha=0.2, linewidth=0)
        panel.axhline(0, color=GREY, linewidth=0.5)
        panel.set(title=_literal(title), xlabel=_literal(name))
        if 1 < len(curves) <= 10:
            panel.legend(frameon=False)
    return figure


def _literal(text: str) -> str:
    return text.replace("$", r"\$")


def _scatter(panel: Any, x: Any, y: Floats, colour: str, size: float, opacity: float) -> None:
    panel.plot(x, y, ".", color=colour, markersize=size, markeredgewidth=0, alpha=opacity, rasterized=True)


def _spread(panel: Any, fitted: Floats, values: Floats, title: str) -> None:
    opacity = float(np.clip(30 / np.sqrt(fitted.size), 0.1, 0.8))
    _scatter(panel, fitted, values, BLUE, 2 + 4 * opacity, opacity)
    bins = np.array_split(np.argsort(fitted), int(np.clip(fitted.size // 60, 1, 25)))
    centres = [np.median(fitted[rows]) for rows in bins]
    spread = 2 * np.array([np.sqrt(np.mean(values[rows] ** 2)) for rows in bins])
    panel.plot(centres, spread, color=ORANGE, label="±2 root mean squares")
    panel.plot(centres, -spread, color=ORANGE)
    panel.set(title=title, xlabel="Fitted mean")
