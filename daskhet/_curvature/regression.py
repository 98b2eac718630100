"""The surrogate of a predictor with effects: a weighted regression, with the penalties that make it likeliest.

Steps in the penalties are Newton's, on the average information of Gilmour, Thompson and Cullis (1995), or else Fellner
and Schall's (Wood and Fasiolo, 2017). Its coefficients and systems are in the frame of its prior. Its `parameters`,
and the scores that it is given, are not.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from daskhet._curvature.entries import SampledVariances, SparseVariances
from daskhet._curvature.layout import Layout
from daskhet._curvature.prior import Prior
from daskhet._curvature.sparse import Factored, SingularError, SparseGram
from daskhet._types import Array, Floats

_MOST_STEPS = 60
_MOST_RATIO = 20.0  # of a penalty, in one step
_LINEAR = 0.05  # a shorter step in the log penalties needs no new factors
_STIFF = 30.0  # a penalty this many times the data's information all but fixes its coefficients
_NUDGE = 1e-4


@dataclass(frozen=True)
class Regression:
    """Its true weights and penalties are those given, over `scale`."""

    system: Factored
    integrated: Factored | None  # the system of the coefficients that are integrated out
    prior: Prior
    coefficients: Floats
    is_modal: Array | None = None  # those of them that are at their mode, if the others maximize the criterion instead
    adjustment: Floats | None = None  # the part of their score that comes from Laplace's determinants
    squares: float = 0.0  # of the residuals and the penalized coefficients
    n_obs: float | None = None  # if the scale is estimated
    is_relative: Array | None = None  # its determinant is over that of these, which have no penalty

    @classmethod
    def of(cls, gram: SparseGram, parameters: Floats, kept: Array | None, is_restricted: bool) -> "Regression":
        """`parameters` are the coefficients, and the logs of the penalties or NaN. The first has no `kept`."""
        layout = gram.layout
        logs = parameters[layout.size :].copy()
        for k in np.flatnonzero(np.isnan(logs[: len(layout.penalized)])):
            sizes = gram.diagonal[layout.penalized[k]]
            logs[k] = np.log(np.median(sizes[sizes > 0]) / 4) if sizes.any() else 0.0
        prior = Prior.of(layout, np.nan_to_num(logs), Prior.ceilings(layout, gram.diagonal) if layout.ties else np.inf)
        system = _factored(gram, prior, kept)
        return cls(system, _integrated(system, is_restricted), prior, prior.into_frame(parameters[: layout.size]))

    def solved(
        self, score: Floats, adjustment: Floats | None, squares: float = 0.0, n_obs: float | None = None
    ) -> "Regression":
        """At its optimum, given the data's score and sum of squares at its coefficients."""
        score, adjustment = map(self.prior.score_into_frame, (score, adjustment))
        of_prior = self.system.precisions * self.coefficients
        step = self.system.solve(gradient := score - of_prior + (0 if adjustment is None else adjustment))
        before = squares + float(of_prior @ self.coefficients)
        after = max(float(before - step @ gradient), 1e-15 * before if n_obs else -np.inf)
        return replace(self, coefficients=self.coefficients + step, adjustment=adjustment, squares=after, n_obs=n_obs)

    @property
    def layout(self) -> Layout:
        return self.prior.layout

    @property
    def mode(self) -> Floats:
        return self.coefficients - self.shift

    @property
    def parameters(self) -> Floats:
        """The mode, and the logs of the penalties."""
        return np.concatenate([self.prior.out_of_frame(self.mode), self.prior.logs(self.scale)])

    @property
    def n_free(self) -> float:
        return self.system.rank - self.prior.counts.sum()

    @property
    def _n_lost(self) -> float:
        if self.integrated is not self.system:
            return 0.0
        return self.n_free - (0 if self.is_relative is None else np.count_nonzero(self.is_relative & self.system.kept))

    @cached_property
    def scale(self) -> float:
        return 1.0 if self.n_obs is None else max(self.squares, 1e-300) / (self.n_obs - self._n_lost)

    def with_scale(self, n_obs: float) -> "Regression":
        """One that is best here, and that steps in the penalties will estimate."""
        return self if self.n_obs else replace(self, n_obs=n_obs, squares=max(n_obs - self._n_lost, 1e-9))

    def solve(self, score: Floats) -> Floats:
        """Outside the frame."""
        return self.prior.out_of_frame(self.scale * self.system.solve(self.prior.score_into_frame(score)))

    @cached_property
    def modal(self) -> Factored | None:
        return self.integrated if self.is_modal is None else self._within(self.is_modal)

    @cached_property
    def shift(self) -> Floats:
        """From the mode of the integrated coefficients to about their mean."""
        if self.adjustment is None or self.modal is None:
            return np.zeros(self.layout.size)
        return self.modal.solve(self.adjustment)

    def unpenalized_variances(self) -> list[SparseVariances]:
        inverse = self._within(self.system.precisions == 0).inverse()
        return [SparseVariances(*part) for part in self.system.gram.split(inverse)]

    def _within(self, is_chosen: Array) -> Factored:
        return Factored(self.system.gram, self.system.precisions, self.system.kept & is_chosen)

    @cached_property
    def _integrals(self) -> list[tuple[float, Factored]]:
        """With sampling weights a row is one row, whatever it weighs. So the effects take more out of the residuals,
        and vary more themselves, by the slope of the inverse towards the squared weights.
        """
        if (system := self.integrated) is None or (gram := system.gram).excess is None:
            return [(1, system)] if system else []
        nudged = Factored(replace(gram, values=gram.values + _NUDGE * gram.excess), system.precisions, system.kept)
        return [(1 - 1 / _NUDGE, system), (1 / _NUDGE, nudged)]

    @cached_property
    def determinants(self) -> list[tuple[float, Factored]]:
        """Laplace's, each with its power."""
        if self.integrated is None or self.is_relative is None:
            return self._integrals
        return [*self._integrals, (-1, self._within(self.is_relative))]

    @property
    def variances(self) -> list[Any]:
        """Of the rows, for each of its predictors."""

        def of_rows(determinants: list[tuple[float, Factored]]) -> list[SparseVariances]:
            (power, system), *others = determinants
            values = system.inverse()
            values *= power * self.scale
            for power, other in others:
                values += power * self.scale * other.inverse()
            return [SparseVariances(*part) for part in system.gram.split(values)]

        if not self._integrals[1:]:
            return of_rows(self.determinants)
        return list(map(SampledVariances, of_rows(self.determinants), of_rows([(1, self._integrals[0][1])])))

    @property
    def _complexity(self) -> float:
        if self.integrated is None:
            return 0.0
        prior = self.prior.counts @ np.log(self.prior.penalties) + self._n_lost * np.log(2 * np.pi * self.scale)
        return float(sum(power * system.log_determinant for power, system in self._integrals) - prior) / 2

    @property
    def cost(self) -> float:
        """What the penalties and the integration take off the log-likelihood."""
        divisor = sum(system.log_determinant for _, system in self.determinants[len(self._integrals) :])
        return self._complexity + (float(self.system.precisions @ self.mode**2) / self.scale - divisor) / 2

    @cached_property
    def _volume_slopes(self) -> Floats:
        """How the log determinant, less the prior's, falls in each part of a step."""
        slopes, layout, n = np.zeros(self.layout.n_penalties), self.layout, len(self.layout.penalized)
        for power, system in self._integrals if n else ():
            shares, links = 1 - system.precisions * system.diagonal, system.local[1]
            slopes[:n] += [power * shares[indices].sum() for indices in layout.penalized]
            slopes[n:] += 2 * power * self.prior.penalties[layout.pairs[:, 1]] * [link.sum() for link in links]
        slopes[:n] = np.maximum(slopes[:n], 0)
        return slopes

    @property
    def edf(self) -> Floats:
        """Under each penalty."""
        return self._volume_slopes[: len(self.layout.penalized)]

    @property
    def has_spread(self) -> Array:
        return self.edf >= self.prior.least_edf

    @cached_property
    def penalty_slopes(self) -> Floats:
        return self.prior.slopes(self.coefficients)

    @cached_property
    def shrinkage(self) -> Floats:
        """How the coefficients fall with each part of a step."""
        return self.system.solve(self.penalty_slopes)

    @property
    def information(self) -> Floats:
        """Of a step, for a fixed scale."""
        slopes, precisions = self.penalty_slopes, self.system.precisions
        moves = slopes / np.where(precisions > 0, precisions, np.inf)[:, None]
        moves -= self.shrinkage
        return slopes.T @ moves / (2 * self.scale)

    def surrogate(self, score: Floats, adjustment: Floats | None, tolerance: float) -> tuple[Floats, Floats, Any]:
        """The gradient, the shift and the curvature at a point of the fit, where the data has this score."""
        here, prior = replace(self, coefficients=self.mode, adjustment=None), self.prior
        best, mode = here.solved(score, adjustment), here.coefficients
        gradient, shift = prior.score_into_frame(score) - self.system.precisions * mode, best.shift
        if best.adjustment is not None:
            gradient += (~best.modal.kept if best.modal else 1) * (best.adjustment - self.system.gram.times(shift))
        of_penalties = (self._volume_slopes - (mode + 2 * shift) @ prior.slopes(mode)) / 2
        gradient = np.append(prior.score_out_of_frame(gradient * self.system.kept), self._in_logs(of_penalties))
        return gradient, prior.out_of_frame(shift), Surrogate(here.parameters, gradient, best, tolerance)

    def tuned(self, tolerance: float, is_held: Array | bool = False) -> "Regression":
        """With penalties within about `tolerance` standard errors of the best."""
        best, last, n = self, None, len(self.layout.penalized)
        for _ in range(_MOST_STEPS if n else 0):
            step = best.newton_step(last, is_held)
            # A spread that has vanished gains nothing at first, so its return is judged by the step.
            if abs(best.gradient @ step) <= tolerance**2 and step[:n].min() > -0.5:
                break
            simple = np.log(np.maximum(best.edf, 1e-300) / np.maximum(best.edf + 2 * best.gradient[:n], 1e-300))
            simple = np.append(np.clip(simple, -1, 1) * (step[:n] != 0), step[n:] / 10)
            if (better := next(filter(None, map(best._moved, (step, step / 3, simple, simple / 4))), None)) is None:
                break
            change = better._in_logs(better.gradient) - best._in_logs(best.gradient)
            moved, jacobian = better.prior.logs() - best.prior.logs(), better.prior.jacobian
            best, last = better, (np.linalg.solve(jacobian, moved), change @ jacobian)
        return best

    def _in_logs(self, gradient: Floats) -> Array:
        return np.linalg.solve(self.prior.jacobian.T, gradient) if self.layout.ties else gradient

    @cached_property
    def criterion(self) -> float:
        """Minus the log-likelihood, but for a constant."""
        fit = self.squares if self.n_obs is None else self.n_obs * np.log(self.scale)
        return self._complexity + (fit + (0 if self.adjustment is None else float(self.adjustment @ self.shift))) / 2

    @cached_property
    def gradient(self) -> Floats:
        """Of the criterion, in a step."""
        squares = self.coefficients @ self.penalty_slopes
        squares -= 0 if self.adjustment is None else self.shift @ self.prior.slopes(self.shift)
        return (squares / self.scale - self._volume_slopes) / 2

    def newton_step(self, last: tuple[Array, Array] | None, is_held: Array | bool = False) -> Floats:
        gradient, sums, n = self.gradient, self.coefficients @ self.penalty_slopes, len(self.layout.penalized)
        curvature = self.information + (self.prior.bend(gradient) if self.layout.ties else 0)
        if self.n_obs is not None:
            curvature -= np.outer(sums, sums) / (2 * self.scale * max(self.squares, 1e-300))
        if last is not None and abs(last[0]).max() < 0.5 and last[0] @ last[1] > 0:  # BFGS, from the last step alone
            image = curvature @ last[0]
            curvature += np.outer(last[1], last[1]) / (last[0] @ last[1]) - np.outer(image, image) / (last[0] @ image)
        # The step is in the variances, relative to each, so that one which belongs at 0 gets there quickly.
        is_free = (self.edf > self.prior.least_edf / 10) | (gradient[:n] > self.edf / 10 + 1e-10)
        change, is_tilt = np.zeros(gradient.size), np.arange(gradient.size) >= n
        is_free = np.append(is_free, is_tilt[n:]) & ~np.asarray(is_held)
        least, most = np.where(is_tilt, -1, 1 / _MOST_RATIO - 1), np.where(is_tilt, 1, _MOST_RATIO)
        while is_free.any():
            change[is_free] = solve_among(curvature, gradient - curvature @ np.where(is_free, 0, change), is_free)
            excess = np.where(is_free, np.maximum(change / least, change / most), 0)
            if excess.max() <= 1:
                break
            is_free[k := excess.argmax()] = False
            change[k] = np.clip(change[k], least[k], most[k])
        return -np.append(np.log1p(change[:n]), change[n:])

    def after(self, step: Floats) -> "Regression":
        """At the optimum after a step in the penalties."""
        old, prior = self.system, self.prior.moved(step)
        system, adjustment = _factored(old.gram, prior, old.kept), self.prior.score_out_of_frame(self.adjustment)
        coefficients = prior.into_frame(self.prior.out_of_frame(self.coefficients))
        of_data = prior.score_into_frame(self.prior.score_out_of_frame(old.precisions * self.coefficients))
        coefficients = coefficients + system.solve(score := of_data - system.precisions * coefficients)
        moved = replace(self, system=system, integrated=_integrated(system, self.integrated is old), prior=prior)
        squares, adjustment = self.squares - float(score @ coefficients), prior.score_into_frame(adjustment)
        return replace(moved, coefficients=coefficients, squares=squares, adjustment=adjustment)

    def _moved(self, step: Floats) -> "Regression | None":
        """The same, if that is no worse."""
        with suppress(SingularError):
            gain = self.criterion - (moved := self.after(step)).criterion
            is_rough = not self.system.is_exact or self._integrals[1:]
            if is_rough or abs(gain) < 1e-10 * (abs(self.criterion) + self.coefficients.size):
                both = self._in_logs(self.gradient) + moved._in_logs(moved.gradient)  # the criterion cannot resolve it
                gain = -float(both @ (moved.prior.logs() - self.prior.logs() if self.layout.ties else step)) / 2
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
        if not here.layout.ties and abs(change := here.newton_step(None)).max(initial=0) < _LINEAR:
            return here, here.parameters + np.append(-here.shrinkage @ change, change)
        return (best := here.tuned(self.tolerance)), best.parameters

    def solve(self, score: Floats) -> Floats:
        """For the gradient, the step to the maximum. Any other score moves only the coefficients further."""
        (best, parameters), n = self._maximum, self.regression.layout.size
        step = parameters - self.parameters
        if (extra := (score - self.gradient)[:n]).any():
            step[:n] += best.solve(extra)
        return step

    def settled(self, parameters: Floats) -> Floats:
        """A straight step leaves the axes of a nearly singular covariance as they turn. This returns to them."""
        best, layout = self._maximum[0], self.regression.layout
        prior, shares = (
            Prior.of(layout, parameters[layout.size :], best.prior.most / best.scale),
            np.minimum(best.edf / best.prior.counts, 0.999),
        )
        score = prior.score_into_frame(best.prior.score_out_of_frame(best.system.precisions * best.mode / best.scale))
        is_stiff = prior.penalties > _STIFF * best.prior.penalties / best.scale * shares / (1 - shares)
        coefficients = prior.into_frame(parameters[: layout.size])
        for k in np.flatnonzero(is_stiff & prior.is_tied):
            coefficients[layout.penalized[k]] = score[layout.penalized[k]] / prior.penalties[k]
        return np.append(prior.out_of_frame(coefficients), prior.logs())


def _factored(gram: SparseGram, prior: Prior, kept: Array | None) -> Factored:
    turned = replace(gram, layout=prior.turned) if prior.layout.ties else gram
    return Factored(turned, prior.layout.precisions(prior.penalties), kept)


def _integrated(system: Factored, is_restricted: bool) -> Factored | None:
    if is_restricted:
        return system
    return Factored(system.gram, system.precisions, system.precisions > 0) if system.precisions.any() else None


def solve_among(information: Floats, score: Floats, is_free: Array) -> Floats:
    """Along the first axis, for some of the parameters. They may not all be identified."""
    sizes = np.sqrt(np.maximum(np.diag(information)[is_free], 1e-100))
    unit = np.nan_to_num(information[np.ix_(is_free, is_free)] / np.outer(sizes, sizes)) + 1e-8 * np.eye(sizes.size)
    return (np.linalg.lstsq(unit, (score[is_free].T / sizes).T)[0].T / sizes).T
