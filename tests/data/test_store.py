import errno
import json
import resource
import shutil
import sys

import dask.array as da
import numpy as np
import pandas as pd
import psutil
import pytest
import zarr
from clusters import killed_afterwards, wait_until
from numpy.testing import assert_allclose, assert_array_equal
from reference import sample
from zarr.codecs import BloscCodec, BytesCodec, TransposeCodec

from daskhet import HetRegressor, simulate, to_zarr

X, y = sample(40_000, 5)
X[:20_000, 4] = 0  # whole chunks of the fill value, which Zarr does not write


@pytest.fixture(scope="module")
def expected():
    return HetRegressor().fit(X, y).params_


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def failing_at_the_end(values):
    def fail(block, block_id=None):
        if block_id[0] == 3:
            raise RuntimeError("the source failed")
        return block

    return da.from_array(values, (10_000, -1)).map_blocks(fail, meta=values[:0])


@pytest.mark.parametrize("dtype", ["f8", "f4", "i1", "?"])
def test_a_store_keeps_values_type_and_names(dtype, tmp_path):
    frame = pd.DataFrame((X > 0 if dtype == "?" else X).astype(dtype), columns=["a", "b", "é", "d d", "e"])
    store = to_zarr(frame, tmp_path / "X")
    assert store.dtype == dtype
    assert store.chunks[1] < 5
    assert_array_equal(zarr.open_array(tmp_path / "X")[:], frame)
    model = HetRegressor(variance_features=["é"]).fit(tmp_path / "X", y)
    assert list(model.feature_names_in_) == list(frame.columns)


@pytest.mark.parametrize("source_chunks", [(-1, 1), (777, 3), (-1, -1)])
@pytest.mark.parametrize("chunks", [None, (3001, 2), (-1, 1)])
def test_any_chunks_are_written_to_any_chunks(source_chunks, chunks, tmp_path):
    store = to_zarr(da.from_array(X, source_chunks), tmp_path / "X", chunks)
    assert_array_equal(store[:], X)
    assert store.nchunks_initialized == store.nchunks


def test_workers_write_the_store(cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lazy = simulate(100_000, 50)[0]
    assert_array_equal(to_zarr(lazy, "X", scheduler=cluster.client)[:], lazy.compute())


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"zarr_format": 2},
        {"zarr_format": 2, "compressors": None, "order": "F", "fill_value": None},
        {"zarr_format": 2, "compressors": None, "chunk_key_encoding": {"name": "v2", "separator": "/"}},
        {"compressors": None},
        {"compressors": None, "chunks": (20_000, 5), "serializer": BytesCodec(endian="big")},
        {"compressors": None, "chunks": (-1, 2), "filters": [TransposeCodec(order=(1, 0))]},
        {"compressors": BloscCodec(), "chunks": (3333, 3)},
        {"shards": (20_000, 4), "chunks": (5000, 2)},
    ],
    ids=["v3", "v2", "v2 by column", "v2 nested", "raw", "big-endian", "transposed", "blosc", "sharded"],
)
def test_stores_that_others_wrote_are_read(options, expected, tmp_path):
    chunks = tuple(len(X) if size == -1 else size for size in options.get("chunks", (10_000, 1)))
    zarr.open_group(tmp_path / "data", zarr_format=options.get("zarr_format", 3))
    array = zarr.create_array(tmp_path / "data", name="X", shape=X.shape, dtype="f8", **{**options, "chunks": chunks})
    array[:] = X
    for source in (array, tmp_path / "data/X"):
        assert_allclose(HetRegressor(cache=0).fit(source, y).params_, expected, rtol=1e-9)
    with pytest.raises(ValueError, match=r"group.*\(X\)"):
        HetRegressor().fit(tmp_path / "data", y)


def test_nothing_is_overwritten_unasked(tmp_path):
    to_zarr(X, tmp_path / "X")
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes/0").write_text("mine")
    zarr.open_group(tmp_path / "group")
    before = contents(tmp_path)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        to_zarr(X + 1, tmp_path / "X")
    for other in ("notes", "notes/0", "group"):
        with pytest.raises(FileExistsError, match="not a Zarr array"):
            to_zarr(X, tmp_path / other, overwrite=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_store_can_be_overwritten_from_itself(zarr_format, tmp_path):
    path = tmp_path / "X"
    zarr.create_array(path, data=X, chunks=(9000, 2), zarr_format=zarr_format)
    for chunks in ((5000, 1), (30_000, 3), (7000, 5)):
        store = to_zarr(path, path, chunks, overwrite=True)
        assert_array_equal(store[:], X)
        assert sum(len(content) > 3 for content in contents(path).values()) == store.nchunks + 1


def test_a_failed_overwrite_loses_nothing(tmp_path):
    to_zarr(X, tmp_path / "X")
    before = contents(tmp_path)
    with pytest.raises(RuntimeError, match="the source failed"):
        to_zarr(failing_at_the_end(X + 1), tmp_path / "X", (10_000, 5), overwrite=True, scheduler="synchronous")
    assert contents(tmp_path) == before


def test_a_full_disk_loses_nothing(tmp_path):
    resource = pytest.importorskip("resource")
    to_zarr(X, tmp_path / "X")
    before, limits = contents(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (500_000, limits[1]))  # the system then refuses longer files
    try:
        with pytest.raises(OSError, match=f"Errno {errno.EFBIG}.*intact"):
            to_zarr(X + 1, tmp_path / "X", overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents(tmp_path) == before


@pytest.mark.slow
def test_a_killed_write_is_recognised_as_incomplete(tmp_path):
    path = tmp_path / "X"
    code = "import sys, daskhet; daskhet.to_zarr(daskhet.simulate(20_000_000, 5)[0], sys.argv[1])"
    with killed_afterwards([sys.executable, "-c", code, path]):
        wait_until((path / "c").exists)
    with pytest.raises(ValueError, match="incomplete"):
        HetRegressor().fit(path, y)
    store = to_zarr(X, path, overwrite=True)
    assert_array_equal(store[:], X)
    assert len(contents(path)) == store.nchunks + 1


DAMAGE = {
    "missing": lambda chunk: chunk.unlink(),
    "truncated": lambda chunk: chunk.write_bytes(chunk.read_bytes()[:-9]),
    "checksum": lambda chunk: chunk.write_bytes(bytes(chunk.stat().st_size)),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("chunks", [(20_000, 2), (1000, 2)])
def test_a_damaged_chunk_is_named(damage, chunks, tmp_path):
    store = to_zarr(X, tmp_path / "X", chunks)
    model = HetRegressor().fit(store, y)
    DAMAGE[damage](tmp_path / "X/c/1/2")
    uses = [
        lambda: HetRegressor().fit(store, y),
        lambda: model.predict(store).compute(),
        lambda: to_zarr(store, tmp_path / "copy"),
    ]
    for use in uses:
        with pytest.raises(OSError, match=f"c/1/2 .*{damage}"):
            use()


def test_an_undecodable_chunk_of_anothers_store_is_named(tmp_path):
    store = zarr.create_array(tmp_path / "X", data=X, chunks=(10_000, 2))
    (tmp_path / "X/c/2/1").write_bytes(b"not zstd")
    with pytest.raises(OSError, match="chunk c/2/1"):
        HetRegressor().fit(store, y)


@pytest.mark.parametrize("compressors", ["auto", None])
def test_a_store_that_workers_cannot_see_is_not_read_as_zeros(compressors, cluster, tmp_path):
    store = zarr.create_array(tmp_path / "X", data=X, chunks=(10_000, 2), compressors=compressors)
    shutil.rmtree(tmp_path / "X")  # the driver has the metadata already
    with pytest.raises(OSError, match=r"cannot be seen.*Every worker"):
        HetRegressor(scheduler=cluster.client).fit(store, y)


def test_an_empty_shard_is_not_read_as_zeros(tmp_path):
    store = zarr.create_array(tmp_path / "X", data=X, chunks=(5000, 2), shards=(10_000, 2))
    (tmp_path / "X/c/2/1").write_bytes(b"")
    with pytest.raises(OSError, match=r"c/2/1 .* is empty"):
        HetRegressor().fit(store, y)


def test_mapped_chunks_keep_no_file_open(tmp_path):
    values = np.random.default_rng(0).normal(size=(33_000, 300))
    to_zarr(values, tmp_path / "X", chunks=(33_000, 1))
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (psutil.Process().num_fds() + 100, limits[1]))
    try:
        model = HetRegressor(variance_features=[], cov_type=None).fit(
            tmp_path / "X", values[:, 0] + np.sin(values[:, 1])
        )
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert model.coef_[0] == pytest.approx(1, abs=0.02)


def test_a_store_from_a_newer_version_is_refused(tmp_path):
    to_zarr(X, tmp_path / "X")
    metadata = json.loads((tmp_path / "X/zarr.json").read_text())
    metadata["attributes"]["daskhet"]["version"] += 1
    (tmp_path / "X/zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(ValueError, match="newer daskhet"):
        HetRegressor().fit(tmp_path / "X", y)
