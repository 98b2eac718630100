"""All that a fitted lasso knows, and its form in a saved file. Of X's columns it keeps only those with an effect."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from daskhet._data.documents import from_json, to_json
from daskhet._lasso.schedule import Step
from daskhet._types import Floats, Indices


@dataclass(frozen=True)
class LassoResult:
    """Arrays of two lines are the mean's and the variance's."""

    n_features: int
    columns: Indices
    labels: dict[str, list[Any]]  # of those columns: their names, or their variants' identifiers and alleles
    centres: Floats  # their means, which stand in for missing calls
    effects: Floats
    levels: Floats  # both predictors where the columns are at their centres and the covariates are 0
    covariate_names: list[str] | None
    covariate_effects: Floats
    are_calls: bool
    penalties: Floats
    steps: list[Step]
    converged: bool
    n_reads: int

    def to_document(self) -> dict[str, Any]:
        numbers = {name: to_json(own) for name, own in vars(self).items() if isinstance(own, np.ndarray)}
        return {**vars(self), **numbers, "columns": self.columns.tolist(), "steps": to_json(self.steps)}

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> "LassoResult":
        columns = np.array(document["columns"], np.intp)
        is_ordered = (np.diff(columns, prepend=-1, append=document["n_features"]) > 0).all()
        if not is_ordered or any(len(own) != columns.size for own in document["labels"].values()):
            raise ValueError("its parts do not agree")
        n_covariates = len(document["covariate_effects"][0])
        shapes: dict[str, tuple[int, ...]] = {"centres": (columns.size,), "effects": (2, columns.size)}
        shapes |= {"levels": (2,), "covariate_effects": (2, n_covariates)}
        numbers = {name: from_json(document[name], shape, finite=True) for name, shape in shapes.items()}
        others = {"penalties": from_json(document["penalties"], (2,)), "steps": Step.from_lines(document["steps"])}
        return cls(**{**document, **numbers, **others, "columns": columns})
