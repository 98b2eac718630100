"""Heavy tails and censoring."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import datasets
from benchmarks.harness import Figure, check_same, race
from benchmarks.peers import Unavailable, survival
from daskhet import HetRegressor


def families(folder: Path) -> Iterator[Figure]:
    X, y = datasets.simulated(1_000_000, 50)
    mean, std = HetRegressor().fit(X, y).predict(X, return_std=True)
    heavy, limit = mean + std * np.random.default_rng(0).standard_t(5, y.size), np.quantile(y, 0.3)
    seconds, found = race(
        {
            "normal": lambda: HetRegressor().fit(X, y),
            "Student's t": lambda: HetRegressor(family="student-t").fit(X, heavy),
            "30% censored": lambda: HetRegressor().fit(X, y, left=limit),
        },
        7,
    )
    check_same("df", found["Student's t"].df_, 5, 0.1)
    check_same(
        "The censored fit",
        abs((found["30% censored"].params_ - found["normal"].params_) / found["30% censored"].bse_).max(),
        0,
        4,
    )
    yield Figure("normal, seconds", seconds["normal"])
    for name in list(seconds)[1:]:
        yield Figure(f"{name}: time over the normal fit's", seconds[name] / seconds["normal"], at_most=1.5)
        yield Figure(f"{name}: reads", found[name].n_reads_, at_most=7)


def censored_flights(folder: Path) -> Iterator[Figure]:
    X, y, _ = datasets.real("flights")
    seconds, found = race(
        {
            "both predictors": lambda: HetRegressor().fit(X, y, left=0),
            "a constant scale": lambda: HetRegressor(variance_features=[]).fit(X, y, left=0),
        }
    )
    for name, own in seconds.items():
        yield Figure(f"{name}: seconds", own)
        yield Figure(f"{name}: reads", found[name].n_reads_)
    try:
        theirs, loglik = survival.fit(X, y, 0)
    except Unavailable as reason:
        print(f"  {reason}")
        return
    check_same("survreg's log-likelihood", loglik, found["a constant scale"].loglik_, 1e-3)
    yield Figure("survreg (a constant scale), seconds", theirs)
    for name, own in seconds.items():
        yield Figure(f"{name}: speed over survreg", theirs / own, at_least=20)
