"""The scikit-learn estimator."""

from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from daskhet._data.outcomes import coded
from daskhet._errors import warn
from daskhet._families.censoring import LIMITS, stand_in
from daskhet._fitting.arrays import fit_arrays
from daskhet._fitting.limits import constant_limits
from daskhet._forecasts import ArrayForecasts
from daskhet._inference import plots
from daskhet._inference.arrays import ArrayPredictions
from daskhet._inference.marginal import table_of_effects
from daskhet._inference.prediction import as_table, check_level, check_quantiles
from daskhet._results import Model
from daskhet._types import StorageOptions


class HetRegressor(Model, ArrayForecasts):
    """Regression in which the mean and the log-variance are both linear in covariates.

    Maximizes ``Σ weight · log Normal(y; x'β + offset, exp(z'α + variance_offset))``, or another family's likelihood.

    Parameters
    ----------
    variance_features : positions or names, optional
        The columns of X that are z. None is all of them, and ``[]`` a constant variance.
    fit_intercept, fit_variance_intercept : bool
        Whether that predictor has an intercept.
    family : str
        "normal", "logistic", "student-t" or "shash" for any number; "gamma", "box-cox", "box-cox-t" or "tweedie" for
        amounts; "poisson" or "negative-binomial" for counts; "beta" for shares; "probit" or "logit" for two outcomes.
    df : float, optional
        Of Student's t. None estimates it.
    power : float, optional
        Tweedie's, between 1 and 2. None estimates it.
    skew_features, tail_features : positions or names, optional
        The columns of X on which those shapes depend, beside an intercept. By default they are constant.
    solver : str
        "mm" is accelerated block MM; "mm-plain" the paper's update, column by column; "newton" Fisher scoring.
    method : str
        "ml" is maximum likelihood, "reml" restricted maximum likelihood, and "twostep" Harvey's estimator.
    cov_type : str or None
        "observed", "expected", "robust", "cluster", or None for no standard errors.
        "auto" is "cluster" with `groups`, and otherwise "observed" up to 2,000 parameters and None beyond.
    weight_type : str
        "frequency" weights count rows. The scale of "sampling" weights does not matter, and errors are then sandwiches.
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
    progress : str or bool
        "auto" shows a bar on long fits in a terminal or notebook.

    Attributes
    ----------
    coef_, intercept_, variance_coef_, variance_intercept_
        β and α. An intercept that is not fitted is 0.
    params_, bse_, cov_
        In the order mean intercept, β, variance intercept, α, skew, tail, without the intercepts not fitted.
        Where there is no covariance, `cov_` is None, `bse_` is NaN and `summary` says why.
    param_names_ : list of str
        A name for each of `params_`.
    loglik_, aic_, bic_ : float
        The log-likelihood and the information criteria.
    marginal_loglik_ : float
        The criterion that the fit maximized: `loglik_` with any effects, and under REML the mean, integrated out.
    df_, df_se_ : float
        Of Student's t, where `df_` is infinite if the tails are normal. None and NaN if there is no one df.
    power_ : float
        Tweedie's, and None for other families.
    converged_ : bool
        Whether `status_` is "converged".
    status_ : str
        "converged", "loglik_tol", "max_iter", "stalled" or "degenerate".
    n_iter_, n_reads_ : int
        Cycles, and times that the fit went through X.
    """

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
        left: Any = None,
        right: Any = None,
        upper: Any = None,
        event: Any = None,
        start: Any = None,
        storage_options: StorageOptions = None,
    ) -> Self:
        """Fit the model. Data may be NumPy, Dask or Zarr arrays, paths or URLs of Zarr arrays, frames or series.

        X and Z may also be SciPy sparse matrices, or Dask arrays of them.

        Parameters
        ----------
        X : (n, d)
            The mean's columns, without a column of ones.
        y : (n,)
            The response.
        Z : (n, q), optional
            The variance's columns, if they are not among those of X.
        sample_weight : (n,), optional
            By default frequency weights: 2 is the row twice, and 0 drops it.
        offset, variance_offset : (n,), optional
            Added to the mean and to the log-variance. Precision weights w are ``variance_offset=-log(w)``.
        groups : (n,) or (n, k), optional
            Labels of any type: the clusters of cluster-robust errors, with a column for each way of clustering.
        left, right : float or (n,), optional
            A response at or beyond a limit is censored there. A row's limit may be infinite.
        upper : (n,), optional
            Makes each response the interval from y to this. An end may be infinite, and equal ends are an exact value.
        event : (n,), optional
            True where a survival time was seen, and false where it is censored. Forecasts are not censored.
        start : array, optional
            In the order of `params_`. The default is least squares with a constant variance.
        storage_options : dict, optional
            Passed to fsspec for each URL, the checkpoint's too. The model does not keep them.
        """
        arguments = {"X": X, "Z": Z, "y": y, "sample_weight": sample_weight, "groups": groups}
        arguments |= {"offset": offset, "variance_offset": variance_offset}
        arguments |= {"left": left, "right": right, "upper": upper, "event": event}
        return self._adopt(fit_arrays(self._options(), arguments, start, storage_options))

    def predict(
        self,
        X: Any,
        return_std: bool = False,
        *,
        Z: Any = None,
        offset: Any = None,
        variance_offset: Any = None,
        observed: bool = False,
        left: Any = None,
        right: Any = None,
        storage_options: StorageOptions = None,
    ) -> Any:
        """The mean of each row, or the mean and the standard deviation. Dask arrays if any input is lazy or stored.

        With `observed` they are of the response within its limits: the fit's, or `left` and `right`.
        """
        data = {"X": X, "Z": Z, "offset": offset, "variance_offset": variance_offset}
        if observed:
            data = self._limited(data | {"left": left, "right": right})
        elif left is not None or right is not None:
            raise ValueError("The mean is of the uncensored response. For that within limits, pass observed=True.")
        return self._mean(self._predictions(return_std, storage_options, observed, **data), return_std)

    def predict_table(self, X: Any, level: float = 0.95, **data: Any) -> Any:
        """A frame of each row's `mean`, `std`, the `lower` and `upper` of `predict_interval`, and `mean_se`.

        That is the error of its mean. It is a Dask frame if any input is lazy or stored.
        Takes the keywords of `predict_quantile`.
        """
        return as_table(self._forecasts(X=X, **data).with_errors(check_level(level)), X)

    def marginal_effects(self, X: Any, **data: Any) -> pd.DataFrame:
        """Each column's average slope of the `mean` and of the `std`, with `mean_se` and `std_se`.

        They are of the uncensored response. Takes the keywords of `predict`, and `sample_weight`.
        """
        if self._fitted().structure.has_weights and data.get("sample_weight") is None:
            warn("The model was fitted with sample_weight, but none is given here, so each row counts once.")
        return table_of_effects(self._fitted(), self._predictions(True, X=X, **data).changes())

    def plot_fit(self, X: Any, y: Any, column: int | str, q: Any = plots.CENTILES, **data: Any) -> Any:
        """A Matplotlib figure of centile curves over the data, along one column of X. Others are at their medians."""
        structure, data = self._fitted().structure, self._limited(data, True)
        names = structure.parts[0].features
        if (name := dict[Any, str](enumerate(names)).get(column, str(column))) not in names:
            raise ValueError(f"column must be the name or the position of a column of X, not {column!r}.")
        predictions = self._predictions(True, X=X, y=y, **data)
        rows, at = predictions.some_rows(plots.CHART_ROWS), names.index(name)
        covariates = {key: values for key, values in rows.items() if key not in ("y", "upper", "event")}
        typical = {key: np.tile(np.median(values, axis=0), (200, 1)) for key, values in covariates.items()}
        typical["X"][:, at] = grid = np.linspace(rows["X"][:, at].min(), rows["X"][:, at].max(), 200)
        if name in (z_names := structure.z_names or []):
            typical["Z"][:, z_names.index(name)] = grid
        constants, q = constant_limits(data), np.atleast_1d(check_quantiles(q))
        curves = self.predict_quantile(q=q, observed=False, **typical, **constants)
        ends: dict[str, Any] = constants
        shown = stand_in({**ends, **{key: values[:, 0] for key, values in rows.items() if key not in ("X", "Z")}})
        return plots.centiles(plots.Chart(name, structure.response_name, rows["X"][:, at], shown, grid, q, curves))

    def _forecasts(self, needs_limits: bool = False, with_variance: bool = True, /, **data: Any) -> ArrayPredictions:
        return self._predictions(with_variance, **self._limited(data, needs_limits))

    def _limited(self, data: dict[str, Any], are_needed: bool = False) -> dict[str, Any]:
        """The keywords, with the fit's limits where none are given."""
        limited = dict(data)
        for name, text in self._fitted().structure.limits.items():
            if limited.get(name) is None and (are_needed or name in ("left", "right")):
                if text is None and are_needed:
                    raise ValueError(f"The model was fitted with {name} for each row. Pass {name}= for these rows.")
                if text is None:
                    warn(f"The model was fitted with {name} for each row, but none is given here, so none is used.")
                limited[name] = text and float(text)
        return limited

    def _predictions(
        self, with_variance: bool, storage_options: StorageOptions = None, observed: bool = False, **data: Any
    ) -> ArrayPredictions:
        if unknown := data.keys() - {"X", "y", "sample_weight", "Z", "offset", "variance_offset", *LIMITS}:
            raise TypeError(
                f"Unexpected keyword {min(unknown)!r}. Use Z, offset, variance_offset, a limit or storage_options."
            )
        if "y" in data:
            data["y"] = coded(data["y"], self._fitted().structure.outcomes)
        constants = constant_limits(data) | ({"y": float(data["y"])} if isinstance(data.get("y"), Real) else {})
        arrays = {name: values for name, values in data.items() if name not in constants}
        return ArrayPredictions(
            self._fitted(), arrays, storage_options, with_variance, self.scheduler, constants, observed
        )
