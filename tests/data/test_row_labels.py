import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose
from sklearn.model_selection import train_test_split

from daskhet import HetRegressor, scan

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
rng = np.random.default_rng(0)
N = 300
TABLE = pd.DataFrame({"x": rng.normal(size=N), "y": rng.normal(size=N)})
IDS = pd.Index([f"s{k}" for k in range(N)])
NAMED = TABLE.set_axis(IDS)
NUMBERED = TABLE.set_axis(pd.Index(rng.permutation(N) + 1, name="id"))
DATED = TABLE.set_axis(pd.date_range("2020", periods=N))
PANEL = TABLE.set_axis(pd.MultiIndex.from_product([range(30), range(10)], names=["firm", "year"]))
FIRMS = PANEL.droplevel("year")
FILTERED = TABLE.drop([3, 50, 200])
TRAIN, _ = train_test_split(TABLE, random_state=0)
RESAMPLED = TABLE.sample(frac=1, replace=True, random_state=0)
G = rng.binomial(2, 0.4, (N, 3)).astype(np.int8)


def reset(frame):
    return frame.reset_index(drop=True)


def shuffled(frame):
    return frame.sample(frac=1, random_state=1)


def lazy(frame):
    return dd.from_pandas(frame, npartitions=3, sort=False)


def fit(X, y):
    return HetRegressor().fit(X[["x"]], y.y)


@pytest.mark.parametrize(
    ("X", "y"),
    [
        (TRAIN, TRAIN),
        (reset(TRAIN), TRAIN),
        (reset(FILTERED), FILTERED),
        (reset(RESAMPLED), RESAMPLED),
        (shuffled(reset(TRAIN))[:200], shuffled(TRAIN)[:200]),  # a fold of a cross-validation
        (shuffled(reset(FILTERED))[:200], shuffled(FILTERED)[:200]),
        (NAMED, TABLE),
        (NAMED, DATED),
        (NUMBERED, TABLE),
        (NUMBERED, NUMBERED.rename(str)),
        (NUMBERED, NUMBERED.rename(float)),
        (PANEL, PANEL.swaplevel()),
        (PANEL, FIRMS),
        (PANEL, TABLE),
        (lazy(FILTERED), lazy(reset(FILTERED))),
        (lazy(TABLE.set_axis([*range(149), *range(151)])), lazy(TABLE.set_axis([*range(151), *range(149)]))),
    ],
)
def test_rows_in_the_same_order_fit_in_silence(X, y):
    fit(X, y)


@pytest.mark.parametrize(
    ("X", "y"),
    [
        (NAMED[:-1], shuffled(NAMED[1:])),
        (NAMED.drop("s5"), NAMED.drop("s90")),
        (NUMBERED[:-1], shuffled(NUMBERED[1:]).rename(str)),
        (NUMBERED, shuffled(NUMBERED).rename(float)),
        (DATED, shuffled(DATED.set_axis(DATED.index.astype(str)))),
        (FIRMS, shuffled(FIRMS)),
        (PANEL, shuffled(FIRMS)),
        (PANEL, PANEL.swaplevel().sort_index()),
        (lazy(TABLE), lazy(shuffled(TABLE))),
        (lazy(TABLE).sort_values("x"), lazy(TABLE)),
    ],
)
def test_labels_that_prove_a_mismatch_are_refused(X, y):
    for work in (fit, lambda X, y: fit(TABLE, TABLE).score(X[["x"]], y.y)):
        with pytest.raises(ValueError, match=r"row \d+ is .* y\.loc\[X\.index\]"):
            work(X, y)


@pytest.mark.parametrize(
    ("X", "y"),
    [
        (TABLE[:-1], shuffled(TABLE[1:])),
        (TABLE.drop(5), TABLE.drop(90)),
        (TRAIN, train_test_split(TABLE, random_state=1)[0]),
        (NAMED[:150], NAMED[150:]),
        (DATED[:-1], DATED[1:]),  # lags
        (PANEL.drop(9, level="year"), PANEL.drop(0, level="year")),
    ],
)
def test_doubtful_labels_warn_and_go_by_position(X, y):
    with pytest.warns(UserWarning, match="index of X differs"):
        assert_allclose(fit(X, y).params_, fit(reset(X), reset(y)).params_)


@pytest.mark.parametrize("table", [NAMED, NUMBERED, TABLE.sort_values("y")])
def test_labels_beside_a_store_cannot_be_checked(table):
    X = table[["x"]].to_numpy()
    HetRegressor().fit(X, table.y)
    with pytest.warns(UserWarning, match="X has no such labels"):
        HetRegressor().fit(zarr.array(X), table.y)
    for genotypes in (G, pd.DataFrame(G, IDS if table.index.dtype.kind == "i" and not table.index.name else None)):
        with pytest.warns(UserWarning, match="G has no such labels") as caught:
            scan(genotypes, table.y, table.x)
        assert len(caught) == 1


@pytest.mark.parametrize("table", [TABLE, FILTERED, TRAIN, DATED])
def test_other_indexes_beside_a_store_are_no_sign_of_a_fault(table):
    HetRegressor().fit(zarr.array(table[["x"]].to_numpy()), table.y)


def test_data_arrays_are_checked_by_their_coordinates_and_dimensions():
    X = xr.DataArray(TABLE[["x"]].to_numpy(), {"id": IDS}, ("id", "column"))
    y = xr.DataArray(TABLE.y.to_numpy(), {"id": IDS}, "id")
    assert_allclose(HetRegressor().fit(X, y).params_, fit(TABLE, TABLE).params_)
    for other in (y[::-1], NAMED.y[::-1]):
        with pytest.raises(ValueError, match="different orders"):
            HetRegressor().fit(X, other)
    with pytest.raises(ValueError, match=r"G\.transpose\('id'"):
        scan(xr.DataArray(np.eye(N), dims=("variant", "id")), y)


@pytest.mark.parametrize("wrap", [lambda frame: frame, lazy, xr.DataArray])
def test_a_scan_matches_identifiers_of_any_labelled_input(wrap):
    frame, table = pd.DataFrame(G, IDS), shuffled(NAMED[20:])
    with pytest.warns(UserWarning, match="280 samples are used"):
        found = scan(wrap(frame), wrap(table.y), wrap(NAMED[["x"]][::-1]))
    pd.testing.assert_frame_equal(found, scan(G[20:], TABLE.y[20:], TABLE.x[20:]), rtol=1e-6)
    with pytest.raises(ValueError, match="y is not indexed"):
        scan(wrap(frame), TABLE.y.to_numpy(), wrap(shuffled(NAMED.x)))
    pd.testing.assert_frame_equal(scan(wrap(frame), TABLE.y, NAMED.x), scan(G, TABLE.y, TABLE.x))


@pytest.fixture(scope="module")
def vcf():
    group = zarr.create_group({})
    group.create_array("call_genotype", data=np.stack([G.T > 0, G.T > 1], axis=2).astype(np.int8))
    group.create_array("sample_id", shape=(N,), dtype=str)[:] = np.arange(1, N + 1).astype(str)
    return group


def test_row_numbers_are_not_taken_for_sample_identifiers(vcf):
    for trait in (FILTERED.y, shuffled(TABLE.y)):
        with pytest.raises(ValueError, match="not indexed by sample identifier"):
            scan(vcf, trait)
    with pytest.warns(UserWarning, match="samples are used"), pytest.warns(UserWarning, match="may hold row numbers"):
        scan(vcf, FILTERED.y[1:])
    with pytest.raises(ValueError, match="droplevel"):
        scan(vcf, PANEL.y)


def test_numbers_that_are_sample_identifiers_are_matched(vcf):
    expected = scan(G, NUMBERED.y.sort_index().to_numpy())
    for trait in (NUMBERED.y, NUMBERED.y.rename_axis(None), NUMBERED.y.rename(float), lazy(NUMBERED.y)):
        pd.testing.assert_frame_equal(scan(vcf, trait), expected)
