"""The scan from start to finish."""

import hashlib
import os
from numbers import Integral
from typing import Any

import numpy as np

from daskhet._data.faults import LARGEST
from daskhet._data.location import Location
from daskhet._data.missing_codes import warn_of_minus_nines
from daskhet._data.subjects import open_subjects
from daskhet._engine.scheduling import runner_for
from daskhet._errors import warn
from daskhet._estimator import HetRegressor
from daskhet._kernels.blas import single_threaded_blas
from daskhet._progress import progress_bar
from daskhet._scan.columns import Trait
from daskhet._scan.float_codes import CodeWatch
from daskhet._scan.output import ParquetParts, Parts
from daskhet._scan.refitting import refit_strongest
from daskhet._scan.sample import Sample
from daskhet._scan.solving import Settings
from daskhet._scan.tasks import ScanTasks, as_frame
from daskhet._types import Floats, StorageOptions

_CHECKED_COLUMNS = 64


def scan(
    G: Any,
    y: Any,
    covariates: Any = None,
    *,
    variance_features: Any = None,
    cov_type: str = "observed",
    min_count: int = 10,
    refit: int = 0,
    output: str | os.PathLike[str] | None = None,
    scheduler: Any = None,
    progress: bool | str = "auto",
    storage_options: StorageOptions = None,
) -> Any:
    """Fit each column of G in turn, in both the mean and the log-variance of y.

    The covariates' model is fitted once. Its two predictors are then held as offsets while each column gets two
    intercepts and two effects, by maximum likelihood, on the rows where it is not missing.

    Parameters
    ----------
    G : (n, m) array, frame or store; a VCF Zarr store; or a PLINK .bed file, or a list or a glob of them
        Integer calls with -1 as missing, or float dosages with NaN as missing.
    y : (n,)
        Rows that miss y or a covariate are dropped. Where G's samples have identifiers, a labelled y is matched to
        them by its index.
    covariates : (n, k), optional
        Matched in the same way.
    variance_features : positions or names, optional
        The covariates that enter the variance. By default, all.
    cov_type : str
        "observed" is normal theory, with likelihood-ratio tests. "robust" gives sandwich errors and tests, for a
        trait that is not normal.
    min_count : int
        A column with fewer effective carriers gets the status "rare" and no estimates.
    refit : int
        Fit this many of the strongest columns again, exactly, together with the covariates.
    output : path or URL, optional
        Stream the rows to this folder of Parquet files. The same call resumes a scan that was stopped.
    scheduler
        As in `HetRegressor`.
    progress
        As in `HetRegressor`.
    storage_options : dict, optional
        Passed to fsspec for each URL.

    Returns
    -------
    DataFrame
        A pandas frame with a row for each column of G; with `output`, a Dask frame that reads the folder.
    """
    if cov_type not in ("observed", "robust"):
        raise ValueError(f'cov_type must be "observed" or "robust" in a scan, not {cov_type!r}.')
    for name, value in (("min_count", min_count), ("refit", refit)):
        if not isinstance(value, Integral) or isinstance(value, bool) or value < 0:
            raise ValueError(f"{name} must be a whole number, 0 or more, not {value!r}.")
    settings = Settings(cov_type == "robust", min_count)

    with runner_for(scheduler) as runner, single_threaded_blas():
        subjects = open_subjects("G", G, {"y": y, "covariates": covariates}, runner.get, storage_options)
        sample = Sample.of(subjects)
        trait, features = _fit_covariates(sample, variance_features, settings.sandwich)
        tasks = ScanTasks(runner, sample.genotypes, trait, settings)
        try:
            parts = Parts()
            if output is not None:
                parts = ParquetParts(Location.of(output, storage_options), _identity(sample, features, settings))
                _check_same_genotypes(parts, tasks)
            codes = CodeWatch()
            with progress_bar(progress, "Scanning", sample.genotypes.width) as bar:
                for spans in tasks.rounds(parts.done):
                    leading = subjects.describe((spans[0][0], spans[-1][1]))
                    fits = tasks.fit(spans)
                    codes.see(fits.signs)
                    parts.append(as_frame(fits, parts.done, leading))
                    bar.update(parts.done - bar.n)
            if refit:
                refit_strongest(refit, parts, tasks, sample, features, settings.sandwich)
        finally:
            tasks.release()
    return parts.result()


def _fit_covariates(sample: Sample, variance_features: Any, sandwich: bool) -> tuple[Trait, list[int]]:
    """The trait with the covariates taken out, and the positions of those that enter the variance."""
    y = sample.y
    if sample.covariates.empty and variance_features is None and 1e-8 * np.abs(y).max() < y.std() < LARGEST:
        warn_of_minus_nines("y", y)
        mean, std, features = y.mean(), np.full(y.size, y.std()), list[int]()
    else:
        mean, std, features = _fitted_by(sample, variance_features)
    if not sandwich:
        _warn_unless_normal((y - mean) / std)
    return Trait.of(y - mean, std, sample.rows, sample.genotypes.n_rows, sandwich), features


def _fitted_by(sample: Sample, variance_features: Any) -> tuple[Any, Any, Any]:
    model = HetRegressor(variance_features=variance_features, cov_type=None, scheduler="threads", progress=False)
    if not model.fit(sample.covariates, sample.y).converged_:
        raise ValueError(
            f'The model of y on the covariates ended with the status "{model.status_}", so there is nothing to scan '
            "against. Check that y varies, and keep rare levels out of the variance with variance_features."
        )
    mean, std = model.predict(sample.covariates, return_std=True)
    return mean, std, model._fitted().structure.variance_features


def _warn_unless_normal(standardized: Floats) -> None:
    squares = standardized**2
    skewness, excess = np.mean(squares * standardized), np.mean(squares**2) - 3
    # Each must be both large enough to matter and more than chance.
    if abs(skewness) > max(0.25, 4 * np.sqrt(6 / squares.size)) or excess > max(0.2, 5 * np.sqrt(24 / squares.size)):
        warn(
            f"The residuals are not normal (skewness {skewness:.2f}, excess kurtosis {excess:.2f}), so normal-theory "
            'variance tests will give false hits. Use sandwich errors, cov_type="robust" (--cov-type robust), '
            "or transform the trait."
        )


def _identity(sample: Sample, features: list[int], settings: Settings) -> dict[str, Any]:
    def digest(values: Any, dtype: str = "<f8") -> str:
        return hashlib.sha256(np.asarray(values, dtype).tobytes()).hexdigest()

    return {
        "G": [sample.genotypes.n_rows, sample.genotypes.width],
        "samples": None if sample.rows is None else digest(sample.rows, "<i8"),
        "y": digest(sample.y),
        "covariates": digest(sample.covariates),
        "variance_features": features,
        "cov_type": "robust" if settings.sandwich else "observed",
        "min_count": int(settings.min_count),
    }


def _check_same_genotypes(parts: ParquetParts, tasks: ScanTasks) -> None:
    """G is too large to hash, so the first and the last columns of the stored scan are fitted again."""
    if not parts.spans:
        return
    first, last = parts.spans[0], parts.spans[-1]
    ends = (first, (0, min(_CHECKED_COLUMNS, first[1]))), (last, (max(last[0], last[1] - _CHECKED_COLUMNS), last[1]))
    for part, span in ends:
        stored = parts.read(part).loc[span[0] : span[1] - 1]
        again = as_frame(tasks.fit([span]), span[0], {})
        plain = ~stored["refitted"].to_numpy()
        old, new = (frame.loc[plain, ["n", "neg_log10_p_mean", "neg_log10_p_variance"]] for frame in (stored, again))
        if not np.allclose(old, new, rtol=1e-6, atol=1e-3, equal_nan=True):
            raise parts.refusal("G")
