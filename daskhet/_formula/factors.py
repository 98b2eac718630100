"""A factor: one expression of a formula, with all that it has learnt, and the columns that it gives."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
from formulaic.transforms.contrasts import Contrasts, TreatmentContrasts
from scipy import sparse

from daskhet._formula.expressions import Expression, compile_expression
from daskhet._formula.levels import level_positions
from daskhet._formula.nodes import Column, Learner
from daskhet._formula.pieces import Pieces
from daskhet._tables.table import Batch, Role, Use
from daskhet._types import Array, Floats


@dataclass(eq=False)
class Factor:
    """Where a factor spans the intercept, a term may take it `reduced`: without one of its columns."""

    name: str
    code: str
    expression: Expression
    levels: list[str] | None = None

    @classmethod
    def compile(cls, name: str, code: str, role: Role = "auto") -> "Factor":
        return cls(name, code, compile_expression(code, name, role))

    @classmethod
    def of_column(cls, name: str) -> "Factor":
        return cls(name, f"Q({name!r})", Expression(Column(name, "number")))

    @classmethod
    def from_document(cls, document: dict[str, Any], role: Role = "auto") -> "Factor":
        factor = cls.compile(document["name"], document["code"], role)
        factor.levels = document["levels"]
        for learner, state in zip(factor.expression.node.learners(), document["states"], strict=True):
            learner.state = {key: np.asarray(value, float).tolist() for key, value in state.items()}
        return factor

    def to_document(self) -> dict[str, Any]:
        states = [learner.state for learner in self.expression.node.learners()]
        return {"name": self.name, "code": self.code, "levels": self.levels, "states": states}

    @property
    def uses(self) -> list[Use]:
        """The table's columns that it reads."""
        return [column.use for column in self.expression.node.columns()]

    @property
    def contrasts(self) -> Contrasts:
        return self.expression.contrasts or TreatmentContrasts()

    @property
    def spans_intercept(self) -> bool:
        node = self.expression.node
        return self.levels is not None or (isinstance(node, Learner) and node.transform.spans_intercept)

    def names(self, reduced: bool) -> list[str]:
        if self.levels is not None:
            template = self.contrasts.get_factor_format(self.levels, reduced)
            fields = self.contrasts.get_coding_column_names(self.levels, reduced)
            return [template.format(name=self.name, field=field) for field in fields]
        node = self.expression.node
        basis = node.transform.fields(node.state) if isinstance(node, Learner) else None
        return [self.name] if basis is None else [f"{self.name}[{field}]" for field in basis[reduced:]]

    def numbers(self, batch: Batch) -> Floats:
        """Those of a response of two labels are 0 and 1."""
        return self.expression.node.numbers(batch) if self.levels is None else self.codes(batch).astype(float)

    def codes(self, batch: Batch) -> Array:
        assert self.levels is not None
        return level_positions(self.name, self.levels, self.expression.node.labels(batch.unnudged), batch)

    def entries(self, batch: Batch, reduced: bool, must_be_finite: bool) -> tuple[Array | None, Floats | None]:
        """Each row's code, and lines of values, for `coding`. A number has no codes, and a category no values."""
        node = self.expression.node
        if self.levels is not None:
            return self.codes(batch), None
        if isinstance(node, Learner) and self._pieces:
            if must_be_finite:
                node.argument.finite_numbers(batch, self.name)
            return self._pieces.entries(node.checked_argument(batch))
        values = node.finite_numbers(batch, self.name) if must_be_finite else node.numbers(batch)
        return None, values[None] if values.ndim == 1 else values.T[reduced:]

    def coding(self, reduced: bool) -> tuple[sparse.csr_array, int]:
        """Its columns in terms of its entries, and the lines of values that a row has."""
        node = self.expression.node
        if self.levels is not None:
            if len(self.levels) == 1:
                return sparse.csr_array(np.ones((1, 1 - reduced))), 0
            return sparse.csr_array(self.contrasts.get_coding_matrix(self.levels, reduced, sparse=True)), 0
        if isinstance(node, Learner) and (pieces := self._pieces):
            extends = node.transform.extrapolation != "raise" and not pieces.is_cyclic
            table = pieces.coding(lambda x: node.transform.apply(x, node.state), extends)
            return sparse.csr_array(table[:, reduced:]), pieces.degree + 1
        width = len(self.names(reduced))
        return sparse.eye_array(width, format="csr"), width

    @property
    def n_codes(self) -> int:
        return len(self.levels) if self.levels is not None else self._pieces.edges.size + 2 if self._pieces else 0

    @cached_property
    def _pieces(self) -> Pieces | None:
        node = self.expression.node
        return node.transform.pieces(node.state) if isinstance(node, Learner) else None


def at_limits(response: Factor, rows: Batch, vectors: Mapping[str, Any]) -> Floats:
    """The response, put at a limit where only the rounding of a float32 column keeps it from that, as in log(y)."""
    narrow = {use: column for use in response.uses if (column := rows.columns[use]).type == pa.float32()}
    if not (narrow and vectors.keys() & {"left", "right"}) or isinstance(response.expression.node, Column):
        return vectors["y"]
    y, nudged = vectors["y"], {use: pa.array(Column(*use).numbers(rows) * (1 + 2.0**-24)) for use in narrow}
    with np.errstate(all="ignore"):
        rounding = np.abs(response.numbers(Batch(rows.columns | nudged, rows.places)) - y)
        for limit in (vectors[name] for name in ("left", "right") if name in vectors):
            y = np.where(np.abs(y - limit) <= rounding, limit, y)
    return y
