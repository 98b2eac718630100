"""Each family as SciPy or its paper has it, from the predictors: a log density, a cdf and draws."""

import mpmath
import numpy as np
import pandas as pd
from scipy import special, stats


class BoxCox:
    def __init__(self, m, v, skew, tail=None):
        self.median, self.sigma, self.skew = np.exp(m), np.exp(v / 2), np.where(skew == 0, 1e-9, skew)
        self.error = stats.norm if tail is None else stats.t(np.exp(tail))
        self.share = self.error.cdf(1 / np.abs(self.skew * self.sigma))

    def z(self, y):
        with np.errstate(divide="ignore"):  # at 0
            return np.expm1(self.skew * np.log(y / self.median)) / (self.skew * self.sigma)

    def logpdf(self, y):
        return self.error.logpdf(self.z(y)) + self.skew * np.log(y / self.median) - np.log(y * self.sigma * self.share)

    def cdf(self, y):
        return (self.error.cdf(self.z(y)) - (1 - self.share) * (self.skew > 0)) / self.share

    def rvs(self, random_state):
        z = self.error.ppf(random_state.random(self.median.size) * self.share + (1 - self.share) * (self.skew > 0))
        return self.median * np.exp(np.log1p(self.skew * self.sigma * z) / self.skew)


class Shash:
    def __init__(self, m, v, skew, tail):
        self.m, self.sigma, self.skew, self.weight = m, np.exp(v / 2), skew, np.exp(tail)

    def angle(self, y):
        return self.weight * np.arcsinh((y - self.m) / self.sigma) - self.skew

    def logpdf(self, y):
        slope = np.cosh(self.angle(y)) * self.weight / np.hypot(self.sigma, y - self.m)
        return stats.norm.logpdf(np.sinh(self.angle(y))) + np.log(slope)

    def cdf(self, y):
        return stats.norm.cdf(np.sinh(self.angle(y)))

    def rvs(self, random_state):
        normal = random_state.normal(size=self.m.size)
        return self.m + self.sigma * np.sinh((np.arcsinh(normal) + self.skew) / self.weight)


class Tweedie:
    """As a mixture over the number of amounts."""

    def __init__(self, m, v, power=1.4, most=60):
        self.rate, self.shape = np.exp((2 - power) * m - v) / (2 - power), (2 - power) / (power - 1)
        self.scale, self.counts = np.exp(v + (power - 1) * m) * (power - 1), np.arange(1, most)[:, None]

    def logpdf(self, y):
        amounts = stats.gamma.logpdf(np.where(y > 0, y, 1), self.counts * self.shape, scale=self.scale)
        return np.where(y > 0, special.logsumexp(stats.poisson.logpmf(self.counts, self.rate) + amounts, 0), -self.rate)

    def cdf(self, y):
        amounts = stats.gamma.cdf(y, self.counts * self.shape, scale=self.scale)
        return (y >= 0) * np.exp(-self.rate) + (stats.poisson.pmf(self.counts, self.rate) * amounts).sum(axis=0)

    def rvs(self, random_state):
        return random_state.gamma(random_state.poisson(self.rate) * self.shape, self.scale)


DISTRIBUTIONS = {
    "gamma": lambda m, v: stats.gamma(np.exp(-v), scale=np.exp(m + v)),
    "poisson": lambda m, v=None: stats.poisson(np.exp(m)),
    "negative-binomial": lambda m, v: stats.nbinom(np.exp(-v), special.expit(-m - v)),
    "tweedie": Tweedie,
    "beta": lambda m, v: stats.beta(special.expit(m) * np.exp(-v), special.expit(-m) * np.exp(-v)),
    "probit": lambda m, v: stats.bernoulli(special.ndtr(m * np.exp(-v / 2))),
    "logit": lambda m, v: stats.bernoulli(special.expit(m * np.exp(-v / 2))),
    "box-cox": BoxCox,
    "box-cox-t": BoxCox,
    "shash": Shash,
    "student-t": lambda m, v, tail: stats.t(np.exp(tail), m, np.exp(v / 2)),
}
# The intercept of each predictor, and its slope in x.
TRUTHS = {
    "gamma": {"mean": (1, 0.5), "variance": (-1, 0.4)},
    "poisson": {"mean": (1, 0.5)},
    "negative-binomial": {"mean": (1.5, 0.5), "variance": (-0.7, 0.4)},
    "tweedie": {"mean": (0.5, 0.5), "variance": (0.3, 0.4)},
    "beta": {"mean": (-0.5, 0.5), "variance": (-2.5, 0.4)},
    "probit": {"mean": (0.5, 0.5), "variance": (0, 0.4)},
    "logit": {"mean": (0.8, 0.5), "variance": (0, 0.4)},
    "box-cox": {"mean": (1, 0.5), "variance": (-2.5, 0.4), "skew": (0.5, 0.3)},
    "box-cox-t": {"mean": (1, 0.5), "variance": (-2.5, 0.4), "skew": (-0.5, 0.3), "tail": (1.6, 0.3)},
    "shash": {"mean": (1, 0.5), "variance": (-1, 0.4), "skew": (0.4, 0.2), "tail": (-0.3, 0.1)},
    "student-t": {"mean": (1, 0.5), "variance": (-1, 0.4), "tail": (1.6, 0.3)},
}
SLOPE_OF_U = -0.7


def log_density(distribution, y):
    return distribution.logpmf(y) if hasattr(distribution, "logpmf") else distribution.logpdf(y)


@np.vectorize
def exact_log_density(family, y, m, v=0.0):
    """To 60 digits, where SciPy's terms cancel."""
    with mpmath.workdps(60):
        y, mean, size, log_gamma = mpmath.mpf(y), mpmath.exp(m), mpmath.exp(-max(v, -80)), mpmath.loggamma
        if family == "poisson":
            return float(y * m - mean - log_gamma(y + 1))
        if family == "gamma":
            return float(size * (mpmath.log(size * y / mean) - y / mean) - log_gamma(size) - mpmath.log(y))
        if family == "beta":
            a, b = size * mean / (1 + mean), size / (1 + mean)
            return float((a - 1) * mpmath.log(y) + (b - 1) * mpmath.log1p(-y) - mpmath.log(mpmath.beta(a, b)))
        ways = log_gamma(y + size) - log_gamma(size) - log_gamma(y + 1)
        return float(ways - size * mpmath.log1p(mean / size) - y * mpmath.log1p(size / mean))


def draws(family, n, seed=0, rows=25, spread=0.0, wave=0.0):
    """Every predictor has x. The mean also has u, effects of g with some spread, and a wave in t."""
    rng = np.random.default_rng(seed)
    x, u, t, g = rng.uniform(-1.5, 1.5, n), rng.normal(size=n), rng.random(n), np.arange(n) // rows
    predictors = [level + slope * x for level, slope in TRUTHS[family].values()]
    predictors[0] += SLOPE_OF_U * u + spread * rng.normal(size=g[-1] + 1)[g] + wave * np.sin(2 * np.pi * t)
    return pd.DataFrame({"y": DISTRIBUTIONS[family](*predictors).rvs(random_state=rng), "x": x, "u": u, "t": t, "g": g})


def formulas(family, text="~ x"):
    """The options that give all but the mean a formula."""
    return {"family": family} | dict.fromkeys(list(TRUTHS[family])[1:], text)


def true_params(family):
    named = {f"{part}: " * (part != "mean"): pair for part, pair in TRUTHS[family].items()}
    truths = {
        prefix + name: value
        for prefix, pair in named.items()
        for name, value in zip(("Intercept", "x"), pair, strict=True)
    }
    return pd.Series(truths | {"u": SLOPE_OF_U})
