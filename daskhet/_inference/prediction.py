"""Each row's fitted mean and standard deviation: lazy for lazy input, and NumPy arrays for input in memory."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np

from daskhet._data.alignment import aligned
from daskhet._data.inputs import as_matrix, as_vector
from daskhet._data.row_labels import check_pairing, row_labels
from daskhet._data.sources import Source, are_names
from daskhet._errors import warn
from daskhet._inference.result import ALIAS_TOLERANCE, Result
from daskhet._kernels.slab import Slab, Tile
from daskhet._model.survey import describe_fault
from daskhet._types import Array, Floats


@dataclass(frozen=True)
class Prediction:
    mean: Any
    log_variance: Any  # None unless it was asked for
    y: Any
    weight: Any

    @property
    def std(self) -> Any:
        return np.exp(self.log_variance / 2)

    @property
    def standardized(self) -> Any:
        return (self.y - self.mean) / self.std


def predict(
    result: Result, arguments: Mapping[str, Any], storage_options: Mapping[str, Any] | None, with_variance: bool
) -> Prediction:
    """`arguments` holds X, and any of Z, y, sample_weight and the offsets."""
    structure = result.structure
    unused = () if with_variance else ("Z", "variance_offset")
    given = {
        name: data
        for name, data in arguments.items()
        if (data is not None or name in ("X", "y")) and name not in unused
    }
    labels = row_labels(given)
    sources = {
        name: (as_matrix if name in ("X", "Z") else as_vector)(name, data, storage_options)
        for name, data in given.items()
    }
    check_pairing(labels, sources.values())
    _check_arguments(result, sources, with_variance)
    if len(sources) > 1:
        sources = dict(zip(sources, aligned(list(sources.values())), strict=True))
    lazy = any(source.values is None for source in sources.values())

    def predictors_of(params: Floats) -> Any:
        beta, alpha = np.split(params, [structure.n_mean])
        levels = np.array([beta[: int(structure.intercept)].sum(), alpha[: int(structure.variance_intercept)].sum()])
        slopes = alpha[int(structure.variance_intercept) :]
        terms = np.zeros((3, structure.n_features))
        terms[1] = beta[int(structure.intercept) :]
        if structure.variance_features is not None:
            terms[2, structure.variance_features] = slopes
        found = _product(sources["X"], terms, lazy) + levels
        return found + _product(sources["Z"], np.outer([0, 0, 1], slopes), lazy) if "Z" in sources else found

    predictors = predictors_of(result.params)
    if result.alias is not None:
        checked = predictors, predictors_of(result.alias)[:, : 1 + with_variance]
        predictors = (
            da.map_blocks(_warn_of_aliases, *checked, meta=np.empty((0, 0))) if lazy else _warn_of_aliases(*checked)
        )

    vectors = {
        name: _product(source, np.array([[0.0], [1.0], [0.0]]), lazy)[:, 0]
        for name, source in sources.items()
        if name not in ("X", "Z")
    }
    return Prediction(
        mean=predictors[:, 0] + vectors.get("offset", 0.0),
        log_variance=predictors[:, 1] + vectors.get("variance_offset", 0.0) if with_variance else None,
        y=vectors.get("y"),
        weight=vectors.get("sample_weight"),
    )


def unsupported_rows(where: str) -> str:
    return (
        f"The fitted data cannot support the prediction for {where}: no fitted row has that combination of levels or "
        "values, so the result depends on which collinear columns were left out. Fit a model without those."
    )


def _warn_of_aliases(predictors: Floats, aliases: Floats) -> Floats:
    if count := int((np.abs(aliases) > ALIAS_TOLERANCE).any(axis=1).sum()):
        warn(unsupported_rows(f"{count:,} of {len(aliases):,} rows"))
    return predictors


def _check_arguments(result: Result, sources: Mapping[str, Source], with_variance: bool) -> None:
    structure = result.structure
    _check_columns(sources["X"], structure.n_features, structure.feature_names)
    separate = structure.variance_features is None
    if with_variance and separate != ("Z" in sources) and (structure.n_variance_features or not separate):
        raise ValueError(
            "The model was fitted with a separate Z. Pass Z= for these rows."
            if separate
            else "The model was fitted without Z, and takes the variance's columns from X. Leave Z out."
        )
    if "Z" in sources:
        _check_columns(sources["Z"], structure.n_variance_features, structure.z_names)
    for name, fitted in (
        ("offset", structure.has_offset),
        ("variance_offset", structure.has_variance_offset and with_variance),
    ):
        if fitted and name not in sources:
            warn(f"The model was fitted with {name}, but none is given here, so it is taken as 0. Pass {name}=.")


def _check_columns(source: Source, count: int, names: list[str] | None) -> None:
    argument = source.argument
    if names is not None and source.names is not None and list(source.names) != names:
        unseen, absent = sorted(set(source.names) - set(names)), sorted(set(names) - set(source.names))
        if not source.is_vector or (source.is_named and are_names(names)):
            found = [
                f"{what}: {columns[:10]}" for what, columns in (("unseen", unseen), ("missing", absent)) if columns
            ]
            raise ValueError(
                f"The columns of {argument} must be those that the model was fitted to, in the same order "
                f"({'; '.join(found) or 'their order differs'}). Select them by name: {argument}[{names[:10]}"
                f"{'...' if len(names) > 10 else ''}]."
            )
    if source.width != count:
        raise ValueError(
            f"{argument} has {source.width} features, but HetRegressor is expecting {count} features as input."
        )
    if names is None and source.is_named and not source.is_vector:
        warn(f"{argument} has column names, but the model was fitted without any, so columns are taken by position.")


def _product(source: Source, terms: Floats, lazy: bool) -> Any:
    """The source's share of both predictors, with a row for each of its rows."""
    multiply = _Multiply(source.argument, source.names if source.is_named else None, source.is_vector, terms)
    if not lazy:
        assert source.values is not None
        return multiply.block(source.values, 0, 0)
    matrix = source.to_dask()
    chunks = (matrix.chunks[0], (1,) * matrix.numblocks[1], (2,))
    return da.map_blocks(multiply, matrix, new_axis=2, chunks=chunks, meta=np.empty((0, 0, 0))).sum(axis=1)


@dataclass(frozen=True, repr=False)
class _Multiply:
    argument: str
    names: tuple[str, ...] | None
    is_vector: bool
    terms: Floats

    def __call__(self, values: Any, block_info: Any = None) -> Floats:
        (top, _), (left, _) = block_info[0]["array-location"]
        values = values.astype(np.float64).filled(np.nan) if np.ma.is_masked(values) else np.asarray(values)
        return self.block(values, top, int(left))[:, None]

    def block(self, values: Array, top: float, left: int) -> Floats:
        if not values.size:
            return np.zeros((len(values), 2))
        slab = Slab(0, len(values), [Tile.of(left, values)], {})
        product = np.concatenate([window.forward(self.terms).T for _, window in slab.windows(1 << 14)])
        bad = ~np.isfinite(product).all(axis=1)
        if self.argument == "sample_weight":
            bad |= product[:, 0] < 0
        if bad.any():
            row = int(bad.argmax())
            column = int(np.isfinite(values[row]).argmin())
            label = repr(self.names[left + column]) if self.names else left + column
            name = self.argument if self.is_vector else f"{self.argument}, column {label},"
            where = f"row {row} of one of its chunks" if np.isnan(top) else f"row {int(top) + row}"
            raise ValueError(describe_fault(name, float(values[row, column]), where))
        return product
