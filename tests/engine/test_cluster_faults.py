import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from clusters import Cluster, wait_until
from distributed import Client, LocalCluster, get_worker
from numpy.testing import assert_array_equal
from reference import sample

from daskhet import HetRegressor, fit_formula, to_zarr
from daskhet._engine.cluster import ClusterRunner
from daskhet._engine.engine import Engine

pytestmark = pytest.mark.cluster

X, y = sample(60_000, 5)


@pytest.fixture(scope="module")
def expendable(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("fragile"), forked=True) as running:
        yield running


@pytest.fixture
def fragile(expendable):
    """Two live workers that may be killed, whatever an earlier test did to them."""
    for worker in [worker for worker in expendable.workers if worker.poll() is not None]:
        expendable.kill_worker(worker)
    while len(expendable.workers) < 2:
        expendable.add_worker()
    expendable.wait_for_workers()
    return expendable


@pytest.fixture
def lone(tmp_path):
    """A scheduler and one worker, for one test."""
    with Cluster(tmp_path / "cluster", workers=1, forked=True) as running:
        # The scheduler is silent while it imports what a first graph needs, for longer than these tests' patience.
        HetRegressor(scheduler=running.client).fit(da.from_array(X, -1), y)
        wait_until(lambda: running.leftovers() == 0)
        yield running


@pytest.fixture
def before_read(monkeypatch):
    """Maps the number of a read to what happens just before it."""
    events, run = {}, Engine.run

    def disturbed(engine, job):
        events.pop(engine.n_reads + 1, lambda: None)()
        return run(engine, job)

    monkeypatch.setattr(Engine, "run", disturbed)
    yield events
    assert not events


def replace_workers(cluster, count):
    for worker in cluster.workers[:count]:
        cluster.kill_worker(worker)
        cluster.add_worker()


def test_a_fit_survives_losing_one_worker_and_then_all(fragile, before_read, tmp_path):
    # Each input is lost in its own way: a cached store, a cached Dask array, and an array sent from this process.
    data = to_zarr(X, tmp_path / "X", (2000, 2)), y, da.from_array(X[:, :2], 9000)
    undisturbed = HetRegressor().fit(*data)
    before_read.update({2: lambda: replace_workers(fragile, 1), 4: lambda: replace_workers(fragile, 2)})
    model = HetRegressor(scheduler=fragile.client).fit(*data)
    assert_array_equal(model.params_, undisturbed.params_)
    assert_array_equal(model.cov_, undisturbed.cov_)
    fragile.wait_for_workers()
    wait_until(lambda: fragile.leftovers() == 0)


@pytest.mark.parametrize("kind", ["parquet", "csv", "frame"])
def test_a_fit_of_a_table_survives_losing_workers(kind, fragile, before_read, tmp_path):
    data = table = pd.DataFrame({"y": y, "x": X[:, 0], "g": np.arange(y.size) % 7})
    if kind != "frame":
        for k in range(4):
            getattr(table[k::4], f"to_{kind}")(tmp_path / f"{k}.{kind}", index=False)
        data = tmp_path / f"*.{kind}"
    undisturbed = fit_formula("y ~ x + C(g)", data)
    before_read.update({1: lambda: replace_workers(fragile, 1), 3: lambda: replace_workers(fragile, 2)})
    assert_array_equal(fit_formula("y ~ x + C(g)", data, scheduler=fragile.client).cov_, undisturbed.cov_)
    fragile.wait_for_workers()
    wait_until(lambda: fragile.leftovers() == 0)


def test_a_task_whose_workers_die_under_it_is_submitted_again(fragile, monkeypatch, tmp_path):
    def die_once(block):
        if not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return block

    def allow_failures(count, dask_scheduler):
        dask_scheduler.allowed_failures = count

    def release_late(runner, handles, release=ClusterRunner.release):
        fragile.client.loop.add_callback(time.sleep, 0.1)  # as on a busy machine
        release(runner, handles)

    monkeypatch.setattr(ClusterRunner, "release", release_late)
    lazy = da.from_array(X, (-1, -1))
    fragile.client.run_on_scheduler(allow_failures, 0)  # so that one death is enough for Dask to give up
    try:
        model = HetRegressor(scheduler=fragile.client).fit(lazy.map_blocks(die_once, meta=X[:0]), y)
    finally:
        fragile.client.run_on_scheduler(allow_failures, 3)
    assert_array_equal(model.params_, HetRegressor().fit(lazy, y).params_)
    assert sum(worker.poll() is not None for worker in fragile.workers) == 1


@pytest.mark.parametrize(
    ("source", "message"),
    [("__version__ = '0.0.1'", "has daskhet 0.0.1"), ("raise ModuleNotFoundError('daskhet')", "cannot import daskhet")],
)
def test_a_worker_without_this_daskhet_is_reported(fragile, source, message, tmp_path):
    (tmp_path / "daskhet.py").write_text(source)
    odd = fragile.add_worker(environment={"PYTHONPATH": str(tmp_path)})
    try:
        fragile.wait_for_workers()
        with pytest.raises(RuntimeError, match=f"worker tcp://.* {message}.*Install that same version"):
            HetRegressor(scheduler=fragile.client).fit(X, y)
    finally:
        fragile.kill_worker(odd)


def test_an_adaptive_cluster_starts_from_no_workers():
    loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    loopback["worker_dashboard_address"] = "127.0.0.1:0"
    with LocalCluster(n_workers=0, processes=False, threads_per_worker=1, **loopback) as adaptive:
        adaptive.adapt(minimum=0, maximum=1, interval="50ms")
        with Client(adaptive, set_as_default=False) as client, dask.config.set({"daskhet.cluster-timeout": "10s"}):
            assert_array_equal(HetRegressor(scheduler=client).fit(X, y).params_, HetRegressor().fit(X, y).params_)
            wait_until(lambda: not client.nthreads())  # nothing is left to hold a worker


def test_paused_workers_are_an_error_unless_they_are_still_at_work(lone, before_read, monkeypatch, tmp_path):
    def pause_above(fraction, dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = fraction

    def pause(paused=True):
        lone.client.run(pause_above, 1e-9 if paused else 0.8)
        wait_until(lambda: lone.client.run_on_scheduler(lambda dask_scheduler: not dask_scheduler.running) == paused)

    def pause_for_a_while(block):
        manager = get_worker().memory_manager
        manager.memory_pause_fraction = 1e-9
        time.sleep(2.5)
        manager.memory_pause_fraction = 0.8
        return block

    monkeypatch.setattr("daskhet._engine.cluster._QUIET_SECONDS", 0.1)
    monkeypatch.setattr("daskhet._engine.cluster._POLL_SECONDS", 0.1)  # so that one falls between warning and error
    cause = r"paused.*memory.*iB.*--memory-limit"
    with dask.config.set({"daskhet.cluster-timeout": "1.5s"}):
        slow = da.from_array(X, -1).map_blocks(pause_for_a_while, meta=X[:0])
        assert HetRegressor(scheduler=lone.client).fit(slow, y).converged_
        before_read[3] = pause
        try:
            for _ in ("in the middle of a fit", "at its start"):
                with pytest.warns(UserWarning, match=cause), pytest.raises(RuntimeError, match=cause):
                    HetRegressor(scheduler=lone.client).fit(X, y)
        finally:
            pause(False)
    wait_until(lambda: lone.leftovers() == 0)


def test_no_workers_and_a_lost_scheduler_are_errors_not_waits(lone, before_read):
    def kill_workers():
        for worker in list(lone.workers):
            lone.kill_worker(worker)

    def fails(message, scheduler=lone.client):
        with dask.config.set({"daskhet.cluster-timeout": "1.5s"}), pytest.raises(RuntimeError, match=message):
            HetRegressor(scheduler=scheduler).fit(X, y)

    before_read[3] = kill_workers
    fails("no workers.*dask worker")  # in the middle of a fit
    fails("no workers")  # and at its start
    lone.add_worker()
    lone.wait_for_workers()

    before_read[3] = lambda: os.kill(lone.scheduler.pid, signal.SIGSTOP)
    fails("scheduler.*silent")
    os.kill(lone.scheduler.pid, signal.SIGCONT)

    before_read[3] = lone.scheduler.kill
    fails("scheduler.*lost")
    fails("Could not connect", lone.address)


@pytest.mark.parametrize("remote", [False, True])
def test_ctrl_c_does_not_wait_for_running_tasks(cluster, remote, tmp_path):
    def block_until_released(block):
        import time

        (tmp_path / "started").touch()
        for _ in range(3000):
            if (tmp_path / "released").exists():
                break
            time.sleep(0.02)
        (tmp_path / "finished").touch()
        return block

    def interrupt():
        wait_until((tmp_path / "started").exists)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    slow = da.from_array(X, 20_000).map_blocks(block_until_released, meta=X[:0])
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            HetRegressor(scheduler=cluster.client if remote else "threads").fit(slow, y)
        assert not (tmp_path / "finished").exists()
    finally:
        signal.signal(signal.SIGINT, handler)
        (tmp_path / "released").touch()
    wait_until(lambda: cluster.leftovers() == 0)


def test_two_fits_share_a_cluster_and_a_failed_one_leaves_nothing(cluster):
    lazy = da.from_array(X, 9000)
    with ThreadPoolExecutor(2) as pool:
        fits = list(pool.map(lambda sign: HetRegressor(scheduler=cluster.client).fit(lazy, sign * y), (1, -1)))
    for model, sign in zip(fits, (1, -1), strict=True):
        assert_array_equal(model.params_, HetRegressor().fit(lazy, sign * y).params_)
    with pytest.raises(ValueError, match="NaN") as caught:
        HetRegressor(scheduler=cluster.client).fit(lazy, y * float("nan"))
    wait_until(lambda: cluster.leftovers() == 0)
    assert caught.tb is not None  # even while the traceback keeps the fit's frames alive
