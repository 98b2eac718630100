"""Predictions for arrays: lazy for lazy input, and NumPy arrays for input in memory."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import dask
import dask.array as da
import numpy as np

from daskhet._blocks.batch import MatrixBatch, block_of
from daskhet._blocks.sparse import SparseBlock
from daskhet._data.alignment import aligned
from daskhet._data.faults import describe_fault
from daskhet._data.inputs import open_sources
from daskhet._data.sources import Source, are_names
from daskhet._engine.merging import merge
from daskhet._engine.scheduling import runner_for
from daskhet._errors import warn
from daskhet._families.censoring import LIMITS, may_be_infinite
from daskhet._inference.joint import quadratic_form
from daskhet._inference.marginal import Change, with_shape
from daskhet._inference.prediction import Prediction, Units, warn_of_aliases
from daskhet._inference.result import Result, Structure
from daskhet._types import Floats, StorageOptions

T = TypeVar("T")


class ArrayPredictions:
    def __init__(
        self,
        result: Result,
        arguments: Mapping[str, Any],
        storage_options: StorageOptions,
        with_variance: bool,
        scheduler: Any,
        constants: Mapping[str, float],
        observed: bool = False,
    ) -> None:
        """`arguments` holds X, and any of Z, y, sample_weight, the offsets and the limits that differ between rows."""
        with_variance = with_variance or observed or result.distribution.mean_needs_all
        unused = () if with_variance else ("Z", "variance_offset")
        sources = open_sources({name: data for name, data in arguments.items() if name not in unused}, storage_options)
        _check_arguments(result, sources, with_variance)
        if len(sources) > 1:
            sources = dict(zip(sources, aligned(list(sources.values())), strict=True))
        self._result, self._scheduler, self.sources = result, scheduler, sources
        width = result.coefficients(result.params)[0].size
        self._is_lazy = lazy = any(source.values is None for source in sources.values())

        def predictors(params: Floats) -> Any:
            levels, coefficients = result.coefficients(params)
            of_x, of_z = np.split(coefficients, [sources["X"].width], axis=1)
            products = _product(sources["X"], of_x, lazy) + levels
            products = products + _product(sources["Z"], of_z, lazy) if "Z" in sources else products
            return products if with_variance else products * np.eye(width)[0]

        def vector(name: str, predictor: int = 0) -> Any:
            return _product(sources[name], np.eye(1 + width)[:, [1 + predictor]], lazy) if name in sources else None

        offsets = (vector(name, k) for k, name in enumerate(("offset", "variance_offset")) if name in sources)
        aliases = None if result.alias is None else predictors(result.alias)
        names = [name for name in ("y", "sample_weight", *LIMITS) if name in sources]
        ends = may_be_infinite(sources)
        vectors = (_values(sources[name], lazy) if name in ends else vector(name) for name in names)
        self._predict = partial(_predict, replace(result, cov=None), constants, names, Units() if observed else None)
        self._parts: list[Any] = [sum(offsets, predictors(result.params)), aliases, *vectors]

    def each(self, function: Callable[[Prediction], Floats]) -> Any:
        if not self._is_lazy:
            return function(self._predict(*self._parts))
        shape = function(Prediction.of_no_rows(self._result)).shape[1:]
        new_axes, meta = dict(zip("k", shape, strict=False)), np.empty((0, *shape))
        return self._blockwise(function, "ik"[: 1 + len(shape)], new_axes=new_axes, meta=meta)

    def total(self, function: Callable[[Prediction], T]) -> T:
        if not self._is_lazy:
            return function(self._predict(*self._parts))
        parts = list(self._blockwise(function, "i", meta=np.empty(0, object)).to_delayed())
        while len(parts) > 1:
            parts = [dask.delayed(merge)(*parts[k : k + 8]) for k in range(0, len(parts), 8)]
        with runner_for(self._scheduler) as runner:
            return parts[0].compute(scheduler=runner.get)

    def with_errors(self, tail: float) -> Any:
        """The lines of `Prediction.table`."""
        if not self._result.has_mean_errors():
            return self.each(partial(Prediction.table, tail=tail))
        lines, matrices = self.each(partial(_table_and_slopes, tail)), [self.sources.get(name) for name in ("X", "Z")]
        function = partial(_with_errors, self._result.structure, self._result.whole_cov[:-1, :-1])
        if not self._is_lazy:
            return function(lines, *(source.values for source in matrices if source))
        inputs = [
            part
            for source, axes in zip(matrices, ("ij", "im"), strict=True)
            if source
            for part in (source.to_dask(), axes)
        ]
        return da.blockwise(
            function, "ik", lines, "il", *inputs, new_axes={"k": 5}, concatenate=True, meta=np.empty((0, 5))
        )

    def changes(self) -> dict[str, Change]:
        """The marginal effect of each column. Those of X and Z are one variable if they have one name."""
        result, parts = self._result, self._result.structure.parts
        lines = self.each(partial(_weighted_slopes, replace(result, cov=None)))
        matrices = [self.sources[name] for name in ("X", "Z") if name in self.sources]
        if self._is_lazy:
            by_chunk = partial(da.blockwise, _by_column, "ijl", adjust_chunks={"i": 1}, meta=np.empty((0, 0, 0)))
            products = [by_chunk(source.to_dask(), "ij", lines, "il").sum(axis=0) for source in matrices]
            with runner_for(self._scheduler) as runner:
                totals, products = dask.compute(lines.sum(axis=0), products, scheduler=runner.get)
        else:
            totals, products = lines.sum(axis=0), [_by_column(source.values, lines)[0] for source in matrices]
        # For the intercept and each column; each moment; each predictor; and the slope, then its slope in each.
        sums = np.vstack([totals, *products])[:, 1:].reshape(-1, 2, len(parts), 1 + len(parts) + result.estimates_shape)
        bends = [
            sums[np.append([0] * part.intercept, 1 + part.columns).astype(int), ..., 1 + k]
            for k, part in enumerate(parts)
        ]
        by_param = np.concatenate([*bends, sums[:1, ..., -1] * result.estimates_shape])
        names = np.array([name for part in parts for name in [None] * part.intercept + part.features] + [None], object)
        owners = np.repeat(np.eye(len(parts) + 1, len(parts)), [*(len(part.names) for part in parts), 1], axis=0)
        changes, slopes = {}, sums[0, ..., 0]
        for name in dict.fromkeys(name for part in parts for name in part.features):
            coefficients = np.append(result.params, 0) @ (places := owners * (names == name)[:, None])
            changes[name] = Change(totals[0], slopes @ coefficients, (by_param @ coefficients).T + slopes @ places.T)
        return changes

    def some_rows(self, count: int) -> dict[str, Floats]:
        """Of each argument, the same rows at random, as dense matrices."""
        n_rows = self.sources["X"].n_rows
        rows = np.sort(np.random.default_rng(0).choice(n_rows, min(count, n_rows), replace=False))
        sources = self.sources.items()
        taken = {name: (each.to_dask() if each.values is None else each.values)[rows] for name, each in sources}
        with runner_for(self._scheduler) as runner:
            [computed] = dask.compute(taken, scheduler=runner.get)
        dense = {name: part.toarray() if hasattr(part, "toarray") else part for name, part in computed.items()}
        return {name: np.asarray(part, float) for name, part in dense.items()}

    def _blockwise(self, function: Callable[[Prediction], Any], axes: str, **options: Any) -> da.Array:
        inputs = []
        for part in self._parts:
            inputs += [part, None if part is None else "ij" if part.shape[1] > 1 else "il"]
        return da.blockwise(partial(_apply, function, self._predict), axes, *inputs, concatenate=True, **options)


def _table_and_slopes(tail: float, prediction: Prediction) -> Floats:
    return np.column_stack([prediction.table(tail), prediction.mean_slopes().T])


def _with_errors(structure: Structure, cov: Floats, lines: Floats, *matrices: Any) -> Floats:
    table, slopes = lines[:, :5].copy(), lines[:, 5:]
    matrices = tuple(matrix.tocsr() if hasattr(matrix, "tocsr") else matrix for matrix in matrices)
    for rows in np.array_split(np.arange(len(lines)), 1 + len(lines) * len(cov) // 2**22):
        parts = (matrix[rows].toarray() if hasattr(matrix, "tocsr") else matrix[rows] for matrix in matrices)
        columns = np.hstack([*parts, np.ones((rows.size, 1))])
        positions = ([-1] * part.intercept + part.positions for part in structure.parts)
        gradients = np.hstack([columns[:, at] * slopes[rows, k : k + 1] for k, at in enumerate(positions)])
        table[rows, 4] = np.sqrt(quadratic_form(cov, gradients))
    return table


@np.errstate(all="ignore")
def _weighted_slopes(result: Result, prediction: Prediction) -> Floats:
    """Each row's weight, and times that the slopes of the moments in each predictor, each with its own slopes."""
    family, cases = with_shape(result, prediction)
    slopes = [family.moment_slopes(cases.predictors), *family.slopes(family.moment_slopes, cases)]
    lines = np.concatenate(np.concatenate(np.stack(slopes, axis=2)[:, : len(prediction.predictors)]))
    return np.vstack([prediction.weight, lines * prediction.weight]).T


@np.errstate(all="ignore")
def _by_column(values: Any, lines: Floats) -> Floats:
    return (values.T @ lines if hasattr(values, "tocsr") else np.einsum("ij,il->jl", values, lines))[None]


def _apply(function: Callable[[Prediction], T], predict: Callable[..., Prediction], *parts: Any) -> T:
    return function(predict(*parts))


def _predict(result: Result, constants: Any, names: list[str], units: Units | None, *parts: Any) -> Prediction:
    predictors, aliases, *vectors = parts
    if aliases is not None:
        warn_of_aliases(aliases.T, lambda row: f"some rows, such as number {row} in a run of {len(aliases):,}")
    by_row = {name: values[:, 0] for name, values in zip(names, vectors, strict=True)}
    return Prediction.of(result, predictors.T, {**constants, **by_row}, units)


def _check_arguments(result: Result, sources: Mapping[str, Source], with_variance: bool) -> None:
    structure = result.structure
    _check_columns(sources["X"], structure.n_features, structure.feature_names)
    separate = structure.variance_features is None
    if with_variance and separate != ("Z" in sources) and (structure.n_variance_features or not separate):
        if separate:
            raise ValueError("The model was fitted with a separate Z. Pass Z= for these rows.")
        raise ValueError("The model was fitted without Z, and takes the variance's columns from X. Leave Z out.")
    if "Z" in sources:
        _check_columns(sources["Z"], structure.n_variance_features, structure.z_names)
    offsets = {"offset": structure.has_offset, "variance_offset": structure.has_variance_offset and with_variance}
    for name, fitted in offsets.items():
        if fitted and name not in sources:
            warn(f"The model was fitted with {name}, but none is given here, so it is taken as 0. Pass {name}=.")


def _check_columns(source: Source, count: int, names: list[str] | None) -> None:
    argument = source.argument
    if names is not None and source.names is not None and list(source.names) != names:
        unseen, absent = sorted(set(source.names) - set(names)), sorted(set(names) - set(source.names))
        if not source.is_vector or (source.is_named and are_names(names)):
            odd = {"unseen": unseen, "missing": absent}
            faults = [f"{what}: {columns[:10]}" for what, columns in odd.items() if columns]
            raise ValueError(
                f"The columns of {argument} must be those that the model was fitted to, in the same order "
                f"({'; '.join(faults) or 'their order differs'}). Select them by name: {argument}[{names[:10]}"
                f"{'...' if len(names) > 10 else ''}]."
            )
    if source.width != count:
        raise ValueError(
            f"{argument} has {source.width} features, but HetRegressor is expecting {count} features as input."
        )
    if names is None and source.is_named and not source.is_vector:
        warn(f"{argument} has column names, but the model was fitted without any, so columns are taken by position.")


def _values(source: Source, lazy: bool) -> Any:
    """Of a vector that may be infinite."""
    if lazy:
        return source.to_dask().map_blocks(partial(_ends, source.argument), dtype=np.float64, meta=np.empty((0, 0)))
    return _ends(source.argument, source.values)


def _ends(name: str, values: Any) -> Floats:
    if np.isnan(values := np.asarray(values, np.float64)).any():
        if name == "event":
            raise ValueError(describe_fault(name, np.nan, "some row"))
        raise ValueError(f"{name} contains NaN. Write inf or -inf where a row has no such limit.")
    return values


def _product(source: Source, coefficients: Floats, lazy: bool) -> Any:
    """The source's share of the predictors, with a row for each of its rows."""
    multiply = _Multiply(source.argument, source.names if source.is_named else None, source.is_vector, coefficients)
    if not lazy:
        assert source.values is not None
        return multiply.block(source.values, 0, 0)
    matrix = source.to_dask()
    chunks = (matrix.chunks[0], (1,) * matrix.numblocks[1], (len(coefficients) - 1,))
    return da.map_blocks(multiply, matrix, new_axis=2, chunks=chunks, meta=np.empty((0, 0, 0))).sum(axis=1)


@dataclass(frozen=True, repr=False)
class _Multiply:
    argument: str
    names: tuple[str, ...] | None
    is_vector: bool
    coefficients: Floats

    def __call__(self, values: Any, block_info: Any = None) -> Floats:
        (top, _), (left, _) = block_info[0]["array-location"]
        if not hasattr(values, "tocsr"):
            values = values.astype(np.float64).filled(np.nan) if np.ma.is_masked(values) else np.asarray(values)
        return self.block(values, top, int(left))[:, None]

    def block(self, values: Any, top: float, left: int) -> Floats:
        n_rows, width = values.shape
        if not n_rows * width:
            return np.zeros((n_rows, len(self.coefficients) - 1))
        block = block_of(left, SparseBlock.of(0, values) if hasattr(values, "tocsr") else values)
        batch = MatrixBatch(0, n_rows, [block], {})
        product = np.concatenate([piece.forward(self.coefficients).T for piece in batch.pieces(1 << 14)])
        bad = ~np.isfinite(product).all(axis=1)
        if self.argument == "sample_weight":
            bad |= product[:, 0] < 0
        if bad.any():
            row = int(bad.argmax())
            cells = block.take(np.array([row]), np.arange(width))[:, 0]
            column = int(np.isfinite(cells).argmin())
            label = repr(self.names[left + column]) if self.names else left + column
            name = self.argument if self.is_vector else f"{self.argument}, column {label},"
            where = f"row {row} of one of its chunks" if np.isnan(top) else f"row {int(top) + row}"
            raise ValueError(describe_fault(name, float(cells[column]), where))
        return product
