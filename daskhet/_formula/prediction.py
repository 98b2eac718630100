"""A model's predictions for the rows of a table."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from numbers import Real
from typing import Any, Literal, TypeVar

import dask
import dask.array as da
import numpy as np
import pandas as pd

from daskhet._blocks.batch import MatrixBatch
from daskhet._errors import warn
from daskhet._families.censoring import may_be_infinite, reaches
from daskhet._families.new_levels import with_new_levels
from daskhet._formula.design import Design, blocks_of
from daskhet._formula.errors import RowErrors
from daskhet._formula.factors import Factor, at_limits
from daskhet._formula.specification import Specification
from daskhet._formula.units import units_of
from daskhet._inference.prediction import Prediction, Units, warn_of_aliases
from daskhet._inference.result import Result
from daskhet._tables.frames import DaskTable, PandasTable, is_dask_frame
from daskhet._tables.opening import open_table
from daskhet._tables.options import ReadOptions
from daskhet._tables.partitioned import PartitionedTable
from daskhet._tables.table import Batch, Use
from daskhet._tables.workspace import workspace
from daskhet._types import Floats

T = TypeVar("T")
_MOST_WIDENING = 2.0  # the variance of a log-variance, which a far slope would take beyond all reason
Wanted = Mapping[str, Any] | None  # vectors, each a number, a column's name, or None for the fit's if it had one


@dataclass(frozen=True)
class BatchPredictor:
    """Predicts a batch. Each output is NaN where one of its own columns is missing."""

    result: Result
    specification: Specification
    with_variance: bool = True
    vectors: Mapping[str, Factor] = field(default_factory=dict)  # any of y, sample_weight and the limits
    constants: Mapping[str, float] = field(default_factory=dict)
    units: Units | None = None  # if the forecasts are of the response as it is observed
    errors: RowErrors | None = None
    widens: bool = False  # whether probabilities allow for those
    with_mean_errors: bool = False

    @classmethod
    def of(
        cls,
        result: Result,
        specification: Specification,
        with_variance: bool = True,
        wanted: Wanted = None,
        observed: bool = False,
        purpose: Literal["fitted", "probabilities", "table"] = "fitted",
        population: bool = False,
    ) -> "BatchPredictor":
        wanted = dict(wanted or {})
        if specification.limit_tells and wanted.get("right", 0) is None and wanted.get("y", 0) is not None:
            del wanted["right"]
        fitted: dict[str, Any] = {name: text and float(text) for name, text in result.structure.limits.items()}
        fitted |= {"y": specification.response, **specification.offsets}
        chosen = {name: fitted.get(name) if given is None else given for name, given in wanted.items()}
        for name, given in chosen.items():
            if not isinstance(given, str | Factor | None if name == "sample_weight" else str | Factor | Real | None):
                raise ValueError(
                    f"{name} must be {'a number or ' * (name != 'sample_weight')}the name of a column, "
                    f"not a {type(given).__name__}."
                )
        vectors = {name: Factor.of_column(given) if isinstance(given, str) else given for name, given in chosen.items()}
        # Covariances would travel with every task.
        effects = specification.effects.for_prediction()
        widens = purpose != "fitted" and bool(result.joint and effects.groupings)
        with_mean_errors = purpose == "table" and result.has_mean_errors()
        errors = RowErrors.of(result, specification, population) if widens or with_mean_errors else None
        effects = effects.without_random() if population else effects
        bare = replace(result, cov=None, joint=None), replace(specification, effects=effects)
        columns = {name: given for name, given in vectors.items() if isinstance(given, Factor)}
        numbers = {name: float(given) for name, given in vectors.items() if isinstance(given, Real)}
        with_variance = with_variance or observed or result.distribution.mean_needs_all
        units = units_of(specification.response) if observed else None
        return cls(*bare, with_variance, columns, numbers, units, errors, widens, with_mean_errors)

    @cached_property
    def uses(self) -> dict[Use, Use]:
        """Each use as the formula has it, and as it is to be read."""
        sides = range(len(self.specification.designs) if self.with_variance else 1)
        factors = [*(factor for k in sides for factor in self._factors(k)), *self.vectors.values()]
        needed = (use for factor in factors for use in factor.uses)
        return {use: Use(use.name, self.specification.roles.get(use, "number")) for use in needed}

    def __call__(self, batch: Batch) -> Prediction:
        return self.of_uses(Batch({use: batch.columns[read] for use, read in self.uses.items()}, batch.places))

    def of_uses(self, batch: Batch) -> Prediction:
        ends = may_be_infinite(self.vectors)
        vectors = {name: f.numbers(batch) if name in ends else _alone(f, batch) for name, f in self.vectors.items()}
        if "y" in vectors:
            vectors["y"] = at_limits(self.vectors["y"], batch, {**self.constants, **vectors})
        if (negative := vectors.get("sample_weight", np.zeros(0)) < 0).any():
            raise ValueError(f"The weight is negative on {batch.places.at(int(negative.argmax()))}. Correct it.")
        if self.specification.limit_tells and self.vectors.get("right") is self.specification.offsets["right"]:
            is_censored = reaches(vectors["y"], vectors, "right")
            vectors["y"] = np.minimum(vectors["y"], vectors.pop("right"))
            vectors["event"] = vectors.get("event", 1.0) * ~is_censored
        sides = range(len(self.specification.designs))
        lines = np.array(
            [self._predictor(k, batch) if self.with_variance or not k else np.zeros((4, len(batch))) for k in sides]
        )
        predictors, spreads, given = lines[:, 0], np.nan_to_num(lines[:, 1]), {**self.constants, **vectors}
        with np.errstate(all="ignore"):
            if self.units and "y" in given and self.vectors.get("y") != self.specification.response:
                given["y"] = self.units.to_response(np.asarray(given["y"]))
            fitted = self._averaged(predictors, spreads, given)
            if self.with_mean_errors:
                errors = np.sqrt(self._variances(batch, fitted, fitted.mean_slopes()[: len(sides)]).sum(axis=0))
                fitted = replace(fitted, mean_errors=errors)
            if not self.widens:
                return replace(fitted, aliases=lines[:, 3])
            spreads[0] += np.nan_to_num(lines[0, 2])
            for k in (0, 1):
                if not k or any(effect.is_random for effect in self.specification.effects.sides[k]):
                    slopes = np.outer(np.eye(len(sides))[k], np.ones(len(batch)))
                    variances = np.nansum(self._variances(batch, fitted, slopes), axis=0)
                    # A log-variance's mode is below its mean, by about as much again as its spread adds.
                    spreads[k] += np.minimum(2 * variances, _MOST_WIDENING) if k else variances
            return replace(self._averaged(predictors, spreads, given), fitted=fitted, mean_errors=fitted.mean_errors)

    def _averaged(self, predictors: Floats, spreads: Floats, given: Mapping[str, Any]) -> Prediction:
        """Over normal errors in the predictors. The variance is the mean of a log-normal one, plus that of the mean."""
        predictors = np.array([predictors[0], predictors[1] + spreads[1] / 2, *predictors[2:]])
        prediction = Prediction.of(self.result, predictors, given, self.units)
        if not (spreads[0] > 0).any():
            return prediction
        family, widened = with_new_levels(prediction.family, prediction.predictors, spreads[0])
        return replace(prediction, family=family, predictors=widened)

    def _variances(self, batch: Batch, fitted: Prediction, slopes: Floats) -> Floats:
        assert self.errors
        variances, is_known = np.full((2, len(batch)), np.nan), fitted.is_known
        rows = batch if is_known.all() else batch.filter(is_known)
        variances[:, is_known] = self.errors.variances(self.specification, rows, slopes[:, is_known])
        return variances

    def then(self, function: Callable[[Prediction], T], batch: Batch) -> T:
        return function(self(batch))

    def _side(self, k: int) -> tuple[Design, Factor | None]:
        return self.specification.designs[k], self.specification.offsets.get(
            {0: "offset", 1: "variance_offset"}.get(k, "")
        )

    def _factors(self, k: int) -> list[Factor]:
        design, offset = self._side(k)
        of_effects = (factor for effect in self.specification.effects.sides[k] for factor in effect.all_factors)
        return [*design.factors, *of_effects, *filter(None, [offset])]

    def _predictor(self, k: int, batch: Batch) -> Floats:
        """The first four lines of `Effects.predict`, for all of the predictor."""
        (design, offset), effects = self._side(k), self.specification.effects
        # The two slots of `forward` take the coefficients and the alias.
        both = np.zeros((3, self.result.params.size))
        both[1], both[2] = self.result.params, 0 if self.result.alias is None else self.result.alias
        of_side = self.result.structure.split(both)[k]
        levels, slopes = np.split(of_side, [design.has_intercept], axis=1)

        def of_complete(rows: Batch) -> Floats:
            parts = []
            for piece in rows.pieces(design.rows_at_once):
                blocks = blocks_of(design.shapes, design.arrays(piece, must_be_finite=False))
                parts.append(MatrixBatch(0, len(piece), blocks, {}).forward(slopes.copy()))
            lines = effects.predict(k, rows)
            lines[[0, 3]] += np.hstack(parts) + levels[1:].sum(axis=1, keepdims=True)
            warn_of_aliases(lines[3:4], lambda row: str(rows.places.at(row)))
            lines[0] += offset.numbers(rows) if offset else 0
            return lines

        return _where_complete(batch, self._factors(k), of_complete)


def _alone(factor: Factor, batch: Batch) -> Floats:
    return _where_complete(batch, [factor], lambda rows: np.pad([factor.numbers(rows)], [(0, 4), (0, 0)]))[0]


def _where_complete(batch: Batch, factors: Sequence[Factor], function: Callable[[Batch], Floats]) -> Floats:
    """The function's first four lines. Its fifth has 0, or NaN in the rows that it has itself warned of."""
    needed = Batch({use: batch.columns[use] for factor in factors for use in factor.uses}, batch.places)
    complete, values = needed.complete_rows(), np.full((4, len(batch)), np.nan)
    if not len(rows := batch if complete.all() else needed.filter(complete)):
        return values
    with np.errstate(all="ignore"):
        lines = function(rows)
    for learner in (learner for factor in factors for learner in factor.expression.node.learners()):
        if learner.transform.warns_outside_range and (row := learner.first_outside(rows)) is not None:
            warn(f"{learner.describe_outside(rows, row)} The spline is extended there, which may be far off.")
    if (unusable := ~np.isfinite(lines[0])).any():
        place = rows.places.at(int(unusable.argmax()))
        warn(f"Rows in which a term is not a finite number get NaN. The first is {place}.")
    values[:, complete] = np.where(unusable, np.nan, lines[:4] + lines[4])
    return values


@dataclass(frozen=True)
class TablePredictions:
    predictor: BatchPredictor
    data: Any
    reading: ReadOptions
    scheduler: Any = "synchronous"
    temp_dir: Any = None

    def each(self, function: Callable[[Prediction], Floats]) -> Any:
        empty = function(Prediction.of_no_rows(self.predictor.result))
        if not is_dask_frame(self.data):
            listed = self.total(partial(_listed, function))
            return np.concatenate([empty, *(listed.parts if listed else ())])
        needed = DaskTable(self.data).select(self.predictor.uses)
        predict = dask.delayed(partial(_of_partition, self.predictor, self.reading, function), pure=False)
        parts = [predict(part, number) for number, part in enumerate(needed.to_delayed())]
        return da.concatenate([da.from_delayed(part, (np.nan, *empty.shape[1:]), np.float64) for part in parts])

    def total(self, function: Callable[[Prediction], T]) -> T:
        with self.opened() as (table, _):
            return table.read(partial(self.predictor.then, function))

    @contextmanager
    def opened(
        self, keep: Sequence[str] = (), progress: bool | str = False
    ) -> Iterator[tuple[PartitionedTable, list[Use]]]:
        """The table, and the uses of the columns to `keep`."""
        reading = self.predictor.specification.reading(self.reading)
        place = workspace(self.scheduler, "auto", self.temp_dir, reading.storage_options, progress)
        with (
            place as space,
            open_table(self.data, reading, temp_dir=space.local_folder, keep_empty_rows=True) as opened,
        ):
            # Cells stay as they are written.
            kept = [Use(name, "text" if opened.delimiter else "copy") for name in keep]
            uses = dict.fromkeys([*kept, *self.predictor.uses.values()])
            with PartitionedTable(opened, uses, reading, space) as table:
                yield table, kept


@dataclass(frozen=True)
class _InOrder:
    parts: tuple[Floats, ...]

    def __add__(self, later: "_InOrder") -> "_InOrder":
        return _InOrder(self.parts + later.parts)


def _listed(function: Callable[[Prediction], Floats], prediction: Prediction) -> _InOrder:
    return _InOrder((function(prediction),))


def _of_partition(
    predictor: BatchPredictor, reading: ReadOptions, function: Any, frame: pd.DataFrame, number: int
) -> Floats:
    return TablePredictions(predictor, PandasTable(frame, f"partition {number} of the table"), reading).each(function)
