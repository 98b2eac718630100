"""Sparse matrices give what their dense forms give."""

import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from daskhet import HetRegressor

OPTIONS = [
    {}, {"solver": "newton"}, {"solver": "mm-plain", "max_iter": 4}, {"method": "reml"}, {"method": "twostep"},
    {"cov_type": "robust"}, {"cov_type": "expected"}, {"fit_intercept": False},
]  # fmt: skip
LAYOUTS = [sparse.csr_array, sparse.csc_matrix, sparse.coo_array, sparse.lil_matrix]


def sample(n, d, density, seed=0):
    rng = np.random.default_rng(seed)
    X = sparse.random_array((n, d), density=density, format="csr", rng=rng)
    return X, X @ rng.normal(size=d) + np.exp(X @ rng.normal(size=d) / 4) * rng.normal(size=n)


def lazy(X, chunks):
    return da.from_array(X.toarray(), chunks).map_blocks(sparse.csr_matrix)


@pytest.mark.filterwarnings("ignore:.*did not converge")
@pytest.mark.slow
@settings(max_examples=30)
@given(
    st.sampled_from(OPTIONS),
    st.sampled_from(LAYOUTS) | st.tuples(st.integers(300, 2000), st.integers(3, 12)),
    st.sampled_from(["shared", "sparse", "dense"]),
    st.sampled_from([None, "groups", "sample_weight"]),
    st.sampled_from([0.05, 0.5, 1.0]),
)
def test_any_layout_and_chunks_give_the_dense_fit(options, layout, variance, vector, density):
    X, y = sample(2000, 12, density)
    dense = X.toarray()
    given = layout(X) if callable(layout) else lazy(X, layout)
    Z, dense_Z = {"shared": (None, None), "sparse": (X[:, 5:], dense[:, 5:]), "dense": (dense[:, 5:],) * 2}[variance]
    named = {vector: np.arange(2000) % 150} if vector and "cov_type" not in options else {}
    model = HetRegressor(tol=1e-6, **options).fit(given, y, Z, **named)
    expected = HetRegressor(tol=1e-6, **options).fit(dense, y, dense_Z, **named)
    assert_allclose([model.params_, model.bse_], [expected.params_, expected.bse_], atol=1e-5)
    assert_allclose(model.predict(given, True, Z=Z), expected.predict(dense, True, Z=dense_Z), atol=1e-4)


@pytest.mark.parametrize("chunks", [None, (9000, 10)])
def test_the_bits_do_not_depend_on_the_scheduler(chunks, cluster):
    X, y = sample(40_000, 30, 0.1)
    with dask.config.set({"daskhet.task-bytes": "1MiB"}):
        first, *others = (
            HetRegressor(scheduler=scheduler).fit(lazy(X, chunks) if chunks else X, y)
            for scheduler in ("synchronous", "threads", cluster.client)
        )
    for model in others:
        assert_array_equal(np.c_[model.params_, model.cov_], np.c_[first.params_, first.cov_])


def test_nothing_is_made_dense():
    X, y = sample(200_000, 300, 0.003)
    HetRegressor().fit(*sample(2000, 5, 0.3)).predict(X[:9, :5])  # compiling takes memory too
    tracemalloc.start()
    try:
        HetRegressor().fit(X, y).predict(X)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 200_000 * 300 * 8 / 8


def test_repeated_entries_add_up_and_the_matrix_is_left_as_it_was():
    X, y = sample(2000, 4, 0.3)
    twice = sparse.csr_array((X.data.repeat(2) / 2, X.indices.repeat(2), 2 * X.indptr), X.shape)
    assert_allclose(HetRegressor().fit(twice, y).params_, HetRegressor().fit(X, y).params_, atol=1e-9)
    assert twice.nnz == 2 * X.nnz


def test_a_value_that_is_not_finite_is_placed():
    X, y = sample(2000, 4, 0.3)
    X = X.tolil()
    X[1500, 2] = np.nan
    with pytest.raises(ValueError, match=r"row 1,?500"):
        HetRegressor().fit(X, y)


@pytest.mark.parametrize("shift", [2013, 1e6, -1.4e9])
def test_a_column_far_from_zero_is_refused_with_its_remedy(shift):
    X, y = sample(2000, 4, 0.3)
    far = np.arange(2000)[:, None] % 3.0
    with pytest.raises(ValueError, match=r"column 4, lies between .* Subtract its mean"):
        HetRegressor().fit(sparse.hstack([X, far + shift]), y)
    near = sparse.hstack([X, far + 500])
    assert_allclose(HetRegressor().fit(near, y).bse_, HetRegressor().fit(near.toarray(), y).bse_, rtol=1e-5)
