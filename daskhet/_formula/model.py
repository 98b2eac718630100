"""The model that `fit_formula` returns."""

from dataclasses import replace
from typing import Any, NoReturn, Self

import numpy as np

from daskhet._estimator import HetRegressor
from daskhet._formula.factors import Factor
from daskhet._formula.prediction import Linear, Predictor
from daskhet._formula.specification import Specification
from daskhet._inference import plots, scores
from daskhet._inference.prediction import Prediction
from daskhet._inference.summary import Summary, normal_quantile
from daskhet._tables.options import ReadOptions


class FormulaModel(HetRegressor):
    """A fitted `HetRegressor` that reads what it needs from a table, the response and the offsets included.

    Each method that takes `data` takes any table that `fit_formula` does, and the same options for reading it.

    Attributes
    ----------
    formula_, variance_formula_ : str
    param_names_ : list of str
        A name for each of `params_`.
    n_dropped_ : int
        The rows that were left out for a missing value.
    """

    def fit(self, *args: Any, **keywords: Any) -> NoReturn:
        raise TypeError("A formula model cannot be fitted again. Call daskhet.fit_formula with the new table.")

    def predict(self, data: Any, return_std: bool = False, **reading: Any) -> Any:  # type: ignore[override]
        """The mean of each row, or the mean and the standard deviation. Dask arrays for a Dask frame.

        A row that misses a value gets NaN, so that the output lines up with the table.
        """
        found = self._predictor(return_std).matrix(data, _read_options(reading))
        return (found[:, 0], np.exp(found[:, 1] / 2)) if return_std else found[:, 0]

    def predict_interval(self, data: Any, level: float = 0.95, **reading: Any) -> Any:  # type: ignore[override]
        """Bounds, of shape (n, 2), that hold a new response with probability `level` under the fitted model."""
        quantile = normal_quantile(level)
        found = self._predictor(True).matrix(data, _read_options(reading))
        return found[:, :1] + np.exp(found[:, 1:] / 2) * np.array([-quantile, quantile])

    def standardized_residuals(self, data: Any, **reading: Any) -> Any:  # type: ignore[override]
        """Each row's residual over its fitted standard deviation, or NaN."""
        found = self._predictor(True, self._specification.response).matrix(data, _read_options(reading))
        return (found[:, 2] - found[:, 0]) / np.exp(found[:, 1] / 2)

    def log_score(self, data: Any, *, sample_weight: str | None = None, **reading: Any) -> float:  # type: ignore[override]
        """The mean log density of the response in the complete rows. `sample_weight` names a column."""
        return scores.mean_log_density(self._complete(data, sample_weight, reading), self.scheduler)

    def score(self, data: Any, *, sample_weight: str | None = None, **reading: Any) -> float:  # type: ignore[override]
        """R² of the mean in the complete rows. `sample_weight` names a column."""
        return scores.r_squared(self._complete(data, sample_weight, reading), self.scheduler)

    def plot_diagnostics(self, data: Any, **reading: Any) -> Any:  # type: ignore[override]
        """A Matplotlib figure of the residuals of at most 20,000 complete rows."""
        return plots.diagnostics(scores.residual_sample(self._complete(data, None, reading), self.scheduler))

    def summary(self, level: float = 0.95) -> Summary:
        summary = super().summary(level)
        dropped = [f"Rows dropped for missing values: {self.n_dropped_:,}."] if self.n_dropped_ else []
        return replace(summary, _notes=[*dropped, *summary._notes])

    def __repr__(self) -> str:
        if not hasattr(self, "formula_"):
            return super().__repr__()
        return f"{type(self).__name__}({self.formula_!r}, variance={self.variance_formula_!r})"

    def _describe(self, specification: Specification, n_dropped: int) -> Self:
        self._specification = specification
        self.formula_, self.variance_formula_ = specification.formula, specification.variance_formula
        self.param_names_ = self._fitted().structure.param_names
        self.n_dropped_ = n_dropped
        return self

    def _predictor(self, with_variance: bool, *extra: Factor) -> Predictor:
        """Its outputs are the mean, then the log-variance if it is wanted, then the `extra` factors."""
        result = self._fitted()
        specification = self._specification
        beta, alpha = np.split(result.params, [result.structure.n_mean])
        aliases = (None, None) if result.alias is None else np.split(result.alias, [result.structure.n_mean])
        outputs = [Linear(specification.mean, beta, specification.offsets.get("offset"), aliases[0])]
        if with_variance:
            outputs.append(
                Linear(specification.variance, alpha, specification.offsets.get("variance_offset"), aliases[1])
            )
        outputs.extend(map(Linear.of_factor, extra))
        return Predictor(
            outputs, specification.roles, specification.missing, specification.not_missing, specification.day_first
        )

    def _complete(self, data: Any, sample_weight: str | None, reading: dict[str, Any]) -> Prediction:
        extra = [self._specification.response]
        if sample_weight is not None:
            extra.append(Factor.of_column(sample_weight))
        found = np.asarray(self._predictor(True, *extra).matrix(data, _read_options(reading)))
        mean, log_variance, y, *weight = found[~np.isnan(found).any(axis=1)].T
        if not len(y):
            raise ValueError("The table has no row with the response and all of the model's columns.")
        if np.any(np.array(weight) < 0):
            raise ValueError(f"The weight {sample_weight} has negative values. Weights must be 0 or more.")
        return Prediction(mean, log_variance, y, weight[0] if weight else None)

    def _to_document(self) -> dict[str, Any]:
        own = {"kind": "formula", "specification": self._specification.to_document(), "n_dropped": self.n_dropped_}
        return super()._to_document() | own

    @classmethod
    def _from_document(cls, document: dict[str, Any]) -> Self:
        model, specification = super()._from_document(document), Specification.from_document(document["specification"])
        designs = (specification.mean, specification.variance)
        if tuple(["Intercept"] * d.has_intercept + d.names for d in designs) != model._fitted().structure.names():
            raise ValueError("its formulas and its coefficients do not agree")
        return model._describe(specification, int(document["n_dropped"]))


def _read_options(keywords: dict[str, Any]) -> ReadOptions:
    options = ReadOptions.take_from(keywords)
    if keywords:
        raise TypeError(
            f"Unexpected keyword {min(keywords)!r}. A formula model takes everything from the table, and only these "
            f"options for reading it: {', '.join(ReadOptions.__dataclass_fields__)}."
        )
    return options
