import gc
import os

import dask
import pytest
from clusters import Cluster
from hypothesis import settings

os.environ["MPLBACKEND"] = "Agg"
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each process that a test starts compiles the package again
# For the processes that this one starts: BLAS's idle threads spin, on cores that the others need.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
# An idle cluster would otherwise take a tenth of a core to watch itself.
os.environ["DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED"] = "False"
os.environ["DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL"] = "500ms"
os.environ["DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL"] = "5s"
settings.register_profile("seeded", derandomize=True, max_examples=18, deadline=None, database=None)
settings.load_profile("seeded")

MARKED_BY_FIXTURE = {"cluster": "cluster", "tls": "cluster", "s3": "slow"}


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    for item in items:
        for fixture, mark in MARKED_BY_FIXTURE.items():
            if fixture in item.fixturenames:
                item.add_marker(mark)


def pytest_collection_finish():
    gc.freeze()  # the libraries' millions of objects are then not searched for cycles again and again
    gc.set_threshold(20_000)


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    """A scheduler and two workers, shared by the tests that leave them alive."""
    with Cluster(tmp_path_factory.mktemp("cluster"), forked=True) as running:
        yield running


@pytest.fixture(scope="session")
def s3():
    from buckets import serving  # moto is slow to import

    with serving() as server:
        yield server


@pytest.fixture
def unfused():
    """Makes small data too wide to fuse."""
    with dask.config.set({"daskhet.task-bytes": "16KiB"}):
        yield
