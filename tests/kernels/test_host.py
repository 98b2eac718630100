"""What a fit shares with the rest of its process and machine: BLAS's threads and Numba's cache."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import dask.array as da
import pytest
from reference import sample
from threadpoolctl import ThreadpoolController, threadpool_info, threadpool_limits

from daskhet import HetRegressor
from daskhet._kernels import blas

X, y = sample(500, 2)


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


@pytest.fixture
def usual():
    limit = threadpool_limits(2, "blas")
    with threadpool_limits(2, "blas"):
        pass  # the end of a block lets other threads set limits again
    if (threads := blas_threads()) <= {1}:
        pytest.skip("BLAS has one thread here")
    yield threads
    with limit:
        pass


def test_blas_gets_its_threads_back_when_the_first_of_two_fits_ends_first(usual):
    def fit(started, go):
        def wait(block):
            started.set()
            assert go.wait(60)
            return block

        lazy = da.from_array(X, -1).map_blocks(wait, meta=X[:0], name=f"wait-{id(go)}")
        return HetRegressor(scheduler="synchronous").fit(lazy, y)

    with ThreadPoolExecutor(2) as pool:
        fits = []
        for _ in range(2):
            started, go = threading.Event(), threading.Event()
            fits.append((pool.submit(fit, started, go), go))
            assert started.wait(60)
        during = []
        for running, go in fits:
            during.append(blas_threads())
            go.set()
            running.result()
        assert during == [{1}, {1}]
        assert blas_threads() == usual


@pytest.mark.parametrize("limit", [1, 3])
def test_anothers_limit_that_ends_during_a_fit_is_not_brought_back(usual, limit):
    with ThreadPoolExecutor(1) as other, ExitStack() as theirs:
        other.submit(lambda: theirs.enter_context(threadpool_limits(limit, "blas"))).result()
        with blas.single_threaded_blas():
            other.submit(theirs.close).result()
        assert blas_threads() == usual


def test_a_fit_within_the_users_own_limit_has_one_thread(usual):
    with threadpool_limits(3, "blas"):
        with blas.single_threaded_blas():
            assert blas_threads() == {1}
        assert blas_threads() == {3}
    assert blas_threads() == usual


def test_a_limit_that_belongs_to_a_thread_is_set_and_restored_in_each(monkeypatch):
    # As with MKL, or OpenBLAS on OpenMP. scikit-learn brings an OpenMP.
    openmp = ThreadpoolController().select(user_api="openmp")
    if not openmp.info() or openmp.info()[0]["num_threads"] == 1:
        pytest.skip("OpenMP has one thread here")
    monkeypatch.setattr(blas, "_libraries", lambda: [openmp])
    usual = openmp.info()[0]["num_threads"]
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        stacks = {first: ExitStack(), second: ExitStack()}
        for thread, stack in stacks.items():
            thread.submit(stack.enter_context, blas.single_threaded_blas()).result()
        during = [thread.submit(openmp.info).result()[0]["num_threads"] for thread in stacks]
        for thread, stack in stacks.items():
            thread.submit(stack.close).result()
        assert during == [1, 1]
        assert [thread.submit(openmp.info).result()[0]["num_threads"] for thread in stacks] == [usual] * 2


KERNEL = """
import os, resource, shutil, sys
from pathlib import Path
from daskhet._kernels.jit import kernel

cache = Path(os.environ["NUMBA_CACHE_DIR"])

def add(a, b):
    return a + b

def hits(fault=lambda: None, a=1):
    compiled = kernel(add)  # which knows only what is on the disk
    fault()
    assert compiled(a, 2) == a + 2
    return sum(compiled.stats.cache_hits.values())

def damage(pattern):
    [file] = cache.rglob(pattern)
    file.write_bytes(file.read_bytes()[:40])

assert [hits(), hits()] == [0, 1]
for pattern in ("*.nbi", "*.nbc"):
    assert [hits(lambda: damage(pattern)), hits()] == [0, 1]

# An upgrade outdates the index but leaves the code. Then the disk has room for an index alone.
next(cache.rglob("*.nbi")).unlink()
limits = resource.getrlimit(resource.RLIMIT_FSIZE)
assert hits(lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (4000, limits[1])), 0.5) == 0
assert hits(a=0.5) == 0
assert hits(lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))) == 0
resource.setrlimit(resource.RLIMIT_FSIZE, limits)

assert hits(lambda: (shutil.rmtree(cache), cache.touch())) == 0
"""


@pytest.mark.slow
def test_kernels_run_with_a_damaged_full_or_unwritable_cache(tmp_path):
    pytest.importorskip("resource")
    (tmp_path / "script.py").write_text(KERNEL)
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    done = subprocess.run([sys.executable, tmp_path / "script.py"], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
