"""The forecasts and scores that every model of arrays has."""

from abc import abstractmethod
from functools import partial
from typing import Any

from daskhet._inference import plots
from daskhet._inference.prediction import Prediction, Predictions, check_level, check_quantiles
from daskhet._results import Estimator


class ArrayForecasts(Estimator):
    def predict_interval(self, X: Any, level: float = 0.95, *, observed: bool = False, **data: Any) -> Any:
        """Bounds, of shape (n, 2), that hold a new response with probability `level` under the fitted model.

        They ignore the error in the coefficients. Takes the keywords of `predict_quantile`.
        """
        interval = partial(Prediction.interval, tail=check_level(level))
        return self._forecasts(X=X, **data).each(interval)

    def predict_quantile(self, X: Any, q: Any, *, observed: bool = False, **data: Any) -> Any:
        """Each row's quantile `q` of the response as it is observed, so within any limits; or a column for each of `q`.

        Lazy like `predict`. Takes its keywords, and the limits that `fit` takes. A limit that was one number is kept.
        `observed` changes nothing here, since arrays have no formula to undo.
        """
        return self._forecasts(X=X, **data).each(partial(Prediction.quantile, q=check_quantiles(q)))

    def predict_cdf(self, X: Any, y: Any, *, observed: bool = False, **data: Any) -> Any:
        """Each row's probability of `y`, which may be one number, or less. Takes `predict_quantile`'s keywords."""
        return self._forecasts(X=X, y=y, **data).each(Prediction.cdf)

    def crps(self, X: Any, y: Any, **data: Any) -> Any:
        """Each row's continuous ranked probability score: lower is better. Takes `predict_quantile`'s keywords."""
        return self._forecasts(X=X, y=y, **data).each(Prediction.crps)

    def standardized_residuals(self, X: Any, y: Any, **data: Any) -> Any:
        """Each residual over its fitted standard deviation. Takes `predict_quantile`'s keywords."""
        return self._forecasts(True, X=X, y=y, **data).each(Prediction.standardized)

    def z_scores(self, X: Any, y: Any, **data: Any) -> Any:
        """The normal quantile of each row's `predict_cdf`; a censored or discrete row's is drawn, with a seed."""
        return self._forecasts(True, X=X, y=y, **data).each(Prediction.z_scores)

    def log_score(self, X: Any, y: Any, sample_weight: Any = None, **data: Any) -> float:
        """The mean log density of y: higher is better. Takes `predict_quantile`'s keywords."""
        return self._scores(self._forecasts(True, X=X, y=y, sample_weight=sample_weight, **data)).log_score

    def score(self, X: Any, y: Any, sample_weight: Any = None, **data: Any) -> float:
        """R² of the mean, which is blind to the variance: see `log_score`. Takes `predict_quantile`'s keywords."""
        return self._scores(self._forecasts(False, False, X=X, y=y, sample_weight=sample_weight, **data)).r_squared

    def plot_diagnostics(self, X: Any, y: Any, **data: Any) -> Any:
        """A Matplotlib figure of the residuals of at most 20,000 rows. Takes `predict_quantile`'s keywords."""
        return plots.diagnostics(self._forecasts(True, X=X, y=y, **data))

    @abstractmethod
    def _forecasts(self, needs_limits: bool = False, with_variance: bool = True, /, **data: Any) -> Predictions: ...

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
