"""A fitted lasso's predictions. They read only the columns that have an effect, and are held in memory."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, TypeVar

import dask.array as da
import numpy as np

from daskhet._data.faults import describe_fault
from daskhet._data.plink_tables import read_values, text_of
from daskhet._data.sources import Source
from daskhet._data.subjects import Subjects, open_subjects
from daskhet._engine.runners import Runner
from daskhet._engine.scheduling import runner_for
from daskhet._errors import warn
from daskhet._families.normal import Normal
from daskhet._inference.prediction import Prediction
from daskhet._lasso import reductions
from daskhet._lasso.audit import audit
from daskhet._lasso.columns import missing_code, warn_of_codes
from daskhet._lasso.result import LassoResult
from daskhet._lasso.sample import check_tables
from daskhet._lasso.tiles import Tiles
from daskhet._lasso.variants import find_columns, with_alleles_apart
from daskhet._types import Floats, StorageOptions

T = TypeVar("T")


class LassoPredictions:
    """Of each row of X. One that is matched with no covariates or no response has NaN."""

    def __init__(
        self,
        result: LassoResult,
        X: Any,
        tables: Mapping[str, Any],
        scheduler: Any,
        storage_options: StorageOptions,
        drops_rows: bool = False,
    ) -> None:
        arrays = {name: own for name, own in tables.items() if not isinstance(own, Real)}
        if file := text_of(arrays.get("covariates"), storage_options):
            arrays["covariates"] = read_values("covariates", *file, result.covariate_names)
        with runner_for(scheduler) as runner:
            self.subjects = subjects = open_subjects("X", X, arrays, runner.get, storage_options)
            check_tables(subjects, drops_rows)
            predictors = _of_covariates(result, subjects) + _of_columns(result, subjects, runner)
        self._is_lazy = any(source.values is None for source in (subjects.matrix, *subjects.tables.values()))
        y, weight = (
            subjects.values[name][:, 0] if name in subjects.values else np.full(subjects.matrix.n_rows, float(default))
            for name, default in (("y", tables["y"] if "y" in tables.keys() - arrays else np.nan), ("sample_weight", 1))
        )
        mean, log_variance = predictors + result.levels[:, None]
        self._prediction = Prediction(Normal(), [mean, log_variance], y, np.nan_to_num(weight))

    def each(self, function: Callable[[Prediction], Floats]) -> Any:
        found = function(self._prediction)
        return da.from_array(found, name=False) if self._is_lazy else found

    def total(self, function: Callable[[Prediction], T]) -> T:
        return function(self._prediction)


def _of_covariates(result: LassoResult, subjects: Subjects) -> Floats:
    source, names, count = subjects.tables.get("covariates"), result.covariate_names, result.covariate_effects.shape[1]
    values = subjects.values.get("covariates", np.empty((subjects.matrix.n_rows, 0)))
    if source and source.names and source.is_named and names and list(source.names) != names:
        if absent := [name for name in names if source.names.count(name) != 1]:
            raise ValueError(
                f"covariates must have one column named {absent[0]!r}, as in the fit. Add it, or rename one."
            )
        values = values[:, [source.names.index(name) for name in names]]
    if values.shape[1] != count:
        with_names = f", with the columns {names[:10]}" if names else ""
        remedy = f"Pass covariates= for these rows{with_names}." if count else "Leave them out."
        raise ValueError(f"The model was fitted with {count} covariates, but {values.shape[1]} are given. {remedy}")
    if n_missing := int(np.isnan(values).any(axis=1).sum()):
        warn(f"{n_missing:,} of the {len(values):,} samples in X miss a covariate, so their predictions are NaN.")
    return result.covariate_effects @ values.T


def _of_columns(result: LassoResult, subjects: Subjects, runner: Runner) -> Floats:
    source, are_calls = subjects.matrix, result.are_calls or subjects.genotypes is not None
    labels = subjects.describe((0, source.width))
    result = with_alleles_apart(result, labels)
    match = find_columns(result.labels, result.columns, result.n_features, labels, source.width)
    if not are_calls:
        _check_values(source)
    # Two of the model's variants may be one here, so their effects add up.
    is_found, code = match.columns >= 0, missing_code(source) if are_calls else np.nan
    wanted, places = match.distinct()
    effects, fill, predictors = np.zeros((2, wanted.size)), np.zeros(wanted.size), np.zeros((2, source.n_rows))
    with Tiles(runner, source, 0) as tiles:
        is_swapped = audit(result, match, tiles, code) if are_calls and source.row_entries is None else match.is_swapped
        np.add.at(effects.T, places, (result.effects * np.where(is_swapped, -1, 1)).T[is_found])
        fill[places] = np.where(is_swapped, 2 - result.centres, result.centres)[is_found]
        missing = reductions.Missing(code, fill)
        parts = tiles.run(reductions.predictors, (wanted, missing, effects, are_calls), wanted)
    if (extremes := parts.pop("range", None)) and are_calls and extremes.low != missing.code:
        warn_of_codes(replace(extremes, high=2), source)
    for top, part in sorted(parts.items()):
        predictors[:, top : top + part.shape[1]] += part
    for line, row in np.argwhere(~np.isfinite(predictors))[:1]:
        raise ValueError(describe_fault("X", predictors[line, row], f"row {row}"))
    return predictors


def _check_values(source: Source) -> None:
    """In memory it costs little to look at the columns without an effect too."""
    if isinstance(values := source.values, np.ndarray) and values.dtype.kind == "f":
        with np.errstate(all="ignore"):
            suspects = np.flatnonzero(~np.isfinite(values.sum(axis=1, dtype=np.float64)))
        for row in suspects[:1]:
            column = int(np.isfinite(values[row]).argmin())
            raise ValueError(describe_fault(f"X, {source.label(column)},", float(values[row, column]), f"row {row}"))
