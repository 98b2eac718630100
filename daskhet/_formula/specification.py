"""Everything that turns a table's rows into the inputs of a fit or a prediction."""

from dataclasses import dataclass, field, replace
from typing import Any, get_args

from daskhet._formula.design import Design
from daskhet._formula.effects import Effects
from daskhet._formula.expressions import Expression
from daskhet._formula.factors import Factor
from daskhet._formula.nodes import Column, Comparison
from daskhet._formula.vectors import uses_response
from daskhet._inference.result import Part, Structure
from daskhet._tables.options import ReadOptions
from daskhet._tables.table import Role, Use

VERSION = 2


@dataclass
class Specification:
    formula: str
    variance_formula: str
    response: Factor
    mean: Design
    variance: Design
    offsets: dict[str, Factor]
    """Under the keys "offset" and "variance_offset", where there is one; and any limits that are columns."""
    roles: dict[Use, Role]
    """How to read each column of a new table, so that it means what it meant in the fit."""
    missing: list[str]
    not_missing: list[str]
    day_first: bool | None
    effects: Effects = field(default_factory=Effects)
    weight: Factor | None = None
    shapes: dict[str, tuple[str, Design]] = field(default_factory=dict)  # the formulas of any skew and tail
    limit_tells: bool = False  # whether the right limit only says which rows are censored

    @property
    def designs(self) -> list[Design]:
        """Of each predictor."""
        return [self.mean, self.variance, *(design for _, design in self.shapes.values())]

    @property
    def matrices(self) -> list[Design]:
        """Those whose columns are encoded: the mean's, and any that has others."""
        return [self.mean, *(design for design in self.designs[1:] if design.positions_in(self.mean) is None)]

    @classmethod
    def of_arrays(cls, structure: Structure) -> "Specification":
        """For a model that was fitted to arrays, which finds its columns in a table by name."""
        has_vectors = (
            structure.has_offset
            or structure.has_variance_offset
            or any(text is None and name != "event" for name, text in structure.limits.items())
        )
        if structure.variance_features is None or has_vectors:
            raise ValueError(
                "This model was fitted to arrays with a separate Z or an offset, or limits for each row, which one "
                "table cannot supply. Call daskhet.load(...).predict in Python."
            )
        mean, variance, *others = (
            Design(part.intercept, [((Factor.of_column(name), False),) for name in part.features])
            for part in structure.parts
        )
        shapes = {part.name: ("", design) for part, design in zip(structure.shapes, others, strict=True)}
        response = Factor.of_column(structure.response_name)
        if structure.outcomes:
            response = replace(
                response, expression=Expression(Column(response.name, "label")), levels=structure.outcomes
            )
        roles = {use: use.role for use in response.uses}
        return cls(
            "",
            "",
            response,
            mean,
            variance,
            {},
            roles,
            [],
            [],
            None,
            effects=Effects.none(len(structure.parts)),
            shapes=shapes,
        )

    def structure(self) -> Structure:
        mean, variance = self.mean, self.variance
        shared, shapes = variance.positions_in(mean), list[Part]()
        start = len(mean.names) + len(variance.names) * (shared is None)
        for (name, (_, design)), effects in zip(self.shapes.items(), self.effects.sides[2:], strict=True):
            if (positions := design.positions_in(mean)) is None:
                positions = list(range(start, start := start + len(design.names)))
            shapes.append(Part(name, design.has_intercept, positions, design.names, bool(effects)))
        return Structure(
            n_features=len(mean.names),
            feature_names=mean.names,
            variance_features=shared,
            n_variance_features=len(variance.names),
            z_names=variance.names if shared is None else None,
            response_name=self.response.name,
            intercept=mean.has_intercept,
            variance_intercept=variance.has_intercept,
            has_offset="offset" in self.offsets,
            has_variance_offset="variance_offset" in self.offsets,
            shapes=shapes,
            outcomes=self.response.levels,
            terms=[design.widths for design in self.designs],
        )

    def reading(self, given: ReadOptions) -> ReadOptions:
        """The options for a new table, with those that the fit had."""
        missing, not_missing = [*self.missing, *given.missing], [*self.not_missing, *given.not_missing]
        day_first = self.day_first if given.day_first is None else given.day_first
        return replace(given, missing=missing, not_missing=not_missing, day_first=day_first)

    def to_document(self) -> dict[str, Any]:
        of_effects = (factor for effect in self.effects.distinct for factor in effect.factors)
        factors = list(dict.fromkeys([*(factor for design in self.designs for factor in design.factors), *of_effects]))
        return {
            "version": VERSION,
            "formula": self.formula,
            "variance_formula": self.variance_formula,
            "uses": [[*use, role] for use, role in self.roles.items()],
            "missing": self.missing,
            "not_missing": self.not_missing,
            "day_first": self.day_first,
            "response": self.response.to_document(),
            "factors": [factor.to_document() for factor in factors],
            "mean": self.mean.to_document(factors),
            "variance": self.variance.to_document(factors),
            "shapes": {name: [text, design.to_document(factors)] for name, (text, design) in self.shapes.items()},
            "offsets": {argument: factor.to_document() for argument, factor in self.offsets.items()},
            "effects": self.effects.to_document(factors),
            "weight": self.weight and self.weight.to_document(),
            "limit_tells": self.limit_tells,
        }

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> "Specification":
        if document["version"] > VERSION:
            raise ValueError("its formula was written by a newer daskhet. Upgrade daskhet to read it")
        factors = [Factor.from_document(factor) for factor in document["factors"]]
        if document["version"] == 1:
            for node in (node for factor in factors for node in factor.expression.node.walk()):
                if isinstance(node, Comparison):
                    node.is_narrow = False
        response = Factor.from_document(document["response"], "auto" if document["response"]["levels"] else "number")
        formulas = document["formula"], document["variance_formula"]
        mean, variance = (Design.from_document(document[side], factors) for side in ("mean", "variance"))
        offsets = {argument: Factor.from_document(factor, "number") for argument, factor in document["offsets"].items()}
        codes, day_first = (document["missing"], document["not_missing"]), document.get("day_first")
        effects = Effects.from_document(document["effects"], factors) if "effects" in document else Effects()
        weight = Factor.from_document(document["weight"], "number") if document.get("weight") else None
        shapes = {
            name: (text, Design.from_document(saved, factors))
            for name, (text, saved) in document.get("shapes", {}).items()
        }
        model = *formulas, response, mean, variance, offsets
        tells = bool(document.get("limit_tells", uses_response(offsets.get("right"), response)))
        return cls(*model, _roles(document), *codes, day_first, effects, weight, shapes, tells)


def _roles(document: dict[str, Any]) -> dict[Use, Role]:
    if document["version"] == 1:  # which read a column in one way for all of its uses
        return {Use(name, wanted): role for name, role in document["columns"].items() for wanted in get_args(Role)}
    return {Use(name, wanted): role for name, wanted, role in document["uses"]}
