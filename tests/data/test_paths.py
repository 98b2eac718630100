"""A path that daskhet writes to is a name, never a pattern."""

import uuid

import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from reference import sample

import daskhet
from daskhet._tables.writing import write_table

X, y = sample(600, 2)


@pytest.fixture(params=["disk", "memory", pytest.param("s3", marks=pytest.mark.slow)])
def place(request, tmp_path):
    """A folder, its storage options, and a function that gives the content of each file in it."""
    if request.param == "s3":
        server = request.getfixturevalue("s3")
        root, options, files = f"s3://bucket/{uuid.uuid4().hex}", server.options, server.files
    elif request.param == "memory":
        root, options, files = f"memory://{uuid.uuid4().hex}", None, fsspec.filesystem("memory")
    else:
        root, options, files = str(tmp_path), None, fsspec.filesystem("file")
    return root, options, lambda folder: {name: files.cat_file(name) for name in files.find(f"{root}/{folder}")}


@pytest.mark.parametrize("name", ["r[1]", "r*", "r?", "r1#2"])
def test_an_overwrite_leaves_a_neighbour_that_its_path_would_match(place, name):
    root, options, contents = place
    daskhet.to_zarr(X, f"{root}/r1/X", storage_options=options)
    before = contents("r1")
    for values in (X, np.full_like(X, np.nan), X + 1):  # Zarr's habit is to delete a chunk of the fill value
        store = daskhet.to_zarr(values, f"{root}/{name}/X", overwrite=True, storage_options=options)
    assert_array_equal(store[:], X + 1)
    assert len(contents(name)) == store.nchunks + 1
    assert contents("r1") == before


def test_temporary_stores_are_removed_from_a_folder_like_a_pattern(place, tmp_path):
    root, options, contents = place
    (tmp_path / "r[1]").mkdir()
    table = pd.DataFrame({"x": X[:, 0], "y": y})
    assert daskhet.fit_formula("y ~ x", table, cache=0, temp_dir=f"{root}/r[1]", storage_options=options).converged_
    assert not contents("r[1]")


def test_a_scan_returns_its_own_rows_and_columns(place):
    root, options, _ = place
    G = np.random.default_rng(0).integers(0, 3, (len(y), 6), dtype="i1")
    for folder, calls in (("r1", G[:, :3]), ("r[1]", G), ("trait=bmi", G)):
        frame = daskhet.scan(calls, y, X, cov_type="robust", output=f"{root}/{folder}/scan", storage_options=options)
        expected = daskhet.scan(calls, y, X, cov_type="robust")
        pd.testing.assert_frame_equal(frame.compute(), expected, check_dtype=False, check_categorical=False)
        assert frame["n"].sum().compute() == expected["n"].sum()
        assert len(frame) == len(expected)


def test_a_table_is_uploaded_under_its_own_name():
    root, table = f"memory://{uuid.uuid4().hex}", pa.table({"a": [1]})
    write_table(f"{root}/t[1]*.csv", table.schema, table.to_batches())
    assert fsspec.filesystem("memory").cat_file(f"{root}/t[1]*.csv") == b'"a"\n1\n'


def test_two_colons_in_a_local_path_are_part_of_the_name(tmp_path):
    daskhet.to_zarr(X, tmp_path / "a")
    daskhet.to_zarr(X, tmp_path / "a::b")
    assert_array_equal(daskhet.to_zarr(X + 1, tmp_path / "a::b", overwrite=True)[:], X + 1)
    assert daskhet.HetRegressor().fit(tmp_path / "a", y).converged_


@pytest.mark.parametrize(
    ("place", "name"), [("memory", "a::b/c"), ("s3", "a::b/c"), ("s3", "a?versionId=1")], indirect=["place"]
)
def test_a_url_that_would_be_cut_short_is_refused(place, name):
    root, options, contents = place
    model = daskhet.HetRegressor().fit(X, y)
    with pytest.raises(OSError, match="Choose a path without"):
        daskhet.to_zarr(X, f"{root}/{name}", overwrite=True, storage_options=options)
    with pytest.raises(OSError, match="Choose a path without"):
        model.save(f"{root}/{name}", storage_options=options)
    assert not contents("")
