"""Columns in blocks that share factors. Blocks are made narrow, so that small data has many."""

from functools import cache

import dask
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.datasets import load_sample_image

from daskhet import HetRegressor, to_zarr

FEW = {"variance_features": [0, 1], "cov_type": None}


@cache
def factors(noise=1.0, n=4000, d=300):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 12)) * (6 / np.arange(1, 13)) @ rng.normal(size=(12, d)) + noise * rng.normal(size=(n, d))
    return X + 100, X @ rng.normal(0, 0.05, d) + np.exp(X[:, 0] / 20) * rng.standard_t(10, n)


@pytest.fixture
def in_blocks(monkeypatch):
    def fit(X, y, arguments=(), **options):
        with monkeypatch.context() as patch:
            for name in ("ONE_BLOCK_COLUMNS", "ONE_BLOCK_COMPACT_COLUMNS"):
                patch.setattr(f"daskhet._fitting.refusals.{name}", 50)
            for name in ("_BLOCK_COLUMNS", "_COMPACT_BLOCK_COLUMNS"):
                patch.setattr(f"daskhet._model.problem.{name}", 32)
            return HetRegressor(**FEW | options).fit(X, y, **dict(arguments))

    return fit


def assert_quick_and_right(model, dense, most_reads):
    assert model.converged_
    assert model.loglik_ == pytest.approx(dense.loglik_, abs=1e-6)
    assert_allclose(model.params_[1:] / dense.bse_[1:], dense.params_[1:] / dense.bse_[1:], atol=2e-3)
    assert model.n_reads_ <= most_reads
    assert np.diff(np.array(model.history_)[:, 1]).min() > -1e-8


@pytest.mark.parametrize(
    ("options", "arguments"),
    [
        ({}, {}),
        ({"fit_intercept": False}, {}),
        ({"variance_features": range(100)}, {}),
        ({}, {"sample_weight": np.arange(4000) % 3, "variance_offset": np.arange(4000) % 2}),
        ({"family": "student-t"}, {}),
        ({"family": "logistic"}, {"left": -3.0}),
    ],
)
def test_factors_cost_few_reads(in_blocks, options, arguments):
    X, y = factors()
    dense = HetRegressor(**FEW | options | {"cov_type": "observed"}).fit(X, y, **arguments)
    assert_quick_and_right(in_blocks(X, y, arguments, **options), dense, 40)


@pytest.mark.parametrize("case", ["nearly of low rank", "sparse", "a response that is noise"])
def test_other_data(in_blocks, case):
    X, y = factors(1e-3 if case == "nearly of low rank" else 1.0)
    X = sparse.csr_array(np.maximum(X - 103, 0)) if case == "sparse" else X
    y = np.random.default_rng(1).normal(size=y.size) if case == "a response that is noise" else y
    assert_quick_and_right(in_blocks(X, y), HetRegressor(variance_features=[0, 1]).fit(X, y), 50)


@pytest.mark.cluster
def test_columns_that_are_split_among_workers(in_blocks, cluster, tmp_path):
    X, y = factors()
    store = to_zarr(X, tmp_path / "X", (2000, 100))
    with dask.config.set({"daskhet.task-bytes": "1MB"}):
        local, remote = (in_blocks(store, y, scheduler=scheduler) for scheduler in ("threads", cluster.client))
    assert_array_equal(remote.params_, local.params_)
    assert local.n_reads_ > 2 * local.n_iter_
    assert_quick_and_right(local, HetRegressor(variance_features=[0, 1]).fit(X, y), 50)


@pytest.mark.slow
def test_a_fit_that_drifts_without_end_is_not_told_to_go_on():
    """With few rows to spare, the mean can fit the flat patches of a photograph exactly."""
    green = load_sample_image("china.jpg")[:, :, 1]
    patches = np.lib.stride_tricks.sliding_window_view(green, (35, 35))[::5, ::7].reshape(-1, 1225)[::4]
    roughness = np.log1p(patches[:, [577, 611, 613, 647]].std(axis=1, keepdims=True))
    with pytest.warns(UserWarning, match="rising steadily. It may have no maximum"):
        HetRegressor(cov_type=None, max_iter=200).fit(np.delete(patches, 612, 1), patches[:, 612], Z=roughness)
