"""Student's t whose degrees of freedom differ between rows. Its third predictor is their log."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from daskhet._families.compiled import Compiled, at_a_limit
from daskhet._families.family import Cases, Shape
from daskhet._kernels.densities import store, student, student_information, student_peak
from daskhet._kernels.jit import exact_kernel
from daskhet._types import Floats

TAIL = Shape("tail", math.log(10))
MOST_LOG_DF = 200.0
NORMAL_LOG_DF = math.log(1e5)


@exact_kernel
def _rows(given: Floats, out: Floats) -> None:
    last, df, peak = np.nan, 0.0, (0.0, 0.0, 0.0)
    for i in range(given.shape[1]):
        tail = given[3, i]
        if tail != last:
            last, df = tail, math.exp(min(tail, MOST_LOG_DF))
            peak = student_peak(df)
        inverse = math.exp(given[2, i] / -2)
        z = (given[0, i] - given[1, i]) * inverse
        log_density, slope, bend, of_tail, with_tail, tail_bend = student(z, df, peak)
        across, typical = -(slope + z * bend) / 2, student_information(df)
        store(out, i, 0, (log_density - given[2, i] / 2, -slope * inverse, -(1 + z * slope) / 2, of_tail))
        store(out, i, 4, (-bend * inverse**2, across * inverse, with_tail * inverse, z * across / 2, z * with_tail / 2))
        store(out, i, 9, (-tail_bend, typical[0] * inverse**2, typical[1], typical[2]))


class VaryingTail(Compiled):
    kernel = staticmethod(_rows)
    is_location = has_a_limit = True
    support = (-np.inf, np.inf)
    is_concave = (False, True)
    shapes = (TAIL,)

    def tally(self, cases: Cases) -> float:
        return cases.total(np.full(cases.y.size, 1.0) * (cases.predictors[-1] > NORMAL_LOG_DF))

    def remarks(self, tally: float, n_obs: float) -> list[str]:
        return at_a_limit(tally, n_obs, "tails are normal", "tail", "normal")

    def moments(self, predictors: Sequence[Any]) -> tuple[Floats, Floats]:
        return predictors[0], np.exp(predictors[1] / 2) / np.sqrt(np.maximum(1 - 2 * np.exp(-predictors[2]), 0))

    def tails(self, y: Floats, predictors: Sequence[Any]) -> tuple[Floats, Floats]:
        return student_tails(df_of(predictors[2]), (y - predictors[0]) * np.exp(predictors[1] / -2))

    def quantiles(self, q: Floats, predictors: Sequence[Any]) -> Floats:
        return predictors[0] + np.exp(predictors[1] / 2) * special.stdtrit(df_of(predictors[2]), q[..., None])


def df_of(tail: Any) -> Any:
    return np.exp(np.minimum(tail, 30))


def student_tails(df: Any, z: Floats) -> tuple[Floats, Floats]:
    """None is the normal's df."""
    far = special.ndtr(-np.abs(z)) if df is None else special.stdtr(df, -np.abs(z))
    return np.where(z < 0, far, 1 - far), np.where(z < 0, 1 - far, far)
