import pickle
import traceback
import uuid

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pytest
import s3fs
import zarr
from buckets import KEY, SECRET
from numpy.testing import assert_allclose, assert_array_equal
from reference import sample

import daskhet
from daskhet import HetRegressor, to_zarr
from daskhet._data import location
from daskhet._scan.tasks import ScanTasks

X, y = sample(20_000, 4)
CHUNKS = (5000, 2)


@pytest.fixture
def url(s3, monkeypatch):
    monkeypatch.setattr(location, "_RETRY_PAUSES", (0, 0, 0))
    yield f"s3://bucket/{uuid.uuid4().hex}"
    s3.failures.clear()


def test_workers_write_and_read_a_store_and_no_file_keeps_the_credentials(s3, url, cluster, tmp_path):
    options = {"storage_options": s3.options}
    store = to_zarr(da.from_array(X, 7000), f"{url}/X", CHUNKS, scheduler=cluster.client, **options)
    assert_array_equal(store[:], X)
    model = HetRegressor(scheduler=cluster.client, checkpoint=f"{url}/fit.json").fit(f"{url}/X", y, **options)
    assert_allclose(model.params_, HetRegressor().fit(X, y).params_, rtol=1e-9)
    assert HetRegressor(checkpoint=f"{url}/fit.json").fit(store, y, **options).n_reads_ < model.n_reads_
    model.save(f"{url}/model.json", **options)
    assert_allclose(daskhet.load(f"{url}/model.json", **options).predict(f"{url}/X", **options), model.predict(X))
    written = [s3.files.cat_file(f"{url}/{name}") for name in ("fit.json", "model.json", "X/zarr.json")]
    assert not any(word.encode() in content for content in [*written, pickle.dumps(model)] for word in (KEY, SECRET))


def test_a_compressed_store_of_anothers_is_read(s3, url, cluster):
    zarr.create_array(url, data=X, chunks=CHUNKS, storage_options=s3.options)
    model = HetRegressor(scheduler=cluster.client).fit(url, y, storage_options=s3.options)
    assert_allclose(model.params_, HetRegressor().fit(X, y).params_, rtol=1e-9)


def test_passing_errors_are_retried(s3, url):
    hiccups = [("400 Bad Request", "Hiccup")] * 2  # which neither botocore nor s3fs would retry
    s3.failures.extend(hiccups)
    store = to_zarr(X, url, CHUNKS, storage_options=s3.options)
    assert not s3.failures
    s3.failures.extend(hiccups)
    assert_allclose(HetRegressor().fit(store, y).params_, HetRegressor().fit(X, y).params_, rtol=1e-9)
    assert not s3.failures


def test_errors_and_logs_never_show_credentials(s3, url, cluster):
    to_zarr(X, url, CHUNKS, storage_options=s3.options)
    s3.failures.extend([("403 Forbidden", "AccessDenied")] * 1000)
    with pytest.raises(OSError, match=r"chunk c/.*PermissionError") as caught:
        HetRegressor(scheduler=cluster.client).fit(url, y, storage_options=s3.options)
    shown = "".join(traceback.format_exception(caught.value)) + cluster.log.read_text()
    assert "For *** and ***" in shown
    assert not any(word in shown for word in (KEY, SECRET))


def test_credentials_in_a_url_are_hidden():
    hidden = location.Location.of("https://ann:pa%24s@127.0.0.1/x?signature=abc")
    assert hidden.scrub(f"{hidden.url} refused pa$s") == "https://***@127.0.0.1/x?*** refused ***"


def test_a_missing_chunk_is_named_and_a_failed_overwrite_loses_nothing(s3, url):
    to_zarr(X, url, CHUNKS, storage_options=s3.options)
    store = to_zarr(X + 1, url, CHUNKS, overwrite=True, storage_options=s3.options)
    assert len(s3.files.find(url)) == store.nchunks + 1
    s3.failures.extend([("403 Forbidden", "AccessDenied")] * 3)
    with pytest.raises(OSError, match="Could not write"):
        to_zarr(X + 2, url, CHUNKS, overwrite=True, storage_options=s3.options)
    assert_array_equal(zarr.open_array(url, mode="r", storage_options=s3.options)[:], X + 1)
    s3.files.rm_file(f"{url}/c.2.1")
    with pytest.raises(OSError, match=r"c\.2\.1 .*missing"):
        HetRegressor().fit(url, y, storage_options=s3.options)


def test_a_resumed_scan_is_not_misled_by_an_earlier_listing(s3, url, monkeypatch):
    monkeypatch.setattr(ScanTasks, "rounds", lambda _, done: ([(k, k + 2)] for k in range(done, 6, 2)))
    G = np.random.default_rng(0).integers(0, 3, (len(y), 6), dtype="i1")
    options = {"cov_type": "robust", "output": url, "storage_options": s3.options}
    whole = daskhet.scan(G, y, X, **options).compute()
    s3.files.rm_file(max(s3.files.find(url)))
    s3fs.S3FileSystem(**s3.options).invalidate_cache()
    assert len(dd.read_parquet(url, storage_options=s3.options).compute()) == 4  # a look at the stopped scan
    resumed = daskhet.scan(G, y, X, refit=1, **options).compute()
    assert_array_equal(resumed.index, whole.index)
    assert resumed["refitted"].sum() == 1


def test_an_overwrite_is_not_misled_by_a_cache(s3, url, tmp_path):
    options = {"s3": s3.options, "simplecache": {"cache_storage": str(tmp_path)}}
    for values in (X, X + 1):
        assert_array_equal(to_zarr(values, f"simplecache::{url}", overwrite=True, storage_options=options)[:], values)
