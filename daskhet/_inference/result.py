"""All that a fitted model knows, and its form in a saved file."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from daskhet._data.documents import from_json, to_json
from daskhet._data.sources import are_names
from daskhet._families import FAMILIES, family_of
from daskhet._families.family import Family
from daskhet._inference.joint import Joint
from daskhet._types import Floats, Indices

STATUSES = ("converged", "loglik_tol", "max_iter", "stalled", "degenerate")
TESTS = ("lr", "wald", "breusch_pagan")
FEW_CLUSTERS = 30  # below the 30 to 50 that the literature asks for


@dataclass(frozen=True)
class Structure:
    """What the model was fitted to, and so what it needs in order to predict."""

    n_features: int
    feature_names: list[str] | None
    variance_features: list[int] | None  # positions in X; None with a separate Z
    n_variance_features: int
    z_names: list[str] | None
    response_name: str
    intercept: bool
    variance_intercept: bool
    has_offset: bool
    has_variance_offset: bool
    limits: dict[str, str | None] = field(default_factory=dict)  # a number as text, or None if it differs by row
    has_weights: bool = False  # known of arrays only

    @property
    def constants(self) -> dict[str, float]:
        return {name: float(text) for name, text in self.limits.items() if text}

    @property
    def n_mean(self) -> int:
        return self.intercept + self.n_features

    @property
    def n_params(self) -> int:
        return self.n_mean + self.variance_intercept + self.n_variance_features

    @property
    def variance_positions(self) -> Indices:
        """Among the columns of X and then Z."""
        separate = range(self.n_features, self.n_features + self.n_variance_features)
        return np.array(separate if self.variance_features is None else self.variance_features, np.intp)

    def check_enough_rows(self, n_rows: int, which: str = "rows") -> None:
        if self.n_mean > n_rows:
            raise ValueError(
                f"X gives the mean {self.n_mean} parameters, which is more than its {which} (n_samples={n_rows}). "
                "Use fewer columns or more rows, or daskhet.HetLasso."
            )

    @property
    def param_names(self) -> list[str]:
        mean, variance = self.names()
        return [*mean, *(f"variance: {name}" for name in variance)]

    def names(self) -> tuple[list[str], list[str]]:
        """The terms of the mean, and those of the variance."""
        x = _names(self.feature_names, "x", self.n_features)
        shared = self.variance_features
        z = _names(self.z_names, "z", self.n_variance_features) if shared is None else [x[k] for k in shared]
        return ["Intercept"] * self.intercept + x, ["Intercept"] * self.variance_intercept + z


def _names(given: list[str] | None, letter: str, count: int) -> list[str]:
    return list(given) if given and are_names(given) else [f"{letter}{k}" for k in range(count)]


@dataclass(frozen=True)
class Result:
    structure: Structure
    method: str
    solver: str
    status: str
    params: Floats
    loglik: float
    n_obs: float  # the sum of the weights
    n_estimated: int
    n_iter: int
    n_reads: int
    history: Floats  # cycle, log-likelihood and distance of each accepted step
    cov_type: str | None
    cov: Floats | None
    why_no_cov: str | None
    n_clusters: int | None
    statistics: Floats  # of TESTS
    test_df: int
    why_no_tests: str | None
    cov_rank: int | None = None  # of a sandwich
    alias: Floats | None = None
    """Where columns were left out, coefficients that give both predictors 0 in the fitted rows. A new row in which
    they do not has a prediction that depends on which columns were left out."""
    edf: float | None = None  # of all coefficients, where there are more than `params`
    notes: list[str] = field(default_factory=list)
    family: str = "normal"
    tail: float | None = None  # 1 / df, for Student's t
    estimates_tail: bool = False
    tail_cov: Floats | None = None  # its covariance with `params`, and last with itself
    censored: list[int] | None = None  # the rows: on the left, on the right, and in an interval
    n_spreads: int = 0  # of the variance's terms, which the likelihood ratio tests too
    joint: Joint | None = None  # where there are effects, unless it was too large or the format too old

    @property
    def degrees_of_freedom(self) -> float:
        return (self.n_estimated if self.edf is None else self.edf) + self.estimates_tail

    @property
    def distribution(self) -> Family:
        return family_of(self.family, self.df)

    @property
    def error_variance(self) -> float:
        """Where the second predictor is 0."""
        return float(self.distribution.moments([0.0, 0.0])[1] ** 2)

    @property
    def df(self) -> float | None:
        return None if self.tail is None else 1 / self.tail if self.tail else np.inf

    @property
    def df_error(self) -> float:
        variance = np.nan if self.tail_cov is None else abs(self.tail_cov[-1])
        return float(np.sqrt(variance) / self.tail**2) if self.tail else np.nan

    def coefficients(self, params: Floats) -> tuple[Floats, Floats]:
        """Both intercepts; and the centre, β and α of each column of X and then Z."""
        structure = self.structure
        beta, alpha = np.split(params, [structure.n_mean])
        levels = np.array([beta[: int(structure.intercept)].sum(), alpha[: int(structure.variance_intercept)].sum()])
        by_column = np.zeros((3, max(structure.n_features, 1 + structure.variance_positions.max(initial=-1))))
        by_column[1, : structure.n_features] = beta[int(structure.intercept) :]
        by_column[2, structure.variance_positions] = alpha[int(structure.variance_intercept) :]
        return levels, by_column

    @property
    def bse(self) -> Floats:
        return np.full(self.params.size, np.nan) if self.cov is None else np.sqrt(np.maximum(np.diag(self.cov), 0))

    @property
    def aic(self) -> float:
        return 2 * self.degrees_of_freedom - 2 * self.loglik

    @property
    def bic(self) -> float:
        return float(np.log(self.n_obs) * self.degrees_of_freedom - 2 * self.loglik)

    def to_document(self) -> dict[str, Any]:
        document = {**vars(self), "structure": asdict(self.structure), "joint": self.joint and self.joint.to_document()}
        numbers = {name: to_json(value) for name, value in document.items() if isinstance(value, np.ndarray | float)}
        return document | numbers

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> "Result":
        structure = Structure(**document["structure"])
        n = structure.n_params
        if sum(map(len, structure.names())) != n or document["status"] not in STATUSES:
            raise ValueError("its parts do not agree")
        optional = ("cov", "alias", "tail_cov")
        shapes = {"params": (n,), "history": (-1, 3), "statistics": (len(TESTS),), "cov": (n, n), "alias": (n,)}
        converted: dict[str, Any] = {"structure": structure, "loglik": float(from_json(document["loglik"], ()))}
        for name, shape in {**shapes, "tail_cov": (n + 1,)}.items():
            if name not in optional or document.get(name) is not None:
                converted[name] = from_json(document[name], shape, finite=name in ("params", "alias"))
        converted["joint"] = document.get("joint") and Joint.from_document(document["joint"], n)
        if document.get("family", "normal") not in FAMILIES:
            raise ValueError("its family is unknown")
        return cls(**{**document, **converted})
