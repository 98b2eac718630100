import subprocess
import sys
import tracemalloc
from collections import Counter

import dask
import dask.array as da
import distributed
import numpy as np
import pytest
import zarr
from clusters import wait_until
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reference import sample

from daskhet import HetRegressor, simulate, to_zarr
from daskhet._engine import memory, merging

X, y = sample(70_000, 6)


def outcome(model):
    return np.concatenate([model.params_, model.bse_, model.history_["loglik"]])


def task_names(model, *data):
    """For each graph of a fit, how many tasks of each kind it has."""
    graphs = []

    def get(graph, keys, **options):
        graphs.append(Counter(key[0].removeprefix("daskhet-").rpartition("-")[0] for key in graph))
        return dask.get(graph, keys)

    with dask.config.set(scheduler=get):
        model.fit(*data)
    return graphs


@pytest.mark.parametrize(
    "source",
    [
        lambda _: X,
        lambda _: np.asfortranarray(X),
        lambda _: da.from_array(X, (9000, 4)),
        lambda _: zarr.array(X, chunks=(9000, 4)),
        lambda path: to_zarr(X, path),
        lambda path: to_zarr(X, path, (700, 2)),
        lambda path: zarr.create_array(path, data=X, chunks=(20_000, 2)),
    ],
    ids=["rows", "columns", "dask", "memory store", "own store", "tiny chunks", "compressed"],
)
def test_results_are_the_same_bit_for_bit_on_every_scheduler(source, cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matrix = source("X.zarr")
    expected = outcome(HetRegressor(scheduler="synchronous", cache=0).fit(matrix, y))
    with dask.config.set(num_workers=5):
        assert_array_equal(outcome(HetRegressor(scheduler="threads").fit(matrix, y)), expected)
    assert_array_equal(outcome(HetRegressor(scheduler=cluster.client).fit(matrix, y)), expected)
    wait_until(lambda: cluster.leftovers() == 0)


@pytest.mark.parametrize(
    "options",
    [{"solver": "mm-plain", "loglik_tol": 50.0}, {"solver": "newton"}, {"method": "reml"}, {"cov_type": "cluster"}],
    ids=str,
)
def test_every_kind_of_job_is_the_same_on_a_cluster(options, cluster):
    extra = {"groups": np.arange(len(y)) % 999} if "cov_type" in options else {}
    local, remote = (HetRegressor(scheduler=s, **options).fit(X, y, **extra) for s in ("threads", cluster.address))
    assert_array_equal(outcome(remote), outcome(local))


def test_a_fit_is_one_span_within_any_of_the_users(cluster):
    with distributed.span("study"):
        assert HetRegressor(scheduler=cluster.client).fit(*sample()[:2]).n_reads_ > 2
    children = cluster.client.run_on_scheduler(
        lambda dask_scheduler: [
            span.name for span in dask_scheduler.extensions["spans"].spans.values() if span.name[0] == "study"
        ]
    )
    assert children == [("study",), ("study", "daskhet")]


def test_the_current_client_is_the_default_and_its_persisted_arrays_work(cluster):
    lazy = simulate(30_000, 100)[:2]
    expected = outcome(HetRegressor(scheduler="threads").fit(*lazy))
    with cluster.client.as_current(), dask.config.set(scheduler=cluster.client):
        persisted = dask.persist(*lazy)
        assert_array_equal(outcome(HetRegressor().fit(*persisted)), expected)
        assert persisted[0].sum().compute() == lazy[0].sum().compute(scheduler="threads")
    cluster.client.cancel(persisted)  # other tests count what is left, and must not wait for the garbage collector


@pytest.mark.slow
@given(st.integers(40, 3000), st.integers(1, 6), st.integers(40, 3000))
def test_chunks_change_only_the_rounding(rows, columns, y_rows):
    chunked = HetRegressor().fit(da.from_array(X[:3000], (rows, columns)), da.from_array(y[:3000], y_rows))
    assert_allclose(outcome(chunked), outcome(HetRegressor().fit(X[:3000], y[:3000])), rtol=1e-9)


@pytest.mark.parametrize(
    "options",
    [{}, {"cache": 0}, {"solver": "mm-plain", "loglik_tol": 5.0}, {"method": "reml"}, {"method": "twostep"}],
    ids=str,
)
@pytest.mark.parametrize("stored", [False, True])
def test_full_height_columns_run_unfused_to_the_same_result(options, stored, unfused, tmp_path):
    matrix, response, Z = X[:1200], y[:1200], X[:1200, :2] ** 2
    expected = outcome(HetRegressor(**options).fit(matrix, response, Z))
    columns = to_zarr(matrix, tmp_path / "X", (-1, 1)) if stored else da.from_array(matrix, (-1, 1))
    model = HetRegressor(**options)
    graphs = task_names(model, columns, response, Z)
    if options.keys() <= {"cache"}:  # Newton's steps need whole rows, so the path differs
        assert_allclose(outcome(model)[: 2 * model.params_.size], expected[: 2 * model.params_.size], atol=1e-5)
    else:
        assert_allclose(outcome(model), expected, rtol=1e-9)
    assert "method" in options or any(
        graph["partial-predictors"] == graph["column-reductions"] == 7 for graph in graphs
    )


def test_wide_stripes_run_unfused_on_a_cluster(cluster, tmp_path):
    rng = np.random.default_rng(0)
    G = rng.integers(0, 3, (5000, 1200), dtype=np.int8)
    trait = G[:, ::50].sum(axis=1) + np.exp(G[:, 700] / 3) * rng.standard_normal(5000)
    store = to_zarr(G, tmp_path / "G", (2500, 300))
    local, remote = (
        HetRegressor(variance_features=[1, 700], cov_type=None, scheduler=s) for s in (None, cluster.client)
    )
    with dask.config.set({"daskhet.task-bytes": "1MB"}):
        assert all(graph["column-reductions"] == 4 for graph in task_names(local, store, trait))
        remote.fit(store, trait)
    assert_array_equal(remote.params_, local.params_)
    fused = HetRegressor(variance_features=[1, 700], cov_type=None).fit(G, trait)
    assert local.loglik_ == pytest.approx(fused.loglik_, abs=1e-6)


@pytest.mark.slow
def test_a_read_is_one_graph_and_tiny_chunks_share_tasks(tmp_path):
    store = to_zarr(X[:20_000], tmp_path / "X", (100, 1))
    model = HetRegressor()
    graphs = task_names(model, store, y[:20_000])
    assert len(graphs) == model.n_reads_
    assert max(graph.total() for graph in graphs) < store.nchunks / 100


@pytest.mark.parametrize(("cache", "share"), [("auto", 0.0), (0, 1.0), ("1.7MB", 0.5)])
def test_the_cache_holds_what_fits_its_budget(cache, share):
    computed = []
    counted = da.from_array(X, (35_000, 6)).map_blocks(lambda block: computed.append(1) or block, meta=X[:0])
    model = HetRegressor(cache=cache).fit(counted, y)
    assert len(computed) == 2 + 2 * share * (model.n_reads_ - 1)


def test_a_compressed_store_is_decoded_once(tmp_path):
    keys = []

    class Counting(zarr.storage.LocalStore):
        async def get(self, key, *arguments, **options):
            keys.append(key)
            return await super().get(key, *arguments, **options)

    store = zarr.create_array(Counting(tmp_path), data=X, chunks=(20_000, 2))
    keys.clear()
    HetRegressor().fit(store, y)
    assert Counter(key for key in keys if key.startswith("c/")) == {f"c/{i}/{j}": 1 for i in range(4) for j in range(3)}


@pytest.mark.slow
def test_memory_does_not_grow_with_the_rows(tmp_path):
    peaks = []
    for n in (200_000, 2_000_000):
        stores = [to_zarr(a, tmp_path / f"{n}-{a.ndim}", (50_000, 1)[: a.ndim]) for a in simulate(n, 2)[:2]]
        groups = da.arange(n, chunks=50_000) % 100
        tracemalloc.start()
        HetRegressor(cache=0, cov_type="cluster", scheduler="synchronous").fit(*stores, groups=groups)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 8 * 2_000_000 / 2  # half of one vector


@given(st.integers(1, 70), st.sampled_from([1, 2, 4, 16]))
def test_grouping_stripes_into_tasks_does_not_change_the_order_of_sums(count, run):
    class Leaf(str):
        def __add__(self, other):
            return Leaf(f"({self} {other})")

    leaves = [Leaf(k) for k in range(count)]
    assert merging.tree_sum(merging.tree_sum(leaves[k : k + run]) for k in range(0, count, run)) == merging.tree_sum(
        leaves
    )


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/job/step", {"job/memory.max": "1000", "job/step/memory.max": "max"}),
        (
            "5:cpu:/x\n4:memory:/job",
            {"memory/job/memory.limit_in_bytes": "1000", "memory/memory.limit_in_bytes": "9999"},
        ),
    ],
)
def test_container_limits_are_found(membership, files, tmp_path):
    for name, content in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
    assert min(memory.group_limits(tmp_path / "membership", tmp_path)) == 1000


def test_the_automatic_cache_stays_within_a_container(monkeypatch):
    monkeypatch.setattr(memory, "group_limits", lambda *_: [4 << 30])
    assert 0 < memory.cache_allowance() < 2 << 30


def test_a_workers_imports_are_light():
    modules = "daskhet._model.moments, daskhet._data.raw_chunks, daskhet._engine.tasks"
    code = f"import sys, {modules}; print(*{{'sklearn', 'pandas', 'zarr', 'formulaic'}} & sys.modules.keys())"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "\n"
