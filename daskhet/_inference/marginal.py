"""Average effects of a variable on the mean and on the standard deviation, with errors by the delta method."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from daskhet._errors import warn
from daskhet._families import family_of
from daskhet._families.family import Cases, Family
from daskhet._inference.joint import quadratic_form
from daskhet._inference.prediction import ALIAS_TOLERANCE, Prediction
from daskhet._inference.result import Result
from daskhet._types import Floats


class Change(NamedTuple):
    """Sums over rows of a change in the two moments, and their gradients in `params`, any shape, and any effects."""

    weight: float
    values: Floats
    gradients: Floats
    of_alias: Floats | float = 0.0  # for each predictor, the change in `Result.alias`


def with_shape(result: Result, prediction: Prediction) -> tuple[Family, Cases]:
    """A shape that was estimated becomes a predictor, since it has an error too."""
    predictors = prediction.predictors
    if not result.estimates_shape or predictors[2:]:
        return prediction.family, Cases(predictors[0], predictors)
    return family_of(result.family), Cases(predictors[0], [*predictors, result.shape])


def table_of_effects(result: Result, changes: Mapping[str, Change], hides: bool = False) -> pd.DataFrame:
    """If it `hides` them, the effects that depend on which columns were left out are NaN."""
    if result.why_no_cov:
        warn(f"There is no covariance, and so no standard errors. {result.why_no_cov}")
    size, rows, cov, hidden = result.params.size, {}, result.whole_cov, []

    def error(gradient: Floats) -> float:
        of_params, of_effects = np.split(gradient, [size + 1])
        if not np.isfinite(gradient).all():
            return np.nan
        variance = np.nan if of_effects.any() else quadratic_form(cov, of_params)
        variance = result.joint.variance(cov, of_params, of_effects) if result.joint else variance
        if np.isnan(variance) and of_effects.any() and result.cov is not None:
            warn("Errors that need the effects' covariance are NaN: it was too large, or was not saved.")
        return float(np.sqrt(variance))

    for name, (weight, values, gradients, of_alias) in changes.items():
        mean, std = np.where(np.isfinite(values), values, np.nan) / (weight := weight or np.nan)
        is_open, family = np.atleast_1d(np.abs(of_alias) > ALIAS_TOLERANCE * weight), result.distribution
        of_mean, of_std = (
            is_open[: None if family.mean_needs_all else 1].any(),
            is_open[int(family.is_location) :].any(),
        )
        rows[name] = [np.nan] * 2 if hides and of_mean else [mean, error(gradients[0] / weight)]
        rows[name] += [np.nan] * 2 if hides and of_std else [std, error(gradients[1] / weight)]
        hidden += [name] * bool(is_open.any())
    if hidden:
        cause = "The absorbed levels hide them, so they are NaN" if hides else "They depend on which were left out"
        warn(
            f"The data cannot tell the effects of {', '.join(hidden[:20])} from those of collinear columns. {cause}. "
            + ("Make those levels random, with (1 | g), to estimate them." if hides else "Remove such columns.")
        )
    table = pd.DataFrame(list(rows.values()), list(rows), ["mean", "mean_se", "std", "std_se"], float)
    if is_infinite := result.family == "student-t" and (result.df or 0) <= 2 and table["std"].isna().all():
        warn("With df of 2 or less the standard deviation is infinite, so there are no effects on it.")
    for name in table.index[table["mean"].isna() | table["std"].isna() & (not is_infinite)].difference(hidden * hides):
        warn(f"{name} has no finite effect in some rows, as a square root has no slope at 0. Leave those rows out.")
    return table
