"""Frames, Parquet, Stata, globs and URLs all give the same columns."""

import functools
import http.server
import tempfile
import threading
from decimal import Decimal

import dask.dataframe as dd
import fsspec
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from reading import read_table, values

from daskhet._tables import table, workspace

FRAME = pd.DataFrame({"x": [0.5, np.nan, *range(22)], "k": range(24), "g": ["a", "b", None] * 8})


@pytest.fixture(autouse=True)
def small_batches_on_disk(monkeypatch, tmp_path_factory):
    scratch = tmp_path_factory.mktemp("scratch")
    monkeypatch.setattr(table, "CELLS_PER_BATCH", 20)
    monkeypatch.setattr(workspace, "MOST_CACHED_BYTES", 100)
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    yield
    assert not list(scratch.iterdir())


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame.set_axis([7] * len(frame)),
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
        lambda frame: frame.astype({"g": "category", "x": object}),
        lambda frame: frame.to_dict("list"),
        lambda frame: dd.from_pandas(frame, npartitions=3),
        lambda frame: pl.from_pandas(frame).with_columns(pl.col("g").cast(pl.Categorical)),
        lambda frame: pl.from_pandas(frame).lazy(),
        pa.Table.from_pandas,
    ],
)
def test_frames(convert):
    assert values(read_table(convert(FRAME))) == values(FRAME)


def test_unusual_types():
    frame = pd.DataFrame(
        {"d": [Decimal("1.1")], "t": pd.to_datetime(["2024-03-01"]), "b": [True], "i": pd.cut([1], [0, 2])}
    )
    assert values(read_table(frame)) == {"d": [1.1], "t": ["2024-03-01"], "b": [1], "i": ["(0, 2]"]}
    with pytest.raises(ValueError, match="'l' has the type list"):
        read_table(pd.DataFrame({"l": [[1], [2]]}))
    with pytest.raises(ValueError, match="for arrays, use HetRegressor"):
        read_table(np.ones((2, 2)))


@pytest.mark.parametrize("name", ["t.parquet", "t.dta", "old.dta", "t.dta.gz", "no suffix [1]"])
def test_binary_files(tmp_path, name):
    path = tmp_path / name
    if ".dta" in name:
        FRAME.to_stata(path, write_index=False, version=114 if name == "old.dta" else 118)
    else:
        FRAME.set_axis(FRAME.index[::-1].to_numpy() ** 2).to_parquet(path)
    assert values(read_table(path)) == values(FRAME)


def test_stata_labels_make_a_category_only_when_they_cover_it(tmp_path):
    frame = pd.DataFrame({"sex": [1, 2] * 10, "age": [99] * 19 + [30]})
    labels = {"sex": {1: "man", 2: "woman"}, "age": {99: "refused"}}
    frame.to_stata(tmp_path / "t.dta", write_index=False, value_labels=labels)
    with pytest.warns(UserWarning, match="'age' have labels.*99 = refused"):
        assert values(read_table(tmp_path / "t.dta")) == {"sex": ["man", "woman"] * 10, "age": list(frame.age)}


def test_many_files_are_read_in_natural_order_and_matched_by_name(tmp_path):
    for k in range(12):
        FRAME.iloc[2 * k : 2 * k + 2, :: -1 if k % 2 else 1].to_csv(tmp_path / f"part{k}.csv", index=False)
    (tmp_path / "_SUCCESS").touch()
    for data in (tmp_path, tmp_path / "part*.csv", [tmp_path / f"part{k}.csv" for k in range(12)]):
        assert values(read_table(data)) == values(FRAME)
    (tmp_path / "part12.csv").write_text("x,k\n1,2\n")
    with pytest.raises(ValueError, match=r"no column 'g' in part12\.csv"):
        read_table(tmp_path)


def test_partition_folders_are_columns(tmp_path):
    frame = FRAME.assign(year=[2023] * 12 + [2024] * 12)
    frame.to_parquet(tmp_path / "t", partition_cols=["year"])
    assert values(read_table(tmp_path / "t")) == values(frame)


def test_files_that_disagree_on_a_type_are_refused(tmp_path):
    pd.DataFrame({"x": [1]}).to_parquet(tmp_path / "1.parquet")
    pd.DataFrame({"x": ["a"]}).to_parquet(tmp_path / "2.parquet")
    with pytest.raises(ValueError, match=r"'x' changes its type: number at .*1\.parquet.* text at .*2\.parquet"):
        read_table(tmp_path)


def test_each_file_has_its_own_decimal_mark(tmp_path):
    (tmp_path / "1.csv").write_text("x,k\n1.5,0.5\n")
    (tmp_path / "2.csv").write_text("x;k\n1.500;0,5\n")
    assert values(read_table(tmp_path, ["x"])) == {"x": [1.5, 1500]}
    (tmp_path / "3.csv").write_text("x;k\n7.250;1\n")
    with pytest.raises(ValueError, match=r"'7.250' on line 2 of 3\.csv.*decimal="):
        read_table(tmp_path, ["x"])


def test_missing_and_damaged_files(tmp_path):
    with pytest.raises(FileNotFoundError, match="No file is at"):
        read_table(tmp_path / "*.csv")
    (tmp_path / "t.parquet").write_bytes(FRAME.to_parquet()[:-30])
    with pytest.raises(ValueError, match="damaged or unfinished Parquet"):
        read_table(tmp_path / "t.parquet")


def test_missing_codes_apply_to_typed_tables_too():
    table = read_table({"x": [1, -9], "g": ["a", "?"]}, missing=[-9, "?"])
    assert values(table) == {"x": [1, None], "g": ["a", None]}


def test_fsspec_urls():
    with fsspec.open("memory://tables/t.parquet", "wb") as stream:
        FRAME.to_parquet(stream)
    assert values(read_table("memory://tables/*.parquet")) == values(FRAME)
    fsspec.filesystem("memory").rm("/tables", recursive=True)


def test_web_addresses(tmp_path):
    FRAME.to_csv(tmp_path / "t.csv.gz", index=False)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}"
        try:
            assert values(read_table(f"{address}/t.csv.gz?raw=1")) == values(FRAME)
            with pytest.raises(OSError, match="404") as caught:
                read_table(f"{address}/absent.csv?token=hush")
            assert "hush" not in str(caught.value)
        finally:
            server.shutdown()
