"""The private names that daskhet relies on still work, no others are used, and its own imports run one way."""

import ast
import asyncio
import functools
import graphlib
import re
import sys
from pathlib import Path

import dask.array as da
import dask.dataframe as dd
import numba
import numpy as np
import pandas as pd
import pytest
import zarr
from clusters import wait_until
from formulaic.parser import DefaultFormulaParser
from formulaic.transforms import poly
from numpy.testing import assert_allclose
from scipy import sparse

import daskhet
from daskhet import _internals

PACKAGE = Path(daskhet.__file__).parent
FRAME = pd.DataFrame({"k": np.arange(12) % 4, "x": np.arange(12.0)})


def test_run_on_zarrs_loop():
    loops = []

    class Watched(zarr.storage.MemoryStore):
        async def get(self, *arguments, **options):
            loops.append(asyncio.get_running_loop())
            return await super().get(*arguments, **options)

    array = zarr.create_array(Watched(), data=np.arange(3, dtype="u1"), compressors=None)
    loops.clear()
    array[:]
    assert _internals.run_on_zarrs_loop((array.store_path / "c/0").get()).to_bytes() == bytes([0, 1, 2])
    zarrs, ours = loops
    assert ours is zarrs


def test_stata_label_sets(tmp_path):
    FRAME.to_stata(tmp_path / "t.dta", write_index=False, value_labels={"k": {0: "none"}})
    with pd.read_stata(tmp_path / "t.dta", iterator=True) as reader:
        sets = reader.value_labels()
        assert [sets.get(name) for name in _internals.stata_label_sets(reader)] == [{0: "none"}, None]


@pytest.mark.parametrize(
    ("method", "merged", "unordered"),
    [("tasks", False, False), ("disk", False, True), ("p2p", False, True), ("p2p", True, True)],
)
def test_unordered_shuffles(method, merged, unordered):
    frame = dd.from_pandas(FRAME, npartitions=3)
    if merged:
        frame = frame.merge(frame.rename(columns={"x": "z"}), on="k", shuffle_method=method, broadcast=False)
    else:
        frame = frame.shuffle("k", shuffle_method=method)
    assert bool(_internals.unordered_shuffles(frame.to_dask_array())) == unordered


def test_has_sparse_blocks():
    dense = da.ones((4, 2))
    assert _internals.has_sparse_blocks(dense.map_blocks(sparse.csr_matrix))
    assert not _internals.has_sparse_blocks(dense)


def test_frame_origin():
    frame = dd.from_pandas(FRAME, npartitions=3)
    assert len({_internals.frame_origin(part) for part in (frame, frame.x, frame[["k"]], frame[["x", "k"]].k)}) == 1
    assert _internals.frame_origin(frame[frame.k > 0].x) != _internals.frame_origin(frame.x)


def test_is_in_a_workers_task(cluster):
    assert not _internals.is_in_a_workers_task()
    assert cluster.client.submit(_internals.is_in_a_workers_task, pure=False).result()


def ask(cluster, question):
    async def answer():
        return await question(cluster.client)

    return cluster.client.sync(answer)


@pytest.fixture
def pause(cluster):
    """Pauses one of the shared cluster's workers until the test ends."""

    def pause_above(fraction, dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = fraction

    def wait_for_running(count):
        wait_until(lambda: cluster.client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.running)) == count)

    def pause(worker):
        cluster.client.run(pause_above, 1e-9, workers=[worker])
        wait_for_running(1)

    yield pause
    cluster.client.run(pause_above, 0.8)
    wait_for_running(2)


def test_running_threads(cluster, pause):
    first, second = cluster.client.nthreads()
    assert ask(cluster, _internals.running_threads) == {first: 1, second: 1}
    pause(first)
    assert ask(cluster, _internals.running_threads) == {second: 1}


def test_paused_workers(cluster, pause, tmp_path):
    def work():
        import time

        (tmp_path / "started").touch()
        while not (tmp_path / "released").exists():
            time.sleep(0.02)

    worker, limit = cluster.client.run(lambda dask_worker: dask_worker.memory_manager.memory_limit).popitem()
    assert ask(cluster, _internals.paused_workers) == []
    task = cluster.client.submit(work, workers=[worker])
    try:
        wait_until((tmp_path / "started").exists)
        pause(worker)
        wait_until(lambda: ask(cluster, _internals.paused_workers) == [(limit, True)])
    finally:
        (tmp_path / "released").touch()
        task.release()
    wait_until(lambda: ask(cluster, _internals.paused_workers) == [(limit, False)])


def test_heartbeats(cluster):
    earlier, interval = ask(cluster, _internals.heartbeats)
    assert earlier.keys() == cluster.client.nthreads().keys()
    wait_until(lambda: all(ask(cluster, _internals.heartbeats)[0][worker] > earlier[worker] for worker in earlier))
    periods = cluster.client.run(lambda dask_worker: dask_worker.periodic_callbacks["heartbeat"].callback_time)
    assert set(periods.values()) == {1000 * interval}


def test_parse_formula():
    dotted = _internals.parse_formula("y ~ .", DefaultFormulaParser(), ["a", "y", "b"])
    assert [str(term) for term in dotted.rhs] == ["1", "a", "b"]
    bare = _internals.parse_formula("y ~ a", DefaultFormulaParser(include_intercept=False), [])
    assert [str(term) for term in bare.rhs] == ["a"]


def test_formula_in_order():
    terms = DefaultFormulaParser(include_intercept=False).get_terms("a:b + c").root
    assert [str(term) for term in _internals.formula_in_order(list(terms))] == ["a:b", "c"]


def test_apply_learnt():
    learnt = {"alpha": {0: 10.0}, "norms2": {0: 1.0, 1: 4.0}}  # a mean of 10, and a length of 2 about it
    found = _internals.apply_learnt(poly, learnt, np.array([0.0, 2.0, 16.0]), degree=1)
    assert_allclose(np.ravel(found), [-5, -4, 3])


def test_cache_if_possible(tmp_path, monkeypatch):
    def double(x):
        return 2 * x

    def hits():
        compiled = numba.njit(double)
        _internals.cache_if_possible(compiled)
        assert compiled(2) == 4
        return sum(compiled.stats.cache_hits.values())

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert [hits(), hits()] == [0, 1]
    [index] = tmp_path.rglob("*.nbi")
    index.write_bytes(b"damaged")
    assert [hits(), hits()] == [0, 1]


def test_every_function_has_its_test():
    functions = (ast.FunctionDef, ast.AsyncFunctionDef)
    names = [node.name for node in sources()["_internals.py"].body if isinstance(node, functions)]
    assert [name for name in names if f"test_{name}" not in globals()] == []


@functools.cache
def sources():
    return {p.relative_to(PACKAGE).as_posix(): ast.parse(p.read_text("utf-8")) for p in sorted(PACKAGE.rglob("*.py"))}


def imports(tree):
    """The full name of everything imported, within functions too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "a relative import would escape these checks"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def defined_names(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self":
            yield node.attr
        elif isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name):
            yield node.target.id


# Private, though no underscore says so.
PRIVATE_MODULES = re.compile(r"(zarr|numba|numpy|np|pandas|pd)\.core\b|dask\.dataframe\.dask_expr\b")
# Documented by Python, though an underscore says otherwise.
PUBLIC_NAMES = {"_replace", "_asdict", "_fields", "_make", "_getframe"}


def private_uses(tree, own=frozenset()):
    for name in imports(tree):
        library, *parts = name.split(".")
        is_dependency = library != "daskhet" and library not in sys.stdlib_module_names
        if is_dependency and (PRIVATE_MODULES.match(name) or any(map(is_private, parts))):
            yield name
    for node in ast.walk(tree):
        name = ""
        if isinstance(node, ast.keyword) and is_private(node.arg or ""):
            yield f"{node.arg}="
        elif isinstance(node, ast.Attribute):
            name = node.attr
            if isinstance(node.value, ast.Name) and PRIVATE_MODULES.match(f"{node.value.id}.{name}"):
                yield ast.unparse(node)
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("getattr", "hasattr", "setattr"):
            name = str(node.args[1].value) if isinstance(node.args[1], ast.Constant) else ""
        if is_private(name) and name not in own and name not in PUBLIC_NAMES:
            yield name


@pytest.mark.parametrize(
    "code",
    [
        "import sklearn.utils._tags",
        "from scipy._lib import util",
        "from sklearn.base import _fit_context",
        "def f():\n    from zarr.core.sync import sync",
        "from numba import core",
        "zarr.core.sync.sync(x)",
        "Formula(text, _parser=parser)",
        "reader._lbllist",
        "getattr(reader, '_lbllist')",
    ],
)
def test_the_search_for_private_names_finds_each_kind(code):
    assert list(private_uses(ast.parse(code)))


def test_private_names_of_dependencies_are_used_in_one_module():
    trees = {file: tree for file, tree in sources().items() if file != "_internals.py"}
    own = {name for tree in trees.values() for name in defined_names(tree)}  # attributes are known by name alone
    assert [(file, name) for file, tree in trees.items() for name in private_uses(tree, own)] == []


def test_imports_between_packages_run_one_way():
    needs = {}
    for file, tree in sources().items():
        part = file.split("/")[0].removesuffix(".py")
        for library, name, *_ in (f"{name}.".split(".") for name in imports(tree)):
            if library == "daskhet" and name != part:
                needs.setdefault(part, set()).add(name if is_private(name) else "__init__")
    assert "_kernels" in needs["_blocks"]
    graphlib.TopologicalSorter(needs).prepare()  # a CycleError lists the cycle


def test_numba_option():
    assert _internals.numba_option("nogil", True) == {"nogil": True}
    assert _internals.numba_option("no_such_option", True) == {}


def test_without_c_wrapper():
    import numba

    compiled = numba.njit("int64(int64)", **_internals.without_c_wrapper())(lambda n: n + 1)
    assert compiled(1) == 2
    assert "cfunc." not in compiled.inspect_llvm(compiled.signatures[0])


def test_without_reference_counts():
    import numba

    from daskhet._internals import without_reference_counts

    with pytest.raises(Exception, match="NRT"):
        numba.njit(**without_reference_counts())(lambda: np.zeros(3).sum())()
