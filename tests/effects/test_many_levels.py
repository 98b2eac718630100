"""A table that is sorted by its largest category gives what the table in its own order gives."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from daskhet import fit_formula
from daskhet._formula import engine, sorting

pytestmark = pytest.mark.filterwarnings(
    "ignore:With .* rows for each absorbed level", "ignore:Dropped|There are only|Rows whose level"
)


def jobs(n_workers, n_firms=15, n_years=6):
    rng, n = np.random.default_rng(0), n_workers * n_years
    worker, firm, x = rng.permutation(n) // n_years, rng.integers(n_firms, size=n), rng.normal(size=n)
    mean = x + rng.normal(size=n_workers)[worker] + rng.normal(size=n_firms)[firm]
    y = mean + np.exp(x / 4) * rng.normal(size=n)
    return pd.DataFrame({"y": y, "x": x, "worker": 7 * worker - 50, "firm": firm, "w": rng.integers(3, size=n)})


TABLE = jobs(500).assign(
    name=lambda table: "w" + table.worker.astype(str),
    giant=lambda table: table.worker.where(table.worker % 3 == 0, 1000),  # two thirds of the rows are in one level
    kind=lambda table: np.array([*"abc"])[table.index % 3],
)
ABSORBED = {"formula": "y ~ x", "absorb": "worker + firm"}


@pytest.fixture(scope="module")
def parts(tmp_path_factory):
    folder = tmp_path_factory.mktemp("jobs")
    for k, rows in enumerate([TABLE[:1000], TABLE[1000:1003], TABLE[1003:]]):
        rows.to_parquet(folder / f"{k}.parquet")
    return folder


@pytest.fixture
def sorted_fit(monkeypatch):
    def fit(data, **options):
        engines, run = set(), engine.SortedEngine.run
        with monkeypatch.context() as patch:
            patch.setattr(engine, "_LEAST_SORTED_LEVELS", 100)
            patch.setattr(engine, "_BATCH_ROWS", 200)
            patch.setattr(sorting, "_LEAST_ROWS", 600)
            patch.setattr(engine.SortedEngine, "run", lambda self, job: engines.add(self) or run(self, job))
            model = fit_formula(data=data, **options)
        assert engines
        return model

    return fit


@pytest.mark.parametrize(
    "options",
    [
        ABSORBED,
        {**ABSORBED, "groups": "worker", "cache": 0},
        {"formula": "y ~ x + kind", "absorb": "name", "groups": "firm + name", "sample_weight": "w"},
        {"formula": "y ~ s(x, k=5)", "variance": "~ x", "absorb": "giant + firm", "cache": 0},
        {"formula": "y ~ x + (x || worker)", "variance": "~ x + (1 | worker)"},
        {"formula": "y ~ x + (1 | worker)", "variance": "~ x", "left": -1.0},
    ],
    ids=str,
)
def test_sorting_changes_no_result(options, parts, sorted_fit):
    model, expected = sorted_fit(parts, tol=1e-6, **options), fit_formula(data=TABLE, tol=1e-6, **options)
    assert model.converged_
    assert_allclose([model.params_, model.bse_], [expected.params_, expected.bse_], atol=1e-6)
    assert_allclose(model.predict(TABLE, True), expected.predict(TABLE, True), atol=1e-5)
    assert model.loglik_ == pytest.approx(expected.loglik_, abs=1e-3)


def test_a_long_partition_is_sorted_a_share_at_a_time(sorted_fit, monkeypatch):
    expected = fit_formula(data=TABLE, **ABSORBED)
    monkeypatch.setattr(sorting, "_MOST_BYTES", 20_000)
    monkeypatch.setattr("daskhet._formula.effects.Effects.rows_at_once", 500)
    assert_allclose(sorted_fit(TABLE, cache=0, **ABSORBED).params_, expected.params_, atol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {**ABSORBED, "groups": "firm"},
        {"formula": "y ~ x", "absorb": "giant", "cov_type": "robust", "cache": 0},
        {"formula": "y ~ x + (x || worker)", "variance": "~ (1 | worker)", "max_iter": 3},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:.*max_iter")
def test_workers_that_are_sent_their_own_levels_give_the_same_bits(options, parts, cluster, sorted_fit, tmp_path):
    model, expected = (sorted_fit(parts, scheduler=on, temp_dir=tmp_path, **options) for on in (cluster.client, None))
    assert_array_equal([model.params_, model.bse_], [expected.params_, expected.bse_])
    assert not any(tmp_path.iterdir())


def test_rows_are_blamed_by_their_place_in_the_table(sorted_fit):
    table = TABLE.assign(odd=TABLE.index == 1234)
    with pytest.warns(UserWarning, match="degenerate.*row 1,?234"):
        sorted_fit(table, formula="y ~ x + odd", absorb="worker", method="ml")


def test_unknown_levels_are_told_from_known_ones_of_any_type():
    model = fit_formula("y ~ x + (1 | worker)", TABLE, variance="~ 1")
    effects = model.effects("worker")["mean"]
    for workers in ([-50, 6, 7], [-50.0, 6.0, 6.5], ["-50", "6", "7"]):
        means = model.predict({"x": [0, 0, 0], "worker": workers})
        assert_allclose(means - model.intercept_, [effects[-50], effects[6], 0], atol=1e-12)


@pytest.mark.slow
def test_rounding_over_many_levels_does_not_pass_for_a_free_parameter(monkeypatch):
    """Its pivot would be noise, and the fit would stall. A lower threshold stands in for more levels."""
    monkeypatch.setattr("daskhet._curvature.sparse._ROUNDING", 1e-13)
    rng, n = np.random.default_rng(0), 300_000
    table = {"worker": np.arange(n) // 3, "y": rng.normal(size=n), "firm": rng.integers(300, size=n)}
    model = fit_formula(data=table | {"x": rng.normal(size=n)}, cov_type=None, max_iter=6, **ABSORBED)
    assert model.converged_
    assert model.aic_ / 2 + model.loglik_ == pytest.approx(n // 3 + 299 + 3, abs=1e-3)
