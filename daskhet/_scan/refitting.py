"""The exact fit of one column, with the covariates' effects free."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from daskhet._estimator import HetRegressor
from daskhet._scan.output import Parts
from daskhet._scan.sample import Sample
from daskhet._scan.solving import CONVERGED, DEGENERATE, Fits, robust_statistics
from daskhet._scan.tasks import ScanTasks, as_frame
from daskhet._types import Floats


def refit_strongest(
    count: int, parts: Parts, tasks: ScanTasks, sample: Sample, features: list[int], sandwich: bool
) -> None:
    """Replace rows until `count` of them are exact fits, taking the smallest joint p-values first."""
    strongest = pd.Series(dtype=float)
    for frame in parts:
        count -= int(frame["refitted"].sum())
        candidates = frame.loc[~frame["refitted"], "neg_log10_p_joint"].dropna()
        strongest = (pd.concat([strongest, candidates]) if len(strongest) else candidates).nlargest(max(count, 0))
    for span in parts.spans:
        if not (chosen := [int(position) for position in strongest.index if span[0] <= position < span[1]]):
            continue
        frame = parts.read(span).copy()
        for position in chosen:
            g = tasks.column(position)
            fits = _exact_fit(g if sample.rows is None else g[sample.rows], sample, features, sandwich)
            row = as_frame(fits, position, {}).assign(refitted=True)
            frame.loc[row.index, row.columns] = row
        parts.write(span, frame)


def _exact_fit(g: Floats, sample: Sample, features: list[int], sandwich: bool) -> Fits:
    present = ~np.isnan(g)
    columns = np.column_stack([sample.covariates.to_numpy(np.float64), g])[present]
    last = columns.shape[1] - 1

    def fit(in_mean: bool, in_variance: bool, cov_type: str | None = None) -> Any:
        X, Z = columns[:, : last + in_mean], columns[:, features + [last] * in_variance]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the row's status reports a failure
            return HetRegressor(cov_type=cov_type, scheduler="threads", progress=False).fit(X, sample.y[present], Z)

    numbers = np.full(7, np.nan)
    if len(columns) > last + 2 and (full := fit(True, True, "robust" if sandwich else "observed")).cov_ is not None:
        own = [last + 1, -1]
        effects = full.params_[own]
        nulls = [fit(False, True), fit(True, False), fit(False, False)]
        statistics = np.maximum([2 * (full.loglik_ - null.loglik_) for null in nulls], 0)
        if sandwich:
            e = full.standardized_residuals(columns, sample.y[present], Z=columns[:, [*features, last]])
            scores, covariance = np.array([e, (e**2 - 1) / 2]), full.cov_[np.ix_(own, own)]
            arguments = effects[:, None], covariance[None], statistics[:, None], (scores @ scores.T)[None]
            statistics = robust_statistics(*arguments, np.array([e.size]))[:, 0]
        if all(model.converged_ for model in (full, *nulls)):
            numbers = np.concatenate([np.column_stack([effects, full.bse_[own]]).ravel(), statistics])
    sound = np.isfinite(numbers).all()
    status = np.array([CONVERGED if sound else DEGENERATE])
    return Fits(np.array([len(columns)]), status, np.where(sound, numbers, np.nan)[:, None], np.zeros(1, np.int8))
