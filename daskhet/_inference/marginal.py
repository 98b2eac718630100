"""Average effects of a variable on the mean and on the standard deviation, with errors by the delta method."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from daskhet._errors import warn
from daskhet._inference.joint import quadratic_form
from daskhet._inference.result import Result
from daskhet._types import Floats


class Change(NamedTuple):
    """Sums over rows of a change in the mean and in the scale, and their gradients in `params` and then any effects."""

    weight: float
    values: Floats
    gradients: Floats


def table_of_effects(result: Result, changes: Mapping[str, Change]) -> pd.DataFrame:
    if result.why_no_cov:
        warn(f"There is no covariance, and so no standard errors. {result.why_no_cov}")
    if np.isinf(variance := result.error_variance):
        warn("With df of 2 or less the standard deviation is infinite, so there are no effects on it.")
    factor, size = np.sqrt(variance) if np.isfinite(variance) else np.nan, result.params.size
    cov: Any = np.full((size, size), np.nan) if result.cov is None else result.cov
    tail = np.zeros(size + 1) if result.tail_cov is None else result.tail_cov
    # A column that was left out has a coefficient that is exactly 0.
    is_fixed = np.append((result.params == 0) & np.isnan(result.bse) & (result.cov is not None), False)
    cov = np.where(is_fixed[:, None] | is_fixed, 0, np.block([[cov, tail[:-1, None]], [tail]]))
    rows = {}

    def error(gradient: Floats, of_tail: float) -> float:
        of_params, of_effects = np.append(gradient[:size], of_tail), gradient[size:]
        if result.joint:
            return float(np.sqrt(result.joint.variance(cov, of_params, of_effects)))
        if of_effects.any() and result.cov is not None:
            warn("Errors that need the effects' covariance are NaN: it was too large, or was not saved.")
        return np.nan if of_effects.any() else float(np.sqrt(quadratic_form(cov, of_params)))

    for name, (weight, values, gradients) in changes.items():
        mean, std = values / weight * [1, factor]
        errors = error(gradients[0] / weight, 0.0), error(gradients[1] / weight * factor, std * variance)
        if not np.isfinite(mean + values[1]):
            warn(f"{name} has no finite effect in some rows, as a square root has no slope at 0. Leave those rows out.")
        rows[name] = [mean, errors[0], std, errors[1]]
    return pd.DataFrame(list(rows.values()), list(rows), ["mean", "mean_se", "std", "std_se"], float)
