"""Runs graphs on a `distributed` cluster, and never waits on one that cannot answer."""

import asyncio
import concurrent.futures
import time
import uuid
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from typing import Any

import dask
import distributed
from dask.core import flatten
from dask.task_spec import DataNode
from dask.utils import format_bytes, parse_timedelta
from distributed import Client, KilledWorker
from distributed.comm import CommClosedError

from daskhet._engine import preflight
from daskhet._engine.graph import of_any_size
from daskhet._errors import ClusterError, Interrupted, warn
from daskhet._internals import heartbeats, paused_workers, running_threads

_POLL_SECONDS = 1.0
_QUIET_SECONDS = 5.0  # without workers, before a warning
_ROLL_CALL_SECONDS = 2.0  # or the time between a worker's heartbeats, if that is longer
_MISSED_ROLL_CALLS = 3  # before a warning. They are counted, not timed, since a stalled scheduler hears no one
_LONGEST_SILENCE = 300.0  # of the scheduler, however long a batch queue may take to supply workers
_CANCELLED = (concurrent.futures.CancelledError, asyncio.CancelledError)
_RESUME = "With checkpoint=, a fit resumes where it stopped."


@contextmanager
def cluster_runner(scheduler: Any) -> Iterator["ClusterRunner"]:
    with ExitStack() as stack:
        if not isinstance(scheduler, Client):
            scheduler = _connect(scheduler)
            stack.callback(_close, scheduler)
        with suppress(KeyError, ValueError, AttributeError):
            distributed.secede()  # a fit that is itself a task must not hold the thread that its own tasks need
        yield ClusterRunner(scheduler)


def _patience() -> float:
    return parse_timedelta(dask.config.get("daskhet.cluster-timeout", "60s"))


def _connect(address: Any) -> Client:
    connect_timeout = parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
    try:
        return Client(address, set_as_default=False, timeout=min(_patience(), connect_timeout))
    except (OSError, TypeError) as error:
        raise ClusterError(
            f"Could not connect to the scheduler at {address} ({error}). Check the address, that `dask scheduler` "
            "is running there and, for TLS, the certificates."
        ) from error


def _close(client: Client) -> None:
    with suppress(OSError):  # the scheduler may be gone
        client.close(timeout=5)


def _shortage(paused: Sequence[tuple[int, bool]]) -> tuple[str, str]:
    """What a cluster that takes no tasks has, and the remedy."""
    if not paused:
        return "no workers", "Start some with `dask worker`"
    limit = format_bytes(min(paused)[0])
    remedy = "Restart them with a higher `dask worker --memory-limit`, or lower cache"
    return f"no workers but paused ones, which are short of memory (their limit is {limit})", remedy


class ClusterRunner:
    is_remote = True

    def __init__(self, client: Client) -> None:
        if client.asynchronous:
            raise ValueError("scheduler is an asynchronous Client. Pass an ordinary one, or the scheduler's address.")
        self._client = client
        self._address = getattr(client.scheduler, "address", "its address")
        self._patience = _patience()
        self._last_worker_seen = time.monotonic()
        self._warned = False
        self._next_roll_call = 0.0
        self._roll_calls: Counter[tuple[str, float]] = Counter()  # how many saw each worker's latest heartbeat
        self._silent_workers: set[str] = set()
        # A scheduler never forgets a span, and would open one for each graph that has none.
        with distributed.span("daskhet"):
            self._span = dask.get_annotations()["span"]
        self.threads = self._count_threads() or self._wait_for_threads()
        self._reports = self._preflight()

    def get(self, graph: Any, keys: Any, **options: Any) -> Any:
        futures = self._submit(graph, keys)
        try:
            return self._gather(futures)
        finally:
            self.release(list(flatten([futures])))

    def run(self, graph: dict[Any, Any], key: Any, keep: Sequence[Any]) -> tuple[Any, Sequence[Any]]:
        result, *kept = self._submit(graph, [key, *keep])
        try:
            return self._gather(result), kept
        except BaseException:
            self.release(kept)
            raise
        finally:
            self.release(list(flatten([result])))

    def place(self, value: Any) -> Any:
        key = f"daskhet-input-{uuid.uuid4().hex}"
        with of_any_size():
            return self._submit({key: DataNode(key, value)}, [key])[0]

    def release(self, handles: Sequence[Any]) -> None:
        for future in handles:
            future.release()

    def cache_allowance(self) -> int:
        return preflight.cache_allowance(self._reports)

    def holds_everywhere(self, condition: Callable[[], bool]) -> bool:
        return all(self._ask_workers(condition).values())

    def settling(self) -> AbstractContextManager[None]:
        return nullcontext()  # a released task is forgotten at once, even while it runs

    def _submit(self, graph: Any, keys: Any) -> Any:
        # Releases wait for a turn of the client's loop. A graph that overtook them would inherit a failed task.
        self._ask(lambda: asyncio.sleep(0))
        try:
            with dask.annotate(span=self._span):
                return self._client.get(graph, keys, sync=False)
        except _CANCELLED as error:
            raise Interrupted(f"The cluster lost data that the fit needs ({error}). {_RESUME}") from error

    def _gather(self, futures: Any) -> Any:
        self._last_worker_seen = time.monotonic()
        pending = self._start(lambda: self._client.gather(futures, asynchronous=True))
        try:
            while not concurrent.futures.wait([pending], _POLL_SECONDS).done:
                self._count_threads()
                self._call_roll()
            return pending.result()
        except (KilledWorker, CommClosedError, *_CANCELLED) as error:
            self._preflight()
            raise Interrupted(
                f"The cluster keeps losing the work ({error}). If workers run out of memory, give them more or lower "
                f"cache. If an input was scattered or persisted on a worker that died, make it again. {_RESUME}"
            ) from error
        except ClusterError:
            raise
        except Exception:
            self._preflight()  # a worker that joined later may be the cause
            raise
        finally:
            pending.cancel()

    def _preflight(self) -> dict[str, preflight.Report]:
        report = preflight.reporter()
        on_scheduler = self._ask(lambda: self._client.run_on_scheduler(report))
        # A worker that dies or hangs meanwhile is no reason to stop.
        on_workers = {}
        with suppress(ClusterError):
            on_workers = self._ask_workers(report)
        reports = {"the scheduler": on_scheduler, **{f"worker {name}": found for name, found in on_workers.items()}}
        preflight.check(reports)
        return reports

    def _wait_for_threads(self) -> int:
        demand = self.place(None)  # an adaptive cluster starts a worker only when a task waits
        try:
            while not (threads := self._count_threads()):
                time.sleep(_POLL_SECONDS / 10)
            return threads
        finally:
            demand.release()

    def _count_threads(self) -> int:
        """Of the workers that take tasks. Warns, and then fails, when there have been none for long."""
        threads = sum(self._ask(lambda: running_threads(self._client)).values())
        paused = [] if threads else self._ask(lambda: paused_workers(self._client))
        # A paused worker finishes the tasks that it has started, which may free its memory.
        if threads or any(is_busy for _, is_busy in paused):
            self._last_worker_seen = time.monotonic()
            return threads
        waited = time.monotonic() - self._last_worker_seen
        lack, remedy = _shortage(paused)
        if waited > self._patience:
            raise ClusterError(
                f"For {self._patience:g} seconds the cluster at {self._address} has had {lack}. {remedy}, "
                f"or wait longer with dask.config.set({{'daskhet.cluster-timeout': '1h'}}). {_RESUME}"
            )
        if waited > _QUIET_SECONDS and not self._warned:
            self._warned = True
            warn(f"The cluster at {self._address} has {lack}. {remedy}. Waiting up to {self._patience:g} seconds.")
        return 0

    def _call_roll(self) -> None:
        """Warns of workers that have fallen silent. A host that vanishes closes no connection, so Dask waits for it."""
        if time.monotonic() < self._next_roll_call:
            return
        latest, interval = self._ask(lambda: heartbeats(self._client))
        self._next_roll_call = time.monotonic() + max(_ROLL_CALL_SECONDS, interval)
        self._roll_calls = Counter({beat: self._roll_calls[beat] + 1 for beat in latest.items()})
        for (worker, _), count in self._roll_calls.items():
            if count > _MISSED_ROLL_CALLS and worker not in self._silent_workers:
                self._silent_workers.add(worker)
                warn(
                    f"The worker at {worker} has not been heard from for several seconds. Unless it answers, the fit "
                    "waits until the scheduler gives it up, and then redoes its work. To shorten such waits, start the "
                    "cluster with lower distributed.comm.timeouts.tcp (11s at least) and .connect in Dask's "
                    "configuration or, for a worker that hangs on a live host, distributed.scheduler.worker-ttl."
                )

    def _ask_workers(self, question: Callable[..., Any]) -> dict[str, Any]:
        """The answer of each worker that gives one."""
        return self._ask(lambda: self._client.run(question, on_error="ignore"), meanwhile=self._call_roll)

    def _ask(self, question: Callable[[], Awaitable[Any]], meanwhile: Callable[[], None] = lambda: None) -> Any:
        """The scheduler's answer."""
        pending = self._start(question)
        deadline = time.monotonic() + min(self._patience, _LONGEST_SILENCE)
        try:
            while not concurrent.futures.wait([pending], _POLL_SECONDS).done and time.monotonic() < deadline:
                self._check_connection()
                meanwhile()
            return pending.result(timeout=0)
        except (OSError, *_CANCELLED) as error:
            raise self._lost() from error
        finally:
            pending.cancel()

    def _start(self, call: Callable[[], Awaitable[Any]]) -> concurrent.futures.Future[Any]:
        """Run a Client's method on its event loop, leaving this thread free to watch the cluster and see Ctrl-C."""

        async def run() -> Any:
            return await call()

        self._check_connection()
        return asyncio.run_coroutine_threadsafe(run(), self._client.loop.asyncio_loop)  # type: ignore[union-attr]

    def _check_connection(self) -> None:
        if self._client.status != "running":
            raise self._lost()

    def _lost(self) -> ClusterError:
        remedy = f"Restart the scheduler if need be, and connect again. {_RESUME}"
        return ClusterError(f"The connection to the scheduler at {self._address} is closed, lost or silent. {remedy}")
