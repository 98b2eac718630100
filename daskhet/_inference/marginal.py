"""Average effects of a variable on the mean and on the standard deviation, with errors by the delta method."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from daskhet._errors import warn
from daskhet._families import family_of
from daskhet._families.family import Cases, Family
from daskhet._inference.joint import quadratic_form
from daskhet._inference.prediction import Prediction
from daskhet._inference.result import Result
from daskhet._types import Floats


class Change(NamedTuple):
    """Sums over rows of a change in the two moments, and their gradients in `params`, any shape, and any effects."""

    weight: float
    values: Floats
    gradients: Floats


def with_shape(result: Result, prediction: Prediction) -> tuple[Family, Cases]:
    """A shape that was estimated becomes a predictor, since it has an error too."""
    predictors = prediction.predictors
    if not result.estimates_shape or predictors[2:]:
        return prediction.family, Cases(predictors[0], predictors)
    return family_of(result.family), Cases(predictors[0], [*predictors, result.shape])


@np.errstate(all="ignore")
def table_of_effects(result: Result, changes: Mapping[str, Change]) -> pd.DataFrame:
    if result.why_no_cov:
        warn(f"There is no covariance, and so no standard errors. {result.why_no_cov}")
    size, rows = result.params.size, {}
    cov: Any = np.full((size, size), np.nan) if result.cov is None else result.cov
    of_shape = np.zeros(size + 1) if result.shape_cov is None else result.shape_cov
    # A column that was left out has a coefficient that is exactly 0.
    is_fixed = np.append((result.params == 0) & np.isnan(result.bse) & (result.cov is not None), False)
    cov = np.where(is_fixed[:, None] | is_fixed, 0, np.block([[cov, of_shape[:-1, None]], [of_shape]]))

    def error(gradient: Floats) -> float:
        of_params, of_effects = np.split(gradient, [size + 1])
        if not np.isfinite(gradient).all():
            return np.nan
        if result.joint:
            return float(np.sqrt(result.joint.variance(cov, of_params, of_effects)))
        if of_effects.any() and result.cov is not None:
            warn("Errors that need the effects' covariance are NaN: it was too large, or was not saved.")
        return np.nan if of_effects.any() else float(np.sqrt(quadratic_form(cov, of_params)))

    for name, (weight, values, gradients) in changes.items():
        mean, std = np.where(np.isfinite(values), values / weight, np.nan)
        rows[name] = [mean, error(gradients[0] / weight), std, error(gradients[1] / weight)]
    table = pd.DataFrame(list(rows.values()), list(rows), ["mean", "mean_se", "std", "std_se"], float)
    if is_infinite := result.family == "student-t" and (result.df or 0) <= 2 and table["std"].isna().all():
        warn("With df of 2 or less the standard deviation is infinite, so there are no effects on it.")
    for name in table.index[table["mean"].isna() | table["std"].isna() & (not is_infinite)]:
        warn(f"{name} has no finite effect in some rows, as a square root has no slope at 0. Leave those rows out.")
    return table
