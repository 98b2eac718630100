"""A table that workers read and parse, a partition each. The driver sees only what they sum up."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from operator import attrgetter
from typing import Any, Generic, NamedTuple, Self, TypeVar

import pyarrow as pa
from dask.task_spec import TaskRef

from daskhet._engine.cache import Cache
from daskhet._engine.graph import Graph
from daskhet._engine.merging import tree_sum
from daskhet._errors import holding_warnings, warn
from daskhet._progress import progress_bar
from daskhet._tables.delimited import CannotSplitError
from daskhet._tables.evidence import Evidence
from daskhet._tables.frames import HeldTable, LazyPartition, unboxed
from daskhet._tables.options import ReadOptions
from daskhet._tables.parsing import Findings, Parser, Schema, conclude
from daskhet._tables.spilling import BatchCodec, Held, Loader, Spill
from daskhet._tables.table import Batch, Table, Use
from daskhet._tables.workspace import Workspace

T = TypeVar("T")
_PARTITIONS_PER_THREAD = 16  # in one graph: the wait at its end then costs about 3%


@dataclass(eq=False)
class _Slot:
    file: int
    partition: Table
    parser: Parser
    findings: Findings = field(default_factory=Findings)
    spill: Spill[Batch] | None = None


class _Told(NamedTuple, Generic[T]):
    """A task's value, and its warnings by their kind."""

    value: T
    warnings: dict[str, str]
    fault: ValueError | None = None  # the driver raises it, so as to tell of the table's first, not the quickest


class _Report(NamedTuple):
    findings: _Told[Findings]
    summary: _Told[Any] | None  # None if a batch could not be summed up as it was first parsed


@dataclass(frozen=True, repr=False)
class _Surveyed(Held[Batch]):
    report: _Report | None  # None for a range of a text file that cannot be read alone


class PartitionedTable:
    schema: Schema

    def __init__(self, table: Table, uses: Collection[Use], options: ReadOptions, workspace: Workspace) -> None:
        self.uses, self.workspace = list(uses), workspace
        for use in uses:
            table.position(use.name)
        self._options, self._said, self._n_spills = options, set[str](), 0
        self._files = list(table.files())
        parser, runner = Parser(self.uses, options), workspace.runner
        parts = ((k, partition) for k, file in enumerate(self._files) for partition in file.partitions(self.uses))
        self._slots = [_Slot(k, partition, parser) for k, partition in parts]
        lazy = [slot.partition.lazy for slot in self._slots[:1] if isinstance(slot.partition, LazyPartition)]
        self.cache = Cache.of_arrays(runner, lazy, workspace.budget(sum(map(self._size, self._slots))))
        self._is_sent = runner.is_remote and not self._is_seen()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.cache.release()

    @property
    def heights(self) -> list[int]:
        return list(map(sum, self.batch_heights))

    @property
    def batch_heights(self) -> list[list[int]]:
        return [slot.findings.heights for slot in self._slots]

    def is_stored(self, number: int) -> bool:
        return bool(self.cache.kept(self._slots[number]) or self._slots[number].spill)

    def read(self, summarize: Callable[[Batch], T] | None = None) -> T:
        """Settle the columns' types, and add up a summary of the batches, or give None if there are none.

        That takes one pass, unless a late cell overturns what earlier ones suggested.
        """
        if self._is_sent:
            self._slots = list(self._sent_slots())
        with progress_bar(self.workspace.progress, "Reading") as bar:
            summary, failed = self._survey(self._slots, summarize, bar)
            if failed:
                whole = [_Slot(k, self._files[k], self._slots[0].parser) for k in sorted(failed)]
                self.forget([slot for slot in self._slots if slot.file in failed])
                sound = [slot for slot in self._slots if slot.file not in failed]
                self._slots = sorted(sound + whole, key=attrgetter("file"))
                self._survey(whole, None, bar)
            if misread := self._conclude():
                self.forget(misread)
                self._survey(misread, None, bar)
        self.schema = Schema.of([slot.findings for slot in self._slots])
        if summarize is not None and (summary is None or failed or misread):
            return self.total(summarize)
        return self._heard(summary or _Told(None, {}))

    def total(self, function: Callable[[Batch], T]) -> T:
        def build(graph: Graph) -> TaskRef:
            shared = graph.share(function) if len(self._slots) > 1 else function
            parts = [graph.add("summary", _total, shared, self.loader(graph, k)) for k in range(len(self._slots))]
            return graph.merged("merge", parts, _merge)

        return self._heard(self.cache.run(build) if self._slots else _Told(None, {}))

    def each(self, function: Callable[[Batch], T], numbers: Sequence[int] | None = None) -> Iterator[T]:
        """The function's value for each batch of some partitions, or all, in order."""
        numbers = range(len(self._slots)) if numbers is None else numbers
        is_local = not self.workspace.runner.is_remote
        for chosen in self._rounds(numbers, 1 if is_local else 2):
            if is_local and any(len(self._slots[k].findings.heights) > 8 for k in chosen):
                # The values of a partition that could not be split may be too many to hold.
                batches = (batch for k in chosen for batch in self.local_loader(k)())
                yield from (self._heard(_each(function, partial(list, [batch])))[0] for batch in batches)
                continue
            build = partial(
                self._gather, chosen, lambda graph, k: graph.add("each", _each, function, self.loader(graph, k))
            )
            yield from (value for told in self.cache.run(build) for value in self._heard(told))

    def loader(self, graph: Graph, number: int) -> Any:
        """What gives a partition's parsed batches, or a handle on that."""
        slot = self._slots[number]
        return self.cache.kept(slot) or slot.spill or graph.bind(slot.parser, self._partition(graph, slot))

    def local_loader(self, number: int) -> Loader[Batch]:
        found = self.loader(Graph(), number)
        return self.cache.run(partial(self.loader, number=number)) if isinstance(found, TaskRef) else found

    def forget(self, slots: Sequence[_Slot] | None = None) -> None:
        """Let go of parsed partitions, or all. They are read again if need be."""
        for slot in self._slots if slots is None else slots:
            self.cache.drop(slot)
            if slot.spill is not None:
                slot.spill.remove(len(slot.findings.heights))
            slot.spill = None

    def new_spill(self, codec: Any) -> Spill[Any] | None:
        self._n_spills += 1
        folder = self.workspace.folder
        return Spill(folder.child(str(self._n_spills)), codec) if folder else None

    def _survey(self, slots: Sequence[_Slot], summarize: Any, bar: Any) -> tuple[_Told[Any] | None, set[int]]:
        """The summary, if every batch gave one, and the files that cannot be read in ranges."""

        def survey(graph: Graph, slot: _Slot) -> TaskRef:
            arguments = slot.parser, self._partition(graph, slot), summarize
            slot.spill = None
            parse = partial(graph.add, "parse", _survey, *arguments, True)
            if (kept := self.cache.keep(graph, slot, self._size(slot), parse)) is not None:
                return graph.add("report", attrgetter("report"), kept)
            if not slot.partition.is_cheap:
                slot.spill = self.new_spill(BatchCodec(self.uses, slot.partition.origin))
            return graph.add("parse", _report, *arguments, False, slot.spill)

        total: _Told[Any] | None = _Told(None, {})
        failed: set[int] = set()
        for chosen in self._rounds(slots, _PARTITIONS_PER_THREAD):
            if not (chosen := [slot for slot in chosen if slot.file not in failed]):
                continue
            for slot, report in zip(chosen, self.cache.run(partial(self._gather, chosen, survey)), strict=True):
                if report is None:
                    failed.add(slot.file)
                    continue
                slot.findings = self._heard(report.findings)
                total = total and report.summary and _merge(total, report.summary)
                bar.update(sum(slot.findings.heights))
        return total, failed

    def _conclude(self) -> list[_Slot]:
        """Give each partition its file's final readings, and list those that were read in another way."""
        evidence: list[dict[Use, Evidence]] = [defaultdict(Evidence) for _ in self._files]
        for slot in self._slots:
            for use, own in slot.findings.evidence.items():
                evidence[slot.file][use] += own
        final = conclude(list(zip(self._files, evidence, strict=True)), self._options)
        for slot in self._slots:
            slot.parser = replace(slot.parser, readings=final[slot.file])
        return [s for s in self._slots if any(own != {final[s.file][use]} for use, own in s.findings.tried.items())]

    def _is_seen(self) -> bool:
        """Whether workers can read the table themselves."""
        if any(table.on_driver or (table.file and table.file.is_in_memory) for table in self._files):
            return False
        files = [table.file for table in (self._files[0], self._files[-1]) if table.file and table.file.is_local]
        return not files or self.workspace.runner.holds_everywhere(lambda: all(file.is_there() for file in files))

    def _sent_slots(self) -> Iterator[_Slot]:
        """Read the table here, and leave each batch in the shared folder or send it."""
        parser = Parser(self.uses, self._options)
        for number, file in enumerate(self._files):
            parts = [file] if file.file else file.partitions(self.uses)
            for batch in (batch for part in parts for batch in part.batches(self.uses)):
                spill = self.new_spill(BatchCodec(self.uses, batch.places.origin))
                loader = spill or Held([batch], 0)
                if spill:
                    list(spill.storing([batch]))
                yield _Slot(number, HeldTable(file, batch.places.origin, len(batch), loader), parser)

    def _partition(self, graph: Graph, slot: _Slot) -> Any:
        partition = slot.partition
        if isinstance(partition, LazyPartition):
            graph.lazy_keys.add(partition.key)
            return graph.add("frame", unboxed, partition.source, TaskRef(partition.key))
        if self._is_sent and not self.workspace.folder:
            return self.cache.send(partition, lambda: partition)
        return partition

    def _size(self, slot: _Slot) -> int:
        return slot.partition.rows_guess * 8 * max(len(self.uses), 1)

    def _rounds(self, items: Sequence[T], per_thread: int) -> Iterator[Sequence[T]]:
        size = per_thread * self.workspace.runner.threads
        return (items[k : k + size] for k in range(0, len(items), size))

    @staticmethod
    def _gather(items: Sequence[Any], task: Callable[[Graph, Any], TaskRef], graph: Graph) -> TaskRef:
        return graph.add("gather", _listed, *(task(graph, item) for item in items))

    def _heard(self, told: _Told[Any]) -> Any:
        for kind, message in told.warnings.items():
            if kind not in self._said:
                self._said.add(kind)
                warn(message)
        if told.fault:
            raise told.fault
        return told.value


# These run on workers.


def _survey(
    parser: Parser, partition: Table, summarize: Any, keep: bool, spill: Spill[Batch] | None = None
) -> _Surveyed:
    held: list[Batch] = []
    summary: _Told[Any] | None = _Told(None, {})

    def parse() -> Findings:
        nonlocal summary
        batches = parser(partition, findings := Findings())
        for batch in spill.storing(batches) if spill else batches:
            held.extend([batch] * keep)
            if summarize and summary:
                so_far, summary = summary, None
                # The batch may be of the wrong types yet. If the fault is real, the next pass reports it.
                with suppress(TypeError, pa.ArrowException):
                    own = _telling(partial(summarize, batch))
                    summary = None if own.fault else _merge(so_far, own)
        return findings

    try:
        findings = _telling(parse)
    except CannotSplitError:
        return _Surveyed([], 0, None)
    return _Surveyed(held, sum(batch.n_bytes for batch in held), _Report(findings, summary))


def _report(*arguments: Any) -> _Report | None:
    return _survey(*arguments).report


def _each(function: Callable[[Batch], T], loader: Loader[Batch]) -> _Told[list[T]]:
    return _telling(lambda: list(map(function, loader())))


def _total(function: Callable[[Batch], T], loader: Loader[Batch]) -> _Told[T]:
    return _telling(lambda: tree_sum(map(function, loader())))


def _telling(work: Callable[[], Any]) -> _Told[Any]:
    with holding_warnings() as warnings:
        try:
            return _Told(work(), warnings)
        except ValueError as fault:
            return _Told(None, warnings, fault)


def _merge(*parts: _Told[Any]) -> _Told[Any]:
    warnings = {kind: message for part in parts[::-1] for kind, message in part.warnings.items()}
    fault = next(filter(None, (part.fault for part in parts)), None)
    return _Told(None if fault else tree_sum(part.value for part in parts), warnings, fault)


def _listed(*parts: Any) -> list[Any]:
    return list(parts)
