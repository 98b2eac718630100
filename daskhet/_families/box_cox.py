"""The LMS method of Cole and Green (1992), and Rigby and Stasinopoulos's (2006) with Student's t.

With the median about exp(m) and the power ν, z = ((y / exp(m))^ν − 1) / (ν σ) is normal or t. No positive y gives a z
beyond −1 / (ν σ), so the distribution is cut off there.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from daskhet._families.compiled import LANDMARKS, Compiled, at_a_limit
from daskhet._families.family import Cases, Shape
from daskhet._families.varying_tail import MOST_LOG_DF, TAIL, VaryingTail, df_of, student_tails
from daskhet._kernels.densities import LOG_2PI, Three, store, student, student_information, student_peak
from daskhet._kernels.jit import exact_kernel
from daskhet._types import Floats

CAPPED = 1e-5  # the share of the highest values that the moments cap, since they can make any of them infinite
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)

Six = tuple[float, float, float, float, float, float]


@exact_kernel
def _error(z: float, df: float, peak: Three) -> Six:
    return student(z, df, peak) if df else (-(z * z + LOG_2PI) / 2, -z, -1.0, 0.0, 0.0, 0.0)


@exact_kernel
def _log_share(w: float, df: float, peak: Three) -> Six:
    """The log cdf at w > 0, with derivatives in log w and log df, in the order of `student`."""
    log_density, slope, _, of_tail, _, tail_bend = _error(w, df, peak)
    edge = w * math.exp(log_density)
    if w > 1 and not edge > 1e-18:
        return 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    share, by_tail, twice = 1 - math.erfc(w / math.sqrt(2)) / 2, 0.0, 0.0
    if df:  # the incomplete beta function's series for the tail beyond w, or else for the part between 0 and w
        x, a, inner = df / (df + w * w), df / 2, w * w / (df + w * w)
        is_far, total = x < 0.6, 0.0
        term, first, second = (-edge / df, of_tail - 1, tail_bend) if is_far else (edge, of_tail, tail_bend)
        for k in range(1000):
            total, by_tail, twice = total + term, by_tail + term * first, twice + term * (first * first + second)
            upper, lower = a / (a + 0.5 + k), a / (a + 1 + k) if is_far else 0.0
            ratio = x * lower / upper if is_far else inner * (a + 0.5 + k) / (1.5 + k)
            term, first = term * ratio, first + upper - lower + (inner if is_far else -x)
            second += upper * (1 - upper) - lower * (1 - lower) - x * inner
            if abs(term) < 1e-17 and ratio < 0.9:
                break
        share = total + (1.0 if is_far else 0.5)
    edge, by_tail = edge / share, by_tail / share
    bends = edge * (1 + w * slope - edge), edge * (of_tail - by_tail), twice / share - by_tail * by_tail
    return math.log(share), edge, bends[0], by_tail, bends[1], bends[2]


@exact_kernel
def _growth(x: float, power: float) -> Three:
    """(eˣ − 1) / x and its first two derivatives, given eˣ."""
    if abs(x) > 0.25:
        ratio = (power - 1) / x
        slope = (power - ratio) / x
        return ratio, slope, (power - 2 * slope) / x
    bend = 0.0
    for k in range(10, 0, -1):
        bend = (bend + 1 / (k + 3)) * x * (1 / k)
    bend += 1 / 3
    slope = (power - x * bend) / 2
    return power - x * slope, slope, bend


@exact_kernel
def _rows(given: Floats, out: Floats) -> None:
    has_tail, last, df, peak, typical = len(given) > 4, np.nan, 0.0, (0.0, 0.0, 0.0), (1.0, 0.5, 0.0)
    last_w, cut = np.nan, (0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    for i in range(given.shape[1]):
        log_y, v, skew = math.log(given[0, i]), given[2, i], given[3, i]
        tail = given[-1, i]
        if has_tail and tail != last:
            last, last_w, df = tail, np.nan, math.exp(min(tail, MOST_LOG_DF))
            peak, typical = student_peak(df), student_information(df)
        r, inverse = log_y - given[1, i], math.exp(v / -2)
        power = math.exp(skew * r)
        growth = _growth(skew * r, power)
        z, by_m, by_skew = r * growth[0] * inverse, -power * inverse, r * r * growth[1] * inverse
        log_density, slope, bend, of_tail, with_tail, tail_bend = _error(z, df, peak)
        w = inverse / abs(skew)
        if w != last_w:
            last_w, cut = w, _log_share(w, df, peak)
        per_skew, across = 1 / skew if skew else 0.0, (slope + z * bend) / 2
        scores = slope * by_m - skew, (cut[1] - 1 - z * slope) / 2, r + slope * by_skew + cut[1] * per_skew
        of_m = by_m * (skew * slope - bend * by_m), by_m * across, 1 - by_m * (bend * by_skew + r * slope)
        of_v = cut[2] / 4 - z * across / 2, by_skew * across + cut[2] * per_skew / 2
        of_skew = (cut[2] + cut[1]) * per_skew**2 - bend * by_skew**2 - slope * r**3 * growth[2] * inverse
        spreads = typical[0] * inverse**2 + 2 * skew**2, typical[1], 1.75 / inverse**2 / (1 + (skew / inverse) ** 2)
        store(out, i, 0, (skew * r - log_y - v / 2 + log_density - cut[0], *scores))
        if has_tail:
            store(out, i, 4, (of_tail - cut[3], *of_m, -by_m * with_tail, *of_v, (z * with_tail - cut[4]) / 2, of_skew))
            store(out, i, 13, (-by_skew * with_tail - cut[4] * per_skew, cut[5] - tail_bend, *spreads, typical[2]))
        else:
            store(out, i, 4, (*of_m, *of_v, of_skew, *spreads))


class BoxCox(Compiled):
    kernel = staticmethod(_rows)
    mean_needs_all = True
    is_concave = (False, True)
    shapes: Sequence[Shape] = (Shape("skew"),)
    titles = ("Log-median", "Log-variance")

    def unit(self, k: int, cases: Cases) -> Any:
        return 1.0 if k else np.minimum(np.exp(cases.predictors[1] / 2), 1)

    def tails(self, y: Floats, predictors: Sequence[Any]) -> tuple[Floats, Floats]:
        r, (df, low, high) = np.log(y) - predictors[0], _cut_off(predictors)
        below, above = student_tails(df, r * special.exprel(predictors[2] * r) * np.exp(predictors[1] / -2))
        return np.maximum(below - low, 0) / (1 - low - high), np.maximum(above - high, 0) / (1 - low - high)

    def quantiles(self, q: Floats, predictors: Sequence[Any]) -> Floats:
        (df, low, high), q = _cut_off(predictors), q[..., None]
        below, above = low + q * (1 - low - high), high + (1 - q) * (1 - low - high)
        far = special.ndtri(np.minimum(below, above)) if df is None else special.stdtrit(df, np.minimum(below, above))
        r = np.sign(above - below) * far * np.exp(predictors[1] / 2)
        x = np.maximum(predictors[2] * r, -1)
        return np.exp(predictors[0] + r * np.where(x == 0, 1, np.log1p(x) / x))

    def landmarks(self, predictors: Sequence[Any]) -> Floats:
        return self.quantiles(np.minimum(LANDMARKS, 1 - CAPPED), predictors)

    def moments(self, predictors: Sequence[Any]) -> tuple[Floats, Floats]:
        """By quadrature over the log of the response."""
        (df, *cut), sigma, skew = _cut_off(predictors), np.exp(predictors[1] / 2), predictors[2]
        ends = self.quantiles(np.array([1e-9, 1 - CAPPED]), [0.0, *predictors[1:]])
        low, high = np.arcsinh(np.log(np.maximum(ends, 1e-100)) / sigma)
        sums = CAPPED * (ends[1] - 1) ** np.array([[1], [2]])
        peak = np.exp(-LOG_2PI / 2) if df is None else special.poch(df / 2, 0.5) / np.sqrt(df * np.pi)
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            t = np.sinh((low + high + node * (high - low)) / 2)
            z, gap = t * special.exprel(log_slope := skew * sigma * t), np.expm1(sigma * t)
            density = np.exp(log_slope - (z * z if df is None else np.log1p(z * z / df) * (df + 1)) / 2)
            share = weight * (high - low) / 2 * np.hypot(1, t) * peak * density / (1 - sum(cut)) * gap
            sums += [share, share * gap]
        return np.exp(predictors[0]) * (1 + sums[0]), np.exp(predictors[0]) * np.sqrt(sums[1] - sums[0] ** 2)


class BoxCoxT(BoxCox):
    has_a_limit = True
    shapes = (Shape("skew"), TAIL)

    def tally(self, cases: Cases) -> float:
        return VaryingTail().tally(cases)

    def remarks(self, tally: float, n_obs: float) -> list[str]:
        return at_a_limit(tally, n_obs, "tails are normal", "tail", "box-cox")


def _cut_off(predictors: Sequence[Any]) -> tuple[Any, Floats, Floats]:
    """The df or None, and the shares of z that are cut off below and above."""
    df, skew = df_of(predictors[3]) if len(predictors) > 3 else None, predictors[2]
    lost = student_tails(df, np.exp(predictors[1] / -2) / np.abs(skew))[1]
    return df, lost * (skew > 0), lost * (skew < 0)
