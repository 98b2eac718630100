"""Each row's expected information under any family and limits, by quadrature. Runs on workers."""

from itertools import combinations_with_replacement

import numpy as np

from daskhet._model.censoring import Censored, stand_in
from daskhet._model.family import LocationScale
from daskhet._model.rows import Rows
from daskhet._types import Floats

_NODES = 96


def information(rows: Rows) -> list[Floats]:
    """As `Rows.information`."""
    found = _products(rows)
    return [found[0, 0], found[0, 1], found[1, 1]]


def tail_information(rows: Rows) -> list[Floats]:
    found = _products(rows)
    return [found[k, 2] for k in range(3)]


def _products(rows: Rows) -> dict[tuple[int, int], Floats]:
    family, inverse = rows.family, np.exp(rows.log_variance / -2)
    assert isinstance(family, LocationScale)
    mean, far = stand_in(rows.vectors) - rows.residual, min(-family.density.quantile(1e-12), 1e30)
    ends = [
        np.clip((rows.vectors[name] - mean) * inverse, -far, far) if name in rows.vectors else np.array([beyond])
        for name, beyond in (("left", -far), ("right", far))
    ]
    low, high = np.arcsinh(np.broadcast_arrays(*ends))
    zeros, found = np.zeros(low.size), dict.fromkeys(combinations_with_replacement(range(3), 2), np.zeros(1))

    def add(z: Floats, width: Floats | float, censored: Censored | None = None) -> None:
        scores = family.scores(z, zeros, None, censored)
        chance = width * np.exp(-(scores.deviance + np.log(2 * np.pi)) / 2)
        lines = scores.mean, (scores.squares - 1) / 2, zeros if scores.tail is None else scores.tail[0]
        found.update({(a, b): total + chance * lines[a] * lines[b] for (a, b), total in found.items()})

    for node, weight in zip(*np.polynomial.legendre.leggauss(_NODES), strict=True):
        t = (low + high + node * (high - low)) / 2
        add(np.sinh(t), weight * (high - low) / 2 * np.cosh(t))
    add(np.sinh(low), 1.0, Censored(np.arange(low.size), zeros - np.inf, zeros))
    add(np.sinh(high), 1.0, Censored(np.arange(low.size), zeros, zeros + np.inf))
    return {(a, b): total * rows.weights * inverse ** ((a == 0) + (b == 0)) for (a, b), total in found.items()}
