"""The distributions of an error whose scale is 1. All are symmetric about 0. Runs on workers."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import special

from daskhet._types import Floats

LOG_2PI = float(np.log(2 * np.pi))


class Density(Protocol):
    @property
    def variance(self) -> float: ...

    @property
    def information(self) -> tuple[float, float]:
        """The expected one, of the mean and of the log of the squared scale."""

    def terms(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        """The log density, and minus its first two derivatives."""

    def log_cdf(self, z: Floats) -> Floats: ...

    def quantile(self, q: Any) -> Any: ...

    def squared_area(self, z: Floats) -> Floats:
        """The integral, up to z, of the square of the distribution function."""


class Gaussian:
    variance, information = 1.0, (1.0, 0.5)

    def terms(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        return (z * z + LOG_2PI) * -0.5, z, np.ones(z.shape)

    def log_cdf(self, z: Floats) -> Floats:
        return special.log_ndtr(z)

    def quantile(self, q: Any) -> Any:
        return special.ndtri(q)

    def squared_area(self, z: Floats) -> Floats:
        below = special.ndtr(z)
        return z * below**2 + 2 * np.exp(self.terms(z)[0]) * below - special.ndtr(z * np.sqrt(2)) / np.sqrt(np.pi)


class Logistic:
    variance, information = np.pi**2 / 3, (1 / 3, (np.pi**2 + 3) / 36)

    def terms(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        odds = np.exp(-np.abs(z))
        return -np.abs(z) - 2 * np.log1p(odds), np.tanh(z / 2), 2 * odds / (1 + odds) ** 2

    def log_cdf(self, z: Floats) -> Floats:
        return special.log_expit(z)

    def quantile(self, q: Any) -> Any:
        return special.logit(q)

    def squared_area(self, z: Floats) -> Floats:
        return np.logaddexp(0, z) - special.expit(z)


@dataclass(frozen=True)
class Student:
    tail: float  # 1 / df, in which the density is smooth up to the normal at 0

    @property
    def variance(self) -> float:
        return 1 / (1 - 2 * self.tail) if self.tail < 0.5 else np.inf

    @property
    def information(self) -> tuple[float, float]:
        return (1 + self.tail) / (1 + 3 * self.tail), 0.5 / (1 + 3 * self.tail)

    @property
    def tail_information(self) -> tuple[float, float]:
        """The expected one, across the tail and the log of the squared scale, and of the tail."""
        across, df = 1 / ((1 + self.tail) * (1 + 3 * self.tail)), 1 / max(self.tail, 0.005)
        trigammas = special.polygamma(1, df / 2) - special.polygamma(1, (df + 1) / 2)
        return across, float(df**4 * (trigammas / 4 - (df + 5) / (2 * df * (df + 1) * (df + 3))))

    def terms(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        if not (tail := self.tail):
            return Gaussian().terms(z)
        spread = tail * z * z
        weight = (1 + tail) / (1 + spread)
        log_density = self._log_peak - (1 + tail) / (2 * tail) * np.log1p(spread)
        return log_density, weight * z, weight * (1 - spread) / (1 + spread)

    def log_cdf(self, z: Floats) -> Floats:
        if not self.tail:
            return special.log_ndtr(z)
        beyond = special.stdtr(1 / self.tail, -np.abs(z))
        with np.errstate(divide="ignore"):
            found = np.where(z > 0, np.log1p(-beyond), np.log(beyond))
        if (lost := (beyond < 1e-290) & (z < 0) & np.isfinite(z)).any():
            # So far out the density is nearly exponential, and Gauss-Laguerre quadrature is exact to rounding.
            (nodes, weights), (log_density, slope, _) = special.roots_laguerre(12), self.terms(-z[lost])
            others = self.terms(nodes[:, None] / slope - z[lost])[0] + nodes[:, None] - log_density
            found[lost] = log_density + np.log(weights @ np.exp(others) / slope)
        return found

    def quantile(self, q: Any) -> Any:
        return special.stdtrit(1 / self.tail, q) if self.tail else special.ndtri(q)

    def squared_area(self, z: Floats) -> Floats:
        if self.tail < 1e-7:
            return Gaussian().squared_area(z)
        if (df := 1 / self.tail) <= 0.5:
            return np.full(z.shape, np.nan)
        if abs(df - 1) < 1e-5:  # where two terms are infinite, and their difference is not
            return (Student(1 / (df - 1e-4)).squared_area(z) + Student(1 / (df + 1e-4)).squared_area(z)) / 2
        below, wider = special.stdtr(df, z), special.stdtr(2 * df - 1, z * np.sqrt(2 - 1 / df))
        share = np.sqrt(df) * np.exp(special.betaln(0.5, df - 0.5) - 2 * special.betaln(0.5, df / 2))
        return z * below**2 + 2 * (below * (df + z * z) * np.exp(self.terms(z)[0]) - share * wider) / (df - 1)

    @property
    def _log_peak(self) -> float:
        if (tail := self.tail) < 0.02:  # the logs of two gammas would cancel
            return -tail / 4 + tail**3 / 24 - tail**5 / 20 + 17 * tail**7 / 112 - LOG_2PI / 2
        return float(special.gammaln(0.5 / tail + 0.5) - special.gammaln(0.5 / tail) + np.log(tail / np.pi) / 2)


def density_of(name: str, df: float | None) -> Density:
    return Gaussian() if name == "normal" else Logistic() if name == "logistic" else Student(1 / df if df else 0.0)
