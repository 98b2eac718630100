"""Heteroscedastic regression by maximum likelihood, out of core, on Dask and Zarr."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from daskhet._errors import (
    ClusterError,
    DaskhetWarning,
    NotNumericError,
    StoreError,
    StoreExistsError,
    StoreNotFoundError,
)
from daskhet._version import __version__

if TYPE_CHECKING:
    from sklearn.exceptions import ConvergenceWarning

    from daskhet._data.simulation import simulate
    from daskhet._engine.writer import to_zarr
    from daskhet._estimator import HetRegressor
    from daskhet._formula.api import fit_formula
    from daskhet._formula.model import FormulaModel
    from daskhet._lasso.estimator import HetLasso
    from daskhet._loading import load
    from daskhet._scan.driver import scan
    from daskhet._scan.plots import plot_scan
    from daskhet._scorer import log_score

__all__ = [
    "ClusterError",
    "ConvergenceWarning",
    "DaskhetWarning",
    "FormulaModel",
    "HetLasso",
    "HetRegressor",
    "NotNumericError",
    "StoreError",
    "StoreExistsError",
    "StoreNotFoundError",
    "__version__",
    "fit_formula",
    "load",
    "log_score",
    "plot_scan",
    "scan",
    "simulate",
    "to_zarr",
]

# Loaded on first use, so that a worker imports only what its tasks need.
_HOMES = {
    "ConvergenceWarning": "sklearn.exceptions",
    "FormulaModel": "daskhet._formula.model",
    "HetLasso": "daskhet._lasso.estimator",
    "HetRegressor": "daskhet._estimator",
    "fit_formula": "daskhet._formula.api",
    "load": "daskhet._loading",
    "log_score": "daskhet._scorer",
    "plot_scan": "daskhet._scan.plots",
    "scan": "daskhet._scan.driver",
    "simulate": "daskhet._data.simulation",
    "to_zarr": "daskhet._engine.writer",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'daskhet' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)
