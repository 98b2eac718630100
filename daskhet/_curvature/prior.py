"""The normal distribution of a regression's penalized coefficients.

Correlated effects are independent along the axes of their covariance matrix. A regression works in that frame, where
every penalty is diagonal, and a singular matrix is only a spread that has vanished. A step has the log of each axis's
penalty, and then for each of `Layout.pairs` how far the wider axis tilts towards the narrower.

θ holds the logarithm of each precision matrix instead, which is smooth where axes cross.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse, special

from daskhet._curvature.layout import Layout
from daskhet._types import Array, Floats, Indices

NO_SPREAD = 1e-6  # a term with fewer effective degrees of freedom has vanished
_LEAST_TIED = 1e-7  # and so has an axis with fewer in each level, beyond which rounding would turn the frame


@dataclass(frozen=True)
class Prior:
    layout: Layout
    penalties: Floats  # in a tie they rise
    axes: Floats  # orthogonal, by the penalties
    most: Floats | float = np.inf  # of each penalty

    @classmethod
    def of(cls, layout: Layout, logs: Floats, most: Floats | float = np.inf) -> "Prior":
        (earlier, later), n = layout.pairs.T, len(layout.penalized)
        matrix, axes = np.diag(values := logs[:n] + 2 * np.log(layout.units)), np.eye(n)
        matrix[later, earlier] = logs[n:]
        for tie in layout.ties:
            values[tie], vectors = np.linalg.eigh(matrix[np.ix_(tie, tie)])
            axes[np.ix_(tie, tie)] = _upright(vectors)
        return cls(layout, np.minimum(np.exp(values), most), axes, most)

    @staticmethod
    def ceilings(layout: Layout, sizes: Floats) -> Floats:
        """From the Gram matrix's diagonal. Tilts between two axes that have vanished would raise one for ever."""
        most, squared_units = np.full(len(layout.penalized), np.inf), np.ones(len(layout.penalized)) * layout.units**2
        for tie in layout.ties:
            most[tie] = 100 / _LEAST_TIED * max(sizes[layout.penalized[k]].mean() * squared_units[k] for k in tie)
        return most

    def logs(self, scale: float = 1.0) -> Floats:
        """Of the penalties over a scale."""
        matrix = self.axes * np.log(self.penalties / scale) @ self.axes.T
        return np.append(np.diag(matrix) - 2 * np.log(self.layout.units), matrix[tuple(self.layout.pairs.T)])

    def moved(self, step: Floats) -> "Prior":
        (earlier, later), n = self.layout.pairs.T, self.penalties.size
        penalties, tilted, axes = self.penalties * np.exp(step[:n]), np.eye(n), np.eye(n)
        tilted[later, earlier] = step[n:]
        for tie in self.layout.ties:
            vectors, spreads, _ = np.linalg.svd((self.axes @ tilted / np.sqrt(penalties))[np.ix_(tie, tie)])
            axes[np.ix_(tie, tie)], penalties[tie] = _upright(vectors), spreads**-2
        return replace(self, penalties=np.minimum(penalties, self.most), axes=axes)

    @cached_property
    def jacobian(self) -> Floats:
        """Of `logs` in a step."""
        (earlier, later), axes = self.layout.pairs.T, self.axes
        rows, columns = (np.append(np.arange(len(axes)), side) for side in (earlier, later))
        jacobian = axes[np.ix_(rows, rows)] * axes[np.ix_(columns, columns)]
        jacobian[:, len(axes) :] += axes[np.ix_(rows, later)] * axes[np.ix_(columns, earlier)]
        jacobian[:, len(axes) :] /= -special.exprel(np.log(self.penalties[earlier] / self.penalties[later]))
        return jacobian

    @cached_property
    def frame(self) -> Floats:
        """From a level's coefficients along the axes to those of the terms."""
        return (self.axes.T * self.layout.units).T

    @cached_property
    def counts(self) -> Floats:
        return np.array([indices.size for indices in self.layout.penalized], float)

    @cached_property
    def is_tied(self) -> Array:
        return np.isin(np.arange(self.penalties.size), self.layout.pairs)

    @property
    def least_edf(self) -> Floats:
        return np.maximum(NO_SPREAD, _LEAST_TIED * self.counts * self.is_tied)

    def slopes(self, coefficients: Floats) -> Floats:
        """Of the penalties times some coefficients, in each part of a step."""
        penalized, products = self.layout.penalized, np.zeros((coefficients.size, self.layout.n_penalties))
        for k, indices in enumerate(penalized):
            products[indices, k] = self.penalties[k] * coefficients[indices]
        for k, (earlier, later) in enumerate(self.layout.pairs, len(penalized)):
            for one, other in ((earlier, later), (later, earlier)):
                products[penalized[one], k] = -self.penalties[later] * coefficients[penalized[other]]
        return products

    def forms(self, columns: Floats) -> Floats:
        """The same of their quadratic form in each column."""
        parts, (_, later) = [columns[indices] for indices in self.layout.penalized], self.layout.pairs.T
        both = [*((k, k) for k in range(len(parts))), *self.layout.pairs]
        sums = np.reshape([np.einsum("ij,ij->j", parts[j], parts[k]) for j, k in both], (len(both), columns.shape[1]))
        return sums * np.append(self.penalties, -2 * self.penalties[later])[:, None]

    def bend(self, gradient: Floats) -> Floats:
        """The curvature that a tilt has from widening the narrower axes, where the criterion falls that way."""
        (earlier, later), n = self.layout.pairs.T, self.penalties.size
        bend, slopes = np.zeros((gradient.size,) * 2), np.diag(-gradient[:n] * self.penalties)
        slopes[later, earlier] = gradient[n:] * self.penalties[earlier] / 2
        for tie in self.layout.ties:
            values, vectors = np.linalg.eigh(slopes[np.ix_(tie, tie)])
            slopes[np.ix_(tie, tie)] = vectors * np.maximum(values, 0) @ vectors.T
        bend[n:, n:] = 2 * slopes[np.ix_(later, later)] * np.equal.outer(earlier, earlier) / self.penalties[earlier]
        return bend

    # Between the terms' coefficients and the frame's, along the first axis

    def into_frame(self, coefficients: Floats) -> Floats:
        return self._mapped(coefficients, np.linalg.inv)

    def out_of_frame(self, coefficients: Floats) -> Floats:
        return self._mapped(coefficients, np.asarray)

    def score_into_frame(self, score: Any) -> Any:
        return self._mapped(score, np.transpose)

    def score_out_of_frame(self, score: Any) -> Any:
        return self._mapped(score, lambda frame: np.linalg.inv(frame).T)

    def _mapped(self, vectors: Any, matrix_of: Callable[[Floats], Any]) -> Any:
        if vectors is None or not self.layout.ties:
            return vectors
        mapped = vectors.copy()
        for tie in self.layout.ties:
            indices = np.array([self.layout.penalized[k] for k in tie])
            mapped[indices] = np.tensordot(matrix_of(self.frame[np.ix_(tie, tie)]), vectors[indices], 1)
        return mapped

    @cached_property
    def term_frame(self) -> Floats:
        """`frame`, over all of the terms."""
        frame, owners = np.eye(len(self.layout.terms)), self.layout.owners
        for tie in self.layout.ties:
            frame[np.ix_(owners[tie], owners[tie])] = self.frame[np.ix_(tie, tie)]
        return frame

    @cached_property
    def turned(self) -> Layout:
        """The layout of the coefficients in the frame."""
        layout = self.layout
        if leads := [layout.owners[tie[0]] in layout.leading for tie in layout.ties]:
            if any(leads):
                layout = replace(layout, lead_frame=self.term_frame[np.ix_(layout.leading, layout.leading)])
            if not all(leads):
                matrix = among_levels(self.term_frame, layout.of_terms, layout.size)
                layout = replace(layout, coding=layout.coding @ matrix[layout.rest][:, layout.rest])
        return layout


def among_levels(matrix: Floats, of_terms: Sequence[Indices], size: int) -> Any:
    """A matrix over the terms, as it acts on the coefficients of each level."""
    changes = matrix - np.eye(len(matrix))
    total = sparse.eye_array(size, format="csr")
    for j, k in zip(*np.nonzero(changes), strict=True):
        total += sparse.csr_array((np.full(of_terms[j].size, changes[j, k]), (of_terms[j], of_terms[k])), (size, size))
    return total


def _upright(axes: Floats) -> Floats:
    """With signs that do not depend on rounding, since seeded probes would."""
    return axes * np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(len(axes))])
