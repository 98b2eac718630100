"""The held-out log score, as scikit-learn's model selection calls a scorer."""

from typing import Any

from sklearn.pipeline import Pipeline


def log_score(estimator: Any, X: Any, y: Any = None, sample_weight: Any = None) -> float:
    """The mean log density of the response under a fitted model, or a pipeline or search that ends in one.

    Pass it as ``scoring=daskhet.log_score``. Unlike R², it rewards a good model of the variance. For a formula model,
    X is a table that holds the response, and `sample_weight` names a column.
    """
    if hasattr(estimator, "best_estimator_"):
        return log_score(estimator.best_estimator_, X, y, sample_weight)
    if isinstance(estimator, Pipeline):
        return log_score(estimator[-1], estimator[:-1].transform(X) if len(estimator) > 1 else X, y, sample_weight)
    if not hasattr(estimator, "formula_"):
        return estimator.log_score(X, y, sample_weight)
    if y is not None:
        estimator._check_response(X, y)
    return estimator.log_score(X, sample_weight=sample_weight)
