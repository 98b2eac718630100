"""What the user is warned of, in the terms that the user knows."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence

import numpy as np

from daskhet._errors import warn
from daskhet._families.beta import Beta
from daskhet._families.binary import Binary
from daskhet._families.box_cox import BoxCox, BoxCoxT
from daskhet._families.compiled import Compiled
from daskhet._families.normal import Normal
from daskhet._families.shash import Shash
from daskhet._families.student import Student
from daskhet._families.varying_tail import VaryingTail
from daskhet._inference.covariance import NO_MAXIMUM
from daskhet._inference.result import FEW_CLUSTERS, Result
from daskhet._model.checks import Names
from daskhet._model.evaluation import Evaluation
from daskhet._model.objective import Objective
from daskhet._model.problem import Problem
from daskhet._solvers.point import Degeneracy
from daskhet._types import Floats

_MOST_NAMED = 20
SIMPLER = (
    "Laplace's full approximation has no steady solution here, so the coefficients are at their joint mode. That is "
    "biased towards 0 if levels are short or mostly censored. A simpler model, or a transformed response, may help."
)


class Wording(Names, ABC):
    """How the user knows the fit's columns and rows."""

    @abstractmethod
    def blame(self, degeneracy: Degeneracy, column: str | None) -> str:
        """Where the variance vanishes, and what to change. `column` is the one that sets those rows apart, if any."""


BY_DEFAULT = (
    "By default the variance has the mean's terms. In a binary model they are then barely identified, by the shape of "
    "the curve alone. For an ordinary probit or logit, give it none, with {}; else give it only a few."
)


def some(items: Sequence[str], total: int = 0, most: int = 5) -> str:
    left = max(total, len(items)) - min(len(items), most)
    return ", ".join(items[:most]) + (f" and {left:,} more" if left else "")


def warn_of_data(problem: Problem, family: str, wording: Wording) -> None:
    response = problem.moments[1][0][1].of_response()
    low, high, mean = response.low[0], response.high[0], response.mean[0]
    variance = response.about(response.mean).gram[1, 1] / response.total
    # Only two values have the greatest variance that their range and mean allow.
    is_binary = variance > (1 - 1e-9) * (high - mean) * (mean - low) > 0 and not problem.censored.interval
    if is_binary and family != "normal" and not problem.family.is_discrete:
        warn(
            f"The response has only the values {low:g} and {high:g}. family={family!r} is for the errors of a "
            'continuous response: it is not a logit or a probit. For those, use family="logit" or "probit".'
        )
    parts: dict[str, list[str]] = {}
    for part, predictor in zip(problem.family.names, problem.shown, strict=False):
        if named := [wording.column(int(column)) for column in predictor.dropped[:_MOST_NAMED]]:
            parts.setdefault(some(named, predictor.dropped.size, _MOST_NAMED), []).append(f"the {part}")
    if parts:
        listed = "; ".join(f"{columns} (from {' and '.join(where)})" for columns, where in parts.items())
        warn(
            f"Left out as constant or collinear with earlier columns: {listed}. "
            "Each has the coefficient 0 and no standard error. Remove them to silence this warning. If one holds a "
            "number that lies far from zero, such as a year or a timestamp, centre that number instead."
        )


def warn_of_effects(objective: Objective, point: Evaluation, wording: Wording) -> None:
    problem, is_free = objective.problem, objective.estimated(point)
    for part, (predictor, kept) in zip(problem.family.names, problem.split(is_free), strict=False):
        if (layout := predictor.layout) and (dropped := predictor.positions[predictor.slopes(kept) == 0]).size:
            named, absorbs = [wording.column(int(position)) for position in dropped], layout.is_absorbed.any()
            cause = "explained by the absorbed effects and" if absorbs else "constant or collinear with"
            warn(
                f"Left out of the {part} as {cause} earlier columns: {some(named, most=20)}. Each has the "
                "coefficient 0 and no standard error. Remove them to silence this warning."
            )
    n, mean = problem.total_weight, point.integrals[0]
    levels = np.count_nonzero(mean.layout.is_absorbed & mean.system.kept)
    # The variance's intercept is too low by about levels / n, and its standard error is √(2 / n).
    is_biased, family = levels / n > 0.5 * np.sqrt(2 / n), objective.family
    if is_biased and isinstance(family, Binary):
        warn(
            f"With {n / levels:.3g} rows for each absorbed level, a binary model is biased: its slopes are too steep, "
            f"by {levels / n:.1%} or more. Random levels, (1 | g), have little bias, and a linear probability model, "
            'family="normal" with a constant variance, has none.'
        )
    elif is_biased and family.has_variance and not objective.is_restricted:
        warn(
            f"With {n / levels:.3g} rows for each absorbed level, maximum likelihood biases the variance: it is about "
            f'{levels / n:.1%} too small, and its slopes are too steep. Use method="reml".'
        )
    # Each bias is that of the log-variance, as simulations gave it.
    terms = zip(mean.layout.penalized, mean.edf, strict=True)
    n_random = max([0, *(k.size for k, edf in terms if edf > k.size / 10 and mean.layout.is_level[k[0]])])
    is_normal, censored = isinstance(objective.family, Normal), sum(problem.censored[:2]) / problem.n_rows
    least = max(0.03, 0.5 * np.sqrt(2 / (n * (1 - censored) + 1)))
    is_glm = not (family.is_location or isinstance(family, BoxCox | Beta))
    if objective.is_restricted and 2 * censored * levels / n + (not (is_normal or is_glm)) * (levels / n) ** 2 > least:
        warn(
            f"With {n / levels:.3g} rows for each absorbed level, and errors that are censored or not normal, even "
            'REML is biased: in the scale, and with censoring it overstates the slopes. method="ml" gets the slopes '
            "about right, but understates the scale. Random levels, (1 | g), have little bias."
        )
    elif objective.stays_damped and not point.degeneracy:
        warn(SIMPLER)
    elif not objective.family.is_quadratic and (0.15 if is_normal else 0.4) * (n_random / n) ** 2 > least:
        warn(
            f"With {n / n_random:.3g} rows for each random level, and errors that are censored or not normal, "
            "Laplace's approximation may be biased: it can understate the spread, and overstate the scale, by a tenth."
        )
    has_levels = any(system.layout.is_level.any() for system in problem.systems.values())
    if problem.has_fractions and not problem.is_survey and (has_levels or n < 0.9 * problem.n_rows):
        warn(
            "Some weights are not whole numbers, but they are taken as counts of rows, which decides how much of the "
            "residuals the effects take, and so biases the variance. For a survey's weights pass "
            'weight_type="sampling" (--weight-type), and give precision weights as variance_offset="-log(w)".'
        )
    if problem.is_survey and (mean.layout.is_level & mean.layout.is_penalized).any():
        warn(
            "Sampling weights weigh the rows within random levels, but hardly the levels themselves. If those were "
            "sampled with unequal chances, absorb them, or give them as groups= in place of the random term."
        )


def warn_of_spreads(problem: Problem, unidentified: Sequence[str]) -> None:
    for message in unidentified:
        warn(message)
    if unidentified or not (problem.family.has_variance and (problem.variance.size or problem.family.extremes)):
        return
    sizes, random = (
        Counter[str](),
        [term for term in problem.sides[0].terms if term.grouping is not None and not term.is_absorbed],
    )
    for term in random:
        sizes[term.written] += term.penalties.size
    for name in dict.fromkeys(term.written for term in random if not term.is_slope):
        if sizes[name] >= max(problem.n_rows, problem.total_weight):
            warn(
                f"{name} has an effect for each row, so its spread is identified only by the assumed form of the "
                "errors' variance or distribution. Do not trust it: leave it out, or give it fewer levels or slopes."
            )


def warn_of_shapes(objective: Objective, point: Evaluation, result: Result, constant: float) -> None:
    """`constant` is the criterion with a constant variance."""
    family, level = objective.family, objective.problem.levels(point.theta)[1]
    if result.status == "degenerate" or not isinstance(family, Compiled):
        return
    if isinstance(family, Binary) and abs(level) > 10:
        warn(
            f"The variance's terms lie far from 0, where the scale is 1. So the mean's coefficients are scaled by "
            f"exp({level / 2:.3g}), and their errors mean little. Forecasts are right. Centre those terms."
        )
    if result.status == "converged" and point.loglik < constant - 1:
        warn("The fit ended at a maximum below that of a constant variance. Leave start out, or try another.")
    if result.why_no_cov == NO_MAXIMUM or (family.shapes and result.status != "converged"):
        fixed = ", fix a shape at 0 as with tail='~ 0'" * isinstance(family, Shash)
        warn(
            "The fit ended on a ridge, where the data do not determine all of the parameters. Give the variance fewer "
            f"terms{fixed}, or choose a simpler family."
        )


def warn_of_degeneracy(degeneracy: Degeneracy, culprit: int | None, wording: Wording, problem: Problem) -> None:
    family, layout = problem.family, problem.mean.layout
    advice = wording.blame(degeneracy, None if culprit is None else wording.column(culprit))
    if degeneracy.n_rows > 10 and not degeneracy.is_separation:
        advice += " A spread below 1e-7 of the others' cannot be told from none: check the units."
    if isinstance(family, Student | VaryingTail | BoxCoxT) and not degeneracy.is_separation:
        advice += " Student's t can also collapse onto many equal responses."
        advice += " If those are at a limit, pass left or right."
    if layout and (layout.is_level & layout.is_penalized).sum() >= problem.n_rows and not degeneracy.is_separation:
        advice = "The random effects are as many as the rows, and take all of the errors' variance. Leave some out."
    meaning = "The likelihood has no maximum, so the coefficients are not estimates."
    _warn_unconverged(f"The fit is degenerate: {degeneracy.reason}. {meaning} {advice}")


def warn_of_status(result: Result, distance: float) -> None:
    simpler = " The variance has random or smooth terms: try fewer, as with variance='~ 1'." * bool(result.n_spreads)
    short = f"about {distance:.2g} standard errors from the optimum"
    if result.status == "max_iter":
        remedy = "Raise max_iter." if result.solver == "mm" else 'Raise max_iter, or use solver="mm".'
        if result.solver == "mm" and len(result.history) >= 200 and _rises_steadily(result.history[:, 1], distance):
            short = "while the log-likelihood was still rising steadily"
            remedy = "It may have no maximum, as when the mean can fit the least noisy rows exactly. Use fewer columns."
        _warn_unconverged(
            f"The fit did not converge in max_iter={result.n_iter} cycles, and stopped {short}. {remedy}{simpler}"
        )
    if result.status == "stalled":
        remedy = "Loosen tol, remove nearly collinear columns, or try another start."
        _warn_unconverged(f"The fit stalled {short}: no step raised the log-likelihood. {remedy}{simpler}")


def _rises_steadily(logliks: Floats, distance: float) -> bool:
    """Near an optimum the gains would shrink, and all that is left would be half the square of the distance."""
    earlier, later = np.diff(logliks[[-1 - 2 * (quarter := logliks.size // 4), -1 - quarter, -1]])
    return bool(later > max(earlier / 2, distance**2))


def warn_of_covariance(result: Result) -> None:
    if result.n_clusters and result.n_clusters < FEW_CLUSTERS:
        warn(
            f"There are only {result.n_clusters} clusters, so clustered standard errors are unreliable and usually too "
            "small. Use finer clusters if they are independent, or read the p-values with caution."
        )
    if result.cov_rank is not None and result.cov_rank < result.n_estimated:
        units = "clusters" if result.n_clusters else "rows"
        blank = [result.structure.param_names[k] for k in np.flatnonzero((result.params != 0) & np.isnan(result.bse))]
        warn(
            f"The {units} support a sandwich covariance in only {result.cov_rank} directions, of {result.n_estimated}, "
            "so joint tests that need the others are left out."
            + (f" Too few {units} bear on {some(blank)} to give a standard error." if blank else "")
            + " The standard errors of terms that vary in many of them stand."
        )


def _warn_unconverged(message: str) -> None:
    from sklearn.exceptions import ConvergenceWarning  # slow to import, and the command does without it

    warn(message, ConvergenceWarning)
