"""What the user is warned of, in the terms that the user knows."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from daskhet._errors import warn
from daskhet._inference.result import FEW_CLUSTERS, Result
from daskhet._model.problem import Names, Problem
from daskhet._solvers.objective import Degeneracy

_MOST_NAMED = 20


class Wording(Names, Protocol):
    """How the user knows the fit's columns and rows."""

    def blame(self, degeneracy: Degeneracy, column: str | None) -> str:
        """Where the variance vanishes, and what to change. `column` is the one that sets those rows apart, if any."""


def some(items: Sequence[str], total: int = 0, most: int = 5) -> str:
    left = max(total, len(items)) - min(len(items), most)
    return ", ".join(items[:most]) + (f" and {left:,} more" if left else "")


def warn_of_dropped_columns(problem: Problem, wording: Wording) -> None:
    parts: dict[str, list[str]] = {}
    for part, predictor in (("the mean", problem.mean), ("the variance", problem.variance)):
        if named := [wording.column(int(column)) for column in predictor.dropped[:_MOST_NAMED]]:
            parts.setdefault(some(named, predictor.dropped.size, _MOST_NAMED), []).append(part)
    if parts:
        listed = "; ".join(f"{columns} (from {' and '.join(where)})" for columns, where in parts.items())
        warn(
            f"Left out as constant or collinear with earlier columns: {listed}. "
            "Each has the coefficient 0 and no standard error. Remove them to silence this warning. If one holds a "
            "number that lies far from zero, such as a year or a timestamp, centre that number instead."
        )


def warn_of_degeneracy(degeneracy: Degeneracy, culprit: int | None, wording: Wording, family: str) -> None:
    column = None if culprit is None else wording.column(culprit)
    warn(
        f"The fit is degenerate: {degeneracy.reason}. The likelihood has no maximum, so the coefficients are not "
        f"estimates. {wording.blame(degeneracy, column)}"
        + " A spread below 1e-7 of the others' cannot be told from none: check the units."
        * (degeneracy.n_rows > 10 and not degeneracy.is_censored)
        + " Student's t can also collapse onto many equal responses. If those are at a limit, pass left or right."
        * (family == "student-t" and not degeneracy.is_censored),
        _not_converged(),
    )


def warn_of_status(result: Result, distance: float) -> None:
    short = f"about {distance:.2g} standard errors from the optimum"
    messages = {
        "max_iter": (
            f"The fit did not converge in max_iter={result.n_iter} cycles, and stopped {short}. "
            + ("Raise max_iter." if result.solver == "mm" else 'Raise max_iter, or use solver="mm".')
        ),
        "stalled": (
            f"The fit stalled {short}: no step raised the log-likelihood. "
            "Loosen tol, remove nearly collinear columns, or try another start."
        ),
    }
    if result.status in messages:
        warn(messages[result.status], _not_converged())


def warn_of_covariance(result: Result, estimated: np.ndarray) -> None:
    if result.n_clusters and result.n_clusters < FEW_CLUSTERS:
        warn(
            f"There are only {result.n_clusters} clusters, so clustered standard errors are unreliable and usually too "
            "small. Use finer clusters if they are independent, or read the p-values with caution."
        )
    if result.cov_rank is not None and result.cov_rank < result.n_estimated:
        units = "clusters" if result.n_clusters else "rows"
        blank = [result.structure.param_names[k] for k in np.flatnonzero(estimated & np.isnan(result.bse))]
        warn(
            f"The {units} support a sandwich covariance in only {result.cov_rank} directions, of {result.n_estimated}, "
            "so joint tests that need the others are left out."
            + (f" Too few {units} bear on {some(blank)} to give a standard error." if blank else "")
            + " The standard errors of terms that vary in many of them stand."
        )


def _not_converged() -> type[Warning]:
    from sklearn.exceptions import ConvergenceWarning  # slow to import, and the command does without it

    return ConvergenceWarning
