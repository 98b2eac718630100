"""Keeps BLAS on one thread while daskhet works.

Dask's threads already fill the cores, and one BLAS thread rounds the same way on every scheduler.

A limit can be lifted only by the thread that set it. With MKL or OpenMP it is that thread's own. With other OpenBLAS it
is the whole process's, and threadpoolctl ignores other threads meanwhile. So a keeper thread holds the process's limit
from the first user in to the last one out, and each user limits whatever that leaves.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  (SciPy carries a BLAS of its own, which must be loaded to be found)
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_keeper = ExitStack()
_users = 0


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    global _users
    with _lock:
        if _users == 0:
            _keeper.enter_context(_limited_by_keeper())
        _users += 1
    try:
        with _limited():
            yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _keeper.close()


@cache
def _libraries() -> list[ThreadpoolController]:
    found = ThreadpoolController().select(user_api="blas")
    return [found.select(filepath=library.filepath) for library in found.lib_controllers]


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


@contextmanager
def _limited_by_keeper() -> Iterator[None]:
    ready, done = threading.Event(), threading.Event()

    def keep() -> None:
        try:
            with _limited():
                ready.set()
                done.wait()
        finally:
            ready.set()

    keeper = threading.Thread(target=keep, name="daskhet-blas", daemon=True)
    try:
        keeper.start()
        ready.wait()
        yield
    finally:
        done.set()
    keeper.join()
