"""A picture of a lasso's path."""

from typing import Any

import numpy as np

from daskhet._inference.plots import BLUE, GREY, ORANGE, new_figure
from daskhet._lasso.result import LassoResult

_DEEPEST_SHOWN = 1.0  # below the best log score; a collapse would flatten the rest


def path(result: LassoResult) -> Any:
    *penalties, nonzero, variance_nonzero, scores = np.reshape(result.steps, (-1, 5)).T
    along = int(np.unique(penalties[0]).size == 1 < scores.size)
    x, has_scores = penalties[along], not np.isnan(scores).all()
    figure, panels = new_figure(1 + has_scores, (4.6 + 4.4 * has_scores, 3.4), sharex=True)
    panels[-1].plot(x, nonzero, color=BLUE, label="Mean")
    panels[-1].plot(x, variance_nonzero, color=ORANGE, label="Variance")
    panels[-1].set(ylabel="Effects that are not zero")
    panels[-1].legend(frameon=False)
    if has_scores:
        panels[0].plot(x, scores, ".-", color=BLUE)
        panels[0].set(ylabel="Held-out log score")
        panels[0].set_ylim(bottom=max(panels[0].get_ylim()[0], min(scores[0], np.nanmax(scores) - _DEEPEST_SHOWN)))
    for panel in panels:
        panel.axvline(result.penalties[along], color=GREY, linewidth=1)
        panel.set(xlabel=("Penalty", "Variance penalty")[along], xscale="log" if (x > 0).any() else "linear")
    panels[0].invert_xaxis()
    return figure
