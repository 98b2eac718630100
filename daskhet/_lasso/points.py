"""The rows that a lasso is fitted to, and one point of its path."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskhet._data.documents import from_json
from daskhet._families.normal import log_likelihood
from daskhet._types import Array, Floats, Indices


@dataclass(frozen=True)
class Observations:
    y: Floats  # centred
    weight: Floats
    is_held_out: Array
    free: tuple[Floats, Floats]  # each predictor's unpenalized columns, as orthonormal lines; the mean's has the ones

    def holding_out(self, is_held_out: Array | bool) -> "Observations":
        return replace(self, is_held_out=np.broadcast_to(is_held_out, self.y.size))

    @property
    def share(self) -> Floats:
        """Of each row in the objective."""
        own = np.where(self.is_held_out, 0.0, self.weight)
        return own / own.sum()

    def count(self, held_out: bool = False) -> float:
        """How many rows are fitted or held out. Weights count rows, unless they were made to add up to less."""
        own = self.weight[self.is_held_out == held_out]
        return max(float(own.sum()), own.size)

    def held_out_fit(self, residual: Floats, log_variance: Floats) -> tuple[float, float]:
        """The variance's best level in the held-out rows, and their log score with it."""
        if not (own := self.is_held_out).any():
            return np.nan, np.nan
        squares = np.average(np.exp(-log_variance[own]) * residual[own] ** 2, weights=self.weight[own])
        level = float(np.log(max(squares, 1e-300)))
        return level, float(log_likelihood(1, level + np.average(log_variance[own], weights=self.weight[own]), 1))


@dataclass(frozen=True)
class Point:
    """Arrays of two are the mean's and the variance's. Columns are centred."""

    place: float  # the mean's penalty where the two are tied; infinite before the first step
    penalties: Floats
    columns: Indices  # those with an effect, in order
    effects: Floats
    free: Floats  # the coefficients of `Observations.free`, filled up with zeros
    sigma: float  # the root of the weighted mean square of the fitted rows
    level: float  # the log-variance at the columns' means, from the fitted rows
    held_out_level: float
    score: float
    converged: bool

    @classmethod
    def origin(cls, rows: Observations) -> "Point":
        nothing = np.empty(0, np.intp), np.empty((2, 0)), np.zeros((2, len(rows.free[0])))
        return cls(np.inf, np.full(2, np.inf), *nothing, np.nan, np.nan, np.nan, np.nan, True)

    @property
    def counts(self) -> Array:
        return np.count_nonzero(self.effects, axis=1)

    def to_document(self) -> dict[str, Any]:
        # As text, since JSON has no infinity.
        numbers = [self.place, *self.penalties, self.sigma, self.level, self.held_out_level, self.score]
        arrays = {name: getattr(self, name).tolist() for name in ("columns", "effects", "free")}
        return {"numbers": [repr(float(own)) for own in numbers], **arrays, "converged": self.converged}

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> "Point":
        place, mean, variance, sigma, level, held_out_level, score = map(float, document["numbers"])
        columns = np.array(document["columns"], np.intp)
        effects = from_json(document["effects"], (2, columns.size), finite=True)
        free = from_json(document["free"], (2, -1), finite=True)
        arrays = np.array([mean, variance]), columns, effects, free
        return cls(place, *arrays, sigma, level, held_out_level, score, bool(document["converged"]))
