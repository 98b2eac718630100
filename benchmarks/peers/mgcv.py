import numpy as np
import pandas as pd

from benchmarks.peers.r import run

# Only the call to gam is timed, not starting R or loading the data.
_SCRIPT = """
if (!suppressMessages(require(mgcv))) quit(status = 9)
arguments <- commandArgs(TRUE)
n <- as.integer(arguments[2])
values <- matrix(readBin(arguments[1], "double", file.size(arguments[1]) / 8), nrow = n)
y <- values[, 1]
X <- values[, -1]
Z <- X[, as.integer(arguments[-(1:2)]) + 1]
seconds <- system.time(fit <- gam(list(y ~ X, ~Z), family = gaulss(b = 0)))[["elapsed"]]
cat(sprintf("%.17g", c(seconds, sum(dnorm(y, fitted(fit)[, 1], 1 / fitted(fit)[, 2], log = TRUE)))))
"""

_TERMS_SCRIPT = """
if (!suppressMessages(require(mgcv))) quit(status = 9)
arguments <- commandArgs(TRUE)
both <- read.csv(arguments[1], stringsAsFactors = TRUE)
fitted <- seq_len(as.integer(arguments[2]))
formulas <- list(as.formula(paste("y ~", arguments[3])), as.formula(paste("~", arguments[3])))
seconds <- system.time(fit <- gam(formulas, data = both[fitted, ], family = gaulss(b = 0)))[["elapsed"]]
new <- predict(fit, both[-fitted, ], type = "response")
cat(sprintf("%.17g", c(seconds, mean(dnorm(both$y[-fitted], new[, 1], 1 / new[, 2], log = TRUE)))))
"""


def fit(X: np.ndarray, y: np.ndarray, features: list[int]) -> tuple[float, float]:
    """Seconds, and the log-likelihood."""
    return run("mgcv", _SCRIPT, np.column_stack([y, X]).T.tofile, len(y), *features)


def fit_terms(terms: str, table: pd.DataFrame, held_out: pd.DataFrame) -> tuple[float, float]:
    """Seconds, and the held-out log score of y, with the same terms in both predictors."""
    return run("mgcv", _TERMS_SCRIPT, pd.concat([table, held_out]).to_csv, len(table), terms)
