"""Read a table's columns into a spool, each with one type from the first row to the last."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import pyarrow as pa

from daskhet._tables.cells import Cells, Reading
from daskhet._tables.evidence import Evidence, Testimony, Verdict, readings_for
from daskhet._tables.options import ReadOptions
from daskhet._tables.spool import Spool
from daskhet._tables.table import Batch, Kind, Place, Places, Table, Use
from daskhet._tables.typed import MissingCodes, fit_to_role, kind_of


def load_columns(
    table: Table,
    uses: Collection[Use],
    options: ReadOptions,
    spool: Spool,
    on_rows: Callable[[int], object] = lambda n_rows: None,
) -> None:
    """Fill `spool`. Text is parsed once, or twice if a late cell overturns what earlier ones suggested."""
    for use in uses:
        table.position(use.name)

    def fill(readings: Callable[[int], Mapping[Use, Reading]]) -> list[_FileReader]:
        spool.clear()
        readers = []
        for number, file in enumerate(table.files()):
            readers.append(_FileReader(file, options, readings(number)))
            for batch in readers[-1].batches(uses):
                spool.append(batch)
                on_rows(len(batch))
        return readers

    readers = fill(lambda _: {})
    final = _conclude(readers, options)
    if any(tried != {own[use]} for r, own in zip(readers, final, strict=True) for use, tried in r.tried.items()):
        readers = fill(final.__getitem__)
    _record_kinds(readers, spool)


@dataclass
class _FileReader:
    file: Table
    options: ReadOptions
    readings: Mapping[Use, Reading]
    """Those that are final. The others follow the evidence so far."""
    evidence: dict[Use, Evidence] = field(default_factory=lambda: defaultdict(Evidence))
    tried: dict[Use, set[Reading]] = field(default_factory=lambda: defaultdict(set))
    kinds: dict[tuple[Use, Kind], Place] = field(default_factory=dict)
    orders: dict[Use, set[tuple[str, ...] | None]] = field(default_factory=lambda: defaultdict(set))

    def batches(self, uses: Collection[Use]) -> Iterator[Batch]:
        missing = MissingCodes(self.options)
        for batch in self.file.batches(uses):
            if len(batch):
                typed = {use: self._type(use, column, batch.places, missing) for use, column in batch.columns.items()}
                yield Batch(typed, batch.places)

    def testimony(self, use: Use) -> Testimony:
        numeric = (evidence for use, evidence in self.evidence.items() if use.role in ("auto", "copy", "number"))
        proven = {evidence.decimal_mark for evidence in numeric} if self.options.decimal is None else set()
        marks = self.file.decimal_marks.union(mark for mark in proven if mark)
        return Testimony(
            self.evidence[use], self.file.delimiter, marks if self.options.decimal is None else frozenset()
        )

    def _type(self, use: Use, column: pa.Array, places: Places, missing: MissingCodes) -> pa.Array:
        if column.null_count < len(column) and not pa.types.is_string(column.type):
            column = fit_to_role(column, use, missing)
        if column.null_count < len(column) and pa.types.is_string(column.type):
            column = missing.remove(self._parse(use, Cells(column, missing.cells), places))
        if column.null_count == len(column):
            return pa.nulls(len(column))
        self.kinds.setdefault((use, kind_of(column)), places.at(0))
        if pa.types.is_dictionary(column.type):
            self.orders[use].add(tuple(column.dictionary.to_pylist()) if column.type.ordered else None)
        return column

    def _parse(self, use: Use, cells: Cells, places: Places) -> pa.Array:
        if use.role == "text":
            return cells.text
        if use in self.readings:
            return cells.read(self.readings[use])
        self.evidence[use] += Evidence.of(cells, places, use.role, readings_for(use.role, self.options))
        so_far = Testimony(self.evidence[use], self.file.delimiter, self.file.decimal_marks)
        [reading] = Verdict(use, [so_far], self.options).readings
        self.tried[use].add(reading)
        return cells.read(reading)


def _conclude(readers: Sequence[_FileReader], options: ReadOptions) -> list[dict[Use, Reading]]:
    final: list[dict[Use, Reading]] = [{} for _ in readers]
    for use in dict.fromkeys(use for reader in readers for use in reader.evidence):
        numbers = [number for number, reader in enumerate(readers) if use in reader.evidence]
        verdict = Verdict(use, [readers[number].testimony(use) for number in numbers], options)
        verdict.check()
        for number, reading in zip(numbers, verdict.readings, strict=True):
            final[number][use] = reading
    return final


def _record_kinds(readers: Sequence[_FileReader], spool: Spool) -> None:
    found: dict[Use, dict[Kind, Place]] = defaultdict(dict)
    orders: dict[Use, set[tuple[str, ...] | None]] = defaultdict(set)
    for reader in readers:
        for (use, kind), place in reader.kinds.items():
            found[use].setdefault(kind, place)
        for use, own in reader.orders.items():
            orders[use] |= own
    for use, kinds in found.items():
        if use.role != "label" and kinds.keys() == {"number", "boolean"}:
            del kinds["boolean"]
        if len(kinds) > 1:
            listed = " but ".join(f"{kind} at {place}" for kind, place in kinds.items())
            raise ValueError(f"Column {use.name!r} changes its type: {listed}. Give it one type throughout.")
    spool.kinds = {use: next(iter(kinds)) for use, kinds in found.items()}
    # Parts that disagree on the levels are still a category, but declare no order.
    spool.declared_levels = {
        use: list(own.pop() or ()) if len(own) == 1 else [] for use, own in orders.items() if None not in own
    }
