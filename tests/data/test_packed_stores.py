import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from reference import sample

from daskhet import HetRegressor, scan, to_zarr
from daskhet._cli.main import main
from daskhet._scan.columns import Columns

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning:test_packed_stores"),
    pytest.mark.filterwarnings("ignore:The residuals are not normal"),
]
X, y = sample(400)
CALLS = np.random.default_rng(0).choice(np.int8([-1, 0, 1, 2]), (400, 3), p=[0.1, 0.3, 0.3, 0.3])
FLOAT_CALLS = np.where(CALLS < 0, np.nan, CALLS)
PACKED = {"dtype": "i2", "scale_factor": 0.001, "add_offset": 5.0, "_FillValue": -32768}


@pytest.fixture(params=[2, 3])
def write(request, tmp_path):
    def written(values, dims=("row", "column"), name="v", **encoding):
        dataset = xr.Dataset({name: (dims[: values.ndim], values)})
        dataset.to_zarr(
            tmp_path / "d", mode="w", zarr_format=request.param, encoding={name: encoding}, consolidated=False
        )
        return tmp_path / "d" / name

    return written


def opened(path, **options):
    return xr.open_zarr(path.parent, consolidated=False, **options)[path.name]


@pytest.mark.parametrize(
    "encoding",
    [
        PACKED,
        {**PACKED, "compressors": None},
        {"dtype": "u1", "scale_factor": 0.5, "add_offset": -2.0, "_FillValue": 0},
        {"dtype": "i1", "_Unsigned": "true", "scale_factor": 0.01, "add_offset": 0.0, "_FillValue": -1},
        {"dtype": "f4", "_FillValue": -999.9},
        {"dtype": "f4", "_FillValue": None, "missing_value": 1e20},
        {"dtype": "i1", "missing_value": -9},
        {"dtype": "i4", "_FillValue": 2**31 - 1},
        {},
    ],
)
def test_values_are_those_that_xarray_reads(write, encoding, tmp_path):
    path = write(FLOAT_CALLS, chunks=(150, 2), **encoding)
    expected = opened(path).to_numpy()
    assert_allclose(expected, FLOAT_CALLS, atol=1e-3)
    undecoded = opened(path, mask_and_scale=False)
    for source in (path, undecoded, undecoded.compute()):
        assert_allclose(to_zarr(source, tmp_path / "out", overwrite=True)[:], expected, rtol=1e-12)
    pd.testing.assert_frame_equal(scan(path, y), scan(expected, y), rtol=1e-5)


def test_fit_predict_and_convert_decode(write, tmp_path, cluster):
    path = write(X, chunks=(150, 2), **PACKED)
    values = opened(path).to_numpy()
    model = HetRegressor().fit(values, y)
    assert_allclose(HetRegressor(scheduler=cluster.client).fit(path, y).params_, model.params_, rtol=1e-8)
    assert_allclose(model.predict(path).compute(scheduler="threads"), model.predict(values))
    assert main(["convert", str(path), str(tmp_path / "t.parquet")]) == 0
    assert_allclose(pd.read_parquet(tmp_path / "t.parquet"), values)
    with pytest.raises(ValueError, match="y contains NaN, first in row 7"):
        HetRegressor().fit(X, write(np.where(np.arange(400) == 7, np.nan, y), _FillValue=-999.0))


@pytest.mark.parametrize(("dtype", "fill"), [("i1", -1), ("i1", -127), ("u1", 255)])
def test_calls_with_a_fill_value_stay_integers(write, dtype, fill, monkeypatch):
    path = write(FLOAT_CALLS, dtype=dtype, _FillValue=fill)
    monkeypatch.setattr(Columns, "_of_numbers", None)
    pd.testing.assert_frame_equal(scan(path, y), scan(CALLS, y))


@pytest.mark.parametrize("encoding", [{"dtype": "i1", "_FillValue": -1}, {"dtype": "i1", "_FillValue": 127}, {}])
def test_vcf_zarr_through_xarray(write, encoding):
    alleles = np.stack([np.where(CALLS < 0, np.nan, CALLS > 0), CALLS == 2], axis=2)
    path = write(alleles.transpose(1, 0, 2), ("variants", "samples", "ploidy"), "call_genotype", **encoding)
    pd.testing.assert_frame_equal(scan(path.parent, y), scan(CALLS, y))
    with pytest.raises(ValueError, match="Transpose"):
        scan(write(alleles, ("samples", "variants", "ploidy"), "call_genotype", **encoding).parent, y)


def test_long_cluster_labels_stay_apart_and_their_fill_is_missing(tmp_path):
    labels, model = 2**60 + np.arange(400) % 50, HetRegressor(cov_type="cluster")
    stored = zarr.create_array(tmp_path / "g", data=labels, attributes={"_FillValue": -1})
    assert_allclose(model.fit(X, y, groups=stored).bse_, model.fit(X, y, groups=labels).bse_)
    stored[3] = -1
    with pytest.raises(ValueError, match="missing label, first in row 3"):
        model.fit(X, y, groups=stored)


def test_zarrs_own_fill_value_is_data(tmp_path):
    for version, fill in ((2, 0), (2, 1), (3, 0), (3, 1)):
        plain = zarr.create_array({}, data=CALLS, fill_value=fill, zarr_format=version)
        assert_array_equal(to_zarr(plain, tmp_path / "out", overwrite=True)[:], CALLS, strict=True)
    named = zarr.create_array({}, data=CALLS, fill_value=0, zarr_format=2, attributes={"_ARRAY_DIMENSIONS": ["a", "b"]})
    with pytest.warns(UserWarning, match="zeros are read as data"):
        assert_array_equal(to_zarr(named, tmp_path / "out", overwrite=True)[:], CALLS)
    named.attrs["missing_value"] = 0
    assert_array_equal(np.isnan(to_zarr(named, tmp_path / "out", overwrite=True)[:]), CALLS == 0)


@pytest.mark.parametrize("attributes", [{"scale_factor": [1, 2]}, {"add_offset": {}}, {"_FillValue": "none"}])
def test_attributes_that_are_no_numbers_are_refused(attributes):
    with pytest.raises(ValueError, match=f"attribute '{next(iter(attributes))}'"):
        HetRegressor().fit(zarr.create_array({}, data=X, attributes=attributes), y)


def test_a_data_array_stays_lazy_and_names_its_columns():
    array = xr.DataArray(X, {"column": ["a", "b", "c"]}, ("row", "column")).chunk(row=150)
    model = HetRegressor(variance_features=["b"]).fit(array, y)
    assert_allclose(model.params_, HetRegressor(variance_features=[1]).fit(X, y).params_, rtol=1e-8)
    assert isinstance(model.predict(array), da.Array)
    with pytest.raises(ValueError, match="order differs"):
        model.predict(array[:, ::-1])
