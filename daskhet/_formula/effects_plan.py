"""From the absorbed, random and smooth terms as they are written to what the table makes of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from daskhet._errors import warn
from daskhet._families.censoring import LIMITS
from daskhet._families.family import Family
from daskhet._formula.design import Design
from daskhet._formula.effect import Effect, columns_of
from daskhet._formula.effects import Effects
from daskhet._formula.expressions import Expression
from daskhet._formula.factors import Factor
from daskhet._formula.groupings import Grouping, KeptWeight, drop_open_ended, drop_singletons, label_role, learn_levels
from daskhet._formula.limits import MAX_SLOPES, MAX_SMOOTH_COLUMNS
from daskhet._formula.parsing import Written, WrittenEffect
from daskhet._tables.partitioned import PartitionedTable
from daskhet._tables.table import Batch
from daskhet._types import Floats


class EffectsPlan:
    def __init__(
        self,
        sides: Sequence[Sequence[WrittenEffect]],
        absorbed: Sequence[WrittenEffect],
        factors: dict[Written, Factor],
        family: Family,
    ) -> None:
        """Slopes and smooths are added to `factors`, to be learnt as the others are."""
        self._written, self._factors, self._family = [absorbed, *sides], factors, family
        self._groupings: dict[frozenset[Written], Grouping] = {}
        self.factors = [[factor for effect in side for factor in self._compiled(effect)] for side in self._written]
        self.factors[:2] = [self.factors[0] + self.factors[1]]  # of each predictor
        self.absorbed = list(dict.fromkeys(map(self._grouping, absorbed)))
        self.counts: dict[Grouping, Floats] = {}  # the rows of each level, once they are learnt
        self.grouping_factors = [factor for levels in self._groupings.values() for factor in levels.factors]
        for term in sides[0]:
            if term.has_intercept and self._grouping(term) in self.absorbed:
                raise ValueError(
                    f"The mean has {term.name}, whose levels are also absorbed, so their spread is not identified. "
                    "Keep one of the two."
                )
        labels = [{term.label for term in side} - {""} for side in sides]
        if any(of_shape & other for k, of_shape in enumerate(labels) if k > 1 for other in labels[:k]):
            raise ValueError(
                "Effects can be correlated only between the mean and the variance. Give the shape (1 | g)."
            )

    def __bool__(self) -> bool:
        return any(self._written)

    def _compiled(self, effect: WrittenEffect) -> list[Factor]:
        """Its factors, and those of any grouping."""
        written = (each for term in effect.terms for each in term)
        factors = [self._factors.setdefault(each, Factor.compile(each.name, each.code)) for each in written]
        if effect.grouping and (key := frozenset(effect.grouping)) not in self._groupings:
            self._groupings[key] = Grouping(
                [Factor.compile(f.name, f.code, label_role(f.code)) for f in effect.grouping]
            )
        return [*factors, *(self._grouping(effect).factors if effect.grouping else ())]

    def _grouping(self, effect: WrittenEffect) -> Grouping:
        return self._groupings[frozenset(effect.grouping)]

    def _expanded(self, written: WrittenEffect, is_absorbed: bool) -> list[Effect]:
        """A block for each column."""
        terms = [[self._factors[factor] for factor in term] for term in written.terms]
        if not written.grouping:
            return [_checked(Effect(written.name, tuple((factor, False) for factor in terms[0]), written=written.name))]
        design, grouping = Design.of(written.has_intercept, terms, written.name), self._grouping(written)
        if (count := written.has_intercept + len(design.names)) > MAX_SLOPES:
            raise ValueError(
                f"{written.name} gives each level {count:,} effects, and the limit is {MAX_SLOPES}. For the "
                f"combinations with a category, write {grouping.name}:category as the levels."
            )
        if not is_absorbed and len(grouping.levels) < 2:
            raise ValueError(f"{written.name} has only one level, so it has no spread to estimate. Leave it out.")
        columns = [
            (term, k) for term, (_, width) in zip(design.terms, design.widths, strict=True) for k in range(width)
        ]
        is_tied, effects = bool(written.label or (written.is_correlated and count > 1)), list[Effect]()
        for term, column in [((), 0)] * written.has_intercept + columns:
            effect = Effect("", term, grouping, is_absorbed, column, label=written.label)
            slope = effect.slope_name
            of_random = f"({'0 + ' + slope if slope else 1} | {written.name.rpartition('| ')[2]}"
            effect.name = grouping.name + f"[{slope}]" * bool(slope) if is_absorbed else of_random
            effect.written, effect.tie = (written.name, written) if is_tied else (effect.name, None)
            effect.before = list(effects) if is_tied or is_absorbed else []
            effects.append(effect)
        return effects

    def _effects(self) -> Effects:
        """Independent columns that are written twice are one block."""
        known: dict[Any, Effect] = {}
        expanded = {each: self._expanded(each, not k) for k, side in enumerate(self._written) for each in side}

        def shared(effect: Effect) -> Effect:
            return known.setdefault(
                (effect.term, effect.column, effect.grouping, effect.is_absorbed, effect.tie), effect
            )

        absorbed, mean, *others = (
            [*dict.fromkeys(shared(e) for each in side for e in expanded[each])] for side in self._written
        )
        return Effects([absorbed + mean, *others], names=self._family.names[: 1 + len(others)])

    def learn(
        self, table: PartitionedTable, vectors: dict[str, Factor], limits: Mapping[str, float], n_rows: int
    ) -> Effects:
        """If rows are dropped with their levels, `vectors` gets weights that say so."""
        groupings, weight = list(self._groupings.values()), vectors.get("sample_weight")
        self.counts = counts = dict(zip(groupings, learn_levels(table, groupings, weight), strict=True))
        _make_orthogonal(table, (effects := self._effects()).distinct, weight)
        if self.absorbed:
            rows = [counts[grouping] for grouping in self.absorbed]
            effects.n_singletons = drop_singletons(table, self.absorbed, rows, weight)
            names = ", ".join(grouping.name for grouping in self.absorbed)
            if effects.n_singletons and effects.n_singletons == counts[self.absorbed[0]].sum():
                raise ValueError(
                    f"Every row is alone in its level of {names}, or is left so by others. Absorb fewer levels."
                )
            if effects.n_singletons:
                warn(f"Dropped {effects.n_singletons:,} of {n_rows:,} rows that are alone in their level of {names}.")
            if kinds := self._family.open_kinds(bool(limits or vectors.keys() & LIMITS)):
                effects.n_censored = drop_open_ended(table, self.absorbed, self._family, vectors, limits)
                effects.extremes = kinds
            if effects.n_censored and effects.n_censored + effects.n_singletons == counts[self.absorbed[0]].sum():
                raise ValueError(
                    f"In each level of {names} all rows are {effects.extremes}. Check the response and any limits, or "
                    "absorb fewer levels."
                )
            if effects.n_censored:
                warn(
                    f"Dropped {effects.n_censored:,} of {n_rows:,} rows whose level of {names} is all "
                    f"{effects.extremes.replace('censored', 'censored on one side')}, and so has no finite effect. "
                    "To keep such levels, make them random with (1 | g)."
                )
            if effects.n_singletons or effects.n_censored:
                kept = Expression(KeptWeight(weight, self.absorbed))
                vectors["sample_weight"] = Factor(weight.name if weight else "", "", kept)
        return effects


def _checked(smooth: Effect) -> Effect:
    if any(factor.levels is None and len(factor.names(False)) > 1 for factor in smooth.factors[len(smooth.margins) :]):
        raise ValueError(f"In {smooth.name}, by= must be a category or one number.")
    if (width := np.prod([len(factor.names(False)) for factor in smooth.factors])) > MAX_SMOOTH_COLUMNS:
        raise ValueError(
            f"{smooth.name} has {width:,} coefficients, and the limit is {MAX_SMOOTH_COLUMNS:,}. Lower k, "
            "merge levels, or give each level a slope with (0 + x | g)."
        )
    return smooth


def _make_orthogonal(table: PartitionedTable, effects: Sequence[Effect], weight: Factor | None) -> None:
    """Correlated or absorbed slopes are fitted so, and of size 1. Then years and timestamps lose no digits."""
    slopes = [effect for effect in effects if effect.term and effect.grouping and (effect.tie or effect.is_absorbed)]
    roots = table.total(partial(_roots, slopes, weight)) if slopes else None
    for effect, root in zip(slopes, roots or (), strict=True):
        upper = np.pad(root.upper, [(0, len(effect.before) + 1 - len(root.upper)), (0, 0)])
        if not abs(upper[-1, -1]) > 1e-11 * np.linalg.norm(upper[:, -1]):
            raise ValueError(
                f"The slope {effect.slope_name} in {effect.written} is not identified: its variable is constant, or "
                "collinear with that term's others. Leave it out."
            )
        effect.mixture = (np.linalg.inv(upper)[:, -1] * np.sign(upper[-1, -1]) * np.sqrt(root.n_rows)).tolist()


@dataclass(frozen=True)
class _Root:
    """R of the QR factors of some columns."""

    upper: Floats
    n_rows: int

    @classmethod
    def of(cls, columns: Floats, n_rows: int) -> "_Root":
        return cls(np.asarray(np.linalg.qr(columns, "r")), n_rows)

    def __add__(self, other: "_Root") -> "_Root":
        return _Root.of(np.vstack([self.upper, other.upper]), self.n_rows + other.n_rows)


def _roots(slopes: Sequence[Effect], weight: Factor | None, batch: Batch) -> list[_Root] | None:
    """Runs on workers."""
    rows = batch.complete()
    if not len(rows := rows.filter(weight.numbers(rows) > 0) if weight and len(rows) else rows):
        return None
    lines_of, ones = cache(columns_of(rows, True)), np.ones(len(rows))
    matrices = (np.array([part.slope(lines_of) * ones for part in (*effect.before, effect)]).T for effect in slopes)
    return [_Root.of(matrix, len(rows)) for matrix in matrices]
