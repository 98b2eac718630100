"""A fitted lasso's table of results."""

import numpy as np

from daskhet._inference.summary import Summary, number, printable
from daskhet._lasso.result import LassoResult

_MOST_SHOWN = 20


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
