"""A large sparse matrix, positive but perhaps singular, known by its products: solutions, and a seeded sample."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal

from daskhet._types import Floats

N_PROBES = 32
_TOLERANCE = 1e-8
_MOST_STEPS = 5000


class Probed(NamedTuple):
    root: Floats  # root · root' estimates the inverse
    log_determinant: float
    rank: float
    plain: Floats  # what `root` would be for a diagonal matrix
    diagonal: Floats  # of the inverse, from each one's variance given the others (Sidén and others, 2018)


class Iterative:
    def __init__(self, product: Callable[[Floats], Floats], diagonal: Floats) -> None:
        """A parameter whose `diagonal` is 0 is left out."""
        self._product, self._is_kept = product, diagonal > 0
        self._scale = (self._is_kept / np.sqrt(np.where(self._is_kept, diagonal, 1)))[:, None]

    def solve(self, right: Floats) -> Floats:
        return self._scale * self._conjugate_gradients(self._scale * right)[0]

    @cached_property
    def probed(self) -> Probed:
        """The inverse square root, by Lanczos's method, of random signs. It is exact for a diagonal matrix."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (self._scale.size, N_PROBES))
        probes, n_steps = self._conjugate_gradients(self._times(signs))  # without what lies in the null space
        lengths, n_steps = np.linalg.norm(probes, axis=0), max(n_steps, 1)
        diagonals, beside = np.transpose([numbers for _, numbers in islice(self._lanczos(probes), n_steps)], (1, 2, 0))
        shares, log_determinant = [], 0.0
        for diagonal, side, length in zip(diagonals, beside, lengths, strict=True):
            values, vectors = eigh_tridiagonal(diagonal, side[:-1])
            values, vectors = values[values > 1e-10], vectors[:, values > 1e-10]
            shares.append(vectors @ (vectors[0] * length / np.sqrt(values)))
            log_determinant += length**2 * vectors[0] ** 2 @ np.log(values) / N_PROBES
        # The basis is made again, since it is too large to keep.
        steps = zip(np.transpose(shares), self._lanczos(probes), strict=False)
        root: Floats = sum(basis * share for share, (basis, _) in steps)  # type: ignore[assignment]
        rank, logs = float(lengths @ lengths) / N_PROBES, -2 * np.log(self._scale[self._is_kept])
        log_determinant += rank * logs.sum() / max(logs.size, 1)
        scale = self._scale / np.sqrt(N_PROBES)
        diagonal = self._scale[:, 0] ** 2 * (1 + ((self._times(root) - root) ** 2).mean(axis=1))
        return Probed(scale * root, log_determinant, rank, scale * signs, diagonal)

    def _times(self, x: Floats) -> Floats:
        return self._scale * self._product(self._scale * x)

    def _conjugate_gradients(self, right: Floats) -> tuple[Floats, int]:
        x, residual, direction = np.zeros_like(right), right.copy(), right.copy()
        squares = _dots(right, right)
        goal = _TOLERANCE**2 * squares
        for count in range(_MOST_STEPS):
            if not (is_open := squares > goal).any():
                return x, count
            image = self._times(direction)
            # What rounding leaves in the null space cannot be solved for.
            goal[(curve := _dots(direction, image)) <= 1e-13 * _dots(direction, direction)] = np.inf
            is_open &= goal < np.inf
            length = _ratio(squares * is_open, curve)
            x += length * direction
            residual -= length * image
            before, squares = squares, _dots(residual, residual)
            direction *= _ratio(squares * is_open, before)
            direction += residual
        raise ValueError(
            f"The levels are too weakly connected to be solved in {_MOST_STEPS:,} steps. Leave out one of the "
            "categories, or merge its levels."
        )

    def _lanczos(self, probes: Floats) -> Iterator[tuple[Floats, tuple[Floats, Floats]]]:
        earlier, side = np.zeros_like(probes), np.zeros(probes.shape[1])
        basis = probes * _ratio(1.0, np.linalg.norm(probes, axis=0))
        while True:
            image = self._times(basis) - side * earlier
            image -= (diagonal := _dots(basis, image)) * basis
            side = np.sqrt(_dots(image, image))
            side[side < 1e-10] = 0
            yield basis, (diagonal, side)
            earlier, basis = basis, image * _ratio(1.0, side)


def _dots(left: Floats, right: Floats) -> Floats:
    return np.einsum("ij,ij->j", left, right)


def _ratio(above: Floats | float, below: Floats) -> Floats:
    return np.divide(above, below, np.zeros(below.size), where=below > 0)
