"""A category of any number of levels, or the combinations of several that occur."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from daskhet._blocks.keyed import Keyed
from daskhet._families.censoring import LIMITS, censored_rows, stand_in
from daskhet._families.family import Family
from daskhet._formula.factors import Factor, at_limits
from daskhet._formula.levels import find_levels, used_labels, warn_of_twins
from daskhet._formula.nodes import Column, Node
from daskhet._kernels.labels import LONG
from daskhet._tables.labels import Spellings, label_keys, visible
from daskhet._tables.partitioned import PartitionedTable
from daskhet._tables.table import Batch
from daskhet._types import Array, Floats

_JOINT = "\x1f"
_MOST_SPELT = 100_000  # levels that are searched for twins


@dataclass(frozen=True)
class _Counts:
    labels: pa.Array
    rows: Array  # of those that have a weight

    @classmethod
    def of(cls, labels: pa.Array, rows: Array) -> "_Counts":
        distinct = labels.dictionary_encode()
        return cls(distinct.dictionary, np.bincount(distinct.indices.to_numpy(), rows, len(distinct.dictionary)))

    def __add__(self, other: "_Counts") -> "_Counts":
        return self.of(pa.concat_arrays([self.labels, other.labels]), np.append(self.rows, other.rows))


@dataclass(eq=False)
class Grouping:
    factors: Sequence[Factor]
    levels: pa.Array = None
    kinds: Sequence[str] = ()  # of each factor's levels in the table
    is_dropped: Array | None = None  # the absorbed levels that have no rows left

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_index"}

    @property
    def name(self) -> str:
        return ":".join(factor.name for factor in self.factors)

    def learn(self, tally: "_Tally", table: PartitionedTable) -> Floats:
        """Settle the levels, and give the rows of each."""
        counts = tally.labels
        if tally.integers and tally.integers.runs:
            keys, rows = tally.integers.whole()
            of_integers = _Counts(pa.array(keys).cast(pa.string()), rows[:, 0])
            if counts is None and _kind(self.factors[0].expression.node, of_integers.labels[:1], table) == "integer":
                self.levels, self.kinds = of_integers.labels, ["integer"]
                return of_integers.rows
            counts = of_integers if counts is None else counts + of_integers
        assert counts is not None
        parts = pc.split_pattern(counts.labels, _JOINT).flatten() if self.factors[1:] else counts.labels
        if len(parts) != len(counts.labels) * len(self.factors):
            raise ValueError(f"A level of {self.name} holds the control character U+001F. Remove it from the table.")
        columns = [parts[k :: len(self.factors)] for k in range(len(self.factors))]
        nodes = [factor.expression.node for factor in self.factors]
        self.kinds = [_kind(node, labels, table) for node, labels in zip(nodes, columns, strict=True)]
        typed = {str(k): _typed(labels, kind) for k, (labels, kind) in enumerate(zip(columns, self.kinds, strict=True))}
        order = pc.sort_indices(pa.table(typed), [(name, "ascending") for name in typed])
        self.levels = counts.labels.take(order)
        for factor, labels, kind in zip(self.factors, columns, self.kinds, strict=True):
            if kind == "text":
                warn_of_twins(factor.name, Spellings.of_levels(labels.take(order[:_MOST_SPELT]).unique()))
        return counts.rows[order.to_numpy()]

    def find(self, rows: Batch) -> pa.Array:
        """Each row's level, or null."""
        if (index := self._index).is_unique:  # as it is unless two hashes are equal
            keys = integers(self.factors, rows.unnudged)
            if keys is not None and (codes := index.get_indexer(keys)).min() >= 0:
                return pa.array(codes.astype(np.uint32))
            labels = _labels(self.factors, rows.unnudged)
            likely = pa.array(index.get_indexer(label_keys(labels.dictionary)).clip(0).astype(np.uint32))
            if pc.all(pc.equal(self.levels.take(likely), labels.dictionary).take(labels.indices)).as_py():
                return likely.take(labels.indices)
        return find_levels(self.levels, _labels(self.factors, rows.unnudged))  # which costs what all the levels do

    @cached_property
    def _index(self) -> pd.Index:
        index = pd.Index(label_keys(self.levels))
        index.get_indexer_for([0])  # fills its hash table, which threads must not do at once
        return index

    def forget(self) -> None:
        """Its index, which is made again if need be."""
        vars(self).pop("_index", None)

    def codes(self, rows: Batch) -> Array:
        return self.find(rows).to_numpy()

    def label(self, rows: Batch, row: int) -> str:
        return _labels(self.factors, rows)[row].as_py().replace(_JOINT, ":")

    def twin(self, new_rows: Batch) -> str | None:
        """A level of theirs that is a known one in another case."""
        labels = used_labels(_labels(self.factors, new_rows))
        twins = labels.filter(pc.is_in(pc.utf8_lower(labels), pc.utf8_lower(self.levels)))
        return twins[0].as_py().replace(_JOINT, ":") if len(twins) else None

    def index(self) -> pd.Index:
        parts = pc.split_pattern(self.levels, _JOINT).flatten() if self.factors[1:] else self.levels
        columns = [_typed(parts[k :: len(self.kinds)], kind).to_pandas() for k, kind in enumerate(self.kinds)]
        names = [factor.name for factor in self.factors]
        return pd.MultiIndex.from_arrays(columns, names=names) if names[1:] else pd.Index(columns[0], name=names[0])

    def to_document(self) -> dict[str, Any]:
        return {
            "factors": [factor.to_document() for factor in self.factors],
            "levels": self.levels.to_pylist(),
            "kinds": list(self.kinds),
            "dropped": None if self.is_dropped is None else np.flatnonzero(self.is_dropped).tolist(),
        }

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> "Grouping":
        factors = [Factor.from_document(saved, label_role(saved["code"])) for saved in document["factors"]]
        levels, dropped = pa.array(document["levels"], pa.string()), document["dropped"]
        is_dropped = None if dropped is None else np.isin(range(len(levels)), dropped)
        return cls(factors, levels, document["kinds"], is_dropped)


class _Tally(NamedTuple):
    """The rows of each level. Whole numbers are quicker to count than their text."""

    integers: Keyed | None
    labels: _Counts | None


def learn_levels(table: PartitionedTable, groupings: Sequence[Grouping], weight: Factor | None) -> list[Floats]:
    """In one pass. Gives the rows of each level."""
    tallies = table.total(partial(_count, [grouping.factors for grouping in groupings], weight)) if groupings else []
    assert tallies is not None
    return [grouping.learn(tally, table) for grouping, tally in zip(groupings, tallies, strict=True)]


def label_role(code: str) -> Any:
    return "auto" if code.startswith("C(") else "label"


def drop_singletons(
    table: PartitionedTable, groupings: Sequence[Grouping], counts: Sequence[Floats], weight: Factor | None
) -> int:
    """Mark the levels of one row, and those that are left with one in turn. Gives the number of rows that go.

    A level's sum of its rows' codes is, once it has a single row, that row's codes. So one pass is enough.
    """
    n_rows = counts[0].sum()
    if len(groupings) > 1 and any((tally == 1).any() for tally in counts):
        tables = _by_level(table, partial(_code_sums, groupings, weight))
        while any((tally[0] == 1).any() for tally in tables):
            for tally in tables:
                rows = tally[:, tally[0] == 1]
                for other, codes in zip(tables, rows[1:].astype(np.intp), strict=True):
                    np.subtract.at(other.T, codes, rows.T)
        counts = [tally[0] for tally in tables]
    for grouping, tally in zip(groupings, counts, strict=True):
        grouping.is_dropped = tally < 2 if (tally < 2).any() else None
    return int(n_rows - counts[0][counts[0] > 1].sum())


def drop_open_ended(
    table: PartitionedTable,
    groupings: Sequence[Grouping],
    family: Family,
    vectors: Mapping[str, Factor],
    limits: Mapping[str, float],
) -> int:
    """Mark the levels whose effect would be infinite, and those that this leaves so or with one row."""
    totals = []
    while True:
        tallies = _by_level(table, partial(_open_ends, groupings, family, vectors, limits))
        totals.append(tallies[0][0].sum())
        are_lost = [(rows > 0) & (np.maximum(left, right).clip(1) == rows) for rows, left, right in tallies]
        for grouping, (rows, *_), is_lost in zip(groupings, tallies, are_lost, strict=True):
            grouping.is_dropped = is_dropped if (is_dropped := is_lost | (rows == 0)).any() else None
        totals.append(tallies[0][0] @ ~are_lost[0])
        if not (groupings[1:] and any(is_lost.any() for is_lost in are_lost)):
            return int(totals[0] - totals[-1])


@dataclass
class KeptWeight(Node):
    """A row's weight, or 0 if it was dropped with its level."""

    weight: Factor | None
    groupings: Sequence[Grouping]

    def numbers(self, batch: Batch) -> Floats:
        given = self.weight
        weights = given.expression.node.finite_numbers(batch, given.name) if given else np.ones(len(batch))
        for grouping in self.groupings:
            if grouping.is_dropped is not None:
                weights = np.where(grouping.is_dropped[grouping.codes(batch)] & (weights > 0), 0.0, weights)
        return weights


def _by_level(table: PartitionedTable, count: Callable[[Batch], Any]) -> list[Floats]:
    """For each grouping, lines of sums. Every level has some row."""
    return [sums.whole()[1].T for sums in table.total(count)]


def _kind(node: Node, labels: pa.Array, table: PartitionedTable) -> str:
    is_column = isinstance(node, Column)
    kind = table.schema.kinds.get(node.use) if isinstance(node, Column) else "number"
    if kind == "number" or (is_column and node.use in table.schema.declared_levels):  # type: ignore[attr-defined]
        if pc.all(pc.match_substring_regex(labels, r"^(0|-?[1-9]\d{0,17})$")).as_py():
            return "integer"
        if kind == "number" and pc.all(pc.match_substring_regex(labels, r"^-?\d{1,15}(\.\d+)?(e[-+]?\d+)?$")).as_py():
            return "number"
    return "boolean" if set(labels[:3].to_pylist()) <= {"True", "False"} and kind != "text" else "text"


def _typed(labels: pa.Array, kind: str) -> pa.Array:
    return labels.cast({"integer": pa.int64(), "number": pa.float64(), "boolean": pa.bool_()}.get(kind, pa.string()))


# These run on workers.


def _labels(factors: Sequence[Factor], rows: Batch) -> pa.DictionaryArray:
    for factor in factors:
        if not isinstance(factor.expression.node, Column):
            factor.expression.node.finite_numbers(rows, factor.name)
    parts = [factor.expression.node.labels(rows) for factor in factors]
    if not parts[1:]:
        return parts[0]
    texts = (visible(labels.dictionary).take(labels.indices) for labels in parts)
    return pc.binary_join_element_wise(*texts, _JOINT).dictionary_encode()


def _counted(weight: Factor | None, rows: Batch) -> Array:
    return np.ones(len(rows), bool) if weight is None else weight.numbers(rows) > 0


def integers(factors: Sequence[Factor], rows: Batch) -> Array | None:
    """The keys of its labels, if it is one column of short whole numbers."""
    if factors[1:] or not isinstance(node := factors[0].expression.node, Column):
        return None
    if not (pa.types.is_integer((column := rows.columns[node.use]).type) or pa.types.is_float64(column.type)):
        return None
    numbers = column.to_numpy(zero_copy_only=False)
    is_short = numbers.size and numbers.min() > -LONG and numbers.max() < LONG
    return keys if is_short and ((keys := numbers.astype(np.int64, copy=False)) == numbers).all() else None


def _count(groupings: Sequence[Sequence[Factor]], weight: Factor | None, batch: Batch) -> list[_Tally] | None:
    def tally(factors: Sequence[Factor]) -> _Tally:
        if (keys := integers(factors, rows)) is not None:
            return _Tally(Keyed.totals(keys, is_counted), None)
        labels = _labels(factors, rows)
        codes, size = labels.indices.to_numpy(), len(labels.dictionary)
        is_used, counts = np.bincount(codes, minlength=size) > 0, np.bincount(codes, is_counted, size)
        return _Tally(None, _Counts.of(visible(labels.dictionary.filter(is_used)), counts[is_used]))

    if not len(rows := batch.complete()):
        return None
    is_counted = _counted(weight, rows)
    return list(map(tally, groupings))


def _open_ends(
    groupings: Sequence[Grouping],
    family: Family,
    vectors: Mapping[str, Factor],
    limits: Mapping[str, float],
    batch: Batch,
) -> list[Keyed] | None:
    """For each level, its rows that are kept, and those of them that are open-ended below and above."""
    if not len(rows := batch.complete()):
        return None
    with np.errstate(all="ignore"):
        ends = {name: vectors[name].numbers(rows) for name in ("y", *LIMITS) if name in vectors}
        ends |= {name: np.full(len(rows), limit) for name, limit in limits.items()}
        ends["y"] = at_limits(vectors["y"], rows, ends)
        kinds = np.vstack([np.ones(len(rows)), family.open_ends(stand_in(ends), censored_rows(ends))])
    kinds *= KeptWeight(vectors.get("sample_weight"), groupings).numbers(rows) > 0
    return [Keyed.totals(grouping.codes(rows), *kinds) for grouping in groupings]


def _code_sums(groupings: Sequence[Grouping], weight: Factor | None, batch: Batch) -> list[Keyed] | None:
    """For each level, its rows and the sums of their codes."""
    if not len(rows := batch.complete()):
        return None
    codes, is_counted = [grouping.codes(rows) for grouping in groupings], _counted(weight, rows)
    return [Keyed.totals(levels, is_counted, *(other * is_counted for other in codes)) for levels in codes]
