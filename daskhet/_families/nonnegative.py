"""What counts and Tweedie's amounts share: a mean of exp(m), and a chance of exactly 0."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaincinv

from daskhet._families.censoring import Censored
from daskhet._families.compiled import LANDMARKS, Compiled, instead_of
from daskhet._types import Array, Floats


@dataclass(frozen=True)
class NonNegative(Compiled):
    extremes = "0"
    titles = ("Log-mean", "Log-dispersion")

    def holds(self, y: Floats) -> Array:
        return y >= 0

    def refusal(self, y: float) -> str:
        return f"values of 0 or more. {instead_of(y)}"

    def open_ends(self, y: Floats, censored: Censored | None) -> Array:
        ends, lowest = super().open_ends(y, censored), np.where(y < 0, 1.0, y)  # which is refused later
        if censored is not None:
            lowest[censored.rows] += censored.below
        ends[0] |= lowest <= 0
        return ends

    def working_precision(self, mean: Floats) -> Floats:
        return mean

    def working_response(self, y: Floats, mean: float) -> tuple[Floats, Any]:
        """One step of reweighted least squares, from means a little above the responses."""
        start = y + 0.1 * (min(mean, 1) if self.is_discrete else mean)
        return np.log(start) + y / start - 1, self.working_precision(start)

    def landmarks(self, predictors: Sequence[Any]) -> Floats:
        """The first counts are too uneven for quadrature, so they get short spans, which are summed."""
        marks = self._near_quantiles(LANDMARKS, predictors)
        firsts = np.clip(np.array([[9.0], [17.0], [49.0]]), marks[0], marks[-1])
        return np.sort(np.vstack([marks, firsts]), axis=0) if self.is_discrete else marks

    def _near_quantiles(self, q: Floats, predictors: Sequence[Any]) -> Floats:
        """Of the gamma distribution with the same moments."""
        mean, std = self.moments(predictors)
        return gammaincinv((mean / std) ** 2, q[..., None]) * (std / mean * std)

    def quantiles(self, q: Floats, predictors: Sequence[Any]) -> Floats:
        mean, std = self.moments(predictors)
        start = np.log(np.maximum(self._near_quantiles(q, predictors), 1e-3 * np.minimum(mean, std)))
        return self._solved_quantiles(q, predictors, start, np.minimum(std / mean, 1) / 4)
