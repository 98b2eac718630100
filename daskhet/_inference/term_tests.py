"""A test of each term, given all of the others."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from daskhet._curvature.regression import Regression
from daskhet._curvature.sparse import SingularError
from daskhet._errors import warn
from daskhet._inference.hypotheses import wald_statistic
from daskhet._inference.result import Result, Structure
from daskhet._inference.spreads import Spreads
from daskhet._types import Floats, Indices

_GONE = 1e7  # a penalty over the information of a level


def table_of_terms(result: Result, structure: Structure) -> pd.DataFrame:
    """The ordinary terms of each predictor, and then its smooth and random ones."""
    assert result.cov is not None
    if result.edf is not None and result.criterion is None:
        warn("The model was saved without tests of any random or smooth terms. Fit it again for those.")
    names, rows, dfs = list[str](), list[Any](), iter(() if result.dfs is None else result.dfs[structure.n_mean :])
    for k, (predictor, terms) in enumerate(zip(structure.predictors, structure.term_positions, strict=True)):
        for name, positions in terms:
            used = result.estimated(positions)
            is_supported = 0 < used.size <= (np.inf if result.cov_rank is None else result.cov_rank)
            is_singular, statistic = result.cov_rank not in (None, result.n_estimated), np.nan
            if is_supported:
                statistic = wald_statistic(result.params[used], result.cov[np.ix_(used, used)], is_singular)
            denominator = next(dfs, np.inf)
            is_f = np.isfinite(denominator) and used.size
            pvalue = (
                special.fdtrc(used.size, denominator, statistic / used.size)
                if is_f
                else special.chdtrc(used.size, statistic)
            )
            names.append(f"{predictor}: " * bool(k) + name)
            rows.append([statistic, used.size, pvalue, denominator if is_f else np.inf])
        for (side, name), test in zip(result.tested_effects, result.effect_tests, strict=True):
            if side == k:
                names.append(f"{predictor}: " * bool(k) + name)
                rows.append([*test, np.inf])
    table = pd.DataFrame(rows, names, ["statistic", "df", "pvalue", "denominator_df"], float)
    return table.iloc[:, :3] if result.dfs is None else table


def denominators(spreads: Spreads, reported: Floats, cov: Floats, terms: Sequence[Indices]) -> Floats:
    """Satterthwaite's df for each row of `reported`, and then Fai and Cornelius's for each set of those rows."""
    wide = [rows for rows in terms if rows.size > 1]
    axes = [np.linalg.eigh(cov[np.ix_(rows, rows)])[1].T @ reported[rows] for rows in wide]
    edges = np.cumsum([len(reported), *map(len, wide)])[:-1]
    singles, *of_wide = np.split(spreads.satterthwaite(np.vstack([reported, *axes]).T), edges)
    of_terms = (of_wide.pop(0) if rows.size > 1 else singles[rows] for rows in terms)
    return np.append(singles, list(map(_pooled, of_terms)))


def _pooled(dfs: Floats) -> float:
    """The df of an F with the mean that their squared t have."""
    if dfs.size < 2 or dfs.min() <= 2:
        return float(dfs.min(initial=np.inf) if dfs.size < 2 else 2)
    return float(2 + 1 / max(float(np.mean(1 / (dfs - 2))), 1e-300))


def of_smooth(spreads: Spreads, term: int, coefficients: Floats, cov: Floats) -> list[float]:
    """Wald's test of its values, in as many directions as it has in effect (Wood, 2013)."""
    regression = spreads.solved
    layout, system = regression.layout, regression.system
    indices, is_own = layout.of_terms[term], (layout.owners == term) & regression.has_spread
    rank = (system.kept & ~layout.is_penalized)[indices].sum() + (2 * regression.edf - spreads.squared_shares) @ is_own
    if not rank or not np.isfinite(cov).all():
        return [np.nan, 0.0, np.nan] if rank else [0.0, 0.0, 1.0]
    coding = sparse.csc_array(layout.coding)[:, np.flatnonzero(np.isin(layout.rest, indices))[::-1]].toarray()
    values, vectors = np.linalg.eigh(coding.T @ (system.gram.whole_rest @ coding))
    root, rank = vectors * np.sqrt(np.maximum(values, 0)), max(rank, 1.0)
    variances, directions = (part[..., ::-1] for part in np.linalg.eigh(root.T @ cov @ root))
    shares = np.clip(rank - np.arange(indices.size), 0, 1) * (variances > 1e-12 * variances[0])
    statistic = (coefficients @ root @ directions)[shares > 0] ** 2 @ (shares[shares > 0] / variances[shares > 0])
    return [statistic, shares.sum(), special.chdtrc(shares.sum(), statistic)]


def of_random(regression: Regression, penalties: Indices) -> list[float]:
    """The likelihood ratio, with the other spreads estimated again. Each parameter is at its bound half of the time."""
    layout, n = regression.layout, regression.edf.size
    is_held = np.isin(np.append(np.arange(n), layout.pairs[:, 0]), penalties)
    step, statistic, df = np.zeros(is_held.size), 0.0, is_held.sum()
    for k in penalties:
        size = regression.system.gram.diagonal[layout.penalized[k]].max()
        step[k] = np.log(max(_GONE * size / regression.prior.penalties[k], 1))
    try:
        if regression.has_spread[penalties].any():
            without = regression.after(step)
            if not is_held.all() and without.system.is_exact:  # a huge ratio needs no decimals
                without = without.tuned(np.clip((without.criterion - regression.criterion) / 2000, 0.01, 2), is_held)
            statistic = max(2 * (without.criterion - regression.criterion), 0)
    except SingularError:
        return [np.nan, df, np.nan]
    inside = np.arange(1, df + 1)
    pvalue = special.binom(df, inside) @ special.chdtrc(inside, statistic) / 2.0**df
    return [statistic, df, pvalue if statistic > 1e-6 else 1.0]
