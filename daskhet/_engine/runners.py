"""Runs graphs in this process, and says what any runner must do."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from typing import Any, Protocol

import dask
import dask.local
import dask.threaded
from dask.system import CPU_COUNT

from daskhet._engine.memory import cache_allowance


class Runner(Protocol):
    is_remote: bool

    @property
    def threads(self) -> int: ...

    def get(self, graph: Any, keys: Any, **options: Any) -> Any:
        """A Dask scheduler function."""

    def run(self, graph: dict[Any, Any], key: Any, keep: Sequence[Any]) -> tuple[Any, Sequence[Any]]:
        """The value of `key`, and handles by which later graphs can use the values of `keep`."""

    def place(self, value: Any) -> Any:
        """A handle by which graphs can use a value that only the driver has."""

    def release(self, handles: Sequence[Any]) -> None: ...

    def cache_allowance(self) -> int: ...

    def holds_everywhere(self, condition: Callable[[], bool]) -> bool:
        """Whether it is true on every worker."""

    def settling(self) -> AbstractContextManager[None]:
        """Within this, a graph that fails waits for its running tasks, as far as the runner can."""


class LocalRunner:
    is_remote = False

    def __init__(self, get: Callable[..., Any]) -> None:
        self.get = get
        self._options: dict[str, Any] = {}

    @property
    def threads(self) -> int:
        return 1 if self.get is dask.local.get_sync else dask.config.get("num_workers", None) or CPU_COUNT

    def run(self, graph: dict[Any, Any], key: Any, keep: Sequence[Any]) -> tuple[Any, Sequence[Any]]:
        if len(graph) == 1 and not isinstance(key, list) and self.get is dask.threaded.get:
            value = graph[key]({})  # scheduling a lone task costs more than a small fit's arithmetic
            return value, [value] * len(keep)
        value, *kept = self.get(graph, [key, *keep], **self._options)
        return value, kept

    def place(self, value: Any) -> Any:
        return value

    def release(self, handles: Sequence[Any]) -> None:
        """Local values are freed with their last reference."""

    def cache_allowance(self) -> int:
        return cache_allowance()

    def holds_everywhere(self, condition: Callable[[], bool]) -> bool:
        return condition()

    @contextmanager
    def settling(self) -> Iterator[None]:
        with ThreadPoolExecutor(self.threads) as pool:
            self._options = {"pool": pool} if self.get is dask.threaded.get else {}
            try:
                yield
            finally:
                self._options = {}
