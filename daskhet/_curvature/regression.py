"""The surrogate of a predictor with effects: a weighted regression, with the penalties that make it likeliest.

Each penalty is the precision of some independent normal coefficients. Steps in them are Newton's, on the average
information of Gilmour, Thompson and Cullis (1995), or else Fellner and Schall's (Wood and Fasiolo, 2017).
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from daskhet._curvature.entries import SparseVariances
from daskhet._curvature.layout import Layout
from daskhet._curvature.sparse import Factored, SingularError, SparseGram
from daskhet._types import Array, Floats

NO_SPREAD = 1e-6  # a term with fewer effective degrees of freedom has vanished
_MOST_STEPS = 60
_MOST_RATIO = 20.0  # of a penalty, in one step
_LINEAR = 0.05  # a shorter step in the log penalties needs no new factors


@dataclass(frozen=True)
class Regression:
    """Its true weights and penalties are those given, over `scale`."""

    system: Factored
    integrated: Factored | None  # the system of the coefficients that are integrated out
    penalties: Floats
    coefficients: Floats
    is_modal: Array | None = None  # those of them that are at their mode, if the others maximize the criterion instead
    adjustment: Floats | None = None  # the part of their score that comes from Laplace's determinants
    squares: float = 0.0  # of the residuals and the penalized coefficients
    n_obs: float | None = None  # if the scale is estimated
    is_relative: bool = False  # whether its determinant is over that of the unpenalized coefficients

    @classmethod
    def of(cls, gram: SparseGram, parameters: Floats, kept: Array | None, is_restricted: bool) -> "Regression":
        """`parameters` are the coefficients, and the logs of the penalties or NaN. The first has no `kept`."""
        layout = gram.layout
        penalties = np.exp(parameters[layout.size :])
        for k in np.flatnonzero(np.isnan(penalties)):
            sizes = gram.diagonal[layout.penalized[k]]
            penalties[k] = np.median(sizes[sizes > 0]) / 4 if sizes.any() else 1.0
        system = Factored(gram, layout.precisions(penalties), kept)
        return cls(system, _integrated(system, is_restricted), penalties, parameters[: layout.size])

    def solved(
        self, score: Floats, adjustment: Floats | None, squares: float = 0.0, n_obs: float | None = None
    ) -> "Regression":
        """At its optimum, given the data's score and sum of squares at its coefficients."""
        of_prior = self.system.precisions * self.coefficients
        step = self.system.solve(gradient := score - of_prior + (0 if adjustment is None else adjustment))
        before = squares + float(of_prior @ self.coefficients)
        after = max(float(before - step @ gradient), 1e-15 * before if n_obs else -np.inf)
        return replace(self, coefficients=self.coefficients + step, adjustment=adjustment, squares=after, n_obs=n_obs)

    @property
    def layout(self) -> Layout:
        return self.system.gram.layout

    @property
    def parameters(self) -> Floats:
        """The mode, and the logs of the penalties."""
        return np.concatenate([self.coefficients - self.shift, np.log(self.penalties / self.scale)])

    @cached_property
    def counts(self) -> Floats:
        return np.array([indices.size for indices in self.layout.penalized], float)

    @property
    def n_free(self) -> float:
        return self.system.rank - self.counts.sum()

    @property
    def _n_lost(self) -> float:
        return self.n_free if self.integrated is self.system and not self.is_relative else 0.0

    @cached_property
    def scale(self) -> float:
        return 1.0 if self.n_obs is None else max(self.squares, 1e-300) / (self.n_obs - self._n_lost)

    def solve(self, score: Floats) -> Floats:
        return self.scale * self.system.solve(score)

    @cached_property
    def modal(self) -> Factored | None:
        if self.is_modal is None:
            return self.integrated
        return Factored(self.system.gram, self.system.precisions, self.system.kept & self.is_modal)

    @cached_property
    def shift(self) -> Floats:
        """From the mode of the integrated coefficients to about their mean."""
        if self.adjustment is None or self.modal is None:
            return np.zeros(self.layout.size)
        return self.modal.solve(self.adjustment)

    @cached_property
    def unpenalized(self) -> Factored:
        return Factored(self.system.gram, self.system.precisions, self.system.kept & (self.system.precisions == 0))

    @property
    def determinants(self) -> list[tuple[int, Factored]]:
        """Laplace's, each with its power."""
        divisor = [(-1, self.unpenalized)] if self.is_relative else []
        return [(1, self.integrated), *divisor] if self.integrated else []

    @property
    def variances(self) -> SparseVariances:
        values, *divisors = (system.inverse()[0][2] for _, system in self.determinants)
        values -= sum(divisors)
        values *= self.scale
        return SparseVariances(self.layout.slots, (self.system.gram.starts, self.system.gram.columns, values))

    @property
    def _complexity(self) -> float:
        if self.integrated is None:
            return 0.0
        prior = self.counts @ np.log(self.penalties) + self._n_lost * np.log(2 * np.pi * self.scale)
        return float(self.integrated.log_determinant - prior) / 2

    @property
    def cost(self) -> float:
        """What the penalties and the integration take off the log-likelihood."""
        divisor = sum(system.log_determinant for _, system in self.determinants[1:])
        squares = float(self.system.precisions @ (self.coefficients - self.shift) ** 2) / self.scale
        return self._complexity + (squares - divisor) / 2

    @cached_property
    def edf(self) -> Floats:
        """Under each penalty."""
        if self.integrated is None or not self.penalties.size:
            return np.empty(0)
        shares = 1 - self.system.precisions * self.integrated.diagonal
        return np.array([max(shares[indices].sum(), 0) for indices in self.layout.penalized])

    def by_penalty(self, coefficients: Floats) -> Floats:
        """Each penalty times its share of some coefficients, as columns."""
        products = np.zeros((coefficients.size, self.penalties.size))
        for k, indices in enumerate(self.layout.penalized):
            products[indices, k] = self.penalties[k] * coefficients[indices]
        return products

    @cached_property
    def _penalty_gradients(self) -> Floats:
        return self.by_penalty(self.coefficients)

    @cached_property
    def shrinkage(self) -> Floats:
        """How the coefficients fall with the log of each penalty."""
        return self.system.solve(self._penalty_gradients)

    @property
    def information(self) -> Floats:
        """Of the logs of the penalties, for a fixed scale."""
        gradients = self._penalty_gradients
        return (np.diag(self.coefficients @ gradients) - gradients.T @ self.shrinkage) / (2 * self.scale)

    def surrogate(self, score: Floats, adjustment: Floats | None, tolerance: float) -> tuple[Floats, Floats, Any]:
        """The gradient, the shift and the curvature at a point of the fit, where the data has this score."""
        here = replace(self, coefficients=self.coefficients - self.shift, adjustment=None)
        best, mode = here.solved(score, adjustment), here.coefficients
        gradient, shift = score - self.system.precisions * mode, best.shift
        if adjustment is not None:
            gradient += (~best.modal.kept if best.modal else 1) * (adjustment - self.system.gram.times(shift))
        of_penalties = (self.edf - (mode + 2 * shift) @ self.by_penalty(mode)) / 2
        gradient = np.append(gradient * self.system.kept, of_penalties)
        return gradient, shift, Surrogate(here.parameters, gradient, best, tolerance)

    def tuned(self, tolerance: float) -> "Regression":
        """With penalties within about `tolerance` standard errors of the best."""
        best, last = self, None
        for _ in range(_MOST_STEPS if self.penalties.size else 0):
            step = best.newton_step(last)
            # A spread that has vanished gains nothing at first, so its return is judged by the step.
            if abs(best._gradient @ step) <= tolerance**2 and step.min() > -0.5:
                break
            simple = np.log(np.maximum(best.edf, 1e-300) / np.maximum(best.edf + 2 * best._gradient, 1e-300))
            simple = np.clip(simple, -1, 1) * (step != 0)
            if (better := next(filter(None, map(best._moved, (step, step / 3, simple, simple / 4))), None)) is None:
                break
            best, last = better, (np.log(better.penalties / best.penalties), better._gradient - best._gradient)
        return best

    @cached_property
    def _criterion(self) -> float:
        fit = self.squares if self.n_obs is None else self.n_obs * np.log(self.scale)
        return self._complexity + (fit + (0 if self.adjustment is None else float(self.adjustment @ self.shift))) / 2

    @cached_property
    def _gradient(self) -> Floats:
        squares = self.coefficients @ self._penalty_gradients - self.shift @ self.by_penalty(self.shift)
        return (squares / self.scale - self.edf) / 2

    def newton_step(self, last: tuple[Floats, Floats] | None) -> Floats:
        gradient, curvature, sums = self._gradient, self.information, self.coefficients @ self._penalty_gradients
        if self.n_obs is not None:
            curvature -= np.outer(sums, sums) / (2 * self.scale * max(self.squares, 1e-300))
        if last is not None and abs(last[0]).max() < 0.5 and last[0] @ last[1] > 0:  # BFGS, from the last step alone
            image = curvature @ last[0]
            curvature += np.outer(last[1], last[1]) / (last[0] @ last[1]) - np.outer(image, image) / (last[0] @ image)
        # The step is in the variances, relative to each, so that one which belongs at 0 gets there quickly.
        change, is_free = np.zeros(gradient.size), (self.edf > NO_SPREAD / 10) | (gradient > self.edf / 10 + 1e-10)
        while is_free.any():
            change[is_free] = _solve(curvature, gradient - curvature @ np.where(is_free, 0, change), is_free)
            excess = np.where(is_free, np.maximum(-change * (1 + 1 / _MOST_RATIO), change / _MOST_RATIO), 0)
            if excess.max() <= 1:
                break
            is_free[k := excess.argmax()] = False
            change[k] = np.clip(change[k], 1 / _MOST_RATIO - 1, _MOST_RATIO)
        return -np.log1p(change)

    def _moved(self, step: Floats) -> "Regression | None":
        """After a step in the logs of the penalties, if that is no worse."""
        old, penalties = self.system, self.penalties * np.exp(step)
        with suppress(SingularError):
            system = Factored(old.gram, self.layout.precisions(penalties), old.kept)
            change = system.solve(score := (old.precisions - system.precisions) * self.coefficients)
            coefficients, integrated = self.coefficients + change, _integrated(system, self.integrated is old)
            squares = self.squares - float(score @ coefficients)
            moved = replace(self, system=system, integrated=integrated, penalties=penalties)
            moved = replace(moved, coefficients=coefficients, squares=squares)
            gain = self._criterion - moved._criterion
            if abs(gain) < 1e-10 * (abs(self._criterion) + coefficients.size) or not old.is_exact:
                gain = -float((self._gradient + moved._gradient) @ step) / 2  # the criterion cannot resolve it
            if gain >= 0:
                return moved
        return None


@dataclass(frozen=True)
class Surrogate:
    """A regression as a solver's curvature, over its coefficients and the logs of its penalties."""

    parameters: Floats
    gradient: Floats
    regression: Regression
    tolerance: float

    n_blocks = 1

    @cached_property
    def _maximum(self) -> tuple[Regression, Floats]:
        """A regression near the best penalties, and the parameters there."""
        here = self.regression
        if abs(change := here.newton_step(None)).max(initial=0) < _LINEAR:
            return here, here.parameters + np.append(-here.shrinkage @ change, change)
        return (best := here.tuned(self.tolerance)), best.parameters

    def solve(self, score: Floats) -> Floats:
        """For the gradient, the step to the maximum. That is not linear in the penalties, but corrections to it are."""
        (best, parameters), n = self._maximum, self.regression.layout.size
        if not (extra := score - self.gradient).any():
            return parameters - self.parameters
        change, is_free = np.zeros(best.penalties.size), best.edf > 1e3 * NO_SPREAD
        change[is_free] = _solve(best.information, extra[n:] - extra[:n] @ best.shrinkage, is_free).clip(-1, 1)
        return parameters - self.parameters + np.append(best.solve(extra[:n]) - best.shrinkage @ change, change)


def _integrated(system: Factored, is_restricted: bool) -> Factored | None:
    if is_restricted:
        return system
    return Factored(system.gram, system.precisions, system.precisions > 0) if system.precisions.any() else None


def _solve(information: Floats, score: Floats, is_free: Array) -> Floats:
    sizes = np.sqrt(np.maximum(np.diag(information)[is_free], 1e-100))
    unit = np.nan_to_num(information[np.ix_(is_free, is_free)] / np.outer(sizes, sizes)) + 1e-8 * np.eye(sizes.size)
    return np.linalg.lstsq(unit, score[is_free] / sizes)[0] / sizes
