"""Marginal effects of a table's columns, from predictions for rows in which one column is changed."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import pyarrow as pa

from daskhet._blocks.batch import MatrixBatch
from daskhet._errors import holding_warnings
from daskhet._formula.design import blocks_of
from daskhet._formula.effect import Effect
from daskhet._formula.factors import Factor
from daskhet._formula.nodes import Column, Node
from daskhet._formula.prediction import BatchPredictor
from daskhet._inference.marginal import Change, with_shape
from daskhet._tables.table import Batch, Use
from daskhet._types import EPSILON, Floats

_NUDGE = 1e-5  # of a value's size, or of its column's spread if that is less


@dataclass(frozen=True)
class _Nudged(Batch):
    original: Batch = field(kw_only=True)

    @property
    def unnudged(self) -> Batch:
        return self.original

    def slice(self, start: int, stop: int) -> Batch:
        rows = super().slice(start, stop)
        return _Nudged(rows.columns, rows.places, original=self.original.slice(start, stop))


@dataclass(frozen=True)
class MarginalEffects:
    """Runs on workers."""

    predictor: BatchPredictor

    @cached_property
    def _factors(self) -> list[Factor]:
        model = self.predictor.specification
        of_effects = (factor for effect in model.effects.distinct for factor in effect.factors)
        return [*(factor for design in model.designs for factor in design.factors), *of_effects]

    @cached_property
    def _variables(self) -> dict[str, Factor | None]:
        """Each column, with its factor if it is a category."""
        variables: dict[str, Factor | None] = {}
        for factor in self._factors:
            if factor.levels is not None and isinstance(node := factor.expression.node, Column):
                variables[node.name] = variables.get(node.name) or factor
            elif factor.levels is None:
                variables |= {name: variables.get(name) for name in _sloped(factor.expression.node)}
        return variables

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
        if not len(rows := batch.filter(known.is_known & np.isfinite(known.weight))):
            return None
        changes, weight = dict[str, Change](), self.predictor.of_uses(rows).weight
        with holding_warnings(), np.errstate(all="ignore"):  # of rows that were made up
            for name, category in self._variables.items():
                changes |= self._changes(name, category, rows, weight)
        return changes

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
        step, wide = np.maximum(step, 64 * np.spacing(x)), _NUDGE * max(x.std(), 1)
        if (is_small := step < wide / 100).any():
            # Rounding swamps so short a step, unless the predictors bend within a longer one, as a logarithm does.
            slopes = partial(self._slopes, rows.filter(is_small), uses, x[is_small])
            (near, rounding), (far, _) = slopes(step[is_small]), slopes(wide)
            step[is_small] = np.where((np.abs(far - near) <= rounding).all(axis=0), wide, step[is_small])
        ends = x + np.outer([1, -1], step)
        change = _less(*(self._sums(_nudged(rows, uses, end), weight, ends[0] - ends[1]) for end in ends))
        yield name, change._replace(of_alias=change.of_alias * x.std())

    def _slopes(self, rows: Batch, uses: list[Use], x: Floats, step: Floats | float) -> tuple[Floats, Floats]:
        """Of the predictors, and how far rounding may move them."""
        ends = (replace(self.predictor, vectors={}).of_uses(_nudged(rows, uses, end)) for end in (x + step, x - step))
        above, below = (np.array(end.predictors[: len(self.predictor.specification.designs)]) for end in ends)
        intercepts = self.predictor.result.coefficients(self.predictor.result.params)[0][: len(above)]
        sizes = np.abs(above) + np.abs(intercepts)[:, None] + np.nanmax(np.abs(above), axis=1, keepdims=True, initial=0)
        return (above - below) / (2 * step), 16 * EPSILON * sizes / step

    def _sums(self, rows: Batch, weight: Floats, step: Floats | float = 1.0) -> Change:
        specification, prediction = self.predictor.specification, replace(self.predictor, vectors={}).of_uses(rows)
        family, cases = with_shape(self.predictor.result, prediction)
        slopes, of_params, of_effects = family.moment_slopes(cases.predictors) * (weight / step), [], []
        for k, design in enumerate(specification.designs):
            by_column, shares, top = np.zeros((2, len(design.names))), slopes[:, k], 0
            for piece in rows.pieces(design.rows_at_once):
                batch = MatrixBatch(0, len(piece), blocks_of(design.shapes, design.arrays(piece, False)), {})
                by_column += batch.backward(0, 0 * by_column[0], *np.array(shares[:, top : (top := top + len(piece))]))
            of_params += [*[shares.sum(axis=1)[:, None]] * design.has_intercept, by_column]
            sloped = (each for each in specification.effects.sides[k] if self._has_slope(k, each))
            of_effects += [effect.gradients(rows, shares) for effect in sloped]
        of_shape = slopes[:, -1:].sum(axis=2) if family.shapes[len(prediction.predictors) - 2 :] else np.zeros((2, 1))
        moments = np.array(family.moments(cases.predictors)) * (weight / step)
        return Change(
            float(weight.sum()),
            moments,
            np.hstack([*of_params, of_shape, *of_effects]),
            prediction.aliases * (weight / step),
        )

    def _has_slope(self, k: int, effect: Effect) -> bool:
        return bool(k or effect.term) or not self.predictor.result.distribution.is_location

    def in_full(self, change: Change) -> Change:
        """With gradients in all of the effects."""
        sides, n = self.predictor.specification.effects.sides, self.predictor.result.params.size + 1
        masks = (
            np.full(effect.shape.width, self._has_slope(k, effect)) for k, side in enumerate(sides) for effect in side
        )
        gradients = np.zeros((2, (is_used := np.concatenate([np.ones(n, bool), *masks])).size))
        gradients[:, is_used] = change.gradients
        return change._replace(gradients=gradients)


def _nudged(rows: Batch, uses: list[Use], values: Floats) -> Batch:
    return _Nudged(rows.columns | dict.fromkeys(uses, pa.array(values)), rows.places, original=rows)


def _less(one: Change, other: Change) -> Change:
    values, of_alias = (np.sum(one[k] - other[k], axis=1) for k in (1, 3))  # type: ignore[operator]
    return Change(one.weight, values, one.gradients - other.gradients, of_alias)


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
