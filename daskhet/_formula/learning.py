"""From formulas and a table to a specification: which columns to read, and what to learn from them."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from formulaic.transforms.contrasts import TreatmentContrasts

from daskhet._data.missing_codes import MinusNines, warn_of_rounded_labels
from daskhet._errors import each_warning_once, warn
from daskhet._formula.design import Design
from daskhet._formula.factors import Factor
from daskhet._formula.levels import find_levels, warn_of_twins
from daskhet._formula.limits import MAX_COLUMNS, MAX_LEVELS_UNMARKED
from daskhet._formula.nodes import Column, Node
from daskhet._formula.parsing import FormulaParser, Terms, Written
from daskhet._formula.specification import Specification
from daskhet._tables.labels import Spellings, visible
from daskhet._tables.options import ReadOptions, spell_option
from daskhet._tables.spool import Spool
from daskhet._tables.table import Batch, Kind, Role, Table, Use, list_some
from daskhet._types import Floats


class CompleteRows:
    """The rows of a spool in which no column is missing."""

    def __init__(self, spool: Spool, uses: list[Use]) -> None:
        self.spool = spool
        self.n_missing: Counter[str] = Counter()
        self.heights: list[int] = []
        self._masks = []
        for batch in spool.batches(uses):
            complete = batch.complete_rows()
            self.heights.append(int(complete.sum()))
            self._masks.append(np.packbits(complete))
            self.n_missing.update({use.name: c.null_count for use, c in batch.columns.items() if c.null_count})
        self.n_rows = sum(self.heights)

    def batch(self, index: int, uses: list[Use]) -> Batch:
        batch = self.spool.batch(index, uses)
        return batch.filter(np.unpackbits(self._masks[index], count=len(batch)).view(bool))

    def batches(self, uses: list[Use]) -> Iterator[Batch]:
        return (self.batch(index, uses) for index, height in enumerate(self.heights) if height)

    def take(self, rows: Sequence[int], uses: list[Use]) -> Iterator[Batch]:
        """A batch for each of some rows, which are in order."""
        edges = np.cumsum([0, *self.heights])
        for index in np.unique(owners := np.searchsorted(edges, rows, side="right") - 1):
            batch = self.batch(index, uses)
            yield from (batch.slice(row, row + 1) for row in np.array(rows)[owners == index] - edges[index])

    def gather(self, node: Node, name: str) -> Floats:
        values, start = np.empty(self.n_rows), 0
        for batch in self.batches([column.use for column in node.columns()]):
            values[start : start + len(batch)] = node.finite_numbers(batch, name)
            start += len(batch)
        return values

    def describe_missing(self) -> str:
        counts = [f"{count:,} in {name!r}" for name, count in self.n_missing.most_common()]
        return ", ".join(counts[:5]) + (f" and some in {len(counts) - 5:,} more columns" if counts[5:] else "")


class Plan:
    """Both formulas, parsed against a table's column names before any row is read."""

    def __init__(
        self,
        table: Table,
        formula: str,
        variance: str | None,
        vectors: Mapping[str, str | None],
        groups: str | None = None,
    ) -> None:
        parser = FormulaParser(table)
        response, mean_text = parser.split(formula, "formula")
        if not response:
            raise ValueError(f"The formula {formula!r} has no response. Write it as 'y ~ a + b'.")
        stray_response, variance_text = ("", mean_text) if variance is None else parser.split(variance, "variance")
        if stray_response not in ("", response):
            raise ValueError(f"The variance's formula takes no response. Write it as '~ {variance_text}'.")
        self._formula, self._variance_formula = f"{response} ~ {mean_text}", f"~ {variance_text}"

        self.vectors = {"y": _compile(parser.response(response), "number")}
        for argument, text in vectors.items():
            if text is not None:
                self.vectors[argument] = _compile(parser.column_or_expression(text, argument), "number")
        ways = [] if groups is None else parser.clusters(groups)
        self.groups = [[_compile(written, "label") for written in way] for way in ways]
        self._others = [*self.vectors.values(), *(factor for way in self.groups for factor in way)]
        taken = [use.name for factor in self._others for use in factor.uses]
        mean = parser.terms(mean_text, taken)
        self._sides = {"formula": mean, "variance": mean if variance is None else parser.terms(variance_text, taken)}
        for argument, side in self._sides.items():
            if len(side.terms) > MAX_COLUMNS:
                raise ValueError(f"{argument} has {len(side.terms):,} terms, and the limit is {MAX_COLUMNS:,} columns.")
        written = dict.fromkeys(factor for side in self._sides.values() for term in side.terms for factor in term)
        self._factors = {factor: _compile(factor, "auto") for factor in written}
        self._refuse_response_as_term(table)
        self.uses = list(dict.fromkeys(use for f in (*self._others, *self._factors.values()) for use in f.uses))

    def learn(self, rows: CompleteRows, reading: ReadOptions) -> Specification:
        _warn_of_minus_nines(rows, self.uses)
        for factor in (*self._others, *self._factors.values()):
            _learn_transforms(factor, rows)
        for factor in self._factors.values():
            _learn_levels(factor, rows)
        for factor in (factor for way in self.groups for factor in way):
            _check_clusters(factor, rows)
        mean, variance = (self._design(side, argument) for argument, side in self._sides.items())
        offsets = {argument: factor for argument, factor in self.vectors.items() if argument.endswith("offset")}
        return Specification(
            self._formula,
            self._variance_formula,
            self.vectors["y"],
            mean,
            variance,
            offsets,
            {use: _settled(use.role, rows.spool.kinds.get(use)) for use in self.uses},
            list(reading.missing),
            list(reading.not_missing),
            reading.day_first,
        )

    def _design(self, side: Terms, argument: str) -> Design:
        terms = [[self._factors[factor] for factor in term] for term in side.terms]
        return Design.of(side.has_intercept, terms, f"The {argument}")

    def _refuse_response_as_term(self, table: Table) -> None:
        """A ratio such as I(wage / hours) may have one of its columns among the terms, but no term may hold it all."""
        response = self.vectors["y"]
        own = {table.position(use.name) for use in response.uses}
        for argument, side in self._sides.items():
            for factor in (self._factors[written] for term in side.terms for written in term):
                if own and own <= {table.position(use.name) for use in factor.uses}:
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


def _warn_of_minus_nines(rows: CompleteRows, uses: list[Use]) -> None:
    numeric = {use.name: use for use in uses if use.role in ("auto", "number") and rows.spool.kinds[use] == "number"}
    for use in numeric.values():
        found = sum((MinusNines.of(Column(*use).numbers(batch)) for batch in rows.batches([use])), MinusNines())
        if found.looks_like_a_code:
            warn(
                f"Column {use.name!r} is -9 in {found.count:,} of {rows.n_rows:,} rows, far from its other values. "
                f"If that is a code for a missing value, as in PLINK, pass {spell_option('missing', [-9])}."
            )


def _check_clusters(factor: Factor, rows: CompleteRows) -> None:
    node = factor.expression.node
    if isinstance(node, Column) and rows.spool.kinds.get(node.use) == "text":
        labels = (node.labels(batch) for batch in rows.batches(factor.uses))
        used = (visible(own.dictionary.take(own.indices.unique())) for own in labels)
        warn_of_twins(f"groups: {factor.name}", sum(map(Spellings.of_levels, used), Spellings()))
    elif isinstance(node, Column):
        with each_warning_once():
            for batch in rows.batches(factor.uses):
                warn_of_rounded_labels(f"groups: {factor.name}", batch.columns[node.use].to_numpy(zero_copy_only=False))


def _learn_transforms(factor: Factor, rows: CompleteRows) -> None:
    for learner in factor.expression.node.learners():
        values = rows.gather(learner.argument, f"The argument of {learner.code}")
        try:
            learner.state = learner.transform.learn(values)
        except (TypeError, ValueError) as error:
            raise ValueError(f"Cannot use {factor.name} with this table: {error}.") from None


def _learn_levels(factor: Factor, rows: CompleteRows) -> None:
    expression, node = factor.expression, factor.expression.node
    column = node.use if isinstance(node, Column) else Use("", "auto")
    is_marked = expression.contrasts is not None
    if not is_marked and rows.spool.kinds.get(column) != "text":
        return
    if not isinstance(node, Column):
        for batch in rows.batches(factor.uses):
            node.finite_numbers(batch, factor.name)
    batches, declared = rows.batches(factor.uses), rows.spool.declared_levels.get(column)
    factor.levels = levels = expression.levels or find_levels(factor.name, node, batches, declared, is_marked)
    base = getattr(factor.contrasts, "base", None)
    if isinstance(base, str) and base not in levels:
        raise ValueError(f"{factor.name} has no level {base!r} to take as reference. It has {list_some(levels)}.")
    if len(levels) > MAX_LEVELS_UNMARKED and not isinstance(factor.contrasts, TreatmentContrasts):
        raise ValueError(f"{factor.name} has more than {MAX_LEVELS_UNMARKED:,} levels, so use treatment contrasts.")
    if len(levels) == 1:
        warn(f"{factor.name} has only the level {levels[0]!r} in the rows that are used, so it explains nothing.")
