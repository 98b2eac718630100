"""Jones and Pewsey's (2009) sinh-arcsinh: with z = (y − m) / σ, sinh(exp(tail) asinh z − skew) is standard normal."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from daskhet._families.compiled import Compiled
from daskhet._families.family import Cases, Shape
from daskhet._kernels.densities import LOG_2PI, roughly, store
from daskhet._kernels.jit import exact_kernel
from daskhet._types import Floats

_SKEW_INFORMATION, _TAIL_INFORMATION = 2.344, 4.0  # the second is that without skew


@exact_kernel
def _rows(given: Floats, out: Floats) -> None:
    for i in range(given.shape[1]):
        v, skew, tail = given[2, i], given[3, i], given[4, i]
        inverse, weight = math.exp(v / -2), math.exp(tail)
        z = (given[0, i] - given[1, i]) * inverse
        flat, angle = 1 / (1 + z * z), weight * math.asinh(z)
        normal, rate = math.sinh(angle - skew), weight * math.sqrt(flat)
        squares = 1 + normal * normal
        # In the angle, and then in z.
        first, second = -(normal**3) / math.sqrt(squares), 1 / squares + 1 - 2 * squares
        slope, bend = first * rate - z * flat, rate * (second * rate - first * z * flat) - (1 - z * z) * flat * flat
        with_skew, with_tail, across = -second * rate, rate * (second * angle + first), -(slope + z * bend) / 2
        log_density = tail + (math.log(squares * flat) - v - LOG_2PI - normal * normal) / 2
        store(out, i, 0, (log_density, -slope * inverse, -(1 + z * slope) / 2, -first, 1 + first * angle))
        store(
            out, i, 5, (-bend * inverse**2, across * inverse, with_skew * inverse, with_tail * inverse, z * across / 2)
        )
        store(
            out,
            i,
            10,
            (z * with_skew / 2, z * with_tail / 2, -second, second * angle, -angle * (second * angle + first)),
        )
        store(out, i, 15, (roughly(out[5, i], out[1, i]), roughly(out[9, i], out[2, i]), _SKEW_INFORMATION))
        out[18, i] = _TAIL_INFORMATION + _SKEW_INFORMATION * skew * skew


class Shash(Compiled):
    kernel = staticmethod(_rows)
    is_location = mean_needs_all = True
    support = (-np.inf, np.inf)
    is_concave = (False, True)
    shapes = (Shape("skew"), Shape("tail"))
    titles = ("Location", "Log-variance")

    def unit(self, k: int, cases: Cases) -> Any:
        return 1.0 if k else np.exp(cases.predictors[1] / 2 - np.maximum(cases.predictors[3], 0))

    def precision_slopes(self, cases: Cases) -> Mapping[int, Any]:
        return {1: -1.0, 3: 2.0}

    def moments(self, predictors: Sequence[Any]) -> tuple[Floats, Floats]:
        m, v, skew, tail = predictors

        def cosh_mean(q: Any) -> Any:
            """Of q asinh(a standard normal)."""
            return (special.kv((q + 1) / 2, 0.25) + special.kv((q - 1) / 2, 0.25)) * np.exp(0.25) / np.sqrt(8 * np.pi)

        mean = np.sinh(skew * (q := np.exp(-tail))) * cosh_mean(q)
        variance = (np.cosh(2 * skew * q) * cosh_mean(2 * q) - 1) / 2 - mean**2
        return m + np.exp(v / 2) * mean, np.exp(v / 2) * np.sqrt(variance)

    def tails(self, y: Floats, predictors: Sequence[Any]) -> tuple[Floats, Floats]:
        m, v, skew, tail = predictors
        normal = np.sinh(np.exp(tail) * np.arcsinh((y - m) * np.exp(v / -2)) - skew)
        return special.ndtr(normal), special.ndtr(-normal)

    def quantiles(self, q: Floats, predictors: Sequence[Any]) -> Floats:
        m, v, skew, tail = predictors
        return m + np.exp(v / 2) * np.sinh((np.arcsinh(special.ndtri(q))[..., None] + skew) * np.exp(-tail))
