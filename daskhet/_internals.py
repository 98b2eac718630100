"""Every use of a name that its library does not promise to keep. A test of each fails when it changes."""

import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

_UNORDERED_SHUFFLES = ("zpartd-", "shuffle-transfer-", "hash-join-transfer-")


def run_on_zarrs_loop(coroutine: Any) -> Any:
    from zarr.core.sync import sync

    return sync(coroutine)


def stata_label_sets(reader: Any) -> list[str]:
    """The name of the set of labels that each variable uses."""
    return reader._lbllist


def unordered_shuffles(array: Any) -> frozenset[Any]:
    """The tasks behind a Dask array that put a frame's rows in an order left to chance."""
    names = (key[0] if isinstance(key, tuple) else key for key in array.dask)
    return frozenset(name for name in names if str(name).startswith(_UNORDERED_SHUFFLES))


def has_sparse_blocks(array: Any) -> bool:
    return hasattr(array._meta, "tocsr")


def frame_origin(frame: Any) -> str:
    """The name of the Dask frame that these columns were selected from."""
    expression = frame.expr
    while type(expression).__name__ == "Projection":
        expression = expression.frame
    return str(expression._name)


def is_in_a_workers_task() -> bool:
    distributed = sys.modules.get("distributed")
    return distributed is not None and hasattr(distributed.worker.thread_state, "execution_state")


def running_threads(client: Any) -> Any:
    """An awaitable of the threads of each worker that takes tasks."""
    return client.scheduler.ncores_running()


async def paused_workers(client: Any) -> list[tuple[int, bool]]:
    """The memory limit of each, and whether it is still running a task."""
    workers = (await client.scheduler.identity(n_workers=-1))["workers"].values()
    paused = [worker for worker in workers if worker["status"] == "paused"]
    return [(own["memory_limit"] or 0, bool(own["metrics"].get("task_counts", {}).get("executing"))) for own in paused]


async def heartbeats(client: Any) -> tuple[dict[str, float], float]:
    """When each started worker was last heard from, by the scheduler's clock, and the seconds between heartbeats."""
    from distributed.scheduler import heartbeat_interval

    workers = (await client.scheduler.identity(n_workers=-1))["workers"]
    latest = {address: worker["last_seen"] for address, worker in workers.items() if worker["status"] != "init"}
    return latest, heartbeat_interval(len(workers))


def parse_formula(text: str, parser: Any, dot: list[str]) -> Any:
    from formulaic import Formula

    return Formula(text, _parser=parser, _context={"__formulaic_variables_available__": dot})


def formula_in_order(terms: list[Any]) -> Any:
    from formulaic import SimpleFormula

    return SimpleFormula(terms, _ordering="none")


def apply_learnt(transform: Callable[..., Any], state: Mapping[str, Any], *arguments: Any, **options: Any) -> Any:
    """One of Formulaic's transforms, with what it would have learnt."""
    return transform(*arguments, **options, _state=state)


def without_reference_counts() -> dict[str, bool]:
    """Numba's option for a function that allocates nothing."""
    return numba_option("_nrt", False)


def without_c_wrapper() -> dict[str, bool]:
    """Numba's option for a function that C never calls, which then compiles sooner."""
    return numba_option("no_cfunc_wrapper", True)


def numba_option(name: str, value: bool) -> dict[str, bool]:
    """It only saves time, so a Numba without it will do."""
    from numba.core.cpu import CPUTargetOptions

    return {name: value} if hasattr(CPUTargetOptions, name) else {}


def cache_if_possible(compiled: Any) -> None:
    """As Numba's cache=True, but a full, unwritable or damaged cache costs a compilation, not the fit."""
    from numba.core.caching import FunctionCache

    class OptionalCache(FunctionCache):
        def load_overload(self, sig: Any, target_context: Any) -> Any:
            try:
                return super().load_overload(sig, target_context)
            except Exception:  # a damaged pickle can raise anything
                return self._forget()

        def save_overload(self, sig: Any, data: Any) -> None:
            try:
                super().save_overload(sig, data)
            except Exception:
                self._forget()  # the index is written first, and may point at an older version's code

        def _forget(self) -> Any:
            with suppress(OSError):
                self.flush()

    with suppress(RuntimeError, OSError):  # nowhere to write, as in a read-only container
        compiled._cache = OptionalCache(compiled.py_func)
