"""Turns the `scheduler` and `cache` options into a runner and a budget."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real
from typing import Any

import dask.threaded
from dask.base import get_scheduler
from dask.utils import parse_bytes

from daskhet._engine.runners import LocalRunner, Runner

_LOCAL_NAMES = ("threads", "threading", "synchronous", "sync", "single-threaded")


@contextmanager
def runner_for(scheduler: Any) -> Iterator[Runner]:
    if scheduler is None or (isinstance(scheduler, str) and scheduler in _LOCAL_NAMES):
        get = _scheduler_function(scheduler)
        scheduler = getattr(get, "__self__", None)  # the Client, if `get` is a Client's
        if not is_cluster(scheduler):
            yield LocalRunner(get)
            return
    if not is_cluster(scheduler) and not (isinstance(scheduler, str) and ":" in scheduler):
        raise ValueError(
            'scheduler must be None, "threads", "synchronous", a distributed Client or an address such as '
            f'"tcp://host:8786", not {scheduler!r}.'
        )
    from daskhet._engine.cluster import cluster_runner  # distributed is slow to import

    with cluster_runner(scheduler) as runner:
        yield runner


def _scheduler_function(name: str | None) -> Any:
    # Dask's own lookup imports distributed, which is slow, to find a Client that cannot exist until it is imported.
    if "distributed" not in sys.modules and (name or dask.config.get("scheduler", "threads")) in ("threads", None):
        return dask.threaded.get
    return get_scheduler(scheduler=name) or dask.threaded.get


def is_cluster(scheduler: Any) -> bool:
    """Whether this is a Client, or a cluster that one can connect to."""
    return hasattr(scheduler, "scheduler_info") or hasattr(scheduler, "scheduler_address")


def cache_budget(cache: Any) -> int | None:
    """Bytes, or None for "auto"."""
    if isinstance(cache, str) and cache == "auto":
        return None
    try:
        budget = parse_bytes(cache) if isinstance(cache, str) and cache.strip() else cache
    except ValueError:
        budget = None
    if not isinstance(budget, Real) or isinstance(budget, bool) or not 0 <= float(budget) < float("inf"):
        raise ValueError(f'cache must be "auto", a number of bytes or a size such as "4GB", not {cache!r}.')
    return int(float(budget))
