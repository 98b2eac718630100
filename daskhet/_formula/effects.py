"""Absorbed, random and smooth terms: their blocks, their estimates, and their share of a prediction."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from daskhet._blocks.batch import MatrixBatch
from daskhet._blocks.coded import read_only
from daskhet._blocks.levels import Identity
from daskhet._curvature.layout import Term
from daskhet._errors import warn
from daskhet._fitting.estimates import Estimate
from daskhet._formula.design import BYTES_AT_ONCE, Shape, blocks_of, entries_of, shape_of
from daskhet._formula.factors import Factor
from daskhet._formula.groupings import Grouping
from daskhet._formula.nodes import Column, Learner
from daskhet._tables.table import Batch, list_some, quote
from daskhet._types import Array, Floats


@dataclass(eq=False)
class Effect:
    """A grouping's levels, times any slope; or else a smooth, times any `by`."""

    name: str
    factors: Sequence[Factor]
    grouping: Grouping | None = None
    is_absorbed: bool = False

    @property
    def all_factors(self) -> list[Factor]:
        return [*self.factors, *(self.grouping.factors if self.grouping else ())]

    @cached_property
    def shape(self) -> Shape:
        if self.grouping is None:
            return shape_of(tuple((factor, False) for factor in self.factors))
        return Shape(size := len(self.grouping.levels), Identity(size), int(bool(self.factors)))

    @property
    def is_penalized(self) -> Array:
        if self.grouping:
            return np.full(self.shape.width, not self.is_absorbed)
        return np.arange(self.shape.width) % len(self.factors[0].names(False)) >= 2  # not a level, nor a slope

    def entries(self, rows: Batch, must_be_finite: bool) -> tuple[Any, Any]:
        term = tuple((factor, False) for factor in self.factors)
        return entries_of(term, lambda factor, reduced: factor.entries(rows, reduced, must_be_finite))

    def predict(self, estimate: Estimate, rows: Batch, is_variance: bool) -> Floats:
        """Four lines: its values, those of the alias, the variance from levels that are new, and any NaN."""
        lines, (codes, values) = np.zeros((4, len(rows))), self.entries(rows, False)
        alias = 0 * estimate.coefficients if estimate.alias is None else estimate.alias
        both = np.array([estimate.coefficients, alias])
        if (grouping := self.grouping) is None:
            [block] = blocks_of([self.shape], [codes, read_only(values)])
            block.forward(np.vstack([both[:1], both]), 0, lines[0], lines[1])
            return lines
        levels, slope = grouping.find(rows), 1.0 if values is None else values[0]
        is_new, codes = levels.is_null().to_numpy(zero_copy_only=False), levels.fill_null(0).to_numpy()
        if self.is_absorbed and is_new.any():
            raise ValueError(
                f"{self.name} has the level {quote(grouping.label(rows, row := int(is_new.argmax())))} on "
                f"{rows.places.at(row)}, which the model does not know. An absorbed effect says nothing of a new "
                f"level. Remove such rows, or fit (1 | {self.name}) instead."
            )
        lines[:2], lines[2] = both[:, codes] * ~is_new * slope, is_new * ((estimate.sd or 0) * slope) ** 2
        if is_variance and self.factors:
            lines[2] = 0  # the mean of a log-normal whose spread grows with x is soon far above any level's
        if is_new.any() and (twin := grouping.twin(rows.filter(is_new))):
            warn(
                f"{grouping.name} has the new level {quote(twin)}, which differs only in case from a known one. "
                "It is taken as average."
            )
        if self.is_absorbed and grouping.is_dropped is not None and (lost := grouping.is_dropped[codes]).any():
            lines[1, lost] = lines[3, lost] = np.nan
            warn(
                f"Rows whose level of {self.name} was dropped from the fit get NaN. "
                f"The first is {rows.places.at(int(lost.argmax()))}."
            )
        return lines

    def gradient(self, rows: Batch, weights: Floats) -> Floats:
        """Of the weighted sum of its values, in its coefficients."""
        codes, values = self.entries(rows, False)
        if self.grouping is None:
            blocks = blocks_of([self.shape], [codes, read_only(values)])
            return MatrixBatch(0, len(rows), blocks, {}).backward(0, np.zeros(self.shape.width), np.array(weights))[0]
        codes = self.grouping.find(rows).fill_null(self.shape.width).to_numpy()
        sums: Any = np.bincount(codes, weights * (1.0 if values is None else values[0]), self.shape.width + 1)
        return sums[:-1]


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
        for effect in self.distinct:
            codes, values = effect.entries(batch, True)
            arrays += [codes_of(effect.grouping) if effect.grouping else codes, *[values] * (values is not None)]
        return arrays

    def terms(self, first_block: int, has_variance_level: bool) -> list[list[Term]]:
        def term(effect: Effect, k: int) -> Term:
            grouping = self.groupings.index(effect.grouping) if effect.grouping else None
            has_level = not effect.grouping and all(factor.levels for factor in effect.factors[1:])
            block = first_block + self.distinct.index(effect)
            return Term(
                effect.name, block, effect.is_penalized, grouping, k == 1 and has_level and not has_variance_level
            )

        return [[term(effect, k) for effect in side] for k, side in enumerate(self.sides)]

    # Results

    def fitted(self) -> list[tuple[str, Effect, Estimate]]:
        sides = zip(self.names, self.sides, self.estimates, strict=False)
        return [(name, *pair) for name, *both in sides for pair in zip(*both, strict=True)]  # type: ignore[misc]

    def components(self) -> pd.DataFrame:
        penalized = [(side, effect, each) for side, effect, each in self.fitted() if not effect.is_absorbed]
        rows = {f"{side}: " * (side != "mean") + term.name: (each.sd, each.edf) for side, term, each in penalized}
        return pd.DataFrame(list(rows.values()), list(rows), ["sd", "edf"], float)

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
                label = f"{side}: {':'.join(factor.name for factor in effect.factors)}" if effect.factors else side
                is_lost = effect.is_absorbed and grouping.is_dropped is not None and grouping.is_dropped
                columns[label] = np.where(is_lost, np.nan, estimate.coefficients)
                columns |= {} if estimate.errors is None else {f"{label}_se": estimate.errors}
        return pd.DataFrame(columns, grouping.index())

    def notes(self) -> list[str]:
        groupings = [effect.grouping for effect in self.distinct if effect.is_absorbed and effect.grouping]
        counts = (len(each.levels) - (0 if each.is_dropped is None else each.is_dropped.sum()) for each in groupings)
        absorbed = [f"{grouping.name} ({count:,} levels)" for grouping, count in zip(groupings, counts, strict=True)]
        dropped = f" Rows dropped as alone in their level: {self.n_singletons:,}." * bool(self.n_singletons)
        dropped += f" Rows dropped as their level is all {self.extremes}: {self.n_censored:,}." * bool(self.n_censored)
        return [f"Absorbed: {', '.join(absorbed)}.{dropped}"] if absorbed else []

    def curves(self, n_errors: float, titles: Sequence[str]) -> list[tuple[str, str, Floats, dict[str, Floats]]]:
        """What `plots.smooths` draws."""
        panels = []
        for side, effect, estimate in self.fitted():
            if estimate.cov is None or not isinstance(node := effect.factors[0].expression.node, Learner):
                continue
            x = np.linspace(node.state["lower_bound"], node.state["upper_bound"], 200)
            basis, curves = node.transform.apply(x, node.state), {}
            labels = effect.factors[-1].levels or [""]
            for label, indices in zip(labels, np.arange(effect.shape.width).reshape(len(labels), -1), strict=True):
                errors = np.sqrt(np.abs(np.einsum("ij,ij->i", basis @ estimate.cov[np.ix_(indices, indices)], basis)))
                curves[label] = np.array([basis @ estimate.coefficients[indices], n_errors * errors])
            name = node.argument.name if isinstance(node.argument, Column) else ""
            panels.append((f"{titles[self.names.index(side)]}: {effect.name}", name, x, curves))
        return panels

    def for_prediction(self) -> "Effects":
        bare = [[replace(estimate, errors=None, cov=None) for estimate in side] for side in self.estimates]
        return replace(self, estimates=bare)

    def to_document(self, factors: list[Factor]) -> dict[str, Any]:
        def described(effect: Effect) -> dict[str, Any]:
            grouping = self.groupings.index(effect.grouping) if effect.grouping else None
            positions = [factors.index(factor) for factor in effect.factors]
            return {"name": effect.name, "factors": positions, "grouping": grouping, "absorbed": effect.is_absorbed}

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
        saved = map(itemgetter("name", "factors", "grouping", "absorbed"), document["terms"])
        distinct = [Effect(name, [factors[k] for k in at], groupings.get(g), fixed) for name, at, g, fixed in saved]
        sides = [[distinct[k] for k in side] for side in document["sides"]]
        estimates = [
            [Estimate.from_document(each, effect.shape.width) for effect, each in zip(*both, strict=True)]
            for both in zip(sides, document["estimates"], strict=True)
        ]
        named = {key: document[key] for key in ("names", "extremes") if key in document}
        return cls(sides, estimates, int(document["n_singletons"]), int(document.get("n_censored", 0)), **named)
