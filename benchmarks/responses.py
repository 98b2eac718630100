"""Counts, amounts and shares."""

import warnings
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from distributions import DISTRIBUTIONS, draws, exact_log_density, formulas

from benchmarks import datasets, tables
from benchmarks.effects import fit, jobs
from benchmarks.harness import Figure, check_same, race
from benchmarks.peers import Unavailable, optimizer, r
from daskhet import HetRegressor


def _is_count(y: pd.Series) -> bool:
    return y.nunique() > 5 and y.min() == 0 and (y % 1 == 0).all()


RESPONSES = {
    "poisson": _is_count,
    "negative-binomial": _is_count,
    "gamma": lambda y: y.nunique() > 30 and y.min() > 0,
    "beta": lambda y: y.nunique() > 30 and y.min() > 0 and y.max() < 1,
}


def outcome(family: str, X: np.ndarray, y: np.ndarray) -> str:
    """Of the default model, with every column in both predictors."""
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("always")
        model = HetRegressor(family=family).fit(X, y)
        if not model.converged_:
            return "say why not" if any(str(each.message).startswith("The fit") for each in caught) else "are silent"
        predictors = (
            model.intercept_ + X @ model.coef_,
            model.variance_intercept_ + X[:, : model.variance_coef_.size] @ model.variance_coef_,
        )
        slack = 1e-3 + 1e-9 * abs(model.loglik_)
        check_same("The log-likelihood", exact_log_density(family, y, *predictors).sum(), model.loglik_, slack)
        design = np.column_stack([np.ones(y.size), X - X.mean(axis=0)])
        best = optimizer.best(family, y, [design] * (1 + (family != "poisson")))
    return "reach the optimum" if model.loglik_ > best - slack else "reach a lower maximum"


def real_responses() -> Iterator[Figure]:
    everyone = Counter[str]()
    for family, suits in RESPONSES.items():
        thinned = ((X[:: -(-y.size // 3000)], y[:: -(-y.size // 3000)]) for X, y in datasets.real_tables(suits))
        everyone += (outcomes := Counter(outcome(family, X, y) for X, y in islice(thinned, 100)))
        for name, count in outcomes.most_common():
            yield Figure(f"{family}: fits that {name}", count)
    yield Figure("share that reach the optimum", everyone["reach the optimum"] / everyone.total(), at_least=0.95)
    yield Figure("fits that fail in silence", everyone["are silent"], at_most=0)


def trips(folder: Path) -> Iterator[Figure]:
    """Poisson's dispersion formula is that of the negative binomial, on counts that are overdispersed."""
    from glum import GeneralizedLinearRegressor

    def theirs(path: Path, family: str) -> Any:
        table = pd.read_parquet(path).astype(dict.fromkeys(["zone", "hour", "vendor"], "category"))
        model = GeneralizedLinearRegressor(family=family, link="log", alpha=0, drop_first=True)
        return model.fit(table.drop(columns="y"), table["y"])

    for family, dispersed in (("gamma", "gamma"), ("poisson", "negative-binomial")):
        path = datasets.write_trips(folder, tables.FILES, family=dispersed)
        contestants = {
            "a constant dispersion": lambda path=path, family=family: tables.fit(path, "~ 1", family=family),
            "a dispersion formula": lambda path=path, family=dispersed: tables.fit(path, family=family),
            "glum": lambda path=path, family=family: theirs(path, family),
        }
        seconds, models = race(contestants, 3)
        check_same("glum's slope", models["glum"].coef_[0], models["a constant dispersion"].coef_[0], 1e-4)
        yield Figure(f"{family}: pandas and glum, seconds", seconds["glum"])
        for name, most in (("a constant dispersion", 1), ("a dispersion formula", 2)):
            yield Figure(f"{family}, {name}: time over theirs", seconds[name] / seconds["glum"], at_most=most)
            yield Figure(f"{family}, {name}: reads", models[name].n_reads_, at_most=12)


def absorbed_counts(folder: Path) -> Iterator[Figure]:
    import pyfixest

    table, absorb = jobs(500_000, 1000, 0.1), "worker + firm"
    table["y"] = np.random.default_rng(0).poisson(np.exp(0.5 + table["y"] / 4))
    contestants = {
        "daskhet": lambda: fit("y ~ a + b", table, absorb=absorb, family="poisson"),
        "fepois": lambda: pyfixest.fepois(f"y ~ a + b | {absorb}", table, vcov="iid"),
    }
    with warnings.catch_warnings(action="ignore"):
        seconds, models = race(contestants, 3)
    check_same("pyfixest's slope", models["fepois"].coef()["a"], models["daskhet"].coef_[0], 1e-6)
    yield Figure("daskhet, seconds", seconds["daskhet"])
    yield Figure("reads", models["daskhet"].n_reads_)
    yield Figure("time over fepois's", seconds["daskhet"] / seconds["fepois"], at_most=1)


_GLMMTMB = """
if (!suppressMessages(require(glmmTMB))) quit(status = 9)
table <- transform(read.csv(commandArgs(TRUE)[1]), g = factor(g))
seconds <- system.time(fit <- glmmTMB(y ~ x + u + g, table, nbinom2, dispformula = ~ x + u + g))[["elapsed"]]
cat(sprintf("%.17g", c(seconds, -fit$fit$objective)))
"""


def overdispersed(folder: Path) -> Iterator[Figure]:
    table = draws("negative-binomial", 200_000, rows=10_000, spread=0.5).sample(frac=1, random_state=0)
    seconds, models = race({"daskhet": lambda: fit("y ~ x + u + C(g)", table, family="negative-binomial")})
    yield Figure("daskhet, seconds", seconds["daskhet"])
    try:
        theirs, loglik = r.run("glmmTMB", _GLMMTMB, table.to_csv)
    except Unavailable as reason:
        print(f"  skipped: {reason}")
        return
    check_same("glmmTMB's log-likelihood", loglik, models["daskhet"].loglik_, 0.01)
    yield Figure("speed over glmmTMB", theirs / seconds["daskhet"], at_least=100)


_GAMLSS = """
if (!suppressMessages(require(gamlss))) quit(status = 9)
table <- read.csv(commandArgs(TRUE)[1])
fitted <- table[1:50000, ]
later <- table[-(1:50000), ]
seconds <- system.time(
  fit <- gamlss(y ~ pb(age), ~ pb(age), ~ pb(age), ~ pb(age), family = BCTo, data = fitted, trace = FALSE)
)[["elapsed"]]
invisible(capture.output(new <- predictAll(fit, later["age"], data = fitted)))
cat(sprintf("%.17g", c(seconds, mean(dBCTo(later$y, new$mu, new$sigma, new$nu, new$tau, log = TRUE)))))
"""


def growth(folder: Path) -> Iterator[Figure]:
    """Body mass from birth to 20, with a smooth in each of the four predictors."""
    rng = np.random.default_rng(0)
    age = rng.uniform(0, 20, 100_000)
    median = np.log(14 + 0.4 * age + 3 * np.exp(-((age - 1.5) ** 2) / 8))
    shapes = -4.8 + 0.8 * np.sin(age / 7), -0.3 - 1.2 * np.sin(age / 7), 2.4 - 0.5 * np.cos(age / 5)
    table = pd.DataFrame({"age": age, "y": DISTRIBUTIONS["box-cox-t"](median, *shapes).rvs(rng)})
    options = formulas("box-cox-t", "~ s(age)")
    seconds, models = race({"daskhet": lambda: fit("y ~ s(age, k=20)", table[:50_000], **options)}, 3)
    yield Figure("daskhet, seconds", seconds["daskhet"])
    yield Figure("reads", models["daskhet"].n_reads_)
    try:
        theirs, log_score = r.run("gamlss", _GAMLSS, table.to_csv)
    except Unavailable as reason:
        print(f"  skipped: {reason}")
        return
    yield Figure("speed over gamlss", theirs / seconds["daskhet"], at_least=10)
    with warnings.catch_warnings(action="ignore"):  # of ages just beyond those that were fitted
        gain = models["daskhet"].log_score(table[50_000:]) - log_score
    yield Figure("held-out log score, less gamlss's", gain, at_least=-1e-4)
