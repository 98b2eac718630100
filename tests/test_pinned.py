"""Results and reads that a change in the core must keep. Run this file to write them again."""

import json
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from daskhet import HetRegressor, fit_formula

PINS = Path(__file__).with_name("pinned.json")


@cache
def table(n):
    rng = np.random.default_rng(n)
    rows = pd.DataFrame(rng.normal(size=(n, 3)), columns=[*"abc"])
    rows = rows.assign(g=np.arange(n) // 8, h=rng.integers(40, size=n), k=rng.choice([*"pqrs"], n))
    rows = rows.assign(w=rng.integers(1, 4, n), t=rng.uniform(0, 6, n))
    mean, scale = 1 + rows.a - rows.b / 2 + (rows.k == "q"), np.exp(rows.a / 4 - rows.c / 8)
    levels = rng.normal(size=n)[rows.g] + rng.normal(size=40)[rows.h] / 2 + np.sin(rows.t)
    rows = rows.assign(y=mean + scale * rng.normal(size=n), heavy=mean + scale * rng.standard_t(5, n))
    return rows.assign(
        grouped=rows.y + levels, uneven=mean + levels + (rows.y - mean) * np.exp(rng.normal(size=40)[rows.h] / 4)
    )


def arrays(n, response="y", columns=0, layout=np.asarray, arguments=(), **options):
    rows, rng = table(n), np.random.default_rng(0)
    X = np.c_[rows[[*"abc"]], rng.normal(size=(n, columns)) * (rng.random((n, columns)) < 0.2)]
    given = {name: rows[value] if isinstance(value, str) else value for name, value in dict(arguments).items()}
    return HetRegressor(**options).fit(layout(X), rows[response], **given)


def formula(text, n=2000, **options):
    return fit_formula(text, table(n), **options)


WIDE = {"columns": 1100, "variance_features": [0, 2], "cov_type": None}
CASES = {
    "plain": lambda: arrays(2000),
    "the paper's iterates": lambda: arrays(500, solver="mm-plain", max_iter=5),
    "newton": lambda: arrays(2000, solver="newton", cov_type="expected"),
    "reml": lambda: arrays(300, columns=20, method="reml"),
    "reml by the paper's update": lambda: arrays(300, method="reml", solver="mm-plain", cov_type="expected"),
    "two-step": lambda: arrays(2000, method="twostep", cov_type="robust"),
    "weights and offsets": lambda: arrays(2000, arguments={"sample_weight": "w", "variance_offset": "c"}),
    "clusters": lambda: arrays(2000, arguments={"groups": "h"}),
    "sparse": lambda: arrays(2000, columns=10, layout=sparse.csr_array),
    "tall": lambda: arrays(250_000),
    "sampled": lambda: arrays(60_000, columns=45),
    "wide": lambda: arrays(8000, **WIDE),
    "wide t": lambda: arrays(8000, "heavy", family="student-t", **WIDE),
    "t": lambda: arrays(2000, "heavy", family="student-t", cov_type="robust"),
    "t with normal tails": lambda: arrays(2000, family="student-t"),
    "tall t": lambda: arrays(100_000, "heavy", family="student-t"),
    "logistic": lambda: arrays(2000, "heavy", family="logistic", cov_type="expected", arguments={"left": 0}),
    "tall censored": lambda: arrays(100_000, arguments={"left": 0.5}),
    "categories": lambda: formula("y ~ a + k + C(h)", 60_000),
    "censored categories": lambda: formula("heavy ~ a + k", family="student-t", right=3, groups="h"),
    "absorbed": lambda: formula("grouped ~ a + b + c", absorb="g + h"),
    "absorbed by ml": lambda: formula("grouped ~ a + k", absorb="g", method="ml", groups="g"),
    "absorbed and robust": lambda: formula("grouped ~ a + b", absorb="h", cov_type="robust", sample_weight="w"),
    "random": lambda: formula("grouped ~ a + b + (1 | g) + (1 | h)", variance="~ a + c"),
    "random by ml": lambda: formula("grouped ~ a + (1 + a || h)", variance="~ a", method="ml", cov_type="expected"),
    "smooth": lambda: formula("grouped ~ a + s(t)", variance="~ a", absorb="g"),
    "random variances": lambda: formula("uneven ~ a + b + (1 | h)", 20_000),
    "smooth variance": lambda: formula("uneven ~ s(a) + s(t)", 20_000),
    "censored random": lambda: formula("grouped ~ a + b + (1 | h)", 5000, variance="~ a", left=0),
    "random t": lambda: formula("heavy ~ a + b + (1 | k)", 5000, variance="~ a", family="student-t"),
}


def results(name):
    with warnings.catch_warnings(action="ignore"):
        model = CASES[name]()
    try:
        tests = model.tests().statistic.tolist() if model.cov_ is not None else None
    except ValueError:
        tests = None
    shown = slice(-12, None)
    numbers = {"params": model.params_[shown].tolist(), "bse": model.bse_[shown].tolist(), "tests": tests}
    return {**numbers, "loglik": model.loglik_, "df": model.df_, "status": model.status_, "reads": model.n_reads_}


@pytest.mark.parametrize("name", CASES)
def test_results_and_reads_hold(name):
    now, pinned = results(name), json.loads(PINS.read_text())[name]
    errors = np.nan_to_num(pinned["bse"], nan=0.01)
    assert now["status"] == pinned["status"]
    assert now["reads"] <= pinned["reads"]
    assert_allclose(np.subtract(now["params"], pinned["params"]) / errors, 0, atol=2e-3)
    assert_allclose(now["bse"], pinned["bse"], rtol=1e-3)
    assert now["loglik"] == pytest.approx(pinned["loglik"], abs=0.01)
    assert (now["df"] or 0) == pytest.approx(pinned["df"] or 0, rel=1e-3)
    if pinned["tests"]:
        assert_allclose(now["tests"], pinned["tests"], rtol=1e-3)


if __name__ == "__main__":
    PINS.write_text("{\n" + ",\n".join(f"{json.dumps(name)}: {json.dumps(results(name))}" for name in CASES) + "\n}\n")
