"""The scikit-learn estimator."""

import os
from collections.abc import Mapping
from copy import copy
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import NotFittedError

from daskhet._data.documents import write_document
from daskhet._data.location import Location
from daskhet._data.sources import are_names
from daskhet._engine.scheduling import is_cluster
from daskhet._errors import warn
from daskhet._fitting import driver
from daskhet._fitting.options import Options
from daskhet._inference import plots, scores
from daskhet._inference.hypotheses import table_of_tests
from daskhet._inference.prediction import Prediction, predict
from daskhet._inference.result import Result
from daskhet._inference.summary import Summary, intervals, normal_quantile, summarize
from daskhet._types import Floats

MODEL_VERSION = 2
# The others say where and how to compute, belong to one machine, and may hold credentials.
_SAVED_OPTIONS = (
    "variance_features", "fit_intercept", "fit_variance_intercept", "solver", "method", "cov_type", "tol", "loglik_tol",
    "max_iter",
)  # fmt: skip

StorageOptions = Mapping[str, Any] | None


class HetRegressor(RegressorMixin, BaseEstimator):
    """Regression in which the mean and the log-variance are both linear in covariates.

    Maximizes ``Σ weight · log Normal(y; x'β + offset, exp(z'α + variance_offset))``.

    Parameters
    ----------
    variance_features : positions or names, optional
        The columns of X that are z. None is all of them, and ``[]`` a constant variance.
    fit_intercept, fit_variance_intercept : bool
    solver : "mm", "mm-plain" or "newton"
        Accelerated block MM; the paper's update, column by column; or Fisher scoring.
    method : "ml", "reml" or "twostep"
    cov_type : "auto", "observed", "expected", "robust", "cluster" or None
        "auto" is "observed" up to 2,000 parameters, and None beyond.
    tol : float
        Stop when the score puts the optimum within this many standard errors.
    loglik_tol : float, optional
        Also stop when a cycle gains less than this.
    max_iter : int
        The most cycles. A cycle updates β and α.
    scheduler : None, "threads", "synchronous", a Client or a scheduler's address
        None is Dask's current scheduler.
    cache : "auto", bytes or a size such as "4GB"
        How much of the data may stay in memory between reads.
    checkpoint : path or URL, optional
        The fit saves its progress there, and resumes from it.
    progress : "auto" or bool
        "auto" shows a bar on long fits in a terminal or notebook.

    Attributes
    ----------
    coef_, intercept_, variance_coef_, variance_intercept_
        β and α. An intercept that is not fitted is 0.
    params_, bse_, cov_
        In the order mean intercept, β, variance intercept, α, without the intercepts that are not fitted.
        Where there is no covariance, `cov_` is None, `bse_` is NaN and `summary` says why.
    loglik_, aic_, bic_ : float
    converged_ : bool
    status_ : "converged", "loglik_tol", "max_iter", "stalled" or "degenerate"
    n_iter_, n_reads_ : int
        Cycles, and times that the fit went through X.
    history_ : DataFrame
        The `cycle`, `loglik` and `distance`, in standard errors, at the start and after each accepted step.
    """

    def __init__(
        self,
        *,
        variance_features: Any = None,
        fit_intercept: bool = True,
        fit_variance_intercept: bool = True,
        solver: str = "mm",
        method: str = "ml",
        cov_type: str | None = "auto",
        tol: float = 1e-4,
        loglik_tol: float | None = None,
        max_iter: int = 1000,
        scheduler: Any = None,
        cache: int | str = "auto",
        checkpoint: str | os.PathLike[str] | None = None,
        progress: bool | str = "auto",
    ) -> None:
        self.variance_features = variance_features
        self.fit_intercept = fit_intercept
        self.fit_variance_intercept = fit_variance_intercept
        self.solver = solver
        self.method = method
        self.cov_type = cov_type
        self.tol = tol
        self.loglik_tol = loglik_tol
        self.max_iter = max_iter
        self.scheduler = scheduler
        self.cache = cache
        self.checkpoint = checkpoint
        self.progress = progress

    def fit(
        self,
        X: Any,
        y: Any,
        Z: Any = None,
        *,
        sample_weight: Any = None,
        offset: Any = None,
        variance_offset: Any = None,
        groups: Any = None,
        start: Any = None,
        storage_options: StorageOptions = None,
    ) -> Self:
        """Fit the model. Data may be NumPy, Dask or Zarr arrays, paths or URLs of Zarr arrays, frames or series.

        Parameters
        ----------
        X : (n, d)
        y : (n,)
        Z : (n, q), optional
            The variance's columns, if they are not among those of X.
        sample_weight : (n,), optional
            Frequency weights: 2 is the row twice, and 0 drops it.
        offset, variance_offset : (n,), optional
            Added to the mean and to the log-variance. Precision weights w are ``variance_offset=-log(w)``.
        groups : (n,) or (n, k), optional
            Labels of any type: the clusters of ``cov_type="cluster"``, with a column for each way of clustering.
        start : array, optional
            In the order of `params_`. The default is least squares with a constant variance.
        storage_options : dict, optional
            Passed to fsspec for each URL, the checkpoint's too. The model does not keep them.
        """
        options = Options(**{name: getattr(self, name) for name in Options.__dataclass_fields__})
        arguments = {"X": X, "Z": Z, "y": y, "sample_weight": sample_weight, "groups": groups}
        arguments |= {"offset": offset, "variance_offset": variance_offset}
        return self._adopt(driver.fit(options, arguments, start, storage_options))

    def predict(
        self,
        X: Any,
        return_std: bool = False,
        *,
        Z: Any = None,
        offset: Any = None,
        variance_offset: Any = None,
        storage_options: StorageOptions = None,
    ) -> Any:
        """The mean of each row, or the mean and the standard deviation. Dask arrays if any input is lazy or stored."""
        found = self._predict(return_std, storage_options, X=X, Z=Z, offset=offset, variance_offset=variance_offset)
        return (found.mean, found.std) if return_std else found.mean

    def predict_interval(self, X: Any, level: float = 0.95, **data: Any) -> Any:
        """Bounds, of shape (n, 2), that hold a new response with probability `level` under the fitted model.

        They ignore the error in the coefficients. Takes the keywords of `predict`.
        """
        quantile = normal_quantile(level)
        found = self._predict(True, X=X, **data)
        return found.mean[:, None] + found.std[:, None] * np.array([-quantile, quantile])

    def standardized_residuals(self, X: Any, y: Any, **data: Any) -> Any:
        """Each residual over its fitted standard deviation. Lazy like `predict`, and takes its keywords."""
        return self._predict(True, X=X, y=y, **data).standardized

    def log_score(self, X: Any, y: Any, sample_weight: Any = None, **data: Any) -> float:
        """The mean log density of y: higher is better. Takes the keywords of `predict`."""
        return scores.mean_log_density(
            self._predict(True, X=X, y=y, sample_weight=sample_weight, **data), self.scheduler
        )

    def score(self, X: Any, y: Any, sample_weight: Any = None, **data: Any) -> float:
        """R² of the mean, which is blind to the variance: see `log_score`. Takes the keywords of `predict`."""
        return scores.r_squared(self._predict(False, X=X, y=y, sample_weight=sample_weight, **data), self.scheduler)

    def summary(self, level: float = 0.95) -> Summary:
        """The table of results. Print it, show it in a notebook, or call its `as_text` or `as_html`."""
        return summarize(self._fitted(), level)

    def conf_int(self, level: float = 0.95) -> Floats:
        """Wald confidence intervals, a row for each of `params_`."""
        result = self._fitted()
        if result.why_no_cov:
            raise ValueError(f"There is no covariance, and so no confidence intervals. {result.why_no_cov}")
        return intervals(result, level)

    def tests(self) -> pd.DataFrame:
        """The likelihood-ratio, Wald and Breusch-Pagan tests against constant variance."""
        result = self._fitted()
        if result.why_no_tests:
            raise ValueError(f"There are no tests against constant variance. {result.why_no_tests}")
        if result.why_no_cov:
            warn(f"There is no covariance, and so no Wald test. {result.why_no_cov}")
        return table_of_tests(result)

    def plot_convergence(self) -> Any:
        """A Matplotlib figure of `history_`."""
        return plots.convergence(self._fitted())

    def plot_diagnostics(self, X: Any, y: Any, **data: Any) -> Any:
        """A Matplotlib figure of the residuals of at most 20,000 rows. Takes the keywords of `predict`."""
        return plots.diagnostics(scores.residual_sample(self._predict(True, X=X, y=y, **data), self.scheduler))

    def save(self, path: str | os.PathLike[str], *, storage_options: StorageOptions = None) -> None:
        """Write the fitted model as JSON, for `daskhet.load`. A file at `path` is replaced in one step."""
        write_document(Location.of(path, storage_options), "model", MODEL_VERSION, self._to_document())

    def _to_document(self) -> dict[str, Any]:
        result = self._fitted()
        options = {name: _plain(getattr(self, name)) for name in _SAVED_OPTIONS}
        if isinstance(self.variance_features, slice):
            options["variance_features"] = result.structure.variance_features
        return {"kind": "matrix", "options": options, "result": result.to_document()}

    @classmethod
    def _from_document(cls, document: dict[str, Any]) -> Self:
        model = cls(**{name: document["options"][name] for name in _SAVED_OPTIONS})
        return model._adopt(Result.from_document(document["result"]))

    def _adopt(self, result: Result) -> Self:
        structure = result.structure
        self._result = result
        self.params_, self.bse_, self.cov_ = result.params, result.bse, result.cov
        beta, alpha = np.split(result.params, [structure.n_mean])
        self.intercept_, self.coef_ = _split_intercept(beta, structure.intercept)
        self.variance_intercept_, self.variance_coef_ = _split_intercept(alpha, structure.variance_intercept)
        self.loglik_, self.aic_, self.bic_ = result.loglik, result.aic, result.bic
        self.status_, self.converged_ = result.status, result.status == "converged"
        self.n_iter_, self.n_reads_ = result.n_iter, result.n_reads
        cycle, loglik, distance = result.history.T
        self.history_ = pd.DataFrame({"cycle": cycle.astype(int), "loglik": loglik, "distance": distance})
        self.n_features_in_ = structure.n_features
        if are_names(structure.feature_names):
            self.feature_names_in_ = np.array(structure.feature_names, dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        return self

    def _fitted(self) -> Result:
        if not hasattr(self, "_result"):
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return self._result

    def _predict(self, with_variance: bool, storage_options: StorageOptions = None, **arguments: Any) -> Prediction:
        if unknown := arguments.keys() - {"X", "y", "sample_weight", "Z", "offset", "variance_offset"}:
            raise TypeError(f"Unexpected keyword {min(unknown)!r}. Use Z, offset, variance_offset or storage_options.")
        return predict(self._fitted(), arguments, storage_options, with_variance)

    def __getstate__(self) -> dict[str, Any]:
        # A live connection cannot be pickled.
        return {**super().__getstate__(), "scheduler": None if is_cluster(self.scheduler) else self.scheduler}

    def __sklearn_clone__(self) -> Self:
        # Nor can it be copied, so a clone shares it.
        clone = BaseEstimator.__sklearn_clone__(copy(self))
        clone.scheduler = self.scheduler
        return clone


def _split_intercept(values: Floats, fitted: bool) -> tuple[np.float64, Floats]:
    return (values[0], values[1:]) if fitted else (np.float64(0.0), values)


def _plain(value: Any) -> Any:
    """An option as JSON can hold it."""
    if isinstance(value, np.generic):
        return value.item()
    return [_plain(item) for item in value] if np.iterable(value) and not isinstance(value, str) else value
