"""Runs each R call of the page for those who come from R, beside the daskhet call that it is said to equal."""

import re
import subprocess
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.harness import Figure
from daskhet import fit_formula

_PAGE = Path(__file__).parents[1] / "docs" / "from-stata-and-r.md"
_SCRIPT = """
data <- transform(read.csv(commandArgs(TRUE)), g = factor(g), h = factor(h))
invisible(capture.output(fit <- {call}))
cat(format(c(logLik(fit), as.matrix(fitted(fit))[, 1]), digits = 12))
"""


def _table(n: int = 3000) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    x, z, g, h = rng.normal(size=n), rng.normal(size=n), rng.integers(30, size=n), rng.integers(8, size=n)
    level, slope, spread = rng.normal(0, 0.4, (3, 30))[:, g]
    mean, variance = np.exp(x / 3), np.exp(z / 3 - 1)
    size, precision = rng.gamma(1 / variance, mean * variance), 3 / variance
    columns = {
        "y": x + level + slope * x + np.exp(z / 4 + spread / 2) * rng.standard_t(8, n),
        "size": mean * np.exp(np.sqrt(variance) / 3 * rng.standard_t(8, n)),
        "count": rng.poisson(3 * size),
        "cost": rng.gamma(2 * rng.poisson(mean / variance / 2), variance),
        "share": rng.beta(expit(x / 3) * precision, expit(-x / 3) * precision),
        "died": (x / 2 + rng.normal(size=n) > -0.5).astype(int),
    }
    return pd.DataFrame({"x": x, "z": z, "g": g, "h": h, **columns})


def translations(folder: Path) -> Iterator[Figure]:
    (table := _table()).to_csv(path := folder / "translations.csv", index=False)
    pairs = re.findall(r'^# (".*)\n(.*)', _PAGE.read_text(), re.MULTILINE)
    yield Figure("calls", len(pairs), at_least=1)
    for arguments, call in pairs:
        model = eval(f"fit_formula({arguments}, data=table)", {"fit_formula": fit_formula, "table": table})
        printed = subprocess.check_output(["Rscript", "-e", _SCRIPT.format(call=call), path], text=True)
        loglik, *fitted = map(float, printed.split())
        name = f"{call.split('(')[0].split(':')[-1]}, {model.formula_}, {model.family}"
        if "s(" in arguments:  # whose penalties and criteria differ
            gap = np.abs((model.predict(table) - fitted) / model.predict_table(table).mean_se).mean()
            yield Figure(f"{name}: gap in standard errors", gap, at_most=0.2)
        else:
            ours = model.loglik_ if "absorb" in arguments else model.marginal_loglik_
            # glmmTMB integrates the effects of the two predictors together, and daskhet in turn.
            most = 0.3 if arguments.count("|") > 1 else 0.01
            yield Figure(f"{name}: gap in log-likelihood", abs(ours - loglik), at_most=most)
