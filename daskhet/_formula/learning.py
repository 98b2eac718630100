"""From formulas and a table to a specification: which columns to read, and what to learn from them."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from formulaic.transforms.contrasts import TreatmentContrasts

from daskhet._data.missing_codes import MinusNines, warn_of_rounded_labels
from daskhet._data.outcomes import in_order
from daskhet._errors import warn
from daskhet._families.binary import Binary
from daskhet._families.censoring import LIMITS
from daskhet._families.family import Family
from daskhet._families.normal import Normal
from daskhet._formula.design import Design
from daskhet._formula.effects_plan import EffectsPlan
from daskhet._formula.factors import Factor
from daskhet._formula.levels import Levels, order_levels, used_labels, warn_of_twins
from daskhet._formula.limits import MAX_COLUMNS, MAX_LEVELS_UNMARKED
from daskhet._formula.nodes import Column, Learner, Node
from daskhet._formula.parsing import FormulaParser, Terms, Written
from daskhet._formula.specification import Specification
from daskhet._formula.vectors import as_event, tells_outcome, with_mean_one
from daskhet._model.clusters import GROUPS
from daskhet._tables.labels import Spellings, visible
from daskhet._tables.options import ReadOptions, spell_option
from daskhet._tables.partitioned import PartitionedTable
from daskhet._tables.table import Batch, Kind, Place, Role, Table, Use, in_formula, list_some
from daskhet._tables.typed import kind_of
from daskhet._types import Floats


class Summary(NamedTuple):
    """Of some rows. All but the counts of missing values are of the complete ones."""

    n_complete: int
    n_missing: Counter[str]
    minus_nines: dict[str, MinusNines]
    levels: dict[int, Levels]
    clusters: dict[int, Spellings]


class Plan:
    """The formulas, parsed against a table's column names before any row is read."""

    def __init__(
        self,
        table: Table,
        formula: str,
        variance: str | None,
        vectors: Mapping[str, str | None],
        groups: str | None = None,
        taken: Collection[str] = (),
        absorb: Any = None,
        family: Family | None = None,
        shapes: Mapping[str, str] | None = None,
    ) -> None:
        """`shapes` has the formulas of the family's skew and tail."""
        parser, self._family = FormulaParser(table), family or Normal()
        response, mean_text = parser.split(formula, "formula")
        if not response:
            raise ValueError(f"The formula {formula!r} has no response. Write it as 'y ~ a + b'.")
        texts = {"variance": mean_text if self._family.has_variance else "0"}
        for argument, text in {**({} if variance is None else {"variance": variance}), **(shapes or {})}.items():
            stray_response, texts[argument] = parser.split(text, argument)
            if stray_response not in ("", response):
                raise ValueError(f"The {argument}'s formula takes no response. Write it as '~ {texts[argument]}'.")
        self._formula, self._texts = f"{response} ~ {mean_text}", {name: f"~ {text}" for name, text in texts.items()}

        self._is_binary = isinstance(self._family, Binary)
        self.vectors = {"y": _compile(parser.response(response), "auto" if self._is_binary else "number")}
        for argument, column in vectors.items():
            if column is not None:
                self.vectors[argument] = _compile(parser.column_or_expression(column, argument), "number")
        ways = [] if groups is None else parser.clusters(groups)
        self.groups = [[_compile(written, "label") for written in way] for way in ways]
        if len(ways) > len(GROUPS):
            raise ValueError(f"groups has {len(ways)} ways of clustering, and the limit is {len(GROUPS)}.")
        self._clusters = [factor for way in self.groups for factor in way]
        self._others = [*self.vectors.values(), *self._clusters]
        taken = [*taken, *(use.name for factor in self._others for use in factor.uses)]
        absorbed = [] if absorb is None else parser.absorbed(absorb)
        taken += parser.columns_of(factor for effect in absorbed for factor in effect.grouping)
        mean = parser.terms(mean_text, taken)
        self._sides = {"formula": mean}
        self._sides |= {name: mean if text is mean_text else parser.terms(text, taken) for name, text in texts.items()}
        for argument, side in self._sides.items():
            if len(side.terms) > MAX_COLUMNS:
                raise ValueError(f"{argument} has {len(side.terms):,} terms, and the limit is {MAX_COLUMNS:,} columns.")
        written = dict.fromkeys(factor for side in self._sides.values() for term in side.terms for factor in term)
        self._factors = {factor: _compile(factor, "auto") for factor in written}
        self.effects = EffectsPlan(
            [side.effects for side in self._sides.values()], absorbed, self._factors, self._family
        )
        self._refuse_response_as_term(table)
        self.uses = list(dict.fromkeys(use for f in self._all_factors() for use in f.uses))

    def summarize(self, batch: Batch) -> Summary:
        """Runs on workers."""
        self._refuse_missing_ends(batch)
        missing = Counter({use.name: column.null_count for use, column in batch.columns.items() if column.null_count})
        if not len(rows := batch.complete()):
            return Summary(0, missing, {}, {}, {})
        numeric = (u for u, c in rows.columns.items() if u.role in ("auto", "number") and kind_of(c) == "number")
        nines = {use.name: MinusNines.of(Column(*use).numbers(rows)) for use in numeric}
        numbered = [*enumerate(self._factors.values()), *[(-1, self.vectors["y"])] * self._is_binary]
        plain = ((k, f) for k, f in numbered if not f.expression.node.learners())
        levels = {k: seen for k, factor in plain if (seen := _levels(factor, rows))}
        clusters = {k: ids for k, factor in enumerate(self._clusters) if (ids := _check_clusters(factor, rows))}
        return Summary(len(rows), missing, nines, levels, clusters)

    def learn(
        self,
        table: PartitionedTable,
        summary: Summary,
        reading: ReadOptions,
        limits: Mapping[str, float] | None = None,
        is_survey: bool = False,
    ) -> Specification:
        """`limits` are those that are one number."""
        for name, nines in summary.minus_nines.items():
            if nines.looks_like_a_code:
                warn(
                    f"Column {name!r} is -9 in {nines.count:,} of {summary.n_complete:,} rows, far from its other "
                    f"values. If that is a code for a missing value, as in PLINK, pass "
                    f"{spell_option('missing', [-9])}."
                )
        for factor in self._all_factors():
            _learn_transforms(factor, table)
        for k, factor in enumerate(self._factors.values()):
            levels = summary.levels.get(k)
            if levels is None and factor.expression.contrasts is not None:
                levels = table.total(partial(_on_complete, factor.uses, partial(_levels, factor)))
            if levels is not None:
                _learn_levels(factor, levels, table)
        if labels := summary.levels.get(-1):
            _learn_outcomes(self.vectors["y"], labels, table)
        for k, spellings in summary.clusters.items():
            warn_of_twins(f"groups: {self._clusters[k].name}", spellings)
        mean, variance, *others = (self._design(side, argument) for argument, side in self._sides.items())
        weight = self.vectors.get("sample_weight")
        if weight and is_survey:
            self.vectors["sample_weight"] = with_mean_one(table, weight)
        if "event" in self.vectors:
            self.vectors["event"] = as_event(table, self.vectors["event"])
        effects = self.effects.learn(table, self.vectors, limits or {}, summary.n_complete)
        offsets = {name: factor for name, factor in self.vectors.items() if name.endswith("offset") or name in LIMITS}
        roles = {use: _settled(use.role, table.schema.kinds.get(use)) for use in self.uses}
        model = self._formula, self._texts["variance"], self.vectors["y"], mean, variance, offsets
        codes = list(reading.missing), list(reading.not_missing)
        shapes = {
            name: (text, design) for (name, text), design in zip(list(self._texts.items())[1:], others, strict=True)
        }
        return Specification(
            *model, roles, *codes, reading.day_first, effects, weight, shapes, tells_outcome(table, self.vectors)
        )

    def _refuse_missing_ends(self, batch: Batch) -> None:
        """Other programs take a blank end as none, and to drop such rows would bias the fit."""
        pairs = [(name, "y") for name in LIMITS[:3] if name in self.vectors] + [("y", "upper")] * (
            "upper" in self.vectors
        )
        for pair in pairs:
            ends = (Batch({use: batch.columns[use] for use in self.vectors[k].uses}, batch.places) for k in pair)
            has_end, has_other = map(Batch.complete_rows, ends)
            if (is_blank := has_other & ~has_end).any():
                raise ValueError(
                    f"{self.vectors[pair[0]].name} is missing on {batch.places.at(int(is_blank.argmax()))}. Write "
                    f"{'-' * (pair[0] in ('y', 'left'))}inf where a response has no such limit, or drop the row."
                )

    def _all_factors(self) -> list[Factor]:
        return [*self._others, *self._factors.values(), *self.effects.grouping_factors]

    def _design(self, side: Terms, argument: str) -> Design:
        terms = [[self._factors[factor] for factor in term] for term in side.terms]
        # Absorbed levels take the intercept's place.
        if (
            self.effects.absorbed
            if argument == "formula"
            else argument == "variance" and not self._family.has_variance_level
        ):
            return replace(Design.of(True, terms, f"The {argument}"), has_intercept=False)
        return Design.of(side.has_intercept, terms, f"The {argument}")

    def _refuse_response_as_term(self, table: Table) -> None:
        """A ratio such as I(wage / hours) may have one of its columns among the terms, but no term may hold it all."""
        response = self.vectors["y"]
        columns = {table.position(use.name) for use in response.uses}
        for (argument, side), of_effects in zip(self._sides.items(), self.effects.factors, strict=True):
            plain = (self._factors[written] for term in side.terms for written in term)
            for factor in (*plain, *of_effects):
                if columns and columns <= {table.position(use.name) for use in factor.uses}:
                    raise ValueError(
                        f"The {argument} has the term {factor.name}, but the response, {response.name}, cannot explain "
                        "itself. Remove that term. For a spread that follows the mean, use the mean's terms."
                    )


def with_intercept(formula: str) -> str:
    plain, count = re.subn(r"(?<=^~ )(0|-\s*1)\s*\+\s*|\s*(-\s*1|\+\s*0)$", "", formula)
    return plain if count == 1 and plain != "~" else f"{formula} + 1"


def _compile(written: Written, role: Role) -> Factor:
    return Factor.compile(written.name, written.code, role)


def _settled(role: Role, kind: Kind | None) -> Role:
    if kind in ("text", "date"):
        return kind
    return "number" if role == "auto" else role


def _on_complete(uses: list[Use], function: Callable[[Batch], Any], batch: Batch) -> Any:
    return function(rows) if len(rows := batch.complete(uses)) else None


def _is_text(node: Node, rows: Batch) -> bool:
    return isinstance(node, Column) and kind_of(rows.columns[node.use]) == "text"


def _levels(factor: Factor, rows: Batch) -> Levels | None:
    node = factor.expression.node
    if factor.expression.contrasts is None and not _is_text(node, rows):
        return None
    if not isinstance(node, Column):
        node.finite_numbers(rows, factor.name)
    return Levels.of(node.labels(rows))


def _check_clusters(factor: Factor, rows: Batch) -> Spellings | None:
    if _is_text(node := factor.expression.node, rows):
        return Spellings.of_levels(used_labels(node.labels(rows)))
    if isinstance(node, Column):
        warn_of_rounded_labels(f"groups: {factor.name}", rows.columns[node.use].to_numpy(zero_copy_only=False))
    return None


def _learn_transforms(factor: Factor, table: PartitionedTable) -> None:
    for learner in factor.expression.node.learners():
        faults: list[ValueError] = []

        def total(function: Callable[[Floats], Any], learner: Learner = learner, faults: Any = faults) -> Any:
            uses = [column.use for column in learner.columns()]
            try:
                return table.total(partial(_on_complete, uses, partial(_of_argument, learner, function)))
            except ValueError as error:
                faults.append(error)
                raise

        try:
            learner.state = learner.transform.learn(total)
        except (TypeError, ValueError) as error:
            raise (error if faults else ValueError(f"Cannot use {factor.name} with this table: {error}.")) from None


def _of_argument(learner: Learner, function: Callable[[Floats], Any], rows: Batch) -> Any:
    return function(learner.argument.finite_numbers(rows, f"The argument of {learner.code}"))


def _place_of(node: Node, level: str, rows: Batch) -> Place | None:
    labels = node.labels(rows)
    row = visible(labels.dictionary).take(labels.indices).index(level).as_py()
    return rows.places.at(row) if row >= 0 else None


def _learn_outcomes(response: Factor, seen: Levels, table: PartitionedTable) -> None:
    if len(seen.found) != 2:
        in_order(sorted(seen.found), in_formula(response.name))
    _learn_levels(response, seen, table)
    response.levels = in_order(response.levels or [], response.name)


def _learn_levels(factor: Factor, seen: Levels, table: PartitionedTable) -> None:
    expression, node = factor.expression, factor.expression.node

    def locate(level: str) -> Place:
        return next(filter(None, table.each(partial(_on_complete, factor.uses, partial(_place_of, node, level)))))

    declared = table.schema.declared_levels.get(node.use) if isinstance(node, Column) else None
    is_marked = expression.contrasts is not None
    factor.levels = levels = expression.levels or order_levels(factor.name, seen, declared, is_marked, locate)
    base = getattr(factor.contrasts, "base", None)
    if isinstance(base, str) and base not in levels:
        raise ValueError(f"{factor.name} has no level {base!r} to take as reference. It has {list_some(levels)}.")
    if len(levels) > MAX_LEVELS_UNMARKED and not isinstance(factor.contrasts, TreatmentContrasts):
        raise ValueError(f"{factor.name} has more than {MAX_LEVELS_UNMARKED:,} levels, so use treatment contrasts.")
    if len(levels) == 1:
        warn(f"{factor.name} has only the level {levels[0]!r} in the rows that are used, so it explains nothing.")
