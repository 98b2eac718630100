"""Fits whose scheduler and workers are hosts of their own."""

import re
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pandas as pd
import pytest
from distributed import Client
from namespaces import NoNamespaces, network_cluster
from numpy.testing import assert_array_equal
from reference import sample

from daskhet import DaskhetWarning, HetRegressor, fit_formula, to_zarr
from daskhet._engine.cluster import ClusterRunner
from daskhet._engine.engine import Engine

pytestmark = pytest.mark.cluster

X, y = sample(20_000, 3)
# The settings that the warning names. Dask allows no lower TCP timeout.
IMPATIENT = {"DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "11s", "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "11s"}


@pytest.fixture
def network(tmp_path):
    try:
        with network_cluster(tmp_path / "cluster", IMPATIENT) as running:
            yield running
    except NoNamespaces as reason:
        pytest.skip(str(reason))


def assert_same(model, expected):
    assert_array_equal(model.params_, expected.params_)
    assert_array_equal(model.cov_, expected.cov_)


def test_fits_across_hosts_equal_local_ones_even_if_a_host_vanishes(network, monkeypatch, tmp_path):
    """One test, since its last part ruins the cluster."""
    store = to_zarr(X, tmp_path / "X", (2000, 2))
    expected = HetRegressor().fit(store, y)
    rows = np.arange(y.size)
    table = pd.DataFrame({"y": y, "a": X[:, 0], "worker": rows // 20, "firm": rows % 7})
    for k in range(2):
        table[k::2].to_parquet(tmp_path / f"{k}.parquet")

    def absorbed(scheduler):
        return fit_formula("y ~ a", tmp_path / "*.parquet", absorb="worker + firm", scheduler=scheduler)

    local = absorbed("threads")  # first, so that the workers find its kernels compiled
    assert_same(absorbed(network.client), local)
    before = network.bytes_sent()
    assert_same(HetRegressor(scheduler=network.client).fit(store, y), expected)
    assert network.bytes_sent()["client"] - before["client"] > y.nbytes

    bystander = ClusterRunner(network.client)  # waits for the workers' answers, while the fit waits for results
    victim, answers = min(network.client.nthreads()), []

    def disturbed(engine, job, run=Engine.run):
        if engine.n_reads == 2 and not answers:
            network.vanish(victim)
            answers.append(pool.submit(bystander.holds_everywhere, lambda: True))
        return run(engine, job)

    monkeypatch.setattr(Engine, "run", disturbed)
    on_victim = dask.annotate(workers=[victim], allow_other_workers=True)  # or so small a fit might not need it
    with pytest.warns(DaskhetWarning) as caught, ThreadPoolExecutor(1) as pool, on_victim:
        model = HetRegressor(scheduler=network.client).fit(store, y)
    assert_same(model, expected)
    assert answers[0].result()
    reason = f"{victim} has not been heard from.*redoes its work.*comm.timeouts.tcp"
    assert [bool(re.search(reason, str(warning.message))) for warning in caught] == [True, True]


def test_rare_heartbeats_by_another_clock_are_no_silence(monkeypatch):
    looks = []

    async def rare_heartbeats(client):
        looks.append(time.monotonic())
        return {"tcp://worker": looks[-1] // 0.2 * 0.2 - 1e6}, 0.2

    monkeypatch.setattr("daskhet._engine.cluster.heartbeats", rare_heartbeats)
    monkeypatch.setattr("daskhet._engine.cluster._POLL_SECONDS", 0.01)
    monkeypatch.setattr("daskhet._engine.cluster._ROLL_CALL_SECONDS", 0.01)
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        Client(processes=False, n_workers=1, protocol="tcp", set_as_default=False, **loopback) as client,
        warnings.catch_warnings(action="error", category=DaskhetWarning),
    ):
        ClusterRunner(client).get({"daskhet-nap": (time.sleep, 1)}, "daskhet-nap")
    assert len(looks) > 1
