"""The estimator's options, checked."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from daskhet._engine.scheduling import cache_budget
from daskhet._families import FAMILIES, family_of
from daskhet._families.family import Family
from daskhet._solvers.loop import SOLVERS

AUTO_COVARIANCE_PARAMETERS = 2000
MOST_DENSE_PARAMETERS = 5000
ONE_BLOCK_COLUMNS = 1000  # about where blocks overtook one Gram matrix, on the `wide` benchmark's genotypes
ONE_BLOCK_COMPACT_COLUMNS = 1500  # coded and sparse columns make a Gram matrix cheap, and then factoring it is the cost

_COV_TYPES = ("auto", "observed", "expected", "robust", "cluster", None)


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """Where and how any model is computed."""

    scheduler: Any = None
    cache: Any = "auto"
    checkpoint: str | os.PathLike[str] | None = None
    progress: bool | str = "auto"

    def check(self, **choices_of: tuple[Any, ...]) -> None:
        for name, choices in {**choices_of, "progress": ("auto", True, False)}.items():
            if not isinstance(value := getattr(self, name), str | bool | np.bool_ | None) or value not in choices:
                raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
        if not isinstance(self.checkpoint, str | os.PathLike | None):
            raise ValueError(f"checkpoint must be a path or a URL, not {type(self.checkpoint).__name__}.")
        cache_budget(self.cache)


@dataclass(frozen=True)
class Options(RunOptions):
    """The defaults are the estimator's."""

    variance_features: Any = None
    fit_intercept: bool = True
    fit_variance_intercept: bool = True
    family: str = "normal"
    df: float | None = None
    power: float | None = None
    skew_features: Any = None
    tail_features: Any = None
    solver: str = "mm"
    method: str = "ml"
    cov_type: str | None = "auto"
    weight_type: str = "frequency"
    tol: float = 1e-4
    loglik_tol: float | None = None
    max_iter: int = 1000

    def __post_init__(self) -> None:
        self.check(solver=tuple(SOLVERS), family=tuple(FAMILIES), method=("ml", "reml", "twostep"), cov_type=_COV_TYPES)
        self.check(fit_intercept=(True, False), fit_variance_intercept=(True, False))
        self.check(weight_type=("frequency", "sampling"))
        if self.weight_type == "sampling" and self.cov_type in ("observed", "expected"):
            raise ValueError(f"Sampling weights need a sandwich, not cov_type={self.cov_type!r}. Leave cov_type out.")
        for name, value in (("tol", self.tol), ("loglik_tol", 0.0 if self.loglik_tol is None else self.loglik_tol)):
            if not isinstance(value, Real) or not 0 <= value < np.inf:
                raise ValueError(f"{name} must be a number, 0 or more, not {value!r}.")
        if not isinstance(self.max_iter, Integral) or self.max_iter < 0:
            raise ValueError(f"max_iter must be a whole number, 0 or more, not {self.max_iter!r}.")
        if self.df is not None and self.family != "student-t":
            raise ValueError(f'df is for family="student-t", not {self.family!r}. Leave it out.')
        if self.df is not None and not (isinstance(self.df, Real) and 0.1 <= self.df < np.inf):
            raise ValueError(f"df must be a finite number, 0.1 or more, or None to estimate it, not {self.df!r}.")
        if self.power is not None and self.family != "tweedie":
            raise ValueError(f'power is for family="tweedie", not {self.family!r}. Leave it out.')
        if self.power is not None and not (isinstance(self.power, Real) and 1 < self.power < 2):
            raise ValueError(
                f"power must lie between 1 and 2, or be None to estimate it, not {self.power!r}. "
                'At its ends, use family="poisson" or "gamma".'
            )

    def distribution(self, is_censored: bool = False, has_tail: bool = False) -> Family:
        return family_of(self.family, self.shape, is_censored, has_tail)

    @property
    def shape(self) -> float | None:
        """Student's 1 / df or Tweedie's power, if it is given."""
        return 1 / float(self.df) if self.df else self.power and float(self.power)

    def shapes_for(self, given: Mapping[str, Any], suffix: str = "") -> list[str]:
        """The shapes that are among the parameters, if these were given under their names and a suffix."""
        if given["tail"] is not None and self.df is not None:
            raise ValueError(f"df fixes the tail, so leave out either it or tail{suffix}.")
        names = [shape.name for shape in self.distribution(False, given["tail"] is not None).shapes if not shape.bounds]
        for name in given.keys() - set(names):
            if given[name] is not None:
                others = (k for k in FAMILIES if name in [s.name for s in family_of(k, has_tail=True).shapes])
                raise ValueError(f"{name}{suffix} is for the families {', '.join(others)}, not {self.family}.")
        return names

    @property
    def is_default_fit(self) -> bool:
        """The other solvers and methods follow their published steps, with no sample and no Newton's method."""
        return self.solver == "mm" and self.method == "ml"

    def covariance_for(self, n_params: int) -> str | None:
        if self.cov_type == "auto":
            usual = "robust" if self.weight_type == "sampling" else "observed"
            return usual if n_params <= AUTO_COVARIANCE_PARAMETERS else None
        return self.cov_type

    def with_groups(self, has_groups: bool) -> "Options":
        if self.cov_type == "cluster" and not has_groups:
            raise ValueError('cov_type="cluster" needs groups= (--groups), the cluster of each row.')
        if has_groups and self.cov_type not in ("auto", "cluster"):
            raise ValueError(
                f"groups= (--groups) asks for clustered errors, not {self.cov_type!r}. Leave cov_type out."
            )
        return replace(self, cov_type="cluster") if has_groups else self
