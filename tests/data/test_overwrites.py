"""What readers that opened a store before an overwrite get from it afterwards."""

import shutil
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import zarr
from numpy.testing import assert_array_equal
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec, GzipCodec, ShardingCodec

from daskhet import to_zarr
from daskhet._data.drafts import Draft
from daskhet._data.inputs import as_source

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
BASE = np.arange(1, 33).reshape(8, 4)


def assert_not_misled(reader, new):
    """Chunk by chunk, since an error in one must not hide zeros in another."""
    for position in np.ndindex(*reader.cdata_shape):
        region = tuple(slice(k * size, (k + 1) * size) for k, size in zip(position, reader.chunks, strict=True))
        try:
            seen = reader[region]
        except Exception:  # each codec has its own
            continue
        if not np.isnan(seen).all():
            assert reader.shape == new.shape
            assert_array_equal(seen, new[region])


def overwrite_in_turn(path, generations, readers=(), **options):
    readers = list(readers)
    for values, chunks in generations:
        store = to_zarr(values, path, chunks, overwrite=True, **options)
        assert_array_equal(store[:], values)
        assert_array_equal(as_source("X", store, None).to_dask().compute(scheduler="sync").ravel(), values.ravel())
        for reader in readers:
            assert_not_misled(reader, values)
        readers.append(store)
    return readers


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


# All have chunks of 64 bytes, so that each could decode another's.
ALIKE = [
    (BASE, (4, 2)),
    (BASE + 0.5, (4, 2)),
    (BASE + 100, (2, 4)),
    (BASE[:5] + 200, (4, 2)),
    (BASE.astype("f4") + 300, (4, 4)),
    (BASE.ravel() + 400, 8),
    (BASE + 500, (8, 1)),
    (BASE.ravel() + 0.25, 8),
    (BASE + 600, (4, 2)),
]


def test_a_float_store_shows_nan_and_keeps_no_old_file(tmp_path):
    to_zarr(BASE * 1.0, tmp_path / "X")
    opened = da.from_zarr(str(tmp_path / "X"))
    store = to_zarr(BASE * 2.0, tmp_path / "X", overwrite=True)
    assert np.isnan(opened.compute()).all()
    assert len(contents(tmp_path)) == store.nchunks + 1


@pytest.mark.parametrize("dtype", ["f8", "i1", "?"])
def test_overwrites_of_one_layout_mislead_nobody_and_do_not_pile_up(dtype, tmp_path):
    readers = overwrite_in_turn(tmp_path, [((BASE + k).astype(dtype), (4, 2)) for k in range(5)])
    assert len(contents(tmp_path)) <= 2 * 4 + 1
    assert readers[-1].metadata.codecs == readers[0].metadata.codecs


def test_overwrites_that_change_shape_chunks_and_type_mislead_nobody(tmp_path):
    overwrite_in_turn(tmp_path, ALIKE)


def test_a_vector_that_outlasts_the_spellings_of_keys_misleads_nobody(tmp_path):
    readers = overwrite_in_turn(tmp_path, [(np.arange(1, n), 4) for n in range(12, 5, -1)])
    assert len(readers[-1].compressors) > 1


def test_overwrites_on_s3_mislead_nobody(s3):
    overwrite_in_turn("s3://bucket/overwritten", ALIKE[:3], storage_options=s3.options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"dtype": "f8"},
        {"dtype": "f8", "fill_value": np.nan, "compressors": None},
        {"compressors": None},
        {"compressors": Crc32cCodec()},
        {"compressors": BloscCodec()},
        {"compressors": GzipCodec(), "chunk_key_encoding": {"name": "default", "separator": "."}},
        {"compressors": None, "dtype": "i1", "chunks": (3, 1)},
        {"chunks": (2, 2), "shards": (4, 4)},
        {"compressors": None, "serializer": ShardingCodec(chunk_shape=(2, 2), index_codecs=[BytesCodec()])},
        {"zarr_format": 2},
        {"zarr_format": 2, "compressors": {"id": "lz4"}},
        {"zarr_format": 2, "compressors": None, "fill_value": None, "dtype": "?"},
        {"zarr_format": 2, "compressors": None, "chunk_key_encoding": {"name": "v2", "separator": "/"}},
    ],
    ids=lambda options: " ".join(f"{name}={str(value)[:8]}" for name, value in options.items()),
)
def test_a_reader_of_anothers_store_is_not_misled(options, tmp_path):
    array = zarr.create_array(tmp_path, shape=BASE.shape, **{"dtype": "i8", "chunks": (4, 2), **options})
    array[:4] = BASE[:4]  # the other chunks are absent
    overwrite_in_turn(tmp_path, ALIKE[1:4], [array])


def test_a_reader_of_a_first_release_store_is_not_misled(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "formats/store-v1.zarr", tmp_path / "X")
    old = zarr.open_array(tmp_path / "X", mode="r")
    assert old.fill_value == 0
    overwrite_in_turn(tmp_path / "X", [(old[:] + k, old.chunks) for k in (1, 2, 3)], [old])


def test_daskhet_tells_its_own_reader_to_open_the_store_again(tmp_path):
    old = to_zarr(BASE, tmp_path / "X")
    to_zarr(BASE + 1, tmp_path / "X", overwrite=True)
    with pytest.raises(OSError, match=r"overwritten.*open it again"):
        to_zarr(old, tmp_path / "copy")


def test_a_failed_overwrite_puts_the_markers_back(tmp_path):
    def fail(block, block_id=None):
        if block_id[0] == 0:
            raise RuntimeError("the source failed")
        return block

    overwrite_in_turn(tmp_path, [(BASE, (4, 2)), (BASE + 1, (4, 2))])
    before = contents(tmp_path)
    with pytest.raises(RuntimeError, match="the source failed"):
        to_zarr(da.from_array(BASE, (4, 2)).map_blocks(fail, meta=BASE[:0]), tmp_path, (4, 2), overwrite=True)
    assert contents(tmp_path) == before


def test_a_marker_does_not_pass_for_a_chunk_that_never_arrived(tmp_path, monkeypatch):
    overwrite_in_turn(tmp_path, [(BASE, (4, 2)), (BASE + 1, (4, 2))])
    monkeypatch.setattr(Draft, "write", lambda *_: 0)
    with pytest.raises(OSError, match="did not reach"):
        to_zarr(BASE + 2, tmp_path, (4, 2), overwrite=True)
    assert_array_equal(zarr.open_array(tmp_path)[:], BASE + 1)


def test_a_store_with_damaged_metadata_can_be_replaced(tmp_path):
    to_zarr(BASE, tmp_path)
    (tmp_path / "zarr.json").write_text("[")
    overwrite_in_turn(tmp_path, [(BASE.ravel(), 8)])


@pytest.mark.parametrize("remote", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_consolidated_groups_show_the_new_array(remote, tmp_path, request):
    root = "s3://bucket/consolidated" if remote else str(tmp_path)
    options = {"storage_options": request.getfixturevalue("s3").options} if remote else {}
    group = zarr.open_group(root, attributes={"note": "mine"}, **options)
    for name in ("inner/X", "inner/y"):
        group.create_array(name, data=BASE)
    for path in ("inner", None):
        zarr.consolidate_metadata(group.store, path)
    to_zarr(BASE[:5] + 0.5, f"{root}/inner/X", overwrite=True, **options)
    outer, inner = (zarr.open_group(at, mode="r", use_consolidated=True, **options) for at in (root, f"{root}/inner"))
    for array in (outer["inner/X"], inner["X"]):
        assert_array_equal(array[:], BASE[:5] + 0.5)
    assert_array_equal(outer["inner/y"][:], BASE)
    assert outer.attrs["note"] == "mine"


def test_a_consolidated_group_of_format_2_drops_the_old_array(tmp_path):
    group = zarr.open_group(tmp_path, zarr_format=2)
    for name in ("X", "y"):
        group.create_array(name, data=BASE * 1.0, fill_value=np.nan)
    zarr.consolidate_metadata(tmp_path)
    to_zarr(BASE + 1, tmp_path / "X", overwrite=True)
    assert list(zarr.open_group(tmp_path, mode="r", use_consolidated=True)) == ["y"]
