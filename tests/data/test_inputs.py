import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import zarr
from numpy.testing import assert_allclose
from reference import sample

from daskhet import HetRegressor, to_zarr

X, y = sample(3000)
FRAME = pd.DataFrame(X, columns=["a", "b", "c"])


@pytest.fixture(scope="module")
def expected():
    return HetRegressor().fit(X, y).params_


def with_unknown_chunks(values):
    padded = da.from_array(np.concatenate([values[:900], values]), chunks=700)
    return padded[da.arange(len(padded), chunks=700) >= 900]  # the first chunk ends up empty


FORMS = {
    "lists": lambda _: (X.tolist(), y.tolist()),
    "column-major": lambda _: (np.asfortranarray(X), y),
    "strided": lambda _: (np.repeat(X, 2, axis=1)[:, ::2], np.repeat(y, 2)[::2]),
    "reversed": lambda _: (X[::-1], y[::-1]),
    "slice": lambda _: (np.column_stack([y, X, y])[:, 1:4], y),
    "objects": lambda _: (X.astype(object), y.astype(object)),
    "y as a column": lambda _: (X, y[:, None]),
    "pandas": lambda _: (FRAME, pd.Series(y)),
    "nullable": lambda _: (FRAME.astype("Float64"), pd.DataFrame(y).astype("double[pyarrow]")),
    "polars": lambda _: (pl.from_pandas(FRAME), pl.Series(y)),
    "ragged": lambda _: (da.from_array(X, ((1, 0, 1999, 1000), (2, 1))), da.from_array(y[:, None], 77)),
    "unknown chunks": lambda _: (with_unknown_chunks(X), with_unknown_chunks(y)),
    "lazy X alone": lambda _: (with_unknown_chunks(X), y),
    "lazy y alone": lambda _: (X, da.from_array(y, 1100)),
    "dask frames": lambda _: (dd.from_pandas(FRAME, npartitions=4), dd.from_pandas(pd.Series(y), npartitions=3)),
    "zarr in memory": lambda _: (zarr.array(X, chunks=(500, 2)), zarr.array(y, chunks=1234)),
    "paths": lambda folder: (to_zarr(X, folder / "X") and str(folder / "X"), to_zarr(y, folder / "y") and folder / "y"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_input_gives_the_same_fit_and_predictions(form, expected, tmp_path):
    matrix, response = FORMS[form](tmp_path)
    model = HetRegressor().fit(matrix, response)
    assert_allclose(model.params_, expected, rtol=1e-9)
    assert_allclose(np.sort(np.asarray(model.predict(matrix))), np.sort(expected[0] + X @ expected[1:4]), atol=1e-9)


SHUFFLES = {
    "set_index": lambda frame, **how: frame.set_index("key", **how),
    "sort_values": lambda frame, **how: frame.sort_values("key", **how),
    "merge": lambda frame, **how: frame.merge(
        dd.from_pandas(pd.DataFrame({"key": range(20), "other": 1}), npartitions=4), on="key", broadcast=False, **how
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("shuffle", SHUFFLES)
def test_columns_of_a_shuffled_dask_frame_stay_paired(shuffle, expected):
    frame = dd.from_pandas(FRAME.assign(y=y, key=np.arange(3000) * 7 % 20), npartitions=5)
    shuffled = SHUFFLES[shuffle](frame)
    model = HetRegressor().fit(shuffled[["a", "b", "c"]], shuffled.y)
    assert_allclose(model.params_, expected, rtol=1e-9)
    assert model.score(shuffled[["a", "b", "c"]], shuffled.y) == pytest.approx(model.score(X, y))
    with pytest.raises(ValueError, match="shuffled Dask frame"):
        HetRegressor().fit(shuffled[["a", "b", "c"]].values, shuffled.y.values)
    for method in ("disk", "p2p"):
        unordered = SHUFFLES[shuffle](frame, shuffle_method=method)
        with pytest.raises(ValueError, match="shuffled Dask frame"):
            HetRegressor().fit(unordered[["a", "b", "c"]], unordered.y)


def test_variance_features_by_position_name_or_mask_equal_a_separate_z():
    separate = HetRegressor().fit(X, y, X[:, [0, 2]]).params_
    for features in ([0, 2], [0, -1], ["a", "c"], np.array([True, False, True]), slice(None, None, 2)):
        assert_allclose(HetRegressor(variance_features=features).fit(FRAME, y).params_, separate, rtol=1e-9)


def test_the_users_arrays_are_never_changed():
    arrays = {"X": X.copy(), "y": y.copy(), "Z": X**2, "sample_weight": np.arange(3000.0) % 3, "offset": y / 9}
    arrays |= {"variance_offset": X[:, 0] / 9, "start": np.zeros(8)}
    before = {name: array.copy() for name, array in arrays.items()}
    for solver in ("mm", "newton", "mm-plain"):
        HetRegressor(solver=solver, loglik_tol=1.0).fit(**arrays)
    assert all(np.array_equal(arrays[name], before[name]) for name in arrays)


def spoiled(values, value, *places):
    values = values.astype(object if isinstance(value, str) else float)
    for place in places:
        values[place] = value
    return values


@pytest.mark.parametrize("wrap", [np.asarray, lambda values: da.from_array(values, (1100, 2)[: values.ndim])])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X": spoiled(X, np.nan, (2900, 0), (1500, 2))}, "X, column 2, contains NaN, first in row 1500"),
        ({"X": spoiled(X, np.inf, (slice(None), 1))}, "X, column 1, contains infinity, first in row 0"),
        ({"Z": spoiled(X, -np.inf, (7, 1))}, "Z, column 1, contains infinity, first in row 7"),
        ({"y": spoiled(y, np.nan, 2999)}, "y contains NaN, first in row 2999"),
        ({"X": spoiled(X, 1e200, (5, 0))}, "X, column 0, holds a value too large.*row 5"),
        ({"X": X * [1, 1e-200, 1]}, "X, column 1, has only values too small"),
        ({"offset": spoiled(y, np.inf, 4)}, "offset contains infinity, first in row 4"),
        ({"variance_offset": spoiled(y, np.nan, 4)}, "variance_offset contains NaN"),
        ({"sample_weight": spoiled(y**2, -1, 1234)}, "sample_weight is negative, first in row 1234"),
        ({"sample_weight": spoiled(y**2, np.nan, 3)}, "sample_weight contains NaN"),
        ({"sample_weight": y * 0}, "sample_weight is zero in every row"),
        ({"sample_weight": np.arange(3000) < 3}, "4 parameters.*positive sample_weight"),
        ({"y": y[:-1]}, "X has 3000 rows but y has 2999"),
        ({"Z": X[:5]}, "X has 3000 rows but Z has 5"),
        ({"X": X[:0], "y": y[:0]}, "X has no rows"),
        ({"X": X[:3], "y": y[:3]}, "4 parameters, which is more than its rows"),
        ({"X": X[:, 0]}, "X must have two dimensions"),
        ({"y": X}, "y must have one value for each row"),
        ({"X": X.astype(complex)}, "Complex"),
        ({"X": X.astype(str)}, "X.* text"),
    ],
)
def test_bad_data_is_named(arguments, message, wrap):
    with pytest.raises(ValueError, match=message):
        HetRegressor().fit(**{name: wrap(values) for name, values in {"X": X, "y": y, **arguments}.items()})


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (FRAME.assign(b=spoiled(y, "n/a", 12)), "column 'b', holds text, first in row 12"),
        (FRAME.assign(b=pd.Categorical(y > 0)), "column 'b', is not numeric.*fit_formula"),
        (FRAME.assign(c=pd.Timestamp("2020-01-01")), "column 'c', is not numeric"),
        (FRAME.assign(a=pd.array([1, None, *range(2998)], "Int64")), "column 'a', contains NaN, first in row 1"),
        (dd.from_pandas(FRAME.assign(b="word"), npartitions=2), "column 'b', is not numeric"),
        (np.ma.masked_array(X, np.arange(9000).reshape(3000, 3) == 31), "column 1, contains NaN, first in row 10"),
        (FRAME.sort_values("a"), "same row labels in different orders"),
        (dd.from_pandas(FRAME[::-1], npartitions=2, sort=False), "same row labels in different orders"),
        ("no/such.zarr", "no Zarr array"),
    ],
)
def test_bad_tables_are_named(matrix, message):
    with pytest.raises(ValueError, match=message):
        HetRegressor().fit(matrix, pd.Series(y))


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"solver": "bfgs"}, {}, "solver must be one of"),
        ({"cov_type": "HC3"}, {}, "cov_type must be one of"),
        ({"tol": -1}, {}, "tol"),
        ({"max_iter": 2.5}, {}, "max_iter"),
        ({"cache": "lots"}, {}, "cache"),
        ({"scheduler": "thread"}, {}, "scheduler must be"),
        ({"variance_features": [3]}, {}, "no position"),
        ({"variance_features": ["aa"]}, {}, "Did you mean 'a'"),
        ({"variance_features": ["a", 0]}, {}, "twice"),
        ({"variance_features": [0]}, {"Z": X}, "only one"),
        ({"cov_type": "cluster"}, {}, "groups="),
        ({"cov_type": "robust"}, {"groups": y}, "clustered errors, not 'robust'"),
        ({"cov_type": "cluster"}, {"groups": y * 0}, "one cluster"),
        ({"cov_type": "cluster"}, {"groups": spoiled(y, np.nan, 8)}, "missing label, first in row 8"),
        ({}, {"start": [0, 0]}, "start must hold 8"),
        ({"solver": "newton"}, {"start": [0, 0, 0, 0, 0, 900, 0, 0]}, "start"),
        ({"cov_type": "robust"}, {"Z": da.zeros((3000, 50_000))}, "limit is 5,000"),
    ],
)
def test_bad_options_are_named(options, arguments, message):
    with pytest.raises(ValueError, match=message):
        HetRegressor(**options).fit(FRAME, y, **arguments)
