"""What every fitted model offers, whether it came from arrays or from a formula."""

import os
import re
from abc import ABC, abstractmethod
from copy import copy
from functools import cached_property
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
from daskhet._fitting.options import Options
from daskhet._inference import hypotheses, plots
from daskhet._inference.prediction import Prediction, Predictions, Scores
from daskhet._inference.result import Result, Structure
from daskhet._inference.summary import Summary, coefficient_table, summarize
from daskhet._inference.term_tests import table_of_terms
from daskhet._types import Floats, StorageOptions

MODEL_VERSION = 3
# The others say where and how to compute, belong to one machine, and may hold credentials.
_SAVED_OPTIONS = (
    "variance_features", "fit_intercept", "fit_variance_intercept", "solver", "method", "cov_type", "tol", "loglik_tol",
    "max_iter", "family", "df", "power", "skew_features", "tail_features", "weight_type",
)  # fmt: skip


class Estimator(RegressorMixin, BaseEstimator, ABC):
    scheduler: Any

    def save(self, path: str | os.PathLike[str], *, storage_options: StorageOptions = None) -> None:
        """Write the fitted model as JSON, for `daskhet.load`. A file at `path` is replaced in one step."""
        write_document(Location.of(path, storage_options), "model", MODEL_VERSION, self._to_document())

    @abstractmethod
    def _to_document(self) -> dict[str, Any]: ...

    @staticmethod
    def _mean(predictions: Predictions, return_std: bool) -> Any:
        if not return_std:
            return predictions.each(Prediction.mean)
        both = predictions.each(Prediction.mean_and_std)
        return both[:, 0], both[:, 1]

    @staticmethod
    def _scores(predictions: Predictions) -> Scores:
        if (scores := predictions.total(Prediction.scores)) is None:
            raise ValueError("There is no row with a weight, the response and all of the model's columns.")
        return scores

    def _check_fitted(self) -> None:
        if not hasattr(self, "_result"):
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")

    def __getstate__(self) -> dict[str, Any]:
        # A live connection cannot be pickled.
        return {**super().__getstate__(), "scheduler": None if is_cluster(self.scheduler) else self.scheduler}

    def __sklearn_clone__(self) -> Self:
        # Nor can it be copied, so a clone shares it.
        clone = BaseEstimator.__sklearn_clone__(copy(self))
        clone.scheduler = self.scheduler
        return clone


class Model(Estimator):
    _result: Result

    def __init__(
        self,
        *,
        variance_features: Any = None,
        fit_intercept: bool = True,
        fit_variance_intercept: bool = True,
        family: str = "normal",
        df: float | None = None,
        power: float | None = None,
        skew_features: Any = None,
        tail_features: Any = None,
        solver: str = "mm",
        method: str = "ml",
        cov_type: str | None = "auto",
        weight_type: str = "frequency",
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
        self.family = family
        self.df = df
        self.power = power
        self.skew_features = skew_features
        self.tail_features = tail_features
        self.solver = solver
        self.method = method
        self.cov_type = cov_type
        self.weight_type = weight_type
        self.tol = tol
        self.loglik_tol = loglik_tol
        self.max_iter = max_iter
        self.scheduler = scheduler
        self.cache = cache
        self.checkpoint = checkpoint
        self.progress = progress

    def summary(self, level: float = 0.95) -> Summary:
        """The table of results. Print it, show it in a notebook, or call its `as_text` or `as_html`."""
        return self._summary(level)

    def coef_table(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each of `param_names_`: `estimate`, `std_error`, `z`, `pvalue`, `lower` and `upper`."""
        result = self._fitted()
        if result.why_no_cov:
            warn(f"There is no covariance, and so no standard errors. {result.why_no_cov}")
        return coefficient_table(result, level)

    def conf_int(self, level: float = 0.95) -> Floats:
        """Wald confidence intervals, a row for each of `params_`."""
        table = coefficient_table(self._with_covariance("confidence intervals"), level)
        return table[["lower", "upper"]].to_numpy(copy=True)

    def wald_test(self, names_or_matrix: Any, value: Any = 0) -> hypotheses.WaldTest:
        """Test that some parameters, or linear combinations of them, all equal `value`.

        Parameters
        ----------
        names_or_matrix : str, list of str, dict, or array of shape (k, len(params_))
            Some of `param_names_`, or whole terms such as ``"variance: region"``; or one combination, such as
            ``{"a": 1, "b": -1}``; or a matrix R for the hypothesis ``R @ params_ == value``.
        value : float or array of shape (k,)
            The value of each under the hypothesis.

        Returns
        -------
        WaldTest
            A named tuple of the χ² `statistic`, its `df` and the `pvalue`.
        """
        return hypotheses.wald_test(self._with_covariance("Wald test"), names_or_matrix, value)

    def term_tests(self) -> pd.DataFrame:
        """A row for each term, tested given all the others: its χ² `statistic`, `df` and `pvalue`.

        Where Satterthwaite's df apply there is `denominator_df` too, and the p-value is of F, `statistic` / `df`.
        """
        return table_of_terms(self._with_covariance("tests of terms"), self._structure())

    def lr_test(self, other: "Model") -> hypotheses.WaldTest:
        """The likelihood-ratio test between this model and a larger or smaller one, with any effects integrated out."""
        if not isinstance(other, Model):
            raise TypeError(f"lr_test needs another fitted model, not a {type(other).__name__}.")
        return hypotheses.lr_test(self._fitted(), other._fitted())

    def tests(self) -> pd.DataFrame:
        """The likelihood-ratio, Wald and Breusch-Pagan tests against constant variance."""
        result = self._fitted()
        if result.why_no_tests:
            raise ValueError(f"There are no tests against constant variance. {result.why_no_tests}")
        if result.why_no_cov:
            warn(f"There is no covariance, and so no Wald test. {result.why_no_cov}")
        return hypotheses.table_of_tests(result)

    def plot_convergence(self) -> Any:
        """A Matplotlib figure of `history_`."""
        return plots.convergence(self._fitted())

    # What maketables looks for

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        table = coefficient_table(self._fitted(), 0.95).set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1)
        # It takes a colon for an interaction.
        titles = {"variance": "log-variance", "skew": "skew", "tail": "tail"}
        return table.rename(
            lambda name: re.sub(r"^(variance|skew|tail): ", lambda match: f"({titles[match[1]]}) ", name)
        )

    @property
    def __maketables_depvar__(self) -> str:
        return self._fitted().structure.response_name

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {"vcov_type": self._fitted().cov_type, "se_type": self._fitted().cov_type}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "ll"]

    def __maketables_stat__(self, key: str) -> Any:
        result = self._fitted()
        statistics = {"N": round(result.n_obs), "ll": result.loglik, "aic": result.aic, "bic": result.bic}
        return {**statistics, "se_type": result.cov_type, "n_clusters": result.n_clusters}.get(key)

    # For the two kinds of model

    def _options(self) -> Options:
        return Options(**{name: getattr(self, name) for name in Options.__dataclass_fields__})

    def _summary(self, level: float) -> Summary:
        return summarize(self._fitted(), level, [])

    def _structure(self) -> Structure:
        return self._fitted().structure

    def _fitted(self) -> Result:
        self._check_fitted()
        return self._result

    def _with_covariance(self, purpose: str) -> Result:
        if reason := self._fitted().why_no_cov:
            raise ValueError(f"There is no covariance, and so no {purpose}. {reason}")
        return self._result

    @cached_property
    def history_(self) -> pd.DataFrame:
        """The `cycle`, `loglik` and `distance`, in standard errors, at the start and after each accepted step."""
        cycle, loglik, distance = self._fitted().history.T
        return pd.DataFrame({"cycle": cycle.astype(int), "loglik": loglik, "distance": distance})

    def _adopt(self, result: Result) -> Self:
        structure = result.structure
        self._result = result
        self.params_, self.bse_, self.cov_ = result.params, result.bse, result.cov
        self.param_names_ = structure.param_names
        beta, alpha, *_ = structure.split(result.params)
        self.intercept_, self.coef_ = _split_intercept(beta, structure.intercept)
        self.variance_intercept_, self.variance_coef_ = _split_intercept(alpha, structure.variance_intercept)
        self.loglik_, self.aic_, self.bic_ = result.loglik, result.aic, result.bic
        self.marginal_loglik_ = result.marginal_loglik
        self.status_, self.converged_ = result.status, result.status == "converged"
        self.n_iter_, self.n_reads_ = result.n_iter, result.n_reads
        self.__dict__.pop("history_", None)
        self.df_, self.df_se_ = result.df, result.df_error
        self.power_ = result.power
        self.n_features_in_ = structure.n_features
        if are_names(structure.feature_names):
            self.feature_names_in_ = np.array(structure.feature_names, dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        return self

    def _to_document(self) -> dict[str, Any]:
        result = self._fitted()
        options = {name: as_plain(getattr(self, name)) for name in _SAVED_OPTIONS}
        for part in result.structure.parts[1:]:
            if isinstance(getattr(self, option := f"{part.name}_features"), slice):
                options[option] = part.positions
        return {"kind": "matrix", "options": options, "result": result.to_document()}

    @classmethod
    def _from_document(cls, document: dict[str, Any]) -> Self:
        model = cls(**{name: value for name, value in document["options"].items() if name in _SAVED_OPTIONS})
        return model._adopt(Result.from_document(document["result"]))


def _split_intercept(values: Floats, fitted: bool) -> tuple[np.float64, Floats]:
    return (values[0], values[1:]) if fitted else (np.float64(0.0), values)


def as_plain(value: Any) -> Any:
    """An option as JSON can hold it."""
    if isinstance(value, np.generic):
        return value.item()
    return [as_plain(item) for item in value] if np.iterable(value) and not isinstance(value, str) else value
