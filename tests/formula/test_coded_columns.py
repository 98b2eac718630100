"""Codes give what formulaic's dense columns give, however the table is cut and wherever it is computed."""

import tempfile
import warnings
from pathlib import Path

import dask.dataframe as dd
import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from daskhet import HetRegressor, fit_formula
from daskhet._fitting import driver
from daskhet._formula import engine
from daskhet._tables import columnar, delimited, frames

N = 3000
rng = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "x": rng.uniform(1, 5, N),
        "u": rng.normal(size=N),
        "tied": rng.choice([0, 0, 0, 1, 2, 3, 5, 8, 13], N),
        "g": np.sort(rng.choice(list("abcdef"), N)),  # so that no partition has every level
        "h": rng.choice(["no", "yes", "maybe", "never"], N),
        "k": rng.choice([2, 10, 11, 40, 41], N),
        "w": rng.integers(0, 4, N),
        "firm": rng.integers(0, 300, N),
    }
).eval("y = sin(x) + (g == 'c') + k / 20 + exp(0.3 * u + 0.1 * x) * @rng.standard_normal(@N)")

CATEGORIES = ["g", "C(g, Sum)", "C(g, contr.helmert)", "C(g, Poly)", "C(g, contr.diff)", "C(g, Treatment('d'))"]
OTHERS = [
    "x", "u", "h", "C(k)", "h:u", "C(k, Sum):x", "h:C(k)", "bs(x, df=9)", "bs(tied, df=4, degree=1)", "bs(u, df=6):h",
    "cr(x, df=7, constraints='center')", "cc(x, df=6, constraints='center')", "poly(u, 2):C(k)",
]  # fmt: skip
OPTIONS = [
    {}, {"solver": "newton"}, {"method": "reml"}, {"method": "twostep"}, {"cov_type": "robust"},
    {"cov_type": "expected"}, {"groups": "firm"}, {"sample_weight": "w"},
]  # fmt: skip


@st.composite
def terms(draw, most):
    category = draw(st.sampled_from(CATEGORIES))
    first = draw(st.sampled_from(["{}", "{} * u", "{} * h", "{} / x"])).format(category)
    return " + ".join([first, *draw(st.lists(st.sampled_from(OTHERS), max_size=most, unique=True))])


def write(kind, folder, rows):
    if kind == "csv":
        TABLE.to_csv(folder / "t.csv", index=False)
    elif kind == "parquet":
        TABLE.to_parquet(folder / "t.parquet", row_group_size=rows)
    return {"frame": TABLE, "dask": dd.from_pandas(TABLE, chunksize=rows)}.get(kind, folder / f"t.{kind}")


def cut_small(patch, rows):
    patch.setattr(delimited, "RANGE_BYTES", 70 * rows)
    patch.setattr(engine, "_BATCH_ROWS", 300)
    for module in (columnar, frames):
        patch.setattr(module, "PARTITION_ROWS", rows)


def dense_fit(mean, variance, **options):
    X, Z = (formulaic.model_matrix(side, TABLE).drop(columns="Intercept") for side in (mean, variance))
    named = {name: TABLE[options.pop(name)] for name in ("groups", "sample_weight") if name in options}
    return HetRegressor(**options).fit(X, TABLE.y, Z, **named), X, Z


@pytest.mark.slow
@settings(max_examples=14)
@given(
    terms(3),
    terms(1),
    st.sampled_from(OPTIONS),
    st.sampled_from(["frame", "dask", "csv", "parquet"]),
    st.integers(400, N),
    st.sampled_from(["auto", 0, 60_000]),
)
def test_any_formula_and_partitioning_gives_the_dense_fit(mean, variance, options, kind, rows, cache):
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of collinear terms, which both fits must leave out alike
        cut_small(patch, rows)
        data = write(kind, Path(folder), rows)
        model = fit_formula(f"y ~ {mean}", data, variance=f"~ {variance}", tol=1e-6, cache=cache, **options)
        expected, X, Z = dense_fit(mean, variance, tol=1e-6, **options)
        assert model.param_names_ == expected.param_names_
        assert model.loglik_ == pytest.approx(expected.loglik_, abs=1e-4)
        assert_allclose(model.bse_, expected.bse_, rtol=1e-4)
        assert np.nanmax(abs(model.params_ - expected.params_) / expected.bse_) < 1e-3
        assert_allclose(model.predict(TABLE, True), expected.predict(X, True, Z=Z), atol=1e-4)


def test_the_papers_iteration_takes_the_same_steps():
    options = {"solver": "mm-plain", "max_iter": 5}
    with pytest.warns(UserWarning, match="did not converge"):
        model = fit_formula("y ~ g * x + bs(u, df=8)", TABLE, variance="~ C(k, Sum)", **options)
    with pytest.warns(UserWarning, match="did not converge"):
        expected, _, _ = dense_fit("g * x + bs(u, df=8)", "C(k, Sum)", **options)
    assert_allclose(model.history_.loglik, expected.history_.loglik, rtol=1e-11)


@pytest.mark.parametrize("spline", ["bs(x, df=9, extrapolation='extend')", "cr(x, df=8)", "cc(x, df=8)"])
def test_a_spline_is_formulaics_beyond_its_knots_too(spline):
    model = fit_formula(f"y ~ 0 + {spline}", TABLE, variance="~ 1")
    new = pd.DataFrame({"x": [-3, 0.5, TABLE.x.min(), 3, TABLE.x.max(), 5.5, 12]})
    basis = formulaic.model_matrix(f"0 + {spline}", TABLE).model_spec.get_model_matrix(new)
    with warnings.catch_warnings(action="ignore"):
        assert_allclose(model.predict(new), basis @ model.coef_, rtol=1e-8)


@pytest.mark.parametrize("kind", ["frame", "dask", "csv", "parquet"])
def test_the_bits_do_not_depend_on_the_scheduler_or_the_cache(kind, cluster, tmp_path, monkeypatch):
    rows = 250 if kind == "frame" else 600  # more than eight partitions merge in two rounds
    cut_small(monkeypatch, rows)
    data = write(kind, tmp_path, rows)

    def fit(**options):
        model = fit_formula(
            "y ~ g * x + bs(u, df=7) + scale(tied)", data, variance="~ C(k)", groups="firm", tol=1, **options
        )
        where = {"scheduler": options["scheduler"]}
        return np.r_[model.params_, model.cov_.ravel(), model.loglik_, model.log_score(data, **where)]

    expected = fit(scheduler="synchronous")
    for options in (
        {"scheduler": "threads", "cache": 0},
        {"scheduler": cluster.client},
        {"scheduler": cluster.client, "cache": 0},
        {"scheduler": cluster.client, "cache": 50_000, "temp_dir": tmp_path},
    ):
        assert_array_equal(fit(**options), expected)


def test_workers_read_the_files_themselves(cluster, tmp_path, monkeypatch):
    cut_small(monkeypatch, 500)
    data = write("parquet", tmp_path, 500)
    expected = fit_formula("y ~ g + bs(x, df=5)", data)
    monkeypatch.setattr(columnar.ParquetTable, "_parts", None)  # in this process only
    model = fit_formula("y ~ g + bs(x, df=5)", data, scheduler=cluster.client)
    assert_array_equal(model.predict(data, scheduler=cluster.client), expected.predict(TABLE))


@pytest.mark.parametrize("scheduler", ["threads", pytest.param("cluster", marks=pytest.mark.cluster)])
@pytest.mark.parametrize(
    ("cell", "formula", "message"),
    [
        ("-1", "y ~ log(x)", "not a finite number on line {} "),
        ("-1", "y ~ bs(log(x), df=4)", "not a finite number on line {} "),
        ("1,2", "y ~ x", "Line {} of .* has 10 cell"),
        ("oops", "y ~ log(x)", "line {} "),
    ],
)
def test_a_fault_in_a_late_range_is_told_by_its_first_line(cell, formula, message, scheduler, request, tmp_path):
    lines = TABLE.to_csv(index=False).splitlines()
    for number in (1777, 2100, 2900):
        lines[number - 1] = f"{cell},{lines[number - 1].partition(',')[2]}"
    (tmp_path / "t.csv").write_text("\n".join(lines))
    where = request.getfixturevalue("cluster").client if scheduler == "cluster" else scheduler
    with pytest.MonkeyPatch.context() as patch:
        cut_small(patch, 200)
        with pytest.raises(ValueError, match=message.format(1777)):
            fit_formula(formula, tmp_path / "t.csv", scheduler=where)


def test_temporary_files_do_not_grow_with_the_levels(tmp_path, monkeypatch):
    sizes = []

    def watched(*arguments, fit=driver.fit):
        result = fit(*arguments)
        sizes.append(sum(path.stat().st_size for path in tmp_path.glob("*/*")))
        return result

    monkeypatch.setattr(driver, "fit", watched)
    for term in ("C(k)", "C(firm)"):
        fit_formula(f"y ~ {term} + {term}:x", TABLE, variance="~ 1", cache=0, temp_dir=tmp_path, cov_type=None)
    assert 0 < sizes[0] == sizes[1] < 30 * N
