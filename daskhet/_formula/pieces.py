"""A spline's basis as polynomials between its knots, so that a row needs only its piece and a few values."""

from collections.abc import Callable
from dataclasses import dataclass
from math import comb

import numpy as np

from daskhet._types import Array, Floats

MOST_DEGREE = 5  # beyond it, solving for the coefficients loses digits


@dataclass(frozen=True)
class Pieces:
    """The pieces are: below the first edge, each interval, the last edge itself, and above it."""

    edges: Floats
    degree: int
    is_cyclic: bool

    def entries(self, x: Floats) -> tuple[Array, Floats]:
        """Each row's piece, and lines of Bernstein's polynomials within it."""
        low, high = self.edges[0], self.edges[-1]
        if self.is_cyclic:
            x = np.where((x < low) | (x > high), low + (x - low) % (high - low), x)
        codes = np.searchsorted(self.edges, x, side="right") + (x > high)
        return codes.astype(np.uint32), self._bernstein(x, codes)

    def coding(self, basis: Callable[[Floats], Floats], extends: bool) -> Floats:
        """The coefficients of each piece, one under another, from the basis at a few points of it."""
        starts, widths = self._spans()
        k, last = self.degree + 1, starts.size - 1
        points = starts[:, None] + widths[:, None] * (np.arange(k) + 0.5) / k
        weights = self._bernstein(points.ravel(), np.repeat(np.arange(last + 1), k)).T.reshape(-1, k, k)
        inside = np.linalg.solve(weights[1:-2], basis(points[1:-2].ravel()).reshape(last - 2, k, -1))
        found = np.zeros((last + 1, *inside.shape[1:]))
        found[1:-2], found[-2] = inside, basis(self.edges[-1:])
        if extends:
            found[[0, -1]] = np.linalg.solve(weights[[0, -1]], basis(points[[0, -1]].ravel()).reshape(2, k, -1))
        found[np.abs(found) < 1e-13] = 0.0  # a column that is zero wherever there are rows must stay exactly so
        return found.reshape((last + 1) * k, -1)

    def _spans(self) -> tuple[Floats, Floats]:
        widths = np.diff(self.edges)
        starts = np.concatenate([self.edges[:1] - widths[0], self.edges, self.edges[-1:]])
        return starts, np.concatenate([widths[:1], widths, widths[-1:], widths[-1:]])

    def _bernstein(self, x: Floats, codes: Array) -> Floats:
        starts, widths = self._spans()
        t = (x - starts[codes]) / widths[codes]
        rest, lines = 1 - t, np.empty((self.degree + 1, x.size))
        for j, line in enumerate(lines):
            np.add(0 * t if not self.degree else 0, comb(self.degree, j), out=line)  # what is not finite stays so
            for factor in [t] * j + [rest] * (self.degree - j):
                line *= factor
        return lines
