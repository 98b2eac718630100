"""The calling process's threads, which share the lasso's work between reads."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self

from daskhet._engine.grid import power_of_two_below
from daskhet._engine.tasks import arithmetic

_PART_VALUES, _MOST_PARTS = 4 << 20, 8  # a part takes about a millisecond


class Cores:
    def __init__(self, count: int) -> None:
        self._pool = ThreadPoolExecutor(count, "daskhet-lasso") if count > 1 else None
        self._caller = threading.current_thread()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool:
            self._pool.shutdown(cancel_futures=True)

    def map(self, function: Callable[[Any], Any], parts: Sequence[Any]) -> list[Any]:
        """Work that a part shares out in its turn stays on that part's thread."""
        if self._pool is None or len(parts) < 2 or threading.current_thread() is not self._caller:
            return list(map(function, parts))
        return list(self._pool.map(arithmetic()(function), parts))


def count_parts(n_values: int) -> int:
    """A power of two. It depends on the data alone, so that results do not depend on the cores."""
    return power_of_two_below(min(n_values // _PART_VALUES, _MOST_PARTS))
