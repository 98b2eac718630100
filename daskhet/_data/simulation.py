"""The paper's simulated data, made lazily."""

from numbers import Integral
from typing import Any

import dask.array as da
import numpy as np

from daskhet._data.sources import regular
from daskhet._types import Floats

_BLOCK_VALUES = 1 << 21


def simulate(n: int, d: int, seed: int = 0) -> tuple[da.Array, da.Array, Floats, Floats]:
    """Draw from ``y ~ Normal(X @ beta, exp(X @ alpha))``, as in section 5 of the paper.

    The entries of X, of beta and of ``10 * alpha`` are independent standard normal. There are no intercepts.

    Parameters
    ----------
    n, d : int
        Rows and columns of X.
    seed : int
        The same n, d and seed give the same data on every scheduler.

    Returns
    -------
    X : Dask array
        Of shape (n, d). Like y, it is computed only when it is read.
    y : Dask array
        Of shape (n,).
    alpha : NumPy array
        The log-variance's coefficients, of shape (d,).
    beta : NumPy array
        The mean's coefficients, of shape (d,).
    """
    for name, value, least in (("n", n, 1), ("d", d, 1), ("seed", seed, 0)):
        if not isinstance(value, Integral) or value < least:
            raise ValueError(f"{name} must be a whole number, at least {least}, not {value!r}.")
    n, d, seed = int(n), int(d), int(seed)
    alpha, beta = _coefficients(d, seed)
    heights = regular(n, max(1, _BLOCK_VALUES // d))
    name = f"{n}x{d}x{seed}"
    X = da.map_blocks(_covariates, seed, chunks=(heights, (d,)), meta=np.empty((0, 0)), name=f"simulated-X-{name}")
    y = X.map_blocks(_response, seed, drop_axis=1, meta=np.empty(0), name=f"simulated-y-{name}")
    return X, y, alpha, beta


def _generator(seed: int, *stream: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=stream))


def _coefficients(d: int, seed: int) -> tuple[Floats, Floats]:
    alpha, beta = _generator(seed, 0).standard_normal((2, d))
    return alpha / 10, beta


def _covariates(seed: int, block_info: Any = None) -> Floats:
    block = block_info[None]
    return _generator(seed, 1, block["chunk-location"][0]).standard_normal(block["chunk-shape"])


def _response(X: Floats, seed: int, block_id: Any = None) -> Floats:
    alpha, beta = _coefficients(X.shape[1], seed)
    noise = _generator(seed, 2, block_id[0]).standard_normal(len(X))
    # einsum, unlike BLAS, rounds the same way with any number of threads.
    return np.einsum("ij,j->i", X, beta) + np.exp(np.einsum("ij,j->i", X, alpha) / 2) * noise
