"""The model that `fit_formula` returns."""

import os
from contextlib import suppress
from functools import partial
from operator import attrgetter
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from daskhet._errors import holding_warnings, warn
from daskhet._estimator import HetRegressor
from daskhet._families.censoring import LIMITS
from daskhet._formula.centiles import SomeRows, chart
from daskhet._formula.fitting import FormulaFit, formula_summary
from daskhet._formula.marginal import MarginalEffects
from daskhet._formula.prediction import BatchPredictor, TablePredictions
from daskhet._formula.specification import Specification
from daskhet._inference import plots
from daskhet._inference.marginal import table_of_effects
from daskhet._inference.prediction import Prediction, as_table, check_level, check_quantiles
from daskhet._inference.result import Structure
from daskhet._inference.summary import Summary
from daskhet._results import Model
from daskhet._tables.frames import is_dask_frame
from daskhet._tables.options import ReadOptions
from daskhet._tables.table import NoSuchColumn, list_some

_SIDES = ("left", "right")


@HetRegressor.register  # so that code which checks for a HetRegressor takes either
class FormulaModel(Model):
    """What `fit_formula` returns. It has the results of `HetRegressor`, and reads what it needs from a table.

    Each method that takes `data` takes any table that `fit_formula` does, and the same options for reading it. The
    response, the offsets and limits that are columns come from that table too; `left=` and `right=` change the
    limits. Files are read where the fit's were, while its Client runs;
    `scheduler=` and `temp_dir=` choose otherwise.

    Attributes
    ----------
    formula_, variance_formula_ : str
    n_dropped_ : int
        The rows that were left out for a missing value.
    """

    def fit(self, *args: Any, **keywords: Any) -> NoReturn:
        raise TypeError("A formula model cannot be fitted again. Call daskhet.fit_formula with the new table.")

    def predict(self, data: Any, return_std: bool = False, *, observed: bool = False, **reading: Any) -> Any:
        """The mean of each row, or the mean and the standard deviation. Dask arrays for a Dask frame.

        A row that misses a value gets NaN, so that the output lines up with the table. With `observed`, here and in
        the next four methods, the response is within its limits, and in its column's units: wages, for log(wage).
        """
        predictions = self._predictions(
            data, reading, *_SIDES * bool(observed), with_variance=return_std, observed=observed
        )
        return self._mean(predictions, return_std)

    def predict_interval(self, data: Any, level: float = 0.95, *, observed: bool = False, **reading: Any) -> Any:
        """Bounds, of shape (n, 2), that hold a new response with probability `level` under the fitted model.

        Beside absorbed or random levels, these, the quantiles and the cdf allow for the error in the fitted mean.
        """
        predictions = self._forecasts(data, reading, *_SIDES, observed=observed)
        return predictions.each(partial(Prediction.interval, tail=check_level(level)))

    def predict_table(
        self, data: Any, level: float = 0.95, *, population: bool = False, observed: bool = False, **reading: Any
    ) -> Any:
        """A frame of each row's `mean`, `std`, the `lower` and `upper` of `predict_interval`, and `mean_se`.

        That is the error of its mean. With `population` the random effects are 0, and their levels are not needed.
        """
        options: dict[str, Any] = {"observed": observed, "purpose": "table", "population": bool(population)}
        predictions = self._predictions(data, reading, *_SIDES, **options)
        return as_table(predictions.each(partial(Prediction.table, tail=check_level(level))), data)

    def predict_quantile(self, data: Any, q: Any, *, observed: bool = False, **reading: Any) -> Any:
        """Each row's quantile `q` of the observed response, so within its limits; or a column for each of `q`."""
        predictions = self._forecasts(data, reading, *_SIDES, observed=observed)
        return predictions.each(partial(Prediction.quantile, q=check_quantiles(q)))

    def predict_cdf(self, data: Any, y: float | str | None = None, *, observed: bool = False, **reading: Any) -> Any:
        """Each row's probability of observing its response or less; or `y` or less, which is a number or a column."""
        predictions = self._forecasts(
            data, {**reading, "y": y}, "y", *(LIMITS if y is None else _SIDES), observed=observed
        )
        return predictions.each(Prediction.cdf)

    def crps(self, data: Any, **reading: Any) -> Any:
        """Each row's continuous ranked probability score: lower is better."""
        return self._forecasts(data, reading, "y", *LIMITS).each(Prediction.crps)

    def standardized_residuals(self, data: Any, **reading: Any) -> Any:
        """Each row's residual over its fitted standard deviation, or NaN."""
        return self._predictions(data, reading, "y", *LIMITS).each(Prediction.standardized)

    def z_scores(self, data: Any, **reading: Any) -> Any:
        """The normal quantile of each row's `predict_cdf`; a censored or discrete row's is drawn, with a seed."""
        return self._forecasts(data, reading, "y", *LIMITS).each(Prediction.z_scores)

    def log_score(self, data: Any, *, sample_weight: str | None = None, **reading: Any) -> float:
        """The mean log-likelihood of the response in the complete rows. `sample_weight` names a column."""
        reading["sample_weight"] = sample_weight
        return self._scores(self._predictions(data, reading, "y", "sample_weight", *LIMITS)).log_score

    def score(self, data: Any, *, sample_weight: str | None = None, **reading: Any) -> float:
        """R² of the mean in the complete rows. `sample_weight` names a column."""
        reading["sample_weight"] = sample_weight
        return self._scores(self._predictions(data, reading, "y", "sample_weight", *LIMITS)).r_squared

    def marginal_effects(self, data: Any, *, sample_weight: str | None = None, **reading: Any) -> pd.DataFrame:
        """The average effect on the `mean` and on the `std` of the uncensored response, with `mean_se` and `std_se`.

        There is a row for each numeric column, whose effect is a slope, and for each level against its reference.
        Rows count by the column `sample_weight`, which is the fit's if the table has that.
        """
        if sample_weight is None and (weight := self._specification.weight):
            with suppress(NoSuchColumn):
                return self._marginal_effects(data, {**reading, "sample_weight": weight})
            warn(
                f"The model was fitted with the weights {weight.name}, which this table lacks, so each row counts once."
            )
        return self._marginal_effects(data, {**reading, "sample_weight": sample_weight})

    def _marginal_effects(self, data: Any, reading: dict[str, Any]) -> pd.DataFrame:
        predictions = self._predictions(data, reading, "sample_weight")
        effects = MarginalEffects(predictions.predictor)
        with predictions.opened() as (table, _):
            if (changes := table.read(effects)) is None:
                raise ValueError("There is no row with all of the model's columns.")
        if steps := effects.with_steps:
            warn(f"Jumps, as of conditions, rounding and dates, have no slope and are left out for {list_some(steps)}.")
        absorbs = any(effect.is_absorbed for effect in self._specification.effects.distinct)
        return table_of_effects(
            self._fitted(), {name: effects.in_full(each) for name, each in changes.items()}, absorbs
        )

    def plot_fit(self, data: Any, column: str, q: Any = plots.CENTILES, **reading: Any) -> Any:
        """A Matplotlib figure of centile curves along one column, over the data.

        Other numbers are held at their medians, and categories at their commonest levels.
        """
        predictions = self._predictions(data, reading, "y", *LIMITS)
        specification = self._specification
        names = list(dict.fromkeys(use.name for use in BatchPredictor.of(self._fitted(), specification).uses))
        if column not in names:
            raise ValueError(f"column must be one that the model uses ({list_some(names)}), not {column!r}.")
        with predictions.opened() as (table, _):
            if (sample := table.read(partial(SomeRows.of, predictions.predictor))) is None:
                raise ValueError("There is no row with the response and all of the model's columns.")
        with holding_warnings():  # of the rows that are made up
            return plots.centiles(chart(predictions.predictor, sample, column, np.atleast_1d(check_quantiles(q))))

    def plot_diagnostics(self, data: Any, **reading: Any) -> Any:
        """A Matplotlib figure of the residuals of at most 20,000 complete rows."""
        return plots.diagnostics(self._predictions(data, reading, "y", *LIMITS))

    def effects(self, category: str) -> pd.DataFrame:
        """The absorbed or random effects of a category, such as ``"school"`` or ``"firm:year"``, by its levels.

        The columns are the predictors, such as `mean`, in which it has them. A slope's is named like `mean: x`. Each
        random one is followed by its standard error, such as `mean_se`.
        """
        return self._specification.effects.of_levels(category)

    def components(self, level: float | None = None) -> pd.DataFrame:
        """A row for each smooth and each random level or slope, the mean's first: its spread, `sd`, and its `edf`.

        With a `level`, such as 0.95, the spread has an interval from `lower` to `upper`.
        """
        return self._specification.effects.components(None if level is None else check_level(level))

    def correlations(self) -> pd.DataFrame:
        """A row for each two of `components` that are correlated, with its `estimate`: NaN if one has no spread."""
        return self._specification.effects.correlations()

    def plot_smooths(self, level: float = 0.95) -> Any:
        """A Matplotlib figure of each smooth term: a curve with a pointwise band, or a surface's contours."""
        if not (panels := self._specification.effects.curves(-ndtri(check_level(level)), self._fitted().titles)):
            raise ValueError("The model has no smooth terms. Write s(x) in either formula.")
        return plots.smooths(panels)

    def __repr__(self) -> str:
        if not hasattr(self, "formula_"):
            return super().__repr__()
        absorbed = " + ".join(effect.name for effect in self._specification.effects.sides[0] if effect.is_absorbed)
        absorb = f", absorb={absorbed!r}" * bool(absorbed)
        family = f", family={self.family!r}" * (self.family != "normal")
        shapes = "".join(f", {name}={text!r}" for name, (text, _) in self._specification.shapes.items())
        return f"{type(self).__name__}({self.formula_!r}, variance={self.variance_formula_!r}{shapes}{absorb}{family})"

    def _summary(self, level: float) -> Summary:
        return formula_summary(self._fitted(), self._specification, self.n_dropped_, level)

    def _structure(self) -> Structure:
        return self._specification.structure()

    @classmethod
    def _of(cls, fit: FormulaFit) -> Self:
        return cls(**vars(fit.options))._adopt(fit.result)._describe(fit.specification, fit.n_dropped)

    def _describe(self, specification: Specification, n_dropped: int) -> Self:
        self._specification = specification
        self.formula_, self.variance_formula_ = specification.formula, specification.variance_formula
        self.n_dropped_ = n_dropped
        return self

    def _forecasts(self, data: Any, reading: dict[str, Any], *vectors: str, observed: bool = False) -> TablePredictions:
        return self._predictions(data, reading, *vectors, observed=observed, purpose="probabilities")

    def _predictions(
        self, data: Any, reading: dict[str, Any], *vectors: str, with_variance: bool = True, **options: Any
    ) -> TablePredictions:
        wanted = {name: reading.pop(name, None) for name in vectors}
        predictor = BatchPredictor.of(self._fitted(), self._specification, with_variance, wanted, **options)
        # A frame in memory is quicker to predict here, and a model outlives the cluster that fitted it.
        is_here = not (isinstance(data, str | os.PathLike | list | tuple) or is_dask_frame(data))
        is_live = self.scheduler in (None, "synchronous") or getattr(self.scheduler, "status", None) == "running"
        scheduler = reading.pop("scheduler", self.scheduler if is_live and not is_here else "threads")
        temp_dir = reading.pop("temp_dir", None)
        return TablePredictions(predictor, data, _read_options(reading), scheduler, temp_dir)

    def _check_response(self, data: Any, y: Any) -> None:
        response = np.asarray(self._predictions(data, {}, "y").each(attrgetter("y")))
        if response.size != np.size(y) or not np.allclose(response, np.ravel(y), equal_nan=True):
            warn(
                f"y was not used: the response of a formula model is {self._specification.response.name} in the table."
            )

    def _to_document(self) -> dict[str, Any]:
        formula = {"kind": "formula", "specification": self._specification.to_document(), "n_dropped": self.n_dropped_}
        return super()._to_document() | formula

    @classmethod
    def _from_document(cls, document: dict[str, Any]) -> Self:
        model, specification = super()._from_document(document), Specification.from_document(document["specification"])
        names = [["Intercept"] * design.has_intercept + design.names for design in specification.designs]
        if names != [part.names for part in model._fitted().structure.parts]:
            raise ValueError("its formulas and its coefficients do not agree")
        return model._describe(specification, int(document["n_dropped"]))


def _read_options(keywords: dict[str, Any]) -> ReadOptions:
    options = ReadOptions.take_from(keywords)
    if keywords:
        raise TypeError(
            f"Unexpected keyword {min(keywords)!r}. A formula model takes everything from the table, and only these "
            f"options for reading it: scheduler, temp_dir, {', '.join(ReadOptions.__dataclass_fields__)}."
        )
    return options
