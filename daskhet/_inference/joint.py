"""The covariance of the effects with `params`, as far as anything that is derived from them needs it.

Smooths have few coefficients, whose covariance is kept. Levels may be millions, so their sparse precision is.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from daskhet._data.documents import from_json, to_json
from daskhet._types import Floats, Indices


@dataclass(frozen=True)
class Joint:
    """Its coefficients are `params`, any shape, the smooths' and then the levels'."""

    smooths: Floats  # their rows of the covariance of all but the levels
    levels: Any  # their rows of the precision
    places: Indices  # of each smooth's and level's coefficient among those that have a slope in some column, or -1

    def variance(self, cov: Floats, of_params: Floats, of_effects: Floats) -> float:
        """Of a linear function. `cov` and `of_params` end with the shape."""
        n_dense, gradient = self.smooths.shape[1], np.append(of_params, np.append(of_effects, 0)[self.places])
        dense, of_levels, given_dense = gradient[:n_dense], gradient[n_dense:], 0.0
        if of_levels.any():
            precision = self.levels[:, n_dense:]
            reaction = cg(precision, of_levels, rtol=1e-10, M=sparse.diags_array(1 / precision.diagonal()))[0]
            dense, given_dense = dense - reaction @ self.levels[:, :n_dense], float(reaction @ of_levels)
        whole = np.vstack([np.hstack([cov, self.smooths[:, : len(cov)].T]), self.smooths])
        return quadratic_form(whole, dense) + given_dense

    def to_document(self) -> dict[str, Any]:
        levels = [to_json(self.levels.data), self.levels.indices.tolist(), self.levels.indptr.tolist()]
        return {"smooths": to_json(self.smooths), "levels": levels, "places": self.places.tolist()}

    @classmethod
    def from_document(cls, document: dict[str, Any], n_params: int) -> "Joint":
        (values, columns, starts), places = document["levels"], np.array(document["places"], np.intp)
        parts = from_json(values, (-1,), finite=True), np.array(columns, np.intp), np.array(starts, np.intp)
        levels = sparse.csr_array(parts, (len(starts) - 1, n_params + 1 + places.size))
        levels.check_format()
        n_smooth = places.size - levels.shape[0]
        return cls(from_json(document["smooths"], (n_smooth, n_params + 1 + n_smooth)), levels, places)


def quadratic_form(cov: Floats, gradient: Floats) -> float:
    """Unknown entries do no harm where the gradient is 0."""
    used = np.flatnonzero(gradient)
    return float(abs(gradient[used] @ cov[np.ix_(used, used)] @ gradient[used]))
