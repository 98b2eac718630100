"""A weighted regression with penalties, and the penalties that make it likeliest. It takes no reads.

Each penalty is the precision of some independent normal coefficients. Steps in them are Newton's, on the average
information of Gilmour, Thompson and Cullis (1995), or else Fellner and Schall's (Wood and Fasiolo, 2017).
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from daskhet._effects.system import Factored, Gram, SingularError
from daskhet._types import Array, Floats

NO_SPREAD = 1e-6  # a term with fewer effective degrees of freedom has vanished
_MOST_STEPS = 60
_MOST_RATIO = 20.0  # of a penalty, in one step


@dataclass(frozen=True)
class Regression:
    """Its weights and penalties are those given, over `scale`."""

    system: Factored
    theta: Floats
    penalties: Floats
    squares: float  # of the residuals and the penalized coefficients
    is_restricted: bool  # whether the free coefficients are integrated out too
    n_obs: float | None  # if the scale is estimated

    @classmethod
    def of(
        cls, gram: Gram, theta: Floats, penalties: Floats | None, kept: Array, is_restricted: bool, n_obs: float | None
    ) -> "Regression":
        """The Gram matrix's response is what `theta` leaves. With no penalties, this is the first."""
        is_first = penalties is None
        if penalties is None:
            sizes = (gram.diagonal[own] for own in gram.layout.penalized)
            penalties = np.array([np.median(own[own > 0]) / 4 if own.any() else 1.0 for own in sizes])
        system = Factored(gram, gram.layout.diagonal(penalties), kept, is_first)
        step = system.solve(score := gram.score - system.penalties * theta)
        before = gram.values[-1] + system.penalties @ theta**2
        return cls(system, theta + step, penalties, max(before - step @ score, 1e-15 * before), is_restricted, n_obs)

    @cached_property
    def integrated(self) -> Factored | None:
        """The system of the coefficients that are integrated out."""
        own = self.system
        if self.is_restricted or not self.penalties.size:
            return own if self.is_restricted else None
        return Factored(own.gram, own.penalties, own.penalties > 0)

    @cached_property
    def counts(self) -> Floats:
        return np.array([own.size for own in self.system.gram.layout.penalized], float)

    @property
    def lost(self) -> float:
        return self.system.rank - self.counts.sum() if self.is_restricted else 0.0

    @cached_property
    def scale(self) -> float:
        return 1.0 if self.n_obs is None else max(self.squares, 1e-300) / (self.n_obs - self.lost)

    @property
    def precisions(self) -> Floats:
        return self.penalties / self.scale

    @property
    def complexity(self) -> float:
        """What integration takes off the log-likelihood, beside the coefficients' own penalty."""
        if self.integrated is None:
            return 0.0
        prior = self.counts @ np.log(self.penalties) + self.lost * np.log(2 * np.pi * self.scale)
        return float(self.integrated.log_determinant - prior) / 2

    @cached_property
    def edf(self) -> Floats:
        """Under each penalty."""
        if self.integrated is None or not self.penalties.size:
            return np.empty(0)
        shares = 1 - self.system.penalties * self.integrated.inverse[1]
        return np.array([max(shares[own].sum(), 0) for own in self.system.gram.layout.penalized])

    @cached_property
    def pulls(self) -> Floats:
        """The gradient of each penalty's sum, as columns."""
        found = np.zeros((self.theta.size, self.penalties.size))
        for k, own in enumerate(self.system.gram.layout.penalized):
            found[own, k] = self.penalties[k] * self.theta[own]
        return found

    @property
    def information(self) -> Floats:
        """Of the logs of the penalties, for a fixed scale."""
        return (np.diag(self.theta @ self.pulls) - self.pulls.T @ self.system.solve(self.pulls)) / (2 * self.scale)

    def tuned(self, tolerance: float) -> "Regression":
        """With penalties within about `tolerance` standard errors of the best."""
        best, last = self, None
        for _ in range(_MOST_STEPS if self.penalties.size else 0):
            step = best._newton_step(last)
            # A spread that has vanished gains nothing at first, so its return is judged by the step.
            if abs(best._gradient @ step) <= tolerance**2 and step.min() > -0.5:
                break
            simple = np.log(np.maximum(best.edf, 1e-300) / np.maximum(best.edf + 2 * best._gradient, 1e-300))
            simple = np.clip(simple, -1, 1) * (step != 0)
            found = filter(None, map(best._moved, (step, step / 3, simple, simple / 4)))
            if (better := next(found, None)) is None:
                break
            best, last = better, (np.log(better.penalties / best.penalties), better._gradient - best._gradient)
        return best

    @cached_property
    def _criterion(self) -> float:
        return self.complexity + (self.squares if self.n_obs is None else self.n_obs * np.log(self.scale)) / 2

    @cached_property
    def _gradient(self) -> Floats:
        return (self.theta @ self.pulls / self.scale - self.edf) / 2

    def _newton_step(self, last: tuple[Floats, Floats] | None) -> Floats:
        gradient, curvature, sums = self._gradient, self.information, self.theta @ self.pulls
        if self.n_obs is not None:
            curvature -= np.outer(sums, sums) / (2 * self.scale * max(self.squares, 1e-300))
        if last is not None and abs(last[0]).max() < 0.5 and last[0] @ last[1] > 0:  # BFGS, from the last step alone
            image = curvature @ last[0]
            curvature += np.outer(last[1], last[1]) / (last[0] @ last[1]) - np.outer(image, image) / (last[0] @ image)
        # The step is in the variances, relative to each, so that one which belongs at 0 gets there quickly.
        change, is_free = np.zeros(gradient.size), (self.edf > NO_SPREAD / 10) | (gradient > self.edf / 10 + 1e-10)
        while is_free.any():
            own, sizes = np.ix_(is_free, is_free), np.sqrt(np.maximum(np.diag(curvature)[is_free], 1e-100))
            pull = (gradient - curvature @ np.where(is_free, 0, change))[is_free]
            unit = np.nan_to_num(curvature[own] / np.outer(sizes, sizes)) + 1e-8 * np.eye(sizes.size)
            change[is_free] = np.linalg.lstsq(unit, pull / sizes)[0] / sizes
            if (
                excess := np.where(is_free, np.maximum(-change * (1 + 1 / _MOST_RATIO), change / _MOST_RATIO), 0)
            ).max() <= 1:
                break
            is_free[k := excess.argmax()] = False
            change[k] = np.clip(change[k], 1 / _MOST_RATIO - 1, _MOST_RATIO)
        return -np.log1p(change)

    def _moved(self, step: Floats) -> "Regression | None":
        """After a step in the logs of the penalties, if that is no worse."""
        own, penalties = self.system, self.penalties * np.exp(step)
        with suppress(SingularError):
            system = Factored(own.gram, own.gram.layout.diagonal(penalties), own.kept)
            change = system.solve(score := (own.penalties - system.penalties) * self.theta)
            squares = self.squares - float(score @ (self.theta + change))
            found = replace(self, system=system, theta=self.theta + change, penalties=penalties, squares=squares)
            gain = self._criterion - found._criterion
            if abs(gain) < 1e-10 * (abs(self._criterion) + self.theta.size) or not own.is_exact:
                gain = -float((self._gradient + found._gradient) @ step) / 2  # the criterion cannot resolve it
            if gain >= 0:
                return found
        return None
