"""What the user is warned of, in the terms that the user knows."""

from collections.abc import Sequence

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from daskhet._errors import warn
from daskhet._inference.result import FEW_CLUSTERS, Result
from daskhet._model.design import Design
from daskhet._model.survey import Data
from daskhet._solvers.objective import Degeneracy, Point

_MOST_NAMED = 20


class Wording:
    """How a user of arrays is told of columns and rows. Formulas have their own."""

    def column(self, data: Data, position: int) -> str:
        source, column = data.locate(position)
        return f"{source.argument} {source.label(column)}"

    def blame(self, degeneracy: Degeneracy, column: str | None) -> str:
        """Where the variance vanishes, and what to change. `column` is the one that sets those rows apart, if any."""
        if not degeneracy.rows:
            return "If y is an exact function of X, there is no variance to model; else use fewer columns or more rows."
        rows = some(list(map(str, degeneracy.rows)), degeneracy.n_rows)
        what = f"{column}, which sets them apart," if column else "the columns that set them apart"
        return f"The rows are {rows} (counting from 0). Drop them, or leave {what} out of Z or variance_features."


def some(items: Sequence[str], total: int = 0, most: int = 5) -> str:
    left = max(total, len(items)) - min(len(items), most)
    return ", ".join(items[:most]) + (f" and {left:,} more" if left else "")


def warn_of_dropped_columns(design: Design, data: Data, wording: Wording) -> None:
    parts: dict[str, list[str]] = {}
    for part, predictor in (("the mean", design.mean), ("the variance", design.variance)):
        if named := [wording.column(data, int(column)) for column in predictor.dropped[:_MOST_NAMED]]:
            parts.setdefault(some(named, predictor.dropped.size, _MOST_NAMED), []).append(part)
    if parts:
        listed = "; ".join(f"{columns} (from {' and '.join(where)})" for columns, where in parts.items())
        warn(
            f"Left out as constant or collinear with earlier columns: {listed}. "
            "Each has the coefficient 0 and no standard error. Remove them to silence this warning."
        )


def warn_of_degeneracy(degeneracy: Degeneracy, column: str | None, wording: Wording) -> None:
    warn(
        f"The fit is degenerate: {degeneracy.reason}. The likelihood has no maximum, so the coefficients are not "
        f"estimates. {wording.blame(degeneracy, column)}",
        ConvergenceWarning,
    )


def warn_of_status(status: str, point: Point, cycles: int, solver: str) -> None:
    short = f"about {point.distance:.2g} standard errors from the optimum"
    messages = {
        "max_iter": (
            f"The fit did not converge in max_iter={cycles} cycles, and stopped {short}. "
            + ("Raise max_iter." if solver == "mm" else 'Raise max_iter, or use solver="mm".')
        ),
        "stalled": (
            f"The fit stalled {short}: no step raised the log-likelihood. "
            "Loosen tol, remove nearly collinear columns, or try another start."
        ),
    }
    if status in messages:
        warn(messages[status], ConvergenceWarning)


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
            + ' Use fewer terms, or cov_type="observed".'
        )
