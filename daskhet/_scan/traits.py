"""Fits each trait to the covariates alone, and warns of those whose variance tests would mislead."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from daskhet._data.faults import LARGEST
from daskhet._data.inputs import as_source
from daskhet._data.missing_codes import warn_of_minus_nines
from daskhet._data.selection import positions_of
from daskhet._errors import warn
from daskhet._scan.cohort import Cohort, Trait
from daskhet._scan.sample import Sample
from daskhet._types import Floats


def fit_traits(sample: Sample, variance_features: Any, sandwich: bool) -> tuple[Cohort, list[int]]:
    """Also gives the positions of the covariates that enter the variance."""
    features = positions_of("variance_features", variance_features, as_source("covariates", sample.covariates))
    covariates = sample.covariates.to_numpy(np.float64)
    cohort, traits = Cohort.of(sample.rows, sample.genotypes.n_rows, covariates, features, sample.groups), []
    for k, y in enumerate(sample.traits):
        name, is_used = sample.label(k), ~np.isnan(y)
        if not is_used.any():
            raise ValueError(f"{name} is missing in every row that is used. Leave it out.")
        if np.ptp(y[is_used]) == 0:
            raise ValueError(f"{name} is constant, so there is nothing to scan against. Leave it out.")
        is_binary = _warn_of_coding(name, np.sort(y[is_used]))
        mean, std = np.full((2, y.size), np.nan)
        mean[is_used], std[is_used] = _fitted(name, y[is_used], sample.covariates[is_used], features)
        if not (sandwich or is_binary):
            _warn_unless_normal(f" of {name}" * bool(sample.names), ((y - mean) / std)[is_used])
        traits.append(Trait.of(y - mean, std, cohort.covariates, cohort.terms))
    return replace(cohort, traits=tuple(traits)), features


def _fitted(name: str, y: Floats, covariates: pd.DataFrame, features: list[int]) -> tuple[Any, Any]:
    varying = np.flatnonzero(covariates.min() < covariates.max()).tolist()  # sex does not, for a trait of one sex
    if not varying and 1e-8 * np.abs(y).max() < y.std() < LARGEST:
        warn_of_minus_nines(name, y)
        return y.mean(), y.std()
    from daskhet._estimator import HetRegressor  # scikit-learn is slow to import

    in_variance = [varying.index(k) for k in features if k in varying]
    model = HetRegressor(variance_features=in_variance, cov_type=None, scheduler="threads", progress=False)
    if not model.fit(covariates := covariates.iloc[:, varying].reset_index(drop=True), y).converged_:
        raise ValueError(
            f'The model of {name} on the covariates ended with the status "{model.status_}", so there is nothing to '
            "scan against. Check that y varies, and keep rare levels out of the variance with variance_features."
        )
    return model.predict(covariates, return_std=True)


def _warn_of_coding(name: str, ordered: Floats) -> bool:
    """Says whether the trait is binary."""
    values = ordered[np.r_[True, ordered[1:] != ordered[:-1]]]
    codes = values[values != -9]
    if is_binary := codes.size == 2 or codes.tolist() == [0, 1, 2]:
        finding = (
            "is binary" if codes.size == 2 else "is only 0, 1 and 2, like PLINK's binary traits with 0 for missing"
        )
        warn(
            f"{name} {finding}. Its mean fixes its variance, so every mean effect also shows as a variance effect. "
            "Scan it by logistic regression, as with plink2 --glm."
        )
    elif values.size > 20 and _has_zero_as_code(ordered):
        warn(
            f"{name} is 0 in {np.sum(ordered == 0):,} rows, far below its other values, and 0 is used as a number. If "
            "it stands for a missing value, replace it with NaN (--missing 0)."
        )
    elif values.size > 50 and _is_rank_normal(ordered, values):
        warn(
            f"{name} looks rank-normalized. That bends its scale, so a variant that moves only the mean of a skewed "
            'trait becomes a false variance hit. Scan the trait as measured, with cov_type="robust".'
        )
    return is_binary


def _has_zero_as_code(ordered: Floats) -> bool:
    positive = ordered[np.searchsorted(ordered, 0, "right") :]
    if not (n_zeros := np.count_nonzero(ordered == 0)) or ((ordered < 0) & (ordered != -9)).any():
        return False
    low, lower, upper = np.quantile(positive, [0.01, 0.25, 0.75])
    return bool(low > 1.1 * (upper - lower) and n_zeros > 2 * np.searchsorted(positive, low / 2))


def _is_rank_normal(ordered: Floats, values: Floats) -> bool:
    """Whether it fits the normal too well, by Cramér and von Mises's statistic. A normal sample averages 0.06."""
    # A part of such a trait does not, but keeps most of its even steps in probability. Chance makes this ratio 2.7.
    tenth, quarter = np.quantile(np.diff(ndtr(values)), [0.1, 0.25])
    if values.size > 200 and -6 < values[0] < -1.5 and 1.5 < values[-1] < 6 and quarter < 1.1 * tenth:
        return True
    points = values[:: 1 + values.size // 500]
    ranks = (np.searchsorted(ordered, points) + np.searchsorted(ordered, points, "right")) / (2 * ordered.size)
    shares = ndtr((points - ordered.mean()) / ordered.std())
    return bool(ordered.size * np.diff(ranks) @ (shares - ranks)[1:] ** 2 < 0.006)


def _warn_unless_normal(whose: str, standardized: Floats) -> None:
    squares = standardized**2
    skewness, excess = np.mean(squares * standardized), np.mean(squares**2) - 3
    # Each must be both large enough to matter and more than chance.
    if abs(skewness) > max(0.25, 4 * np.sqrt(6 / squares.size)) or excess > max(0.2, 5 * np.sqrt(24 / squares.size)):
        warn(
            f"The residuals{whose} are not normal (skewness {skewness:.2f}, excess kurtosis {excess:.2f}), so "
            'normal-theory variance tests will give false hits. Use sandwich errors, cov_type="robust" '
            "(--cov-type robust), or transform the trait."
        )
