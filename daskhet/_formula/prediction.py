"""A model's predictions for the rows of a table."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import dask
import dask.array as da
import numpy as np
import pandas as pd

from daskhet._blocks.batch import MatrixBatch
from daskhet._blocks.dense import DenseBlock
from daskhet._engine.merging import tree_sum
from daskhet._errors import each_warning_once, warn
from daskhet._formula.design import Design, rows_at_once
from daskhet._formula.factors import Factor
from daskhet._formula.specification import Specification
from daskhet._inference.prediction import Prediction, warn_of_aliases
from daskhet._inference.result import Result
from daskhet._tables.frames import PandasTable, is_dask_frame
from daskhet._tables.loading import load_columns
from daskhet._tables.opening import open_table
from daskhet._tables.options import ReadOptions
from daskhet._tables.spool import Spool
from daskhet._tables.table import Batch, Table, Use
from daskhet._types import Floats

T = TypeVar("T")


@dataclass(frozen=True)
class BatchPredictor:
    """Predicts a batch. Each output is NaN where one of its own columns is missing."""

    result: Result
    specification: Specification
    with_variance: bool = True
    y: Factor | None = None
    weight: Factor | None = None

    @property
    def uses(self) -> dict[Use, Use]:
        """Each use as the formula has it, and as it is to be read."""
        factors = [*self._factors(0), *(self._factors(1) if self.with_variance else ()), self.y, self.weight]
        needed = (use for factor in factors if factor for use in factor.uses)
        return {use: Use(use.name, self.specification.roles.get(use, "number")) for use in needed}

    def __call__(self, batch: Batch) -> Prediction:
        batch = Batch({use: batch.columns[read] for use, read in self.uses.items()}, batch.places)
        mean = self._predictor(0, batch)
        y, weight = (_where_complete(batch, [own], own.numbers) if own else None for own in (self.y, self.weight))
        if weight is not None and (weight < 0).any():
            raise ValueError(f"The weight is negative on {batch.places.at(int(np.argmax(weight < 0)))}. Correct it.")
        log_variance = self._predictor(1, batch) if self.with_variance else np.zeros(len(batch))
        return Prediction.of(self.result, np.array([mean, log_variance]), y, weight)

    def _side(self, k: int) -> tuple[Design, Factor | None]:
        own = self.specification
        return (own.mean, own.variance)[k], own.offsets.get(("offset", "variance_offset")[k])

    def _factors(self, k: int) -> list[Factor]:
        design, offset = self._side(k)
        return [*design.factors, offset] if offset else design.factors

    def _predictor(self, k: int, batch: Batch) -> Floats:
        design, offset = self._side(k)
        # The two slots of `forward` take the coefficients and the alias.
        both = np.zeros((3, self.result.params.size))
        both[1], both[2] = self.result.params, 0 if self.result.alias is None else self.result.alias
        levels, slopes = np.split(
            np.split(both, [self.result.structure.n_mean], axis=1)[k], [design.has_intercept], axis=1
        )

        def of_complete(rows: Batch) -> Floats:
            parts = []
            for piece in rows.pieces(rows_at_once(slopes.shape[1])):
                blocks = [DenseBlock.of(0, design.matrix(piece, False))] if slopes.size else []
                parts.append(MatrixBatch(0, len(piece), blocks, {}).forward(slopes.copy()))
            values, alias = np.hstack(parts) + levels[1:].sum(axis=1, keepdims=True)
            warn_of_aliases(alias[None], lambda row: str(rows.places.at(row)))
            return values + offset.numbers(rows) if offset else values

        return _where_complete(batch, self._factors(k), of_complete)


def _where_complete(batch: Batch, factors: Sequence[Factor], function: Callable[[Batch], Floats]) -> Floats:
    batch = Batch({use: batch.columns[use] for factor in factors for use in factor.uses}, batch.places)
    complete, values = batch.complete_rows(), np.full(len(batch), np.nan)
    if not len(rows := batch.filter(complete)):
        return values
    with np.errstate(all="ignore"):
        found = function(rows)
    for learner in (learner for factor in factors for learner in factor.expression.node.learners()):
        if learner.transform.warns_outside_range and (row := learner.first_outside(rows)) is not None:
            warn(f"{learner.describe_outside(rows, row)} The spline is extended there, which may be far off.")
    if (unusable := ~np.isfinite(found)).any():
        place = rows.places.at(int(unusable.argmax()))
        warn(f"Rows in which a term is not a finite number get NaN. The first is {place}.")
    values[complete] = np.where(unusable, np.nan, found)
    return values


@dataclass(frozen=True)
class TablePredictions:
    predictor: BatchPredictor
    data: Any
    reading: ReadOptions

    def each(self, function: Callable[[Prediction], Floats]) -> Any:
        empty = function(Prediction.of(self.predictor.result, np.empty((2, 0))))
        if not is_dask_frame(self.data):
            return np.concatenate([empty, *map(function, self._all())])
        needed = PandasTable(self.data).select(use.name for use in self.predictor.uses)
        predict = dask.delayed(replace(self, data=None)._of_partition, pure=False)
        parts = [predict(function, part, number) for number, part in enumerate(needed.to_delayed())]
        return da.concatenate([da.from_delayed(part, (np.nan, *empty.shape[1:]), np.float64) for part in parts])

    def total(self, function: Callable[[Prediction], T]) -> T:
        return tree_sum(map(function, self._all()))

    def load(
        self, table: Table, spool: Spool, extra: Sequence[Use] = (), on_rows: Callable[[int], object] = int
    ) -> None:
        reading = self.predictor.specification.reading(self.reading)
        load_columns(table, dict.fromkeys([*extra, *self.predictor.uses.values()]), reading, spool, on_rows)

    def _all(self) -> Iterator[Prediction]:
        with (
            open_table(self.data, self.predictor.specification.reading(self.reading), keep_empty_rows=True) as table,
            Spool() as spool,
        ):
            self.load(table, spool)
            with each_warning_once():
                yield from map(self.predictor, spool.batches(self.predictor.uses.values()))

    def _of_partition(self, function: Callable[[Prediction], Floats], frame: pd.DataFrame, number: int) -> Floats:
        return replace(self, data=PandasTable(frame, f"partition {number} of the table")).each(function)
