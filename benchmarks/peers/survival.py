import numpy as np

from benchmarks.peers.r import run

_SCRIPT = """
if (!suppressMessages(require(survival))) quit(status = 9)
arguments <- commandArgs(TRUE)
values <- matrix(readBin(arguments[1], "double", file.size(arguments[1]) / 8), nrow = as.integer(arguments[2]))
left <- as.numeric(arguments[3])
y <- Surv(pmax(values[, 1], left), values[, 1] > left, type = "left")
X <- values[, -1]
seconds <- system.time(fit <- survreg(y ~ X, dist = "gaussian"))[["elapsed"]]
cat(sprintf("%.17g", c(seconds, fit$loglik[2])))
"""


def fit(X: np.ndarray, y: np.ndarray, left: float) -> tuple[float, float]:
    """Seconds, and the log-likelihood."""
    return run("survival", _SCRIPT, np.column_stack([y, X]).T.tofile, len(y), left)
