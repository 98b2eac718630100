"""A worker that has a disk of its own, with a copy of the data at the same path."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import zarr
from bed_reader import to_bed
from clusters import Cluster
from numpy.testing import assert_allclose

from daskhet import HetRegressor, StoreError, fit_formula, scan, to_zarr

pytestmark = pytest.mark.cluster
rng = np.random.default_rng(0)
X = rng.binomial(2, 0.4, (4000, 3)).astype(float)
y = X[:, 0] + rng.normal(size=len(X))


class Apart(Cluster):
    """Its workers see the folder "copy" in the place of "data"."""

    def _next_host(self):
        script = 'mount --bind "$0/copy" "$0/data" && exec "$@"'
        return "127.0.0.1", ["unshare", "-m", "sh", "-c", script, str(self.folder)]


def write(folder, values):
    to_zarr(values, folder / "ours", chunks=(100, 3))
    zarr.create_array(folder / "theirs", data=values, chunks=(100, 3))
    to_bed(folder / "calls.bed", values)
    (folder / "parts").mkdir()
    for k in range(4):
        pd.DataFrame({"x": values[:, 0], "y": y})[1000 * k : 1000 * (k + 1)].to_csv(folder / "parts" / f"{k}.csv")


@pytest.fixture(scope="module")
def apart(tmp_path_factory):
    if not shutil.which("unshare") or subprocess.run(["unshare", "-m", "true"], capture_output=True).returncode:
        pytest.skip("A mount namespace needs the rights of root.")
    folder = tmp_path_factory.mktemp("apart")
    for name in ("data/same", "copy/same", "data/older", "copy/older"):
        (folder / name).mkdir(parents=True)
        write(folder / name, X)
    changed = X.copy()
    changed[1234, 0] = (changed[1234, 0] + 1) % 3
    write(tmp := tmp_path_factory.mktemp("changed"), changed)
    for name in ("ours/c/12/0", "theirs/c/12/0", "calls.bed", "parts/1.csv"):
        shutil.copyfile(tmp / name, folder / "data/older" / name)
    with Apart(folder, workers=1) as cluster:
        yield cluster


@pytest.mark.parametrize(
    "work",
    [
        lambda folder, on: HetRegressor(scheduler=on).fit(folder / "ours", y).params_,
        lambda folder, on: HetRegressor(scheduler=on).fit(folder / "theirs", y).params_,
        lambda folder, on: scan(folder / "calls.bed", y, scheduler=on).mean_effect,
        lambda folder, on: fit_formula("y ~ x", folder / "parts", scheduler=on).params_,
    ],
    ids=["ours", "theirs", "bed", "table"],
)
def test_an_equal_copy_is_used_and_one_with_an_older_value_is_not(work, apart):
    assert_allclose(*(work(apart.folder / "data/same", on) for on in (apart.client, "threads")))
    with pytest.raises(StoreError, match=r"another version of .*older"):
        work(apart.folder / "data/older", apart.client)
