"""The lasso as a scikit-learn estimator."""

import os
from collections.abc import Mapping
from functools import partial
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.exceptions import DataConversionWarning

from daskhet._errors import warn
from daskhet._forecasts import ArrayForecasts
from daskhet._inference.prediction import Prediction, as_table, check_level
from daskhet._inference.summary import Summary
from daskhet._lasso.driver import fit_lasso
from daskhet._lasso.options import LassoOptions
from daskhet._lasso.prediction import LassoPredictions
from daskhet._lasso.reports import path_figure, summarize
from daskhet._lasso.result import LassoResult
from daskhet._lasso.schedule import Step
from daskhet._results import as_plain
from daskhet._types import StorageOptions

_SAVED_OPTIONS = ("penalty", "variance_penalty", "l1_ratio", "standardize", "variance_features", "unpenalized")


class HetLasso(ArrayForecasts):
    """The lasso or the elastic net on both the mean and the log-variance, for more columns than rows.

    Minimizes ``mean(exp(-(z - z̄)'α) · (y - β₀ - x'β)²) / 2 + penalty · |β|₁ + variance_penalty · |α|₁``.
    The final coefficients are fitted on all rows, and have no standard errors.

    Parameters
    ----------
    penalty, variance_penalty : float, optional
        None follows a path, and chooses by the log score of the held-out rows.
    l1_ratio : float
        As in scikit-learn's `ElasticNet`: each penalty is on ``l1_ratio · |θ|₁ + (1 - l1_ratio) · |θ|² / 2``.
    standardize : bool
        Penalize each coefficient times its column's standard deviation. It is reported in the column's own units.
    variance_features : positions or names, optional
        The columns of X that are z. None is all of them, and ``[]`` leaves the variance to the covariates.
    unpenalized : positions or names, optional
        Columns of X that have no penalty.
    validation : "auto", float or (n,) of bool
        The share of rows that is held out at random, or True in each such row. "auto" is five folds for up to 2,500
        rows and 20,000,000 values, and otherwise a tenth.
    random_state : int
        The seed of that choice.
    scheduler, cache, checkpoint, progress
        As in `HetRegressor`.

    Attributes
    ----------
    coef_, intercept_, variance_coef_, variance_intercept_
        β and α, with an entry for each column of X. They are for columns that are not centred.
    covariate_coef_, variance_covariate_coef_
        The same for the covariates.
    penalty_, variance_penalty_ : float
        Those of the final fit.
    path_ : DataFrame
        For each point, `penalty`, `variance_penalty`, the counts `nonzero` and `variance_nonzero`, and `log_score`
        in the held-out rows. With both penalties given, no rows are held out of the path, and that is NaN.
    converged_ : bool
        Whether the final fit meets the conditions for an optimum.
    n_reads_ : int
        Times that the fit went through X. A read of some columns counts by their share.
    """

    _result: LassoResult
    _specification: dict[str, Any] | None  # how the command encoded the covariates, if it did

    def __init__(
        self,
        penalty: float | None = None,
        variance_penalty: float | None = None,
        *,
        l1_ratio: float = 1.0,
        standardize: bool = True,
        variance_features: Any = None,
        unpenalized: Any = None,
        validation: Any = "auto",
        random_state: Any = 0,
        scheduler: Any = None,
        cache: int | str = "auto",
        checkpoint: str | os.PathLike[str] | None = None,
        progress: bool | str = "auto",
    ) -> None:
        self.penalty = penalty
        self.variance_penalty = variance_penalty
        self.l1_ratio = l1_ratio
        self.standardize = standardize
        self.variance_features = variance_features
        self.unpenalized = unpenalized
        self.validation = validation
        self.random_state = random_state
        self.scheduler = scheduler
        self.cache = cache
        self.checkpoint = checkpoint
        self.progress = progress

    def fit(
        self,
        X: Any,
        y: Any,
        covariates: Any = None,
        sample_weight: Any = None,
        *,
        keep: Any = None,
        extract: Any = None,
        storage_options: StorageOptions = None,
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : (n, d)
            Any matrix that `HetRegressor` takes; a VCF Zarr store; or .bed, .pgen or .bgen files, as in `scan`.
        y : (n,)
            Where X's samples have identifiers, a labelled y is matched to them by its index. It may be the path of
            a PLINK phenotype file with one trait.
        covariates : (n, k), optional
            Unpenalized columns of both predictors. Matched in the same way.
        sample_weight : (n,), optional
            Frequency weights. A row is held out whole.
        keep, extract : list or path, optional
            Use only these samples, and these variants, as in `scan`. Positions in the model are still those of X.
        storage_options : dict, optional
            Passed to fsspec for each URL, the checkpoint's too.
        """
        if isinstance(y, np.ndarray) and y.shape[1:] == (1,):  # scikit-learn's convention, in its words
            warn("A column-vector y was passed when a 1d array was expected. Pass y.ravel().", DataConversionWarning)
        tables = {"y": y, "covariates": covariates, "sample_weight": sample_weight}
        return self._fit(X, tables, storage_options, keep=keep, extract=extract)

    def predict(
        self,
        X: Any,
        return_std: bool = False,
        *,
        covariates: Any = None,
        observed: bool = False,
        storage_options: StorageOptions = None,
    ) -> Any:
        """The mean of each row of X, or the mean and the standard deviation. Dask arrays if X is lazy or stored.

        Variants are matched by identifier and allele, and other named columns by name. `observed` changes nothing,
        since a lasso has no limits.
        """
        return self._mean(self._forecasts(X=X, covariates=covariates, storage_options=storage_options), return_std)

    def predict_table(self, X: Any, level: float = 0.95, **data: Any) -> Any:
        """A frame of each row's `mean`, `std`, `lower` and `upper`. `mean_se` is NaN, as a lasso has no errors."""
        return as_table(self._forecasts(X=X, **data).each(partial(Prediction.table, tail=check_level(level))), X)

    def summary(self) -> Summary:
        """The table of results, with the largest effects. Print it, or call its `as_text` or `as_html`."""
        return summarize(self._fitted(), float(self.intercept_), float(self.variance_intercept_))

    def effects(self) -> pd.DataFrame:
        """A row for each column of X that has an effect, indexed by its position.

        It has the column's `name`, or its `variant_id`, `contig`, `position`, `counted_allele` and `other_allele`, as
        far as X had them; its `mean_effect` and `variance_effect`; and its `centre`, which fills a missing call.
        """
        result = self._fitted()
        labels = {name: value for name, value in result.labels.items() if name not in ("ref", "alt", "counted_allele")}
        if "alt" in result.labels:
            labels |= {"counted_allele": result.labels["alt"], "other_allele": result.labels["ref"]}
        numbers = {"mean_effect": result.effects[0], "variance_effect": result.effects[1], "centre": result.centres}
        return pd.DataFrame(labels | numbers, pd.Index(result.columns, name="column"))

    def plot_path(self) -> Any:
        """A Matplotlib figure of `path_`, with a line at the chosen penalty."""
        return path_figure(self._fitted())

    def _fit(
        self,
        X: Any,
        tables: Mapping[str, Any],
        storage_options: StorageOptions,
        drops_rows: bool = False,
        **subsets: Any,
    ) -> Self:
        options = LassoOptions(**{name: getattr(self, name) for name in LassoOptions.__dataclass_fields__})
        result, source = fit_lasso(options, X, tables, storage_options, drops_rows, **subsets)
        if source.is_named:
            self.feature_names_in_ = np.array(source.names, object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        return self._adopt(result, None)

    def _forecasts(self, needs_limits: bool = False, with_variance: bool = True, /, **data: Any) -> LassoPredictions:
        X, storage_options = data.pop("X"), data.pop("storage_options", None)
        if unknown := data.keys() - {"y", "sample_weight", "covariates"}:
            raise TypeError(f"Unexpected keyword {min(unknown)!r}. Use covariates or storage_options.")
        return LassoPredictions(self._fitted(), X, data, self.scheduler, storage_options)

    def _fitted(self) -> LassoResult:
        self._check_fitted()
        return self._result

    def _adopt(self, result: LassoResult, specification: dict[str, Any] | None) -> Self:
        coefficients = np.zeros((2, result.n_features))
        coefficients[:, result.columns] = result.effects
        self._result, self._specification, self.n_features_in_ = result, specification, result.n_features
        self.coef_, self.variance_coef_ = coefficients
        self.intercept_, self.variance_intercept_ = result.levels - result.effects @ result.centres
        self.covariate_coef_, self.variance_covariate_coef_ = result.covariate_effects
        self.penalty_, self.variance_penalty_ = result.penalties.tolist()
        self.path_ = pd.DataFrame(result.steps, columns=Step._fields)
        self.converged_, self.n_reads_ = result.converged, result.n_reads
        return self

    def _to_document(self) -> dict[str, Any]:
        result, options = self._fitted(), {name: getattr(self, name) for name in _SAVED_OPTIONS}
        slices = {name: value for name, value in options.items() if isinstance(value, slice)}
        options |= {name: range(result.n_features)[value] for name, value in slices.items()}
        # A mask is as long as the data, and a generator is not a value.
        options |= {} if np.ndim(self.validation) else {"validation": self.validation}
        options["random_state"] = self.random_state if isinstance(self.random_state, Integral) else None
        plain = {name: as_plain(value) for name, value in options.items()}
        return {"kind": "lasso", "options": plain, "result": result.to_document(), "specification": self._specification}

    @classmethod
    def _from_document(cls, document: dict[str, Any]) -> Self:
        known = (*_SAVED_OPTIONS, "validation", "random_state")
        model = cls(**{name: value for name, value in document["options"].items() if name in known})
        return model._adopt(LassoResult.from_document(document["result"]), document["specification"])
