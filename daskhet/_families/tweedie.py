"""A Poisson sum of gamma amounts, with the mean μ = exp(m) and the variance exp(v) μᵖ.

The density is the series of Dunn and Smyth (2005) over the number of amounts, each term in its saddle-point form. Where
many terms count, every few of them give the same sum to rounding, so no row costs more than about 60.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from daskhet._families.family import Cases, Shape
from daskhet._families.nonnegative import NonNegative
from daskhet._families.poisson import Poisson
from daskhet._kernels.densities import LOG_2PI, exp_rest, roughly, stirling, store
from daskhet._kernels.jit import exact_kernel
from daskhet._types import Floats

POWERS = (1.01, 1.99)  # at 1 the density is a row of spikes
_TABLED = 128


@exact_kernel
def _term(j: float, shape: float) -> tuple[float, float, float, float]:
    """Log j; and what Stirling's formula misses of a term's log, with its slope and bend in the amounts' shape."""
    rest, first, second = stirling(j * shape)
    return math.log(j), -stirling(j)[0] - rest, -first / shape, -second / shape**2


@exact_kernel
def _series(log_mode: float, shape: float, table: Floats) -> tuple[float, float, float, float, float, float]:
    """The log of the sum, its slopes in `log_mode` and `shape`, and its three bends."""
    mode = math.exp(log_mode)
    stride, top = max(1.0, np.floor(math.sqrt(mode / (1 + shape)) / 1.5)), np.nan
    total = gaps = slopes = gap_squares = products = slope_squares = 0.0
    for direction in (stride, -stride):
        j = max(np.floor(mode), 1.0) + min(direction, 0.0)
        for _ in range(2000 * (j >= 1)):
            if j < _TABLED:
                log_j, rest, slope, bend = table[int(j), 0], table[int(j), 1], table[int(j), 2], table[int(j), 3]
                deviance = j * (log_j - log_mode) - j + mode
            else:
                log_j, rest, slope, bend = _term(j, shape)
                deviance = j * exp_rest(math.log1p((mode - j) / j))
            log_term, gap, slope = rest - (1 + shape) * deviance, j - mode, slope - deviance
            top = log_term if np.isnan(top) else top
            term = math.exp(log_term - top)
            total, gaps, slopes = total + term, gaps + term * gap, slopes + term * slope
            gap_squares, products = gap_squares + term * gap * gap, products + term * gap * slope
            slope_squares += term * (slope * slope + bend)
            j += direction
            if j < 1 or not term > 1e-17 * total:
                break
    gap, slope, factor = gaps / total, slopes / total, 1 + shape
    twice = factor * (factor * (gap_squares / total - gap * gap) - mode), slope_squares / total - slope * slope
    across = gap + factor * (products / total - gap * slope)
    log_sum = top + math.log(total * stride * math.sqrt(shape)) - LOG_2PI
    return log_sum, factor * gap, slope + 0.5 / shape, twice[0], across, twice[1] - 0.5 / shape**2


@exact_kernel
def _rows(given: Floats, out: Floats) -> None:
    last, table = np.nan, np.empty((_TABLED, 4))
    for i in range(given.shape[1]):
        y, m, v, p = given[0, i], given[1, i], given[2, i], given[3, i]
        a, b = 2 - p, p - 1
        shape, shape_slope, shape_bend = a / b, -1 / b**2, 2 / b**3
        if p != last:
            last = p
            for j in range(1, _TABLED):
                table[j] = _term(float(j), shape)
        rate = math.exp(a * m - v) / a
        of_variance = 0.5 * rate / (rate + 0.3)
        if not y:
            u = 1 / a - m  # the slope in p of the log of the rate
            store(out, i, 0, (-rate, -a * rate, rate, -u * rate, a * a * rate, -a * rate, (a * u - 1) * rate))
            store(out, i, 7, (rate, -u * rate, (u * u + 1 / a**2) * rate, a * rate, of_variance))
        else:
            log_y = math.log(y)
            r, u, log_mode = log_y - m, 1 / a - log_y, a * log_y - v - math.log(a)
            mode, low, high = math.exp(log_mode), exp_rest(-a * r), exp_rest(b * r)
            down, up = low - a * r, high + b * r
            # The deviance, and its derivatives in m and p but for those of the mode.
            deviance, in_m = mode * (low + shape * high), mode * a * (down - up)
            in_p = mode * (r * down + shape_slope * high + shape * r * up)
            twice_p = mode * (r * r * (1 + down + shape * (1 + up)) + shape_bend * high + 2 * shape_slope * r * up)
            log_sum, by_mode, by_shape, twice_mode, across, twice_shape = _series(log_mode, shape, table)
            net, twice, across = by_mode - deviance, twice_mode - deviance, across * shape_slope - in_p
            of_power = u * net + shape_slope * by_shape - in_p
            store(out, i, 0, (log_sum - deviance - log_y, -in_m, -net, of_power, mode * a * (1 + b * up + a * down)))
            bend = u * u * twice + 2 * u * across + net / a**2 + shape_slope**2 * twice_shape + shape_bend * by_shape
            store(out, i, 5, (-in_m, in_m * (u + r - 1 / a), -twice, u * twice + across, twice_p - bend))
            store(out, i, 10, (a * rate, of_variance))
        out[12, i] = roughly(out[9, i], out[3, i])


@dataclass(frozen=True)
class Tweedie(NonNegative):
    power: Any = None  # unless it is estimated

    kernel = staticmethod(_rows)
    is_concave = (True, False)

    @property
    def shapes(self) -> Sequence[Shape]:
        return [Shape("power", 1.5, POWERS)] if self.power is None else []

    def given(self, shapes: Sequence[Any]) -> "Tweedie":
        return replace(self, power=float(shapes[0])) if shapes else self

    def lines(self, y: Floats, predictors: Sequence[Any]) -> Floats:
        if predictors[2:]:
            return super().lines(y, predictors)
        return super().lines(y, [*predictors, self.power])[[0, 1, 2, 4, 5, 7, 10, 11]]

    def before(self, y: Floats) -> Floats:
        return np.where(y > 0, y, -1.0)

    def working_precision(self, mean: Floats) -> Floats:
        return mean ** (2 - (self.power or 1.5))

    def precision_slopes(self, cases: Cases) -> Mapping[int, Any]:
        return {1: -1.0, 2: -cases.predictors[0]} if self.shapes else {1: -1.0}

    def least_log_variance(self, levels: Sequence[float]) -> float:
        return (2 - (*levels, self.power or 1.5)[2]) * levels[0] - 28

    def moments(self, predictors: Sequence[Any]) -> tuple[Floats, Floats]:
        m, v, p = (*predictors, self.power)[:3]
        return np.exp(m), np.exp((v + p * m) / 2)

    def tails(self, y: Floats, predictors: Sequence[Any]) -> tuple[Floats, Floats]:
        """The tail that lies beyond y, as seen from the mean, is made of the same terms as the density."""
        m, v, p = np.broadcast_arrays(*(*predictors, self.power)[:3])
        rate, mode = np.exp((2 - p) * m - v) / (2 - p), y ** (2 - p) * np.exp(-v) / (2 - p)
        shape, x, is_low = (2 - p) / (p - 1), y * np.exp((1 - p) * m - v) / (p - 1), y < np.exp(m)
        stride = np.maximum(np.floor(np.sqrt(mode / (1 + shape)) / 1.5), 1)
        stride[mode < 100] = 1
        j = np.maximum(np.floor(mode - 9 * np.sqrt(mode)), 1)
        tail, rows = np.exp(-rate) * is_low, np.flatnonzero((y > 0) & np.isfinite(mode + rate))
        while rows.size:
            count, low, share = j[rows], is_low[rows], np.empty(rows.size)
            for side, function in ((low, special.gammainc), (~low, special.gammaincc)):
                share[side] = function((count * shape[rows])[side], x[rows][side])
            term = np.exp(Poisson().lines(count, [np.log(rate[rows]), 0.0])[0]) * share * stride[rows]
            tail[rows] += term
            j[rows] += stride[rows]
            rows = rows[(count < mode[rows] + 1) | (term > 1e-17 * tail[rows])]
        other = np.where(y > 0, 1 - tail, -np.expm1(-rate))
        return np.where(is_low, tail, other), np.where(is_low, other, tail)
