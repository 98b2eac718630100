"""Give each column of a partition one type, and conclude from what all partitions found."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import pyarrow as pa

from daskhet._tables.cells import Cells, Reading
from daskhet._tables.evidence import Evidence, Testimony, Verdict, readings_for
from daskhet._tables.options import ReadOptions
from daskhet._tables.table import Batch, Kind, Place, Places, Table, Use
from daskhet._tables.typed import MissingCodes, fit_to_role, kind_of

Readings = Mapping[Use, Reading]


@dataclass
class Findings:
    """What one partition showed as it was parsed."""

    heights: list[int] = field(default_factory=list)  # of its batches
    evidence: dict[Use, Evidence] = field(default_factory=lambda: defaultdict(Evidence))
    tried: dict[Use, set[Reading]] = field(default_factory=lambda: defaultdict(set))
    kinds: dict[tuple[Use, Kind], Place] = field(default_factory=dict)
    types: dict[Use, set[pa.DataType]] = field(default_factory=lambda: defaultdict(set))
    orders: dict[Use, set[tuple[str, ...] | None]] = field(default_factory=lambda: defaultdict(set))


@dataclass(frozen=True)
class Parser:
    """Runs on workers. A column with no final reading follows the partition's own evidence so far."""

    uses: Collection[Use]
    options: ReadOptions
    readings: Readings = field(default_factory=dict)

    def __call__(self, partition: Table, findings: Findings | None = None) -> Iterator[Batch]:
        findings, missing = findings or Findings(), MissingCodes(self.options)
        # A text file parses plain numbers itself, unless it is asked for text.
        as_cells = {use for use in self.uses if partition.delimiter and self.readings.get(use, ".") != "."}
        asked = {use: Use(use.name, "text") if use in as_cells else use for use in self.uses}
        for batch in partition.batches(list(dict.fromkeys(asked.values()))):
            if len(batch):
                findings.heights.append(len(batch))
                columns = {
                    use: self._type(use, batch.columns[own], batch.places, partition, missing, findings)
                    for use, own in asked.items()
                }
                yield Batch(columns, batch.places)

    def _type(
        self, use: Use, column: pa.Array, places: Places, partition: Table, missing: MissingCodes, found: Findings
    ) -> pa.Array:
        if column.null_count < len(column) and not pa.types.is_string(column.type):
            if partition.delimiter and pa.types.is_floating(column.type):
                found.evidence[use] += Evidence.of_numbers(column, places)
                found.tried[use].add(".")
            column = fit_to_role(column, use, missing)
        if column.null_count < len(column) and pa.types.is_string(column.type):
            column = missing.remove(self._read(use, Cells(column, missing.cells), places, partition, found))
        if column.null_count == len(column):
            return pa.nulls(len(column))
        found.kinds.setdefault((use, kind_of(column)), places.at(0))
        found.types[use].add(column.type)
        if pa.types.is_dictionary(column.type):
            found.orders[use].add(tuple(column.dictionary.to_pylist()) if column.type.ordered else None)
        return column

    def _read(self, use: Use, cells: Cells, places: Places, partition: Table, found: Findings) -> pa.Array:
        if use.role == "text" or use in self.readings:
            return cells.read(self.readings.get(use, "text"))
        found.evidence[use] += Evidence.of(cells, places, use.role, readings_for(use.role, self.options))
        so_far = Testimony(found.evidence[use], partition.delimiter, partition.decimal_marks)
        [reading] = Verdict(use, [so_far], self.options).readings
        found.tried[use].add(reading)
        return cells.read(reading)


def conclude(files: Sequence[tuple[Table, Mapping[Use, Evidence]]], options: ReadOptions) -> list[Readings]:
    """Each file's final readings."""

    def marks(file: Table, evidence: Mapping[Use, Evidence]) -> frozenset[str]:
        proven = (own.decimal_mark for use, own in evidence.items() if use.role in ("auto", "copy", "number"))
        return frozenset() if options.decimal else file.decimal_marks.union(filter(None, proven))

    final: list[dict[Use, Reading]] = [{} for _ in files]
    forms = [(file.delimiter, marks(file, evidence)) for file, evidence in files]
    for use in dict.fromkeys(use for _, evidence in files for use in evidence):
        numbers = [number for number, (_, evidence) in enumerate(files) if use in evidence]
        verdict = Verdict(use, [Testimony(files[k][1][use], *forms[k]) for k in numbers], options)
        verdict.check()
        for number, reading in zip(numbers, verdict.readings, strict=True):
            final[number][use] = reading
    return list(final)


@dataclass(frozen=True)
class Schema:
    kinds: Mapping[Use, Kind]
    """What each column holds. A column with no values has no entry."""
    declared_levels: Mapping[Use, list[str]]
    """The columns that their source calls categories, with the levels if it gives them one order."""
    types: Mapping[Use, set[pa.DataType]]

    @classmethod
    def of(cls, partitions: Sequence[Findings]) -> "Schema":
        found: dict[Use, dict[Kind, Place]] = defaultdict(dict)
        merged = Findings()
        for partition in partitions:
            for (use, kind), place in partition.kinds.items():
                found[use].setdefault(kind, place)
                merged.types[use] |= partition.types[use]
                merged.orders[use] |= partition.orders[use]
        for use, kinds in found.items():
            if use.role != "label" and kinds.keys() == {"number", "boolean"}:
                del kinds["boolean"]
            if len(kinds) > 1:
                listed = " but ".join(f"{kind} at {place}" for kind, place in kinds.items())
                raise ValueError(f"Column {use.name!r} changes its type: {listed}. Give it one type throughout.")
        # Parts that disagree on the levels are still a category, but declare no order.
        declared = {use: own for use, own in merged.orders.items() if own and None not in own}
        levels = {use: list(own.pop() or ()) if len(own) == 1 else [] for use, own in declared.items()}
        return cls({use: next(iter(kinds)) for use, kinds in found.items()}, levels, merged.types)

    def plain_type(self, use: Use) -> pa.DataType:
        """The one plain type to which every batch of a column can be cast."""
        if self.kinds.get(use) == "text":
            return pa.string()
        types = self.types.get(use, set())
        if len(types) == 1:
            return next(iter(types))
        return pa.int64() if types and all(map(pa.types.is_integer, types)) else pa.float64()
