"""Student's t. Its third predictor is the tail, 1 / df, in which the density is smooth up to the normal at 0."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from daskhet._families.family import Shape
from daskhet._families.normal import Normal
from daskhet._families.symmetric import Symmetric
from daskhet._kernels.densities import LOG_2PI
from daskhet._types import Floats


@dataclass(frozen=True)
class Student(Symmetric):
    tail: Any = None  # unless it is estimated

    is_log_concave = False

    @property
    def shapes(self) -> Sequence[Shape]:
        return [Shape("tail", 0.1, (0.0, 10.0))] if self.tail is None else []

    def given(self, shapes: Sequence[Any]) -> "Student":
        return replace(self, tail=float(shapes[0])) if shapes else self

    @property
    def variance(self) -> float:
        return 1 / (1 - 2 * self.tail) if self.tail < 0.5 else np.inf

    def typical_information(self, shapes: Sequence[Any]) -> Sequence[float]:
        df = 1 / max(tail := self.given(shapes).tail, 0.005)
        trigammas = special.zeta(2, df / 2) - special.zeta(2, (df + 1) / 2)
        of_tail = df**4 * (trigammas / 4 - (df + 5) / (2 * df * (df + 1) * (df + 3)))
        return (1 + tail) / (1 + 3 * tail), 0.5 / (1 + 3 * tail), float(of_tail)

    def log_density(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        if not (tail := self.tail):
            return Normal().log_density(z)
        spread = tail * z * z
        weight = (1 + tail) / (1 + spread)
        log_density = self._log_peak - (1 + tail) / (2 * tail) * np.log1p(spread)
        return log_density, weight * z, weight * (1 - spread) / (1 + spread)

    def log_cdf(self, z: Floats) -> Floats:
        if not self.tail:
            return special.log_ndtr(z)
        beyond = special.stdtr(1 / self.tail, -np.abs(z))
        with np.errstate(divide="ignore"):
            log_cdf = np.where(z > 0, np.log1p(-beyond), np.log(beyond))
        if (lost := (beyond < 1e-290) & (z < 0) & np.isfinite(z)).any():
            # So far out the density is nearly exponential, and Gauss-Laguerre quadrature is exact to rounding.
            (nodes, weights), (log_density, slope, _) = special.roots_laguerre(12), self.log_density(-z[lost])
            others = self.log_density(nodes[:, None] / slope - z[lost])[0] + nodes[:, None] - log_density
            log_cdf[lost] = log_density + np.log(weights @ np.exp(others) / slope)
        return log_cdf

    def quantile(self, q: Any) -> Any:
        return special.stdtrit(1 / self.tail, q) if self.tail else special.ndtri(q)

    def squared_area(self, z: Floats) -> Floats:
        if self.tail < 1e-7:
            return Normal().squared_area(z)
        if (df := 1 / self.tail) <= 0.5:
            return np.full(z.shape, np.nan)
        if abs(df - 1) < 1e-5:  # where two terms are infinite, and their difference is not
            return (self.given([1 / (df - 1e-4)]).squared_area(z) + self.given([1 / (df + 1e-4)]).squared_area(z)) / 2
        below, wider = special.stdtr(df, z), special.stdtr(2 * df - 1, z * np.sqrt(2 - 1 / df))
        share = np.sqrt(df) * np.exp(special.betaln(0.5, df - 0.5) - 2 * special.betaln(0.5, df / 2))
        return z * below**2 + 2 * (below * (df + z * z) * np.exp(self.log_density(z)[0]) - share * wider) / (df - 1)

    @property
    def _log_peak(self) -> float:
        if (tail := self.tail) < 0.02:  # the logs of two gammas would cancel
            return -tail / 4 + tail**3 / 24 - tail**5 / 20 + 17 * tail**7 / 112 - LOG_2PI / 2
        return float(special.gammaln(0.5 / tail + 0.5) - special.gammaln(0.5 / tail) + np.log(tail / np.pi) / 2)
