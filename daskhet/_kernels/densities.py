"""What the families' row kernels share: special functions that keep their digits, and the way that rows are stored.

A kernel takes lines of the response and of each predictor. For each row it stores the log density, the scores, the
observed information in the order of `pairs_of`, and each predictor's typical information, which is positive.
"""

import math

import numpy as np
from scipy.special import gammaln

from daskhet._kernels.jit import exact_kernel
from daskhet._types import Floats

LOG_2PI = math.log(2 * math.pi)
LOG_FACTORIALS = gammaln(np.arange(1.0, 257.0))

# Where a parameter ε tends to a limit of 0, its information falls as ε², and its score only as ε. This share of ε in
# the typical information makes the distance to the optimum vanish there too.
AT_A_LIMIT = 1e-3

Three = tuple[float, float, float]


@exact_kernel
def store(out: Floats, row: int, first: int, values: tuple[float, ...]) -> None:
    for k in range(len(values)):
        out[first + k, row] = values[k]


@exact_kernel
def exp_rest(x: float) -> float:
    """eˣ − 1 − x. Each deviance is made of these, so that no large terms cancel."""
    if abs(x) > 0.1:
        return math.exp(x) - 1 - x
    late = 1 / 720 + x * (1 / 5040 + x * (1 / 40320 + x * (1 / 362880 + x / 3628800)))
    return x * x * (0.5 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * late))))


@exact_kernel
def stirling(x: float) -> Three:
    """δ, x·δ′ and x²·δ″, where δ is what Stirling's formula misses of log Γ(x)."""
    far, product, slope, steepness = x + 1, 1.0, 0.0, 0.0
    while far < 10:  # the product of x + 1, x + 2, …, and its first two derivatives
        product, slope, steepness = product * far, slope * far + product, steepness * far + 2 * slope
        far += 1
    r = 1 / (x if x >= 10 else far)
    s = r * r
    rest = r * (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s * (1 / 1188 - s * 691 / 360360)))))
    first = -r * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s * (1 / 132 - s * 691 / 32760)))))
    second = r * (1 / 6 - s * (1 / 30 - s * (1 / 42 - s * (1 / 30 - s * (5 / 66 - s * 691 / 2730)))))
    if x >= 10:
        return rest, first, second
    ratio, inverses = math.log(far / x), slope / product
    rest += (x + 0.5) * ratio + (far - x - 1) * math.log(far) - math.log(product) - (far - x)
    squares = inverses * inverses - steepness / product
    return rest, x * ((first - 0.5) * r + ratio - inverses) - 0.5, x * x * ((second + 0.5) * s + r + squares) - x + 0.5


@exact_kernel
def student_peak(df: float) -> Three:
    """The log density of Student's t at 0, and its first two derivatives in log df."""
    half, log_ratio = df / 2, math.log1p(1 / df)
    (rest, first, second), (next_rest, next_first, next_second) = stirling(half), stirling(half + 0.5)
    share, gap = df / (df + 1), exp_rest(-log_ratio)
    slope = half * gap + share * next_first - first
    bend = slope - half / (df + 1) ** 2 + share * share * next_second - second
    return half * log_ratio - 0.5 + next_rest - rest - LOG_2PI / 2, slope, bend


@exact_kernel
def student(z: float, df: float, peak: Three) -> tuple[float, float, float, float, float, float]:
    """Its log density; the slope and the bend in z; and with t = log df, those in t, in z and t, and twice in t."""
    inverse, log_spread = 1 / (df + z * z), math.log1p(z * z / df)
    share, gap = z * z * inverse, exp_rest(-log_spread)
    in_z = -(df + 1) * inverse * z, -(df + 1) * inverse * (df - z * z) * inverse
    in_t = peak[1] + (share - df * gap) / 2, -df * inverse * z * (z * z - 1) * inverse
    bend = peak[2] - (df * (gap - share * share) + share * (1 - share)) / 2
    return peak[0] - (df + 1) / 2 * log_spread, in_z[0], in_z[1], in_t[0], in_t[1], bend


@exact_kernel
def student_information(df: float) -> Three:
    """About the expected one of the mean, for a scale of 1, of the log of the squared scale, and of log df."""
    return (
        (df + 1) / (df + 3),
        0.5 * df / (df + 3),
        3.5 / (df + 1.3) / (df + 1.5 + df / (df + 1) * 2) + AT_A_LIMIT / (df + 1),
    )


@exact_kernel
def roughly(information: float, score: float) -> float:
    """For a typical information that has no short form. On average, each of the two terms is about right."""
    return (max(information, 0.0) + score * score) / 2
