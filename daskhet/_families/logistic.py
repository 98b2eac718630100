"""Logistic errors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from daskhet._families.symmetric import Symmetric
from daskhet._types import Floats


class Logistic(Symmetric):
    variance = np.pi**2 / 3

    def log_density(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        odds = np.exp(-np.abs(z))
        return -np.abs(z) - 2 * np.log1p(odds), np.tanh(z / 2), 2 * odds / (1 + odds) ** 2

    def log_cdf(self, z: Floats) -> Floats:
        return special.log_expit(z)

    def quantile(self, q: Any) -> Any:
        return special.logit(q)

    def squared_area(self, z: Floats) -> Floats:
        return np.logaddexp(0, z) - special.expit(z)

    def typical_information(self, shapes: Sequence[Any]) -> Sequence[float]:
        return 1 / 3, (np.pi**2 + 3) / 36
