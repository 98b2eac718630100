"""A fitted lasso's table of results, and a picture of its path."""

from typing import Any

import numpy as np

from daskhet._inference.plots import BLUE, GREY, ORANGE, new_figure
from daskhet._inference.summary import Summary, number, printable
from daskhet._lasso.result import LassoResult

_MOST_SHOWN = 20
_DEEPEST_SHOWN = 1.0  # below the best log score; a collapse would flatten the rest


def summarize(result: LassoResult, *intercepts: float) -> Summary:
    (penalty, variance_penalty), (n_mean, n_variance) = result.penalties, np.count_nonzero(result.effects, axis=1)
    facts = [
        ["Status:", "converged" if result.converged else "not converged", "Columns:", f"{result.n_features:,}"],
        ["Penalty:", number(penalty), "In the mean:", f"{n_mean:,}"],
        ["Variance penalty:", number(variance_penalty), "In the variance:", f"{n_variance:,}"],
    ]
    names = result.labels.get("variant_id") or result.labels.get("name") or [f"x{k}" for k in result.columns]
    covariates = result.covariate_names or [f"covariate {k}" for k in range(result.covariate_effects.shape[1])]
    sizes = np.abs(result.effects)
    largest = np.argsort(-(sizes / sizes.max(axis=1, initial=1e-300, keepdims=True)).max(axis=0))[:_MOST_SHOWN]
    rows = [("Intercept", intercepts), *zip(covariates, result.covariate_effects.T, strict=True)]
    rows += [(names[k], result.effects[:, k]) for k in largest]
    table = [["Lasso", "mean", "log-variance"], *([printable(str(name)), *map(number, both)] for name, both in rows)]
    more = f" effects() has all {len(names):,} columns that have one." * (len(names) > _MOST_SHOWN)
    return Summary(facts, [table], [f"The effects are shrunk towards 0, and have no standard errors.{more}"])


def path_figure(result: LassoResult) -> Any:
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
