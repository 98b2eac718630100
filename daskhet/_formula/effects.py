"""All of a model's absorbed, random and smooth terms, with their estimates."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from daskhet._curvature.layout import Term
from daskhet._fitting.estimates import Estimate
from daskhet._formula.design import BYTES_AT_ONCE, Shape
from daskhet._formula.effect import Effect, columns_of
from daskhet._formula.factors import Factor
from daskhet._formula.groupings import Grouping
from daskhet._formula.nodes import Column
from daskhet._inference.plots import Curves, Surface
from daskhet._inference.spreads import MeanSquare
from daskhet._tables.table import Batch, list_some
from daskhet._types import Array, Floats


@dataclass
class Effects:
    """Those of each predictor, which may share some."""

    sides: Sequence[Sequence[Effect]] = ((), ())
    estimates: Sequence[Sequence[Estimate]] = ((), ())
    n_singletons: int = 0
    n_censored: int = 0  # the rows that were dropped with a level that is all censored, or all at an end
    names: Sequence[str] = ("mean", "variance")  # of the predictors
    extremes: str = "censored"  # what those rows are
    distinct: list[Effect] = field(init=False)

    def __post_init__(self) -> None:
        self.distinct = list(dict.fromkeys(effect for side in self.sides for effect in side))

    @classmethod
    def none(cls, n_predictors: int) -> "Effects":
        return cls([()] * n_predictors, [()] * n_predictors)

    @property
    def groupings(self) -> list[Grouping]:
        return list(dict.fromkeys(effect.grouping for effect in self.distinct if effect.grouping))

    # As a Design

    @property
    def shapes(self) -> list[Shape]:
        return [effect.shape for effect in self.distinct]

    @property
    def rows_at_once(self) -> int:
        return BYTES_AT_ONCE // max(sum(shape.row_bytes for shape in self.shapes), 1)

    def arrays(self, batch: Batch) -> list[Array]:
        arrays, codes_of = list[Array](), cache(lambda grouping: grouping.codes(batch))
        lines_of = cache(columns_of(batch, True))
        for effect in self.distinct:
            if effect.grouping is None:
                arrays += effect.entries(batch, True)
                continue
            arrays.append(codes_of(effect.grouping))
            if effect.term:
                parts = zip(effect.mixture, [*effect.before, effect], strict=True)
                arrays.append(np.atleast_2d(sum(share * part.slope(lines_of) for share, part in parts)))
        return arrays

    def terms(self, first_block: int, has_variance_level: bool) -> list[list[Term]]:
        ties: dict[Any, int] = {}

        def term(effect: Effect, k: int) -> Term:
            grouping = self.groupings.index(effect.grouping) if effect.grouping else None
            has_level = not effect.grouping and all(factor.levels for factor in effect.factors[len(effect.margins) :])
            key = (effect.label, grouping) if effect.label else effect.tie and (k, effect.tie)
            block, tie = first_block + self.distinct.index(effect), ties.setdefault(key, len(ties)) if key else None
            holds_level = k == 1 and has_level and not has_variance_level
            parts = effect.written, tie, effect.mixture, bool(effect.term)
            return Term(effect.name, block, effect.penalties, grouping, holds_level, *parts)

        return [[term(effect, k) for effect in side] for k, side in enumerate(self.sides)]

    def predict(self, k: int, rows: Batch) -> Floats:
        """Five lines for a predictor: its values, the variance from new levels, what the error in their spreads adds
        to that, the alias's values, and any NaN.
        """
        total, by_axis, doubts = np.zeros((5, len(rows))), dict[Any, Any](), dict[Any, float]()
        for effect, estimate in zip(self.sides[k], self.estimates[k], strict=True):
            total[[0, 3, 4]] += (lines := effect.predict(estimate, rows))[[0, 1, 3]]
            # The mean of a log-normal whose spread grows with x is soon far above any level's.
            if effect.is_random and not (k and effect.term):
                key, loadings = (effect, estimate.sd) if estimate.tie is None else (estimate.tie, estimate.loadings)
                by_axis[key] = by_axis.get(key, 0) + np.outer(loadings, lines[2])  # type: ignore[arg-type]
                doubts.setdefault(key, 0.0 if estimate.mean_square is None else MeanSquare(*estimate.mean_square).doubt)
        for key, lines in by_axis.items():
            total[1:3] += np.outer([1, doubts[key]], (lines**2).sum(axis=0))
        return total

    def without_random(self) -> "Effects":
        pairs = [
            [pair for pair in zip(*both, strict=True) if not pair[0].is_random]
            for both in zip(self.sides, self.estimates, strict=True)
        ]
        return replace(
            self,
            sides=[[effect for effect, _ in side] for side in pairs],
            estimates=[[each for _, each in side] for side in pairs],
        )

    # Results

    def fitted(self) -> list[tuple[str, Effect, Estimate]]:
        sides = zip(self.names, self.sides, self.estimates, strict=False)
        return [(name, *pair) for name, *both in sides for pair in zip(*both, strict=True)]  # type: ignore[misc]

    def _penalized(self) -> list[tuple[str, Effect, Estimate]]:
        """Under their full names."""
        return [
            (f"{side}: " * (side != "mean") + effect.name, effect, each)
            for side, effect, each in self.fitted()
            if not effect.is_absorbed
        ]

    def components(self, tail: float | None = None) -> pd.DataFrame:
        rows, names = [], [name for name, *_ in self._penalized()]
        for *_, each in self._penalized():
            ends = (
                MeanSquare(*each.mean_square).interval(tail) if tail and each.mean_square is not None else [np.nan] * 2
            )
            rows.append([each.sd, each.edf, *ends])
        return pd.DataFrame(rows, names, ["sd", "edf", "lower", "upper"], float).iloc[:, : 4 if tail else 2]

    def _ties(self) -> list[list[tuple[str, Effect, Any]]]:
        ties: dict[float, list[tuple[str, Effect, Any]]] = {}
        for name, effect, each in self._penalized():
            if each.tie is not None:
                ties.setdefault(each.tie, []).append((name, effect, each))
        return list(ties.values())

    def correlations(self) -> pd.DataFrame:
        pairs = [pair for tie in self._ties() for pair in combinations(tie, 2)]
        values = [a.loadings @ b.loadings / (a.sd * b.sd) if a.sd and b.sd else np.nan for (*_, a), (*_, b) in pairs]
        index = pd.MultiIndex.from_arrays([[pair[k][0] for pair in pairs] for k in (0, 1)], names=["first", "second"])
        return pd.DataFrame({"estimate": np.clip(np.array(values, float), -1, 1)}, index)

    def of_levels(self, name: str) -> pd.DataFrame:
        def plain(text: str) -> str:
            return ":".join(part.strip().removeprefix("C(").removesuffix(")").strip("`") for part in text.split(":"))

        known = [grouping.name for grouping in self.groupings]
        if not (matches := [grouping for grouping in self.groupings if plain(grouping.name) == plain(str(name))]):
            others = f" It has {list_some(known)}." if known else ""
            raise ValueError(f"The model has no absorbed or random effects of {name!r}.{others}")
        columns, grouping = {}, matches[0]
        for side, effect, estimate in self.fitted():
            if effect.grouping is grouping:
                label = f"{side}: {effect.slope_name}" if effect.term else side
                label += f" ({effect.written})" * (label in columns)
                is_lost = effect.is_absorbed and grouping.is_dropped is not None and grouping.is_dropped
                columns[label] = np.where(is_lost, np.nan, estimate.coefficients)
                columns |= {} if estimate.errors is None else {f"{label}_se": estimate.errors}
        return pd.DataFrame(columns, grouping.index())

    def notes(self) -> list[str]:
        absorbed, notes = [], []
        for effect in self.distinct:
            if effect.is_absorbed and (grouping := effect.grouping):
                count = len(grouping.levels) - (0 if grouping.is_dropped is None else grouping.is_dropped.sum())
                absorbed.append(f"{effect.name} ({count:,} {'slopes' if effect.term else 'levels'})")
        for tie in self._ties():
            if (rank := int(np.any([each.loadings for *_, each in tie], axis=0).sum())) < len(tie):
                side = tie[0][0].removesuffix(tie[0][1].name)
                vary = f"vary in {rank} direction{'s' * (rank > 1)}, and otherwise" if rank else "vary"
                notes.append(
                    f"The covariance of {side}{' + '.join(dict.fromkeys(effect.written for _, effect, _ in tie))} is "
                    f"singular: its {len(tie)} effects {vary} no more than chance would make them. That is the best "
                    "fit, not a failure. Fewer slopes, or || in place of |, may fit as well."
                )
        dropped = f" Rows dropped as alone in their level: {self.n_singletons:,}." * bool(self.n_singletons)
        dropped += f" Rows dropped as their level is all {self.extremes}: {self.n_censored:,}." * bool(self.n_censored)
        return [f"Absorbed: {', '.join(absorbed)}.{dropped}"] * bool(absorbed) + notes

    def curves(self, n_errors: float, titles: Sequence[str]) -> list[Curves | Surface]:
        """What `plots.smooths` draws."""
        panels: list[Curves | Surface] = []
        for side, effect, estimate in self.fitted():
            if estimate.cov is None:
                continue
            nodes, title = effect.margins, f"{titles[self.names.index(side)]}: {effect.name}"
            grids = [np.linspace(node.state["lower_bound"], node.state["upper_bound"], 200) for node in nodes]
            bases = [node.transform.apply(grid, node.state) for node, grid in zip(nodes, grids, strict=True)]
            names = [node.argument.name if isinstance(node.argument, Column) else "" for node in nodes]
            labels, basis, curves = effect.factors[-1].levels or [""], bases[0], {}
            for label, indices in zip(labels, np.arange(effect.shape.width).reshape(len(labels), -1), strict=True):
                if bases[1:]:
                    heights = bases[1] @ estimate.coefficients[indices].reshape(-1, basis.shape[1]) @ basis.T
                    panels.append(Surface(f"{title} {label}".strip(), names, grids, heights))
                    continue
                errors = np.sqrt(np.abs(np.einsum("ij,ij->i", basis @ estimate.cov[np.ix_(indices, indices)], basis)))
                curves[label] = np.array([basis @ estimate.coefficients[indices], n_errors * errors])
            panels += [Curves(title, names[0], grids[0], curves)] * bool(curves)
        return panels

    def for_prediction(self) -> "Effects":
        bare = [[replace(estimate, errors=None, cov=None) for estimate in side] for side in self.estimates]
        return replace(self, estimates=bare)

    def to_document(self, factors: list[Factor]) -> dict[str, Any]:
        def described(effect: Effect) -> dict[str, Any]:
            grouping = self.groupings.index(effect.grouping) if effect.grouping else None
            positions = [factors.index(factor) for factor in effect.factors]
            slope = {
                "reduced": [reduced for _, reduced in effect.term],
                "column": effect.column,
                "written": effect.written,
            }
            return {
                "name": effect.name,
                "factors": positions,
                "grouping": grouping,
                "absorbed": effect.is_absorbed,
                **slope,
            }

        return {
            "groupings": [grouping.to_document() for grouping in self.groupings],
            "terms": list(map(described, self.distinct)),
            "sides": [list(map(self.distinct.index, side)) for side in self.sides],
            "estimates": [[estimate.to_document() for estimate in side] for side in self.estimates],
            "n_singletons": self.n_singletons,
            "n_censored": self.n_censored,
            "names": list(self.names),
            "extremes": self.extremes,
        }

    @classmethod
    def from_document(cls, document: dict[str, Any], factors: list[Factor]) -> "Effects":
        groupings = dict(enumerate(map(Grouping.from_document, document["groupings"])))

        def effect(saved: dict[str, Any]) -> Effect:
            reduced = map(bool, saved.get("reduced") or [False] * len(saved["factors"]))
            term, grouping = (
                tuple(zip((factors[k] for k in saved["factors"]), reduced, strict=True)),
                groupings.get(saved["grouping"]),
            )
            return Effect(
                saved["name"], term, grouping, saved["absorbed"], int(saved.get("column", 0)), saved.get("written", "")
            )

        distinct = list(map(effect, document["terms"]))
        sides = [[distinct[k] for k in side] for side in document["sides"]]
        estimates = [
            [Estimate.from_document(each, effect.shape.width) for effect, each in zip(*both, strict=True)]
            for both in zip(sides, document["estimates"], strict=True)
        ]
        named = {key: document[key] for key in ("names", "extremes") if key in document}
        return cls(sides, estimates, int(document["n_singletons"]), int(document.get("n_censored", 0)), **named)
