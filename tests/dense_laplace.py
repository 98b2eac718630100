"""Every model by brute force: dense matrices, SciPy's distributions, and differences for every derivative."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import special
from scipy.interpolate import BSpline
from scipy.linalg import block_diag

DF = 6


def t6_cdf(z):
    """A polynomial in x = (1 + z / √(6 + z²)) / 2, which is far quicker than SciPy's."""
    far = np.abs(np.clip(z, -1e40, 1e40))
    root = np.sqrt(DF + far**2)
    x = DF / (2 * root * (root + far))
    beyond = x**3 * (10 - 15 * x + 6 * x**2)
    return np.where(z > 0, 1 - beyond, beyond)


ERRORS = {  # the log density and the distribution function
    "normal": (lambda z: -(z * z + np.log(2 * np.pi)) / 2, special.ndtr),
    "logistic": (lambda z: special.log_expit(z) + special.log_expit(-z), special.expit),
    "student-t": (
        lambda z: -(DF + 1) / 2 * np.log1p(z * z / DF) - special.betaln(DF / 2, 0.5) - np.log(DF) / 2,
        t6_cdf,
    ),
}


def p_spline(t, k):
    """Its straight line, and the curves of its second differences."""
    knots = t.min() + np.ptp(t) / (k - 3) * np.arange(-3, k + 1)
    basis = BSpline.design_matrix(t, knots, 3, extrapolate=True).toarray()
    return t[:, None] - t.mean(), (basis - basis.mean(axis=0)) @ np.linalg.pinv(np.diff(np.eye(k), 2, axis=0))


def derivatives(f, at, step):
    """The gradient and minus the Hessian. The first axis of `at` is the parameters', and any other is of rows."""
    moves = np.eye(len(at)).reshape(len(at), len(at), *[1] * (at.ndim - 1)) * step
    here, up, down = f(at), np.array([f(at + move) for move in moves]), np.array([f(at - move) for move in moves])
    information = np.empty((len(at), *at.shape))
    for j, k in combinations_with_replacement(range(len(at)), 2):
        bend = up[j] + down[j] - 2 * here
        if j < k:
            both = f(at + moves[j] + moves[k]) + f(at - moves[j] - moves[k]) - 2 * here
            bend = (both - bend - (up[k] + down[k] - 2 * here)) / 2
        information[j, k] = information[k, j] = -bend / step**2
    return (up - down) / (2 * step), information


@dataclass
class Dense:
    """`kinds` has a letter for each column of X and then Z: o is ordinary, a absorbed and p penalized."""

    X: np.ndarray
    Z: np.ndarray
    kinds: str
    low: np.ndarray  # the response's ends
    high: np.ndarray
    family: str
    is_restricted: bool

    def __post_init__(self):
        kinds, self.in_mean = np.array(list(self.kinds)), np.arange(len(self.kinds)) < self.X.shape[1]
        self.is_penalized, self.is_absorbed = kinds == "p", kinds == "a"
        is_linear = self.family == "normal" and (self.low == self.high).all()
        at_mode = is_linear or not (self.is_penalized & self.in_mean).any()
        self.is_modal = (kinds != "o") | (self.in_mean & self.is_restricted & at_mode)
        self.design, self.coefficients = block_diag(self.X, self.Z), np.zeros(kinds.size)

    def rows(self, predictors, low=None, high=None):
        (log_density, cdf), scale = ERRORS[self.family], np.exp(predictors[1] / 2)
        low, high = ((end - predictors[0]) / scale for end in ((self.low, self.high) if low is None else (low, high)))
        loglik, between = log_density(np.where(low == high, low, 0)) - np.log(scale), low < high
        low, high = low[between], high[between]
        loglik[between] = np.log(np.where(low > 0, cdf(-low) - cdf(-high), cdf(high) - cdf(low)))
        return loglik

    def sums(self, coefficients, penalty):
        predictors = (self.design @ coefficients).reshape(2, -1)
        scores, information = derivatives(self.rows, predictors, 1e-3)
        by_row = np.hstack([self.X * scores[0, :, None], self.Z * scores[1, :, None]])
        return predictors, by_row, self.gram(information) + np.diag(penalty * self.is_penalized)

    def gram(self, weights):
        sides = list(enumerate([self.X, self.Z]))
        return np.block([[left.T * weights[j, k] @ right for k, right in sides] for j, left in sides])

    def mode(self, coefficients, penalty, is_free):
        for _ in range(200):
            predictors, by_row, information = self.sums(coefficients, penalty)
            score = (by_row.sum(axis=0) - penalty * self.is_penalized * coefficients)[is_free]
            values, vectors = np.linalg.eigh(information[np.ix_(is_free, is_free)])
            step = vectors @ (score @ vectors / np.abs(values))
            if np.abs(step).max(initial=0) < 1e-7:
                return predictors, information
            coefficients[is_free] += step / max(1, 2 * np.abs(step).max())
        raise AssertionError("no mode")

    def criterion(self, outer):
        """Of the coefficients that are not at their mode, and then any log penalty."""
        coefficients, count = self.coefficients.copy(), self.is_penalized.sum()
        coefficients[~self.is_modal], penalty = outer[: (~self.is_modal).sum()], np.exp(outer[-1])
        predictors, information = self.mode(coefficients, penalty, self.is_modal)
        self.last = coefficients
        chosen = [(1, self.in_mean & (self.is_penalized | self.is_restricted))]
        if self.is_restricted:
            chosen += [(1, ~self.in_mean), (-1, ~self.in_mean & ~self.is_penalized)]
        else:
            chosen += [(1, ~self.in_mean & self.is_penalized)]
        volume = sum(power * np.linalg.slogdet(information[np.ix_(some, some)])[1] for power, some in chosen)
        prior = count * outer[-1] - penalty * np.sum(coefficients[self.is_penalized] ** 2)
        return self.rows(predictors).sum() + (prior - volume) / 2

    def fit(self, sd):
        """From the joint mode at about the right spread."""
        self.mode(self.coefficients, sd**-2, np.ones(len(self.kinds), bool))
        outer = np.append(self.coefficients[~self.is_modal], [-2 * np.log(sd)] * int(self.is_penalized.any()))
        for _ in range(10):
            gradient, self.information = derivatives(self.criterion, outer, 0.01)
            outer = outer + (step := np.linalg.solve(self.information, gradient))
            self.maximum, self.coefficients = self.criterion(outer), self.last
            if step @ gradient < 1e-3:
                self.outer, self.penalty = outer, np.exp(outer[-1]) * self.is_penalized.any()
                return self
        raise AssertionError("no maximum")

    @cached_property
    def slopes(self):
        """Of all coefficients, in each parameter of the criterion."""
        moved = []
        for move in np.eye(self.outer.size) * 1e-3:
            self.criterion(self.outer + move)
            moved.append(self.last)
        return (moved - self.coefficients) / 1e-3

    def observed(self, knows_spread=False):
        """The modes' covariance where the rest is known, and what they take over from the rest."""
        modal, cov = np.ix_(self.is_modal, self.is_modal), np.zeros((len(self.kinds),) * 2)
        cov[modal] = np.linalg.inv(self.sums(self.coefficients, self.penalty)[2][modal])
        free = slice((~self.is_modal).sum() if knows_spread else None)
        return cov + self.slopes[free].T @ np.linalg.solve(self.information[free, free], self.slopes[free])

    def expected(self, left):
        """By the midpoint rule above the limit. The variance loses the rows that the mean's integral takes."""
        predictors = (self.design @ self.coefficients).reshape(2, -1)
        scale, weights = np.exp(predictors[1] / 2), 0
        start = np.arcsinh(np.maximum((left - predictors[0]) / scale, -300))
        width = (np.arcsinh(300) - start) / 150
        ends = [
            (predictors[0] + scale * np.sinh(t), scale * np.cosh(t) * width)
            for t in start + np.outer(np.arange(150) + 0.5, width)
        ]
        cases = [(y, y, size) for y, size in ends] + [(0 * scale - np.inf, 0 * scale + left, 1)] * bool(left > -np.inf)
        for low, high, size in cases:
            moves = np.eye(2)[:, :, None] * 1e-5
            scores = (
                np.array([self.rows(predictors + m, low, high) - self.rows(predictors - m, low, high) for m in moves])
                / 2e-5
            )
            weights += scores * scores[:, None] * np.exp(self.rows(predictors, low, high)) * size
        share = 1 - self.edf(self.in_mean & (self.is_penalized | self.is_restricted)).sum() / len(self.X)
        weights *= np.outer(*[[1, np.sqrt(share)]] * 2)[:, :, None]
        return np.linalg.inv(self.gram(weights) + np.diag(self.penalty * self.is_penalized))

    def edf(self, chosen):
        information = self.sums(self.coefficients, self.penalty)[2][np.ix_(chosen, chosen)]
        return 1 - np.diag(np.linalg.inv(information)) * self.penalty * self.is_penalized[chosen]

    def sandwich(self, clusters=None):
        """With Stata's factors, or beside effects with fixest's."""
        by_row = self.sums(self.coefficients, self.penalty)[1]
        n, bread = len(by_row), self.observed(knows_spread=True)
        lost = self.edf(self.in_mean).sum() if set(self.kinds) != {"o"} else 1
        factor = n / (n - lost)
        if clusters is not None:
            by_row = np.equal.outer(np.unique(clusters), clusters) @ by_row
            factor = len(by_row) / (len(by_row) - 1) * (n - 1) / (n - lost)
        meat = by_row.T @ by_row * factor + np.diag(self.penalty * self.is_penalized)
        return bread @ meat @ bread + self.observed() - bread
