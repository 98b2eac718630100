"""A general optimizer on the densities of SciPy and the papers."""

import numpy as np
from distributions import DISTRIBUTIONS, log_density
from scipy import optimize, special

_LINKS = {"beta": special.logit, "probit": special.ndtri, "logit": special.logit}


def logliks(family: str, y: np.ndarray, *predictors: np.ndarray) -> np.ndarray:
    """SciPy's negative binomial has no digits left where it is nearly Poisson's, nor its t where it is normal."""
    rows = log_density(DISTRIBUTIONS[family](*predictors), y)
    if family == "negative-binomial":
        mean, dispersion = np.exp(predictors)
        nearly = logliks("poisson", y, predictors[0]) + dispersion * ((y - mean) ** 2 - y) / 2
        return np.where(dispersion * (1 + mean + y) < 1e-4, nearly, rows)
    return rows


def best(family: str, y: np.ndarray, designs: list[np.ndarray]) -> float:
    """The log-likelihood that BFGS reaches from constant predictors. Each design starts with its intercept."""
    bases = [np.linalg.svd(design / np.abs(design).max(axis=0).clip(1e-300), False) for design in designs]
    bases = [left[:, values > 1e-10 * values[0]] for left, values, _ in bases]
    edges, step = np.cumsum([basis.shape[1] for basis in bases])[:-1], 1e-5

    def loss(theta: np.ndarray) -> tuple[float, np.ndarray]:
        predictors = np.array([basis @ part for basis, part in zip(bases, np.split(theta, edges), strict=True)])
        moves = np.eye(len(bases))[:, :, None] * step
        slopes = [logliks(family, y, *predictors + move) - logliks(family, y, *predictors - move) for move in moves]
        total, score = logliks(family, y, *predictors).sum(), np.concatenate(list(map(np.dot, slopes, bases)))
        return (-total, score / (-2 * step)) if np.isfinite(total + score.sum()) else (1e300, 0 * theta)

    levels = [_LINKS.get(family, np.log)(y.mean()), np.log(y.var() / y.mean() ** 2), 0.1, 2.0]
    start = np.concatenate([basis.sum(axis=0) * level for basis, level in zip(bases, levels, strict=False)])
    return -optimize.minimize(loss, start, jac=True, method="BFGS", options={"maxiter": 400}).fun
