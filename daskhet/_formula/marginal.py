"""Marginal effects of a table's columns, from predictions for rows in which one column is changed."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from daskhet._blocks.batch import MatrixBatch
from daskhet._errors import holding_warnings
from daskhet._formula.design import blocks_of
from daskhet._formula.factors import Factor
from daskhet._formula.nodes import Column, Node
from daskhet._formula.prediction import BatchPredictor
from daskhet._inference.marginal import Change
from daskhet._tables.table import Batch, Use
from daskhet._types import Floats

_NUDGE = 1e-5  # of a value's size, or of its column's spread if that is less


@dataclass(frozen=True)
class _Nudged(Batch):
    original: Batch = field(kw_only=True)

    @property
    def unnudged(self) -> Batch:
        return self.original

    def slice(self, start: int, stop: int) -> Batch:
        own = super().slice(start, stop)
        return _Nudged(own.columns, own.places, original=self.original.slice(start, stop))


@dataclass(frozen=True)
class MarginalEffects:
    """Runs on workers."""

    predictor: BatchPredictor

    @cached_property
    def _factors(self) -> list[Factor]:
        own = self.predictor.specification
        return [*own.mean.factors, *own.variance.factors, *self._penalized]

    @cached_property
    def _penalized(self) -> list[Factor]:
        return [factor for effect in self.predictor.specification.effects.distinct for factor in effect.factors]

    @cached_property
    def _variables(self) -> dict[str, Factor | None]:
        """Each column, with its factor if it is a category."""
        found: dict[str, Factor | None] = {}
        for factor in self._factors:
            if factor.levels is not None and isinstance(node := factor.expression.node, Column):
                found[node.name] = found.get(node.name) or factor
            elif factor.levels is None:
                found |= {name: found.get(name) for name in _sloped(factor.expression.node)}
        return found

    @property
    def with_steps(self) -> list[str]:
        """The columns of which some part in the model has no slope."""
        names = (
            column.name
            for factor in self._factors
            for node in factor.expression.node.walk()
            if node.is_step or (factor.levels is not None and node is factor.expression.node)
            for column in node.columns()
        )
        return [name for name in dict.fromkeys(names) if not self._variables.get(name)]

    def __call__(self, batch: Batch) -> dict[str, Change] | None:
        batch = Batch({use: batch.columns[read] for use, read in self.predictor.uses.items()}, batch.places).complete()
        known = self.predictor.of_uses(batch)
        if not len(rows := batch.filter(np.isfinite(known.mean + known.log_variance + known.weight))):
            return None
        found, weight = {}, self.predictor.of_uses(rows).weight
        with holding_warnings():  # of rows that were made up
            for name, category in self._variables.items():
                for label, change in self._changes(name, category, rows, weight):
                    # A smooth's or a random slope's covariance with the other coefficients is not kept.
                    is_known = not any(use.name == name for factor in self._penalized for use in factor.uses)
                    found[label] = change if is_known else change._replace(gradients=change.gradients * np.nan)
        return found

    def _changes(self, name: str, category: Factor | None, rows: Batch, weight: Floats) -> Iterator[tuple[str, Change]]:
        uses = [use for use in rows.columns if use.name == name]
        if category is not None and category.levels is not None:
            base = getattr(category.contrasts, "base", None)
            base = base if base in category.levels else category.levels[0]
            reference = self._sums(_set(rows, uses, str(base)), weight)
            for level in (level for level in category.levels if level != base):
                yield f"{name}[T.{level}]", _less(self._sums(_set(rows, uses, level), weight), reference)
            return
        uses = [use for use in uses if use.role in ("auto", "number")]
        if pa.types.is_boolean(rows.columns[uses[0]].type):
            yield name, _less(*(self._sums(_set(rows, uses, value), weight) for value in "10"))
            return
        x = Column(*uses[0]).numbers(rows)
        spread = x.std() or np.inf
        step = _NUDGE * np.minimum(np.where(x != 0, np.abs(x), spread if spread < np.inf else 1), spread)
        ends = x + np.outer([1, -1], np.maximum(step, 64 * np.spacing(x)))
        nudged = (
            _Nudged(rows.columns | dict.fromkeys(uses, pa.array(end)), rows.places, original=rows) for end in ends
        )
        yield name, _less(*(self._sums(own, weight, ends[0] - ends[1]) for own in nudged))

    def _sums(self, rows: Batch, weight: Floats, step: Floats | float = 1.0) -> Change:
        specification, prediction = self.predictor.specification, replace(self.predictor, vectors={}).of_uses(rows)
        weights, gradients = weight / step, np.zeros((2, self.predictor.result.params.size))
        scaled, start = weights * prediction.scale, 0
        for design, own, out in zip(
            (specification.mean, specification.variance), (weights, scaled / 2), gradients, strict=True
        ):
            out[start : start + design.has_intercept], start, top = own.sum(), start + design.has_intercept, 0
            for piece in rows.pieces(design.rows_at_once):
                batch = MatrixBatch(0, len(piece), blocks_of(design.shapes, design.arrays(piece, False)), {})
                part = np.ascontiguousarray(own[top : (top := top + len(piece))])
                out[start : start + len(design.names)] += batch.backward(0, np.zeros(len(design.names)), part, part)[0]
            start += len(design.names)
        return Change(float(weight.sum()), np.array([weights * prediction.mean, scaled]), gradients)


def _less(one: Change, other: Change) -> Change:
    return Change(one.weight, (one.values - other.values).sum(axis=1), one.gradients - other.gradients)


def _sloped(node: Node) -> list[str]:
    if isinstance(node, Column):
        return [node.name]
    return [] if node.is_step else [name for child in node.children() for name in _sloped(child)]


def _set(rows: Batch, uses: list[Use], level: str) -> Batch:
    def constant(use: Use) -> pa.Array:
        if use.role == "label" or pa.types.is_dictionary(rows.columns[use].type):
            return pa.DictionaryArray.from_arrays(np.zeros(len(rows), np.int32), pa.array([level]))
        if pa.types.is_timestamp(kind := rows.columns[use].type):
            return pa.repeat(pa.scalar(level).cast(kind), len(rows))
        return pa.array(np.full(len(rows), float({"True": "1", "False": "0"}.get(level, level))))

    return replace(rows, columns=rows.columns | {use: constant(use) for use in uses})
