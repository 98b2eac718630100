"""What DuckDB, Polars, PyArrow and deltalake write gives the fit that the frame gives."""

import datetime
import json
import shutil
import uuid
from functools import partial

import deltalake
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose
from reading import read_table

from daskhet import StoreError, fit_formula
from daskhet._tables import delimited


def sales(n=600, seed=0):
    rng = np.random.default_rng(seed)
    shops = np.array([uuid.UUID(bytes=rng.bytes(16)) for _ in range(40)]).astype(str)
    frame = pd.DataFrame({"x": rng.normal(size=n), "k": rng.integers(5, size=n), "shop": rng.choice(shops, n)})
    frame["sales region"] = rng.choice(["New York", "São Paulo", "a/b=c%20"], n)
    frame["day"] = (pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(900, size=n), "D")).as_unit("us")
    frame["g"] = pd.Series(rng.choice([*"abc"], n)).mask(np.arange(n) == 7)
    return frame.assign(y=frame.x + frame.k + rng.normal(size=n))


FRAME = sales()
ARROW, POLARS = pa.Table.from_pandas(FRAME).replace_schema_metadata(), pl.from_pandas(FRAME)
KEY = "sales region"
pytestmark = pytest.mark.filterwarnings("ignore:Dropped")


def fit(data, **options):
    model = fit_formula(f"y ~ x + k + g + `{KEY}` + days(day)", data, variance="~ x", groups="shop", **options)
    return model.coef_table()[["estimate", "std_error"]].sort_index()


def by_duckdb(settings, path):
    with duckdb.connect() as connection:
        connection.register("sales", ARROW)
        connection.sql(f"COPY (SELECT * REPLACE (shop::UUID AS shop) FROM sales) TO '{path}' ({settings})")


def rewritten(path, **options):
    """A table with replaced, deleted and compacted files."""
    deltalake.write_deltalake(path, ARROW.slice(0, 200), **options)
    deltalake.write_deltalake(path, pa.Table.from_pandas(FRAME[:99].assign(x=1e3), ARROW.schema), mode="overwrite")
    deltalake.write_deltalake(path, ARROW.slice(0, 300), mode="append")
    deltalake.DeltaTable(path).delete("x > 100")
    deltalake.write_deltalake(path, ARROW.slice(300, 200), mode="append")
    deltalake.DeltaTable(path).optimize.compact()
    deltalake.DeltaTable(path).create_checkpoint()
    deltalake.write_deltalake(path, ARROW.slice(500), mode="append")


def trimmed(path):
    rewritten(path, partition_by=["k"])
    for commit in sorted((path / "_delta_log").glob("*.json"))[:3]:
        commit.unlink()


DIFFERENCES = {"use_dictionary": False, "column_encoding": {"g": "DELTA_BYTE_ARRAY", "shop": "DELTA_LENGTH_BYTE_ARRAY"}}
WRITERS = {
    "duckdb": partial(by_duckdb, "FORMAT parquet"),
    "duckdb 2": partial(by_duckdb, "FORMAT parquet, PARQUET_VERSION v2, COMPRESSION zstd, DICTIONARY_SIZE_LIMIT 1"),
    "duckdb hive": partial(by_duckdb, f'FORMAT parquet, PARTITION_BY ("{KEY}", g)'),
    "duckdb csv": partial(by_duckdb, "FORMAT csv, COMPRESSION gzip, PER_THREAD_OUTPUT"),
    "polars": POLARS.write_parquet,
    "polars categories": POLARS.cast({"shop": pl.Categorical, "day": pl.Date, "k": pl.UInt8}).write_parquet,
    "polars hive": partial(POLARS.write_parquet, partition_by=[KEY, "k"], compression="lz4"),
    "polars ipc": partial(POLARS.write_ipc, compression="zstd"),
    "polars csv": POLARS.write_csv,
    "arrow": partial(pq.write_table, ARROW, row_group_size=100),
    "arrow 2": partial(pq.write_table, ARROW, data_page_version="2.0", write_page_checksum=True, **DIFFERENCES),
    "arrow as spark": partial(pq.write_table, ARROW, use_deprecated_int96_timestamps=True, store_schema=False),
    "arrow hive": partial(pq.write_to_dataset, ARROW, partition_cols=[KEY, "g"]),
    "arrow feather": partial(pyarrow.feather.write_feather, ARROW),
    "delta": rewritten,
    "delta partitioned": partial(rewritten, partition_by=[KEY, "g"]),
    "delta changes": partial(rewritten, configuration={"delta.enableChangeDataFeed": "true"}),
    "delta trimmed": trimmed,
}


@pytest.fixture(scope="module")
def expected():
    return fit(FRAME)


@pytest.mark.parametrize("writer", WRITERS)
def test_each_writer_gives_the_frames_fit_on_disk_and_on_s3(writer, expected, tmp_path, s3):
    WRITERS[writer](path := tmp_path / "run=1")
    pd.testing.assert_frame_equal(fit(path), expected, atol=1e-6)
    for file in [path] if path.is_file() else filter(lambda file: file.is_file(), path.rglob("*")):
        s3.files.pipe(f"bucket/{writer}/{file.relative_to(tmp_path)}", file.read_bytes())
    pd.testing.assert_frame_equal(fit(f"s3://bucket/{writer}/run=1", storage_options=s3.options), expected, atol=1e-6)


@pytest.fixture
def lake(tmp_path):
    rewritten(tmp_path / "t", partition_by=["k"])
    return tmp_path / "t"


def commit(lake, *actions):
    version = len(list((lake / "_delta_log").glob("*.json")))
    (lake / "_delta_log" / f"{version:020}.json").write_text("\n".join(map(json.dumps, actions)))


def test_files_in_any_folder_have_the_logs_partitions(lake, expected):
    table = deltalake.DeltaTable(lake)
    for k, file in enumerate(pa.table(table.get_add_actions(flatten=True)).to_pylist()):
        (lake / f"_{k}x").mkdir()
        shutil.copy(lake / file["path"], lake / f"_{k}x" / "part")
        moved = {"path": f"_{k}x/part", "partitionValues": {"k": str(file["partition.k"])}}
        commit(lake, {"add": moved}, {"remove": {"path": file["path"]}})
    for data in (lake, lake / "*", lake / "**" / "part", lake.parent):
        pd.testing.assert_frame_equal(fit(data), expected, atol=1e-6)


@pytest.mark.parametrize("below", ["", "k=2", "*/*.parquet"])
def test_a_live_file_that_is_gone_is_named(lake, below):
    gone = next(uri for uri in deltalake.DeltaTable(lake).file_uris() if "k=2" in uri).rpartition("/")[2]
    (lake / "k=2" / gone).unlink()
    with pytest.raises(FileNotFoundError, match=gone):
        read_table(lake / below)
    assert len(read_table(lake / "k=3", ["x"])) == (FRAME.k == 3).sum()


@pytest.mark.parametrize(
    ("action", "reason"),
    [
        ({"protocol": {"minReaderVersion": 3, "readerFeatures": ["catalogManaged"]}}, "catalogManaged"),
        ({"protocol": {"minReaderVersion": 4}}, "newer protocol"),
        ({"metaData": {"configuration": {"delta.columnMapping.mode": "name"}}}, "renamed columns"),
        ({"add": {"path": "s3://elsewhere/a.parquet"}}, "outside its folder"),
    ],
)
def test_what_cannot_be_honoured_is_refused(lake, action, reason):
    commit(lake, action)
    with pytest.raises(ValueError, match=reason):
        read_table(lake)


def test_a_link_into_a_lake_leads_to_its_live_files(lake, tmp_path):
    (tmp_path / "links").mkdir()
    (tmp_path / "links" / "two").symlink_to(lake / "k=2")
    for data in ("links", "links/two", "links/two/*.parquet"):
        assert read_table(tmp_path / data, ["k"]).k.tolist() == [2] * (FRAME.k == 2).sum()


def test_a_log_with_a_gap_is_refused(lake):
    commit(lake)
    sorted((lake / "_delta_log").glob("*.json"))[-2].unlink()
    with pytest.raises(ValueError, match="lacks version"):
        read_table(lake)


def test_text_that_is_kept_inside_a_lake_is_read_as_it_is(lake):
    (lake / "notes").mkdir()
    FRAME[:5].to_csv(lake / "notes" / "a.csv")
    assert len(read_table(lake / "notes", ["x"])) == 5


def test_far_dates_of_spark_keep_their_year(tmp_path):
    ends = pa.table({"end": [datetime.datetime(9999, 12, 31), datetime.datetime(1, 1, 1)]})
    pq.write_table(ends, tmp_path / "t", use_deprecated_int96_timestamps=True, store_schema=False)
    assert read_table(tmp_path / "t", role="date").end.dt.year.tolist() == [9999, 1]


def test_duckdbs_intervals_and_infinities(tmp_path):
    cells = "(INTERVAL 36 HOURS, INTERVAL 1 MONTH, DATE 'infinity'), (NULL, NULL, NULL), (INTERVAL 2 DAYS, NULL, NULL)"
    duckdb.sql(f"COPY (FROM (VALUES {cells}) t(short, long, far)) TO '{tmp_path}/t.parquet'")
    with pytest.warns(UserWarning, match="counted in ms"):
        assert_allclose(read_table(tmp_path / "t.parquet", ["short"], role="number").short / 36e5, [36, np.nan, 48])
    for column, message in {"long": "intervals of months", "far": "infinite date"}.items():
        with pytest.raises(ValueError, match=message):
            read_table(tmp_path / "t.parquet", [column], role="date")


def test_a_page_that_fails_its_checksum_is_refused(tmp_path):
    pq.write_table(ARROW, path := tmp_path / "t", compression="none", write_page_checksum=True)
    path.write_bytes(path.read_bytes().replace(FRAME.x[9].tobytes(), np.float64(5).tobytes()))
    with pytest.raises(ValueError, match="damaged"):
        read_table(path, ["x"])


@pytest.mark.parametrize("index", ["k", ["k", "shop"]])
def test_a_dot_leaves_out_a_stored_index(index, tmp_path):
    frame = FRAME[["y", "x", *np.ravel(index)]].set_index(index)
    frame.to_parquet(tmp_path / "t.parquet")
    assert fit_formula("y ~ .", tmp_path / "t.parquet").param_names_ == fit_formula("y ~ .", frame).param_names_


def test_a_uuid_is_spelt_alike_however_it_is_stored(tmp_path):
    by_duckdb("FORMAT parquet", tmp_path / "t")
    objects = FRAME.assign(shop=FRAME.shop.map(uuid.UUID))
    for data in (tmp_path / "t", pl.read_parquet(tmp_path / "t"), pq.read_table(tmp_path / "t"), objects):
        assert read_table(data, ["shop"], role="label").shop.tolist() == FRAME.shop.tolist()


def test_integers_of_128_bits(expected, tmp_path):
    ids = pl.Series([2**127 - 1 - int(code) for code in pd.factorize(FRAME.shop)[0]], dtype=pl.Int128)
    frame = POLARS.cast({"k": pl.Int128}).with_columns(shop=ids)
    for data in (frame, frame.lazy()):
        pd.testing.assert_frame_equal(fit(data), expected, atol=1e-6)
    frame.write_parquet(tmp_path / "t")
    with pytest.raises(ValueError, match="Polars"):
        fit(tmp_path / "t")


@pytest.mark.parametrize("options", [{}, {"cache": 0}])
def test_remote_parquet_is_fetched_once_and_only_its_columns_in_use(s3, options):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(270_000, 6)), columns=[*"yaxbcd"]).assign(g=rng.integers(50, size=270_000))
    content = frame.to_parquet(row_group_size=45_000)
    s3.files.pipe("bucket/long.parquet", content)
    groups = pq.read_metadata(pa.BufferReader(content)).to_dict()["row_groups"]
    used = sum(group["columns"][j]["total_compressed_size"] for group in groups for j in (0, 2, 6))
    s3.bytes_sent = 0
    fit_formula(
        "y ~ bs(x, df=4) + (1 | g)", "s3://bucket/long.parquet", variance="~ 1", storage_options=s3.options, **options
    )
    assert used < s3.bytes_sent < 1.02 * used


def test_remote_text_is_read_in_ranges_and_tried_again(s3, expected, monkeypatch):
    monkeypatch.setattr(delimited, "RANGE_BYTES", 9000)
    monkeypatch.setattr("daskhet._data.location._RETRY_PAUSES", (0, 0, 0))
    s3.files.pipe("bucket/sales.csv", FRAME.to_csv().encode())
    s3.failures[:] = [("400 Bad Request", "Hiccup")] * 2
    assert_allclose(fit("s3://bucket/sales.csv", storage_options=s3.options), expected, atol=1e-6)
    s3.failures[:] = [("400 Bad Request", "Hiccup")] * 4
    with pytest.raises(StoreError, match=r"sales\.csv") as caught:
        fit("s3://bucket/sales.csv", storage_options=s3.options)
    assert s3.options["secret"] not in str(caught.value)
