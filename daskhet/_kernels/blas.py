"""Keeps BLAS on one thread while daskhet works.

Dask's threads already fill the cores, and one BLAS thread rounds the same way on every scheduler.

A limit can be lifted only by the thread that set it. With MKL or OpenMP it is that thread's own. With other OpenBLAS it
is the whole process's, and threadpoolctl ignores other threads meanwhile. So a keeper thread holds the process's limit
from the first user in to the last one out, and each user limits whatever that leaves.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import cache
from queue import SimpleQueue

import scipy.linalg  # noqa: F401  (SciPy carries a BLAS of its own, which must be loaded to be found)
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_users = 0
_thread = threading.local()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    global _users
    if getattr(_thread, "is_user", False):
        yield
        return
    with _lock:
        if _users == 0:
            _tell_keeper(True)
        _users += 1
    try:
        with _limited():
            _thread.is_user = True
            yield
    finally:
        _thread.is_user = False
        with _lock:
            _users -= 1
            if _users == 0:
                _tell_keeper(False)


def _tell_keeper(is_limited: bool) -> None:
    done = threading.Event()
    _keeper(os.getpid()).put((is_limited, done))
    done.wait()


@cache
def _keeper(process: int) -> SimpleQueue[tuple[bool, threading.Event]]:
    """One for each process, since a fork has none of its parent's threads. It lasts, as starting one is slow."""
    orders: SimpleQueue[tuple[bool, threading.Event]] = SimpleQueue()

    def keep() -> None:
        with ExitStack() as limit:
            for is_limited, done in iter(orders.get, None):
                with suppress(Exception):  # its user meets the same fault in setting its own limit
                    limit.close()
                    limit.enter_context(_limited() if is_limited else nullcontext())
                done.set()

    threading.Thread(target=keep, name="daskhet-blas", daemon=True).start()
    return orders


@cache
def _libraries() -> list[ThreadpoolController]:
    every = ThreadpoolController().select(user_api="blas")
    return [every.select(filepath=library.filepath) for library in every.lib_controllers]


@contextmanager
def _limited() -> Iterator[None]:
    # Only what this changes is restored: any other count may be someone's own limit, which will have ended by then.
    with ExitStack() as changed:
        for library in _libraries():
            if library.lib_controllers[0].num_threads != 1:
                with ExitStack() as attempt:
                    attempt.enter_context(library.limit(limits=1))
                    if library.lib_controllers[0].num_threads == 1:
                        changed.enter_context(attempt.pop_all())
        yield
