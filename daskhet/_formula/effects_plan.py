"""From the absorbed, random and smooth terms as they are written to what the table makes of them."""

from collections.abc import Mapping, Sequence

from daskhet._errors import warn
from daskhet._families.censoring import LIMITS
from daskhet._families.family import Family
from daskhet._formula.effects import Effect, Effects
from daskhet._formula.expressions import Expression
from daskhet._formula.factors import Factor
from daskhet._formula.groupings import Grouping, KeptWeight, drop_open_ended, drop_singletons, label_role, learn_levels
from daskhet._formula.limits import MAX_SMOOTH_COLUMNS
from daskhet._formula.parsing import Written, WrittenEffect
from daskhet._tables.partitioned import PartitionedTable
from daskhet._types import Floats


class EffectsPlan:
    def __init__(
        self,
        sides: Sequence[Sequence[WrittenEffect]],
        absorbed: Sequence[tuple[Written, ...]],
        factors: dict[Written, Factor],
        family: Family,
    ) -> None:
        """Slopes and smooths are added to `factors`, to be learnt as the others are."""
        groupings: dict[frozenset[Written], Grouping] = {}
        effects: dict[WrittenEffect, Effect] = {}

        def grouping(written: tuple[Written, ...]) -> Grouping:
            compiled = [Factor.compile(factor.name, factor.code, label_role(factor.code)) for factor in written]
            return groupings.setdefault(frozenset(written), Grouping(compiled))

        def effect(written: WrittenEffect) -> Effect:
            compiled = [factors.setdefault(each, Factor.compile(each.name, each.code)) for each in written.factors]
            levels = grouping(written.grouping) if written.grouping else None
            return effects.setdefault(written, Effect(written.name, compiled, levels))

        self.absorbed = list(dict.fromkeys(map(grouping, absorbed)))
        fixed = [Effect(levels.name, [], levels, is_absorbed=True) for levels in self.absorbed]
        self._effects = Effects([[*fixed, *map(effect, sides[0])], *(list(map(effect, side)) for side in sides[1:])])
        self._effects.names, self._family = family.names[: len(sides)], family
        self.sides = self._effects.sides
        self.counts: dict[Grouping, Floats] = {}  # the rows of each level, once they are learnt
        self.grouping_factors = [factor for levels in groupings.values() for factor in levels.factors]
        for term in self._effects.sides[0]:
            if term.grouping in self.absorbed and not (term.is_absorbed or term.factors):
                raise ValueError(f"The mean has {term.name}, whose levels are also absorbed. Keep one of the two.")

    def __bool__(self) -> bool:
        return bool(self._effects.distinct)

    def learn(
        self, table: PartitionedTable, vectors: dict[str, Factor], limits: Mapping[str, float], n_rows: int
    ) -> Effects:
        """If rows are dropped with their levels, `vectors` gets weights that say so."""
        effects, weight = self._effects, vectors.get("sample_weight")
        self.counts = counts = dict(zip(effects.groupings, learn_levels(table, effects.groupings, weight), strict=True))
        for effect in effects.distinct:
            _check(effect)
        for effect in effects.sides[0]:
            is_single = effect.grouping and len(effect.grouping.levels) == n_rows and self._family.has_variance
            if is_single and not (effect.factors or effect.is_absorbed):
                warn(
                    f"{effect.name} has a level for each row, so its spread can be told from the errors' only by "
                    "how their variance differs between rows."
                )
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


def _check(effect: Effect) -> None:
    multipliers = effect.factors if effect.grouping else effect.factors[1:]
    for factor in multipliers:
        if (factor.levels is None and len(factor.names(False)) > 1) or (effect.grouping and factor.levels is not None):
            if not effect.grouping:
                raise ValueError(f"In {effect.name}, by= must be a category or one number.")
            remedy = f" For each combination of levels, write (1 | {effect.grouping.name}:{factor.name})."
            raise ValueError(f"In {effect.name}, {factor.name} must be one number.{remedy * bool(factor.levels)}")
    if effect.grouping and not effect.is_absorbed and len(effect.grouping.levels) < 2:
        raise ValueError(f"{effect.name} has only one level, so it has no spread to estimate. Leave it out.")
    if not effect.grouping and effect.shape.width > MAX_SMOOTH_COLUMNS:
        raise ValueError(
            f"{effect.name} has {effect.shape.width:,} coefficients, and the limit is {MAX_SMOOTH_COLUMNS:,}. Lower k, "
            "merge levels, or give each level a slope with (0 + x | g)."
        )
