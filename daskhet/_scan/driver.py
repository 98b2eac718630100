"""The scan from start to finish."""

import hashlib
import os
from numbers import Integral
from typing import Any

import numpy as np

from daskhet._data.location import Location
from daskhet._data.subjects import Subjects, open_subjects
from daskhet._engine.scheduling import runner_for
from daskhet._errors import warn
from daskhet._kernels.blas import single_threaded_blas
from daskhet._progress import progress_bar
from daskhet._scan.estimates import Settings
from daskhet._scan.float_codes import CodeWatch
from daskhet._scan.output import ParquetParts, Parts
from daskhet._scan.revision import check_same_genotypes, refit_strongest, upgrade
from daskhet._scan.sample import Sample, group_numbers
from daskhet._scan.tasks import ScanTasks
from daskhet._scan.traits import fit_traits
from daskhet._types import StorageOptions


def scan(
    G: Any,
    y: Any,
    covariates: Any = None,
    *,
    variance_features: Any = None,
    cov_type: str = "observed",
    dominance: bool = False,
    groups: Any = None,
    keep: Any = None,
    extract: Any = None,
    min_count: int = 10,
    refit: int = 0,
    output: str | os.PathLike[str] | None = None,
    scheduler: Any = None,
    progress: bool | str = "auto",
    storage_options: StorageOptions = None,
) -> Any:
    """Fit each column of G in turn, in both the mean and the log-variance of y.

    Each column is fitted with the covariates, by maximum likelihood, on the rows where it is not missing. The results
    are within 0.1 standard errors of that exact fit.

    Parameters
    ----------
    G : (n, m) array, frame or store; a VCF Zarr store; or a .bed, .pgen or .bgen file, or a list or a glob of them
        Integer calls with -1 as missing, or float dosages with NaN as missing.
    y : (n,) or (n, traits), or the path of a PLINK phenotype file
        Rows that miss a trait or a covariate are dropped. Where G's samples have identifiers, a labelled y is matched
        to them by its index.
    covariates : (n, k), or the path of a PLINK covariate file, optional
        Matched in the same way.
    variance_features : positions or names, optional
        The covariates that enter the variance. By default, all.
    cov_type : str
        "observed" is normal theory, with likelihood-ratio tests. "robust" gives sandwich errors and tests, for a
        trait that is not normal.
    dominance : bool
        Give the mean a term for heterozygotes too, so that a recessive effect does not pass for one on the variance.
    groups : (n,), optional
        Labels of families, matched like y. Errors and tests are then robust, and allow for relatives.
    keep, extract : list or path, optional
        Use only these samples, and these variants: by identifier, as in PLINK's files, or else by position.
    min_count : int
        A column with fewer effective carriers gets the status "rare" and no estimates.
    refit : int
        Fit this many of each trait's strongest columns again, exactly.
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
        A pandas frame with a row for each column of G and trait; with `output`, a Dask frame that reads the folder.
    """
    if cov_type not in ("observed", "robust"):
        raise ValueError(f'cov_type must be "observed" or "robust" in a scan, not {cov_type!r}.')
    for name, value in (("min_count", min_count), ("refit", refit)):
        if not isinstance(value, Integral) or isinstance(value, bool) or value < 0:
            raise ValueError(f"{name} must be a whole number, 0 or more, not {value!r}.")
    if not isinstance(dominance, bool | np.bool_):
        raise ValueError(f"dominance must be True or False, not {dominance!r}.")
    settings = Settings(cov_type == "robust" or groups is not None, min_count, bool(dominance))

    with runner_for(scheduler) as runner, single_threaded_blas():
        tables = {"y": y, "covariates": covariates, "groups": group_numbers(groups)}
        subjects = open_subjects("G", G, tables, runner.get, storage_options, keep, extract)
        sample = Sample.of(subjects)
        cohort, features = fit_traits(sample, variance_features, settings.sandwich)
        tasks = ScanTasks(runner, subjects, cohort, sample.names, settings)
        try:
            parts = Parts()
            if output is not None:
                identity = _identity(subjects, sample, features, settings)
                parts = ParquetParts(Location.of(output, storage_options), identity)
                check_same_genotypes(parts, tasks)
                upgrade(parts, tasks)
            _scan_the_rest(tasks, parts, sample.genotypes.width, progress)
            if refit:
                refit_strongest(refit, parts, tasks)
        finally:
            tasks.release()
    return parts.result()


def _scan_the_rest(tasks: ScanTasks, parts: Parts, width: int, progress: bool | str) -> None:
    codes, explained = CodeWatch(), list[Any]()
    with progress_bar(progress, "Scanning", width) as bar:
        for spans in tasks.rounds(parts.done):
            fits, span = tasks.fit(spans), (spans[0][0], spans[-1][1])
            codes.see(fits.signs)
            parts.append(span, frame := tasks.as_frame(fits, span))
            if len(hits := frame[fits.is_dominance]):
                explained += hits.get("variant_id", hits.get("name", hits.index)).tolist()
            bar.update(parts.done - bar.n)
    if explained:
        warn(
            f"A curved mean, as from dominance, explains most of {len(explained):,} variance hits, such as "
            f"{', '.join(map(repr, explained[:5]))}. Scan again with dominance=True (--dominance)."
        )


def _identity(subjects: Subjects, sample: Sample, features: list[int], settings: Settings) -> dict[str, Any]:
    def digest(values: Any, dtype: str = "<f8") -> str | None:
        return None if values is None else hashlib.sha256(np.asarray(values, dtype).tobytes()).hexdigest()

    return {
        "G": [sample.genotypes.n_rows, sample.genotypes.width],
        "samples": digest(sample.rows, "<i8") if sample.rows.size < sample.genotypes.n_rows else None,
        "y": digest(sample.traits),
        "traits": sample.names,
        "covariates": digest(sample.covariates),
        "groups": digest(sample.groups),
        "extract": digest(subjects.positions),
        "variance_features": features,
        "cov_type": "robust" if settings.sandwich else "observed",
        "dominance": settings.dominance,
        "min_count": int(settings.min_count),
    }
