import json
import sys

import dask.array as da
import numpy as np
import pytest
from clusters import killed_afterwards, wait_until
from numpy.testing import assert_allclose
from reference import sample
from sklearn.exceptions import ConvergenceWarning

from daskhet import HetRegressor

X, y = sample(5000, 4)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.json"


@pytest.mark.slow
def test_a_killed_fit_resumes_to_the_same_optimum(path, tmp_path):
    np.savez(tmp_path / "data.npz", X=X, y=y)
    code = (
        "import sys, numpy, daskhet;"
        "daskhet.HetRegressor(solver='mm-plain', tol=0, max_iter=10**6, checkpoint=sys.argv[1])"
        ".fit(**numpy.load(sys.argv[2]))"
    )

    def cycles():  # read while it is being replaced, so a torn file would fail here
        return json.loads(path.read_text())["cycles"] if path.exists() else 0

    reached = 0
    for more in (3, 11):
        with killed_afterwards([sys.executable, "-c", code, path, tmp_path / "data.npz"]):
            wait_until(lambda goal=reached + more: cycles() >= goal)
        reached = cycles()
    options = {"solver": "mm-plain", "max_iter": 10**6}
    resumed, whole = HetRegressor(checkpoint=path, **options).fit(X, y), HetRegressor(**options).fit(X, y)
    assert resumed.n_reads_ < whole.n_reads_
    assert resumed.converged_
    assert (np.abs(resumed.params_ - whole.params_) < 2e-4 * whole.bse_).all()


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_more_cycles_or_a_tighter_tolerance_continue(path, method):
    with pytest.warns(ConvergenceWarning):
        short = HetRegressor(max_iter=2, checkpoint=path, method=method).fit(X, y)
    longer = HetRegressor(checkpoint=path, method=method).fit(da.from_array(X, (1200, 3)), y)
    assert longer.history_[:3].equals(short.history_)
    assert HetRegressor(checkpoint=path, method=method).fit(X, y).n_iter_ == longer.n_iter_
    tighter = HetRegressor(tol=1e-9, checkpoint=path, method=method).fit(X, y)
    whole = HetRegressor(tol=1e-9, method=method).fit(X, y)
    assert tighter.n_iter_ > longer.n_iter_
    assert_allclose(tighter.params_, whole.params_, atol=1e-9)
    assert_allclose(tighter.tests(), whole.tests(), rtol=1e-7)


@pytest.mark.parametrize(
    ("options", "arguments"),
    [
        ({}, {"y": y + 1e-3 * (np.arange(5000) == 77)}),
        ({}, {"y": y[::-1]}),
        ({}, {"X": X[:, ::-1]}),
        ({}, {"X": X[1:], "y": y[1:]}),
        ({}, {"Z": X}),
        ({}, {"sample_weight": np.full(5000, 2)}),
        ({}, {"offset": X[:, 0]}),
        ({}, {"variance_offset": X[:, 0]}),
        ({"variance_features": [0]}, {}),
        ({"fit_intercept": False}, {}),
        ({"method": "reml"}, {}),
    ],
)
def test_a_checkpoint_of_other_data_or_another_model_is_refused(path, options, arguments):
    HetRegressor(checkpoint=path).fit(X, y)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=r"checkpoint .* belongs to"):
        HetRegressor(checkpoint=path, **options).fit(**{"X": X, "y": y, **arguments})
    assert path.read_bytes() == before


@pytest.mark.parametrize("content", ["my notes", '{"format": "daskhet-checkpoint", "version": 99}', "{}"])
def test_another_file_is_refused_and_kept(path, content):
    path.write_text(content)
    with pytest.raises(ValueError, match="checkpoint"):
        HetRegressor(checkpoint=path).fit(X, y)
    assert path.read_text() == content
