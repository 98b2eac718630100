"""All that a fitted model knows, and its form in a saved file."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from daskhet._data.documents import from_json, to_json
from daskhet._data.sources import are_names
from daskhet._errors import warn
from daskhet._families import FAMILIES, family_of
from daskhet._families.family import Family
from daskhet._inference.joint import Joint
from daskhet._types import Array, Floats, Indices

STATUSES = ("converged", "loglik_tol", "max_iter", "stalled", "degenerate")
TESTS = ("lr", "wald", "breusch_pagan")
FEW_CLUSTERS = 30  # below the 30 to 50 that the literature asks for


@dataclass(frozen=True)
class Part:
    """One predictor's share of `params`."""

    name: str
    intercept: bool
    positions: list[int]  # among the columns of X, and then those of Z or of other formulas
    features: list[str]
    has_terms: bool = False  # random or smooth ones; known of shapes only

    @property
    def columns(self) -> Indices:
        return np.array(self.positions, np.intp)

    @property
    def names(self) -> list[str]:
        return ["Intercept"] * self.intercept + self.features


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
    shapes: list[Part] = field(default_factory=list)
    outcomes: list[str] | None = None  # the labels of a binary response's 0 and 1
    terms: list[list[tuple[str, int]]] = field(default_factory=list)  # of each formula, with their numbers of columns

    @property
    def constants(self) -> dict[str, float]:
        return {name: float(text) for name, text in self.limits.items() if text}

    @property
    def n_mean(self) -> int:
        return self.intercept + self.n_features

    @property
    def n_params(self) -> int:
        return sum(part.intercept + len(part.positions) for part in self.parts)

    @cached_property
    def parts(self) -> list[Part]:
        x, shared = column_names(self.feature_names, "x", self.n_features), self.variance_features
        z = column_names(self.z_names, "z", self.n_variance_features) if shared is None else [x[k] for k in shared]
        positions = list(range(len(x), len(x) + len(z))) if shared is None else shared
        mean = Part("mean", self.intercept, list(range(len(x))), x)
        return [mean, Part("variance", self.variance_intercept, positions, z), *self.shapes]

    @property
    def predictors(self) -> list[str]:
        return ["mean", "variance", *(part.name for part in self.shapes)]

    @property
    def term_positions(self) -> list[list[tuple[str, Indices]]]:
        """Each predictor's ordinary terms, with their places in `params`. Each column of an array is one."""
        positions, start = list[Any](), 0
        for k, part in enumerate(self.parts):
            terms, start = (
                self.terms[k] if self.terms else [(name, 1) for name in part.features],
                start + part.intercept,
            )
            positions.append([])
            for name, width in terms:
                positions[-1].append((name, np.arange(start, start := start + width)))
        return positions

    def split(self, params: Array) -> list[Array]:
        """Along the last axis, each predictor's."""
        return np.split(params, np.cumsum([part.intercept + len(part.positions) for part in self.parts[:-1]]), axis=-1)

    def check_enough_rows(self, n_rows: int, which: str = "rows") -> None:
        if self.n_mean > n_rows:
            raise ValueError(
                f"X gives the mean {self.n_mean} parameters, which is more than its {which} (n_samples={n_rows}). "
                "Use fewer columns or more rows, or daskhet.HetLasso."
            )

    @property
    def param_names(self) -> list[str]:
        return [f"{part.name}: " * bool(k) + name for k, part in enumerate(self.parts) for name in part.names]


def column_names(given: Sequence[str] | None, letter: str, count: int) -> list[str]:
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
    shape: float | None = None  # Student's 1 / df, or Tweedie's power
    estimates_shape: bool = False
    shape_cov: Floats | None = None  # its covariance with `params`, and last with itself
    tally: float = 0.0  # the rows in which a predictor is at its limit
    censored: list[int] | None = None  # the rows: on the left, on the right, and in an interval
    n_spreads: int = 0  # of the variance's terms, which the likelihood ratio tests too
    joint: Joint | None = None  # where there are effects, unless the format is too old
    weight_type: str = "frequency"
    criterion: float | None = None  # the log-likelihood with any effects integrated out
    n_parameters: int | None = None  # of that, where there are effects
    n_restricted: int | None = None  # those of them that REML integrates out
    extra_df: float = 0.0  # for the estimation of the spreads
    dfs: Floats | None = None  # Satterthwaite's, for the mean's `params` and then its ordinary terms
    tested_effects: Sequence[tuple[int, str]] = ()  # each one's predictor and name
    effect_tests: Floats = field(default_factory=lambda: np.empty((0, 3)))  # their statistics, df and p-values

    @property
    def degrees_of_freedom(self) -> float:
        return (self.n_estimated if self.edf is None else self.edf + self.extra_df) + self.estimates_shape

    @property
    def marginal_loglik(self) -> float:
        return float(self.history[-1, 1]) if self.criterion is None else self.criterion

    def has_mean_errors(self) -> bool:
        """Warns if it has none."""
        is_lost = self.edf is not None and self.joint is None
        if reason := self.why_no_cov or "The model was saved without that of its effects. Fit it again." * is_lost:
            warn(f"There is no covariance, so mean_se is NaN. {reason}")
        return not reason

    def estimated(self, positions: Indices) -> Indices:
        """Those of some of `params` that were not left out."""
        return positions[(self.params[positions] != 0) | ~np.isnan(self.bse[positions])]

    @property
    def whole_cov(self) -> Floats:
        """Of `params` and any shape, with 0 for a column that was left out, whose coefficient is exactly that."""
        size = self.params.size
        cov: Any = np.full((size, size), np.nan) if self.cov is None else self.cov
        of_shape = np.zeros(size + 1) if self.shape_cov is None else self.shape_cov
        is_fixed = np.append((self.params == 0) & np.isnan(self.bse) & (self.cov is not None), False)
        return np.where(is_fixed[:, None] | is_fixed, 0, np.block([[cov, of_shape[:-1, None]], [of_shape]]))

    @property
    def distribution(self) -> Family:
        return family_of(self.family, self.shape, has_tail="tail" in self.structure.predictors)

    @property
    def titles(self) -> list[str]:
        """Of its predictors, for people."""
        return [*self.distribution.titles, *(part.name.capitalize() for part in self.structure.shapes)]

    @property
    def power(self) -> float | None:
        return self.shape if self.family == "tweedie" else None

    @property
    def shape_error(self) -> float:
        return np.nan if self.shape_cov is None else float(np.sqrt(abs(self.shape_cov[-1])))

    @property
    def df(self) -> float | None:
        """None unless the errors are Student's, with one df for all rows."""
        if self._has_constant_log_df:
            return np.inf if self.tally else float(np.exp(self.params[-1]))
        return None if self.shape is None or self.power else 1 / self.shape if self.shape else np.inf

    @property
    def df_error(self) -> float:
        if self.df is None or np.isinf(self.df):
            return np.nan
        return float(self.df * self.bse[-1]) if self._has_constant_log_df else self.shape_error * self.df**2

    @property
    def _has_constant_log_df(self) -> bool:
        last = self.structure.parts[-1]
        return self.family != "shash" and last.name == "tail" and last.names == ["Intercept"] and not last.has_terms

    def coefficients(self, params: Floats) -> tuple[Floats, Floats]:
        """The intercepts; and each column's centre and coefficients, for an even number of predictors."""
        parts = self.structure.parts
        levels = np.zeros(len(parts) + len(parts) % 2)
        by_column = np.zeros((1 + levels.size, 1 + max(max(part.positions, default=-1) for part in parts)))
        for k, (part, values) in enumerate(zip(parts, self.structure.split(params), strict=True)):
            levels[k], by_column[1 + k, part.columns] = (
                values[: int(part.intercept)].sum(),
                values[int(part.intercept) :],
            )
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
        shapes: Any = [Part(**part) for part in document["structure"].get("shapes", [])]
        structure = Structure(**document["structure"] | {"shapes": shapes})
        document = {name.replace("tail", "shape"): value for name, value in document.items()}  # as older files have it
        n = structure.n_params
        if (
            len(structure.param_names) != n
            or structure.n_variance_features != len(structure.parts[1].positions)
            or document["status"] not in STATUSES
        ):
            raise ValueError("its parts do not agree")
        optional = ("cov", "alias", "shape_cov", "dfs", "effect_tests")
        shapes = {"params": (n,), "history": (-1, 3), "statistics": (len(TESTS),), "cov": (n, n), "alias": (n,)}
        converted: dict[str, Any] = {"structure": structure, "loglik": float(from_json(document["loglik"], ()))}
        for name, shape in {**shapes, "shape_cov": (n + 1,), "dfs": (-1,), "effect_tests": (-1, 3)}.items():
            if name not in optional or document.get(name) is not None:
                converted[name] = from_json(document[name], shape, finite=name in ("params", "alias"))
        if "dfs" in converted:
            converted["dfs"] = np.nan_to_num(converted["dfs"], nan=np.inf)
        converted["joint"] = document.get("joint") and Joint.from_document(document["joint"], n)
        if document.get("family", "normal") not in FAMILIES:
            raise ValueError("its family is unknown")
        result = cls(**{**document, **converted})
        if result.distribution.names != structure.predictors:
            raise ValueError("its family and its coefficients do not agree")
        return result
