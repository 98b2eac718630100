"""Supplies tasks with their inputs, keeps those that are dear to read again, and runs the graph."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import TaskRef

from daskhet._data.readers import Held, hold_blocks, overlapping
from daskhet._data.sources import Source
from daskhet._engine.graph import Graph
from daskhet._engine.runners import Runner
from daskhet._errors import Interrupted
from daskhet._types import Span

_ATTEMPTS = 8


class Cache:
    def __init__(self, runner: Runner, budget: int, lazy: Mapping[Any, Any]) -> None:
        """`lazy` has the tasks of the user's Dask collections."""
        self.runner = runner
        self._budget = self.room = budget
        self._kept: dict[Hashable, Any] = {}
        self._sizes: dict[Hashable, int] = {}
        self._lazy = lazy

    @classmethod
    def of_sources(cls, runner: Runner, sources: Sequence[Source], budget: int | None) -> "Cache":
        """A budget of None is `cache="auto"`."""
        if budget is None:
            budget = 0 if all(source.in_place for source in sources) else runner.cache_allowance()
        return cls.of_arrays(runner, [source.lazy for source in sources if source.lazy is not None], budget)

    @classmethod
    def of_arrays(cls, runner: Runner, lazy: Sequence[Any], budget: int) -> "Cache":
        if not lazy:
            return cls(runner, budget, {})
        import dask.array as da

        keys = list(flatten([array.__dask_keys__() for array in lazy]))
        # Optimized together and once, so that an X and a y made from the same tasks still share them.
        return cls(runner, budget, dict(da.optimize(HighLevelGraph.merge(*(a.dask for a in lazy)), keys)))

    def run(self, build: Callable[[Graph], TaskRef | list[TaskRef]]) -> Any:
        """The value of the task, or tasks, that `build` returns. Built and run again if the cluster loses it."""
        for attempts_left in reversed(range(_ATTEMPTS)):
            graph = Graph()
            result = build(graph)
            tasks = {**self._ancestry(graph.lazy_keys), **graph.tasks}
            key = [task.key for task in result] if isinstance(result, list) else result.key
            try:
                value, kept = self.runner.run(tasks, key, [graph.inputs[name].key for name in graph.to_keep])
            except Interrupted:
                if not attempts_left:
                    raise
                self.release()
            else:
                break
        self._kept.update(zip(graph.to_keep, kept, strict=True))
        self._sizes.update(graph.to_keep)
        self.room -= graph.reserved
        return value

    def keep(self, graph: Graph, name: Hashable, size: int, read: Callable[[], TaskRef]) -> Any:
        """A handle on what `read` adds to the graph, or None if there is no room to keep it."""
        if name in self._kept or name in graph.inputs:
            return self._kept[name] if name in self._kept else graph.inputs[name]
        if graph.reserved + size > self.room:
            return None
        graph.inputs[name] = read()
        graph.to_keep[name] = size
        graph.reserved += size
        return graph.inputs[name]

    def kept(self, name: Hashable) -> Any:
        return self._kept.get(name)

    def drop(self, name: Hashable) -> None:
        if name in self._kept:
            self.runner.release([self._kept.pop(name)])
            self.room += self._sizes.pop(name, 0)

    def send(self, name: Hashable, make: Callable[[], Any]) -> Any:
        """A handle on a value that only the driver can make."""
        if name not in self._kept:
            self._kept[name] = self.runner.place(make())
        return self._kept[name]

    def reader(self, graph: Graph, source: Source, edges: Sequence[int], columns: Span, verify: bool) -> Any:
        """A reader of some partitions of some columns, or a handle on one."""
        name, reader = (id(source), edges[0], edges[-1], columns), source.reader
        size = (edges[-1] - edges[0]) * source.row_bytes(columns[1] - columns[0])
        if reader is None:
            if kept := self.keep(graph, name, size, lambda: _from_blocks(graph, source, edges, columns)):
                return kept
            return graph.inputs.setdefault(name, _from_blocks(graph, source, edges, columns))
        if source.on_driver and self.runner.is_remote:
            return self.send(name, lambda: Held.read(reader, edges, columns))
        if source.in_place:
            return reader
        kept = self.keep(graph, name, size, lambda: graph.add("read", Held.read, reader, edges, columns, verify))
        return kept or reader

    def release(self) -> None:
        self.runner.release(list(self._kept.values()))
        self._kept.clear()
        self._sizes.clear()
        self.room = self._budget

    def _ancestry(self, keys: Iterable[Any]) -> dict[Any, Any]:
        """The tasks behind some keys. Dask's own `cull` fails on persisted ones, which are not in the graph."""
        needed, pending = {}, list(keys)
        while pending:
            if (key := pending.pop()) in self._lazy and key not in needed:
                needed[key] = self._lazy[key]
                pending.extend(needed[key].dependencies)
        return needed


def _from_blocks(graph: Graph, source: Source, edges: Sequence[int], columns: Span) -> TaskRef:
    assert source.lazy is not None
    down = overlapping(source.row_edges, (edges[0], edges[-1]))
    across = overlapping(source.column_edges, columns)
    keys = [(source.lazy.name, i, j) for i in down for j in across]
    graph.lazy_keys.update(keys)
    block_edges = source.row_edges[down.start : down.stop + 1], source.column_edges[across.start : across.stop + 1]
    return graph.add("read", hold_blocks, source.argument, block_edges, edges, columns, *map(TaskRef, keys))
