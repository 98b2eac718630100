"""A formula model's mean and log-variance for each row of a table."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd

from daskhet._errors import warn
from daskhet._formula.design import Design, rows_at_once
from daskhet._formula.factors import Factor
from daskhet._inference.prediction import unsupported_rows
from daskhet._inference.result import ALIAS_TOLERANCE
from daskhet._tables.frames import PandasTable, is_dask_frame
from daskhet._tables.loading import load_columns
from daskhet._tables.opening import open_table
from daskhet._tables.options import ReadOptions
from daskhet._tables.spool import Spool
from daskhet._tables.table import Batch, Role, Table, Use
from daskhet._types import Floats


@dataclass(frozen=True)
class Linear:
    """One output: a design times its coefficients, plus an offset. With no design, it is just the offset."""

    design: Design
    params: Floats
    offset: Factor | None
    alias: Floats | None = None

    @classmethod
    def of_factor(cls, factor: Factor) -> "Linear":
        return cls(Design(False, []), np.empty(0), factor)

    @property
    def factors(self) -> list[Factor]:
        return self.design.factors + ([self.offset] if self.offset else [])

    def values(self, batch: Batch, notices: dict[str, str]) -> Floats:
        """A value for each row: NaN where one of its own columns is missing."""
        own = Batch({use: batch.columns[use] for factor in self.factors for use in factor.uses}, batch.places)
        complete = own.complete_rows()
        values = np.full(len(batch), np.nan)
        if complete.any():
            values[complete] = self._of_complete(own.filter(complete), notices)
        return values

    def _of_complete(self, batch: Batch, notices: dict[str, str]) -> Floats:
        both = np.column_stack([self.params] if self.alias is None else [self.params, self.alias])
        level, slopes = np.split(both, [int(self.design.has_intercept)])
        with np.errstate(all="ignore"):
            matrices = (self.design.matrix(piece, False) for piece in batch.pieces(rows_at_once(len(slopes))))
            values, *alias = (np.concatenate([matrix @ slopes for matrix in matrices]) + level.sum(axis=0)).T
            if (unsupported := np.abs(alias) > ALIAS_TOLERANCE).any():
                notices.setdefault("alias", unsupported_rows(str(batch.places.at(int(unsupported.argmax())))))
            if self.offset:
                values += self.offset.expression.node.numbers(batch)
        for learner in (learner for factor in self.factors for learner in factor.expression.node.learners()):
            if learner.transform.warns_outside_range and (row := learner.first_outside(batch)) is not None:
                outside = learner.describe_outside(batch, row)
                notices.setdefault(learner.code, f"{outside} The spline is extended there, which may be far off.")
        if (unusable := ~np.isfinite(values)).any():
            place = batch.places.at(int(unusable.argmax()))
            notices.setdefault("", f"Rows in which a term is not a finite number get NaN. The first is {place}.")
        return np.where(unusable, np.nan, values)


@dataclass(frozen=True)
class Predictor:
    """Some outputs, and how the fit read its table: a new one must be read in the same way."""

    outputs: list[Linear]
    fitted_roles: Mapping[Use, Role] = field(default_factory=dict)
    missing: Sequence[str] = ()
    not_missing: Sequence[str] = ()
    day_first: bool | None = None

    @property
    def uses(self) -> dict[Use, Use]:
        """Each use as the formula has it, and as it is to be read."""
        needed = (use for output in self.outputs for factor in output.factors for use in factor.uses)
        return {use: Use(use.name, self.fitted_roles.get(use, "number")) for use in needed}

    def matrix(self, data: Any, reading: ReadOptions) -> Any:
        """A row for each of the table's, and a column for each output. Lazy for a Dask frame."""
        if not is_dask_frame(data):
            with open_table(data, reading, keep_empty_rows=True) as table:
                return self._gathered(table, reading)
        needed = PandasTable(data).select(use.name for use in self.uses)
        predict = dask.delayed(self._of_partition, pure=False)
        parts = [predict(part, at, reading) for at, part in enumerate(needed.to_delayed())]
        return da.concatenate([da.from_delayed(part, (np.nan, len(self.outputs)), np.float64) for part in parts])

    def load(
        self,
        table: Table,
        reading: ReadOptions,
        spool: Spool,
        extra: Sequence[Use],
        on_rows: Callable[[int], object] = lambda n_rows: None,
    ) -> None:
        """Read what the outputs need, and the `extra` columns."""
        missing, not_missing = [*self.missing, *reading.missing], [*self.not_missing, *reading.not_missing]
        day_first = self.day_first if reading.day_first is None else reading.day_first
        reading = replace(reading, missing=missing, not_missing=not_missing, day_first=day_first)
        load_columns(table, dict.fromkeys([*extra, *self.uses.values()]), reading, spool, on_rows)

    def batches(self, spool: Spool, extra: Sequence[Use]) -> Iterator[tuple[Batch, Floats]]:
        notices: dict[str, str] = {}
        for batch in spool.batches([*extra, *self.uses.values()]):
            own = Batch({use: batch.columns[read] for use, read in self.uses.items()}, batch.places)
            yield batch, np.column_stack([output.values(own, notices) for output in self.outputs])
        for notice in notices.values():
            warn(notice)

    def _gathered(self, table: Table, reading: ReadOptions) -> Floats:
        with Spool() as spool:
            self.load(table, reading, spool, [])
            return np.concatenate([np.empty((0, len(self.outputs))), *(found for _, found in self.batches(spool, []))])

    def _of_partition(self, frame: pd.DataFrame, number: int, reading: ReadOptions) -> Floats:
        return self._gathered(PandasTable(frame, source=f"partition {number} of the table"), reading)
