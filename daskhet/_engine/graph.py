"""A Dask graph while it is built."""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import dask
from dask.task_spec import DataNode, Task, TaskRef

from daskhet._engine.merging import merge

_FAN_IN = 8  # a power of two, so that merges are branches of the one binary tree


@dataclass
class Graph:
    """Its keys are new, so that they cannot race with those of an earlier step."""

    tasks: dict[Any, Any] = field(default_factory=dict)
    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    lazy_keys: set[Any] = field(default_factory=set)  # those of the user's Dask collections that the tasks need
    inputs: dict[Any, Any] = field(default_factory=dict)  # the tasks that read, under the cache's names for them
    to_keep: dict[Any, int] = field(default_factory=dict)  # the bytes of each input to cache
    reserved: int = 0  # their sum

    def add(self, name: str, function: Callable[..., Any], *arguments: Any) -> TaskRef:
        key = (f"daskhet-{name}-{self.token}", len(self.tasks))
        self.tasks[key] = Task(key, function, *arguments)
        return TaskRef(key)

    def bind(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """The function with its arguments, to be called inside another task; or a task that gives that."""
        if any(isinstance(argument, TaskRef) for argument in arguments):
            return self.add("bind", partial, function, *arguments)
        return partial(function, *arguments)

    def share(self, value: Any) -> TaskRef:
        """A value that is sent to each worker once, not with every task."""
        key = f"daskhet-job-{self.token}-{len(self.tasks)}"
        self.tasks[key] = DataNode(key, value)
        return TaskRef(key)

    def merged(self, name: str, parts: Sequence[TaskRef], merge: Callable[..., Any] = merge) -> TaskRef:
        while len(parts) > 1:
            groups = [parts[k : k + _FAN_IN] for k in range(0, len(parts), _FAN_IN)]
            parts = [self.add(name, merge, *group) if len(group) > 1 else group[0] for group in groups]
        return parts[0]


def of_any_size() -> Any:
    """Within this, Dask does not advise scattering. The scheduler can restore what is in a graph when a worker dies."""
    return dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"})
