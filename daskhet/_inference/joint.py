"""The covariance of the effects with `params`, as far as anything that is derived from them needs it.

Smooths have few coefficients, whose covariance is kept. Levels may be millions, so their sparse precision is.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import cg

from daskhet._curvature.prior import among_levels
from daskhet._data.documents import from_json, to_json
from daskhet._kernels.sparse import quadratic_forms
from daskhet._types import Array, Floats, Indices

_MOST_INVERTED = 3000  # levels beside the largest category's; more are taken as independent of each other
_RIDGE = 1e-11  # since absorbed categories are collinear


@dataclass(frozen=True)
class Joint:
    """Its coefficients are `params`, any shape, the smooths' and then the levels', the largest category's first."""

    smooths: Floats  # their rows of the covariance of all but the levels
    levels: Any  # their rows of the precision
    places: Indices  # of each smooth's and level's coefficient among those of all the effects
    edges: Indices  # of each effect's there
    mixing: Floats  # from its coefficients of the effects in one level to the user's
    n_lead: int
    is_whole: bool  # or else it has only what lies within a level

    @cached_property
    def from_effects(self) -> Any:
        """Takes a gradient in the user's coefficients of the effects to its own."""
        of_terms = list(map(np.arange, self.edges[:-1], self.edges[1:]))
        return among_levels(self.mixing, of_terms, self.edges[-1])[:, self.places]

    def covariance(self, cov: Floats) -> Floats:
        """Of all but the levels. `cov` ends with the shape."""
        return np.vstack([np.hstack([cov, self.smooths[:, : len(cov)].T]), self.smooths])

    def variance(self, cov: Floats, of_params: Floats, of_effects: Floats) -> float:
        """Of a linear function. NaN if that needs more than is kept."""
        n_dense, gradient = self.smooths.shape[1], np.append(of_params, of_effects @ self.from_effects)
        dense, of_levels, given_dense = gradient[:n_dense], gradient[n_dense:], 0.0
        if of_levels.any() and not self.is_whole:
            return np.nan
        if of_levels.any():
            precision = self.levels[:, n_dense:]
            reaction = cg(precision, of_levels, rtol=1e-10, M=sparse.diags_array(1 / precision.diagonal()))[0]
            dense, given_dense = dense - reaction @ self.levels[:, :n_dense], float(reaction @ of_levels)
        return quadratic_form(self.covariance(cov), dense) + given_dense

    @cached_property
    def eliminated(self) -> "Eliminated":
        n_dense, n = self.smooths.shape[1], self.n_lead if self.is_whole else self.levels.shape[0]
        lead, others = self.levels[:n], self.levels[n:]
        inverse = _block_inverse(lead[:, n_dense : n_dense + n])
        beyond = np.r_[:n_dense, n_dense + n : self.levels.shape[1]]
        reaction = inverse @ lead[:, beyond]
        left = others[:, beyond] - others[:, n_dense : n_dense + n] @ reaction
        among = left[:, n_dense:] + sparse.diags_array(_RIDGE * others[:, n_dense + n :].diagonal())
        across, among_inverse = left[:, :n_dense].toarray(), 1 / among.diagonal()
        if len(across) <= _MOST_INVERTED:
            through = (among_inverse := np.linalg.inv(among.toarray())) @ across
        else:
            through = np.column_stack(
                [cg(among, line, rtol=1e-8, M=sparse.diags_array(among_inverse))[0] for line in across.T]
            )
        return Eliminated(self.from_effects, inverse, reaction, among_inverse, through, self.is_whole)

    def to_document(self) -> dict[str, Any]:
        levels = [to_json(self.levels.data), self.levels.indices.tolist(), self.levels.indptr.tolist()]
        arrays = {"smooths": to_json(self.smooths), "levels": levels, "mixing": to_json(self.mixing)}
        arrays |= {"places": self.places.tolist(), "edges": self.edges.tolist()}
        return {**arrays, "n_lead": self.n_lead, "is_whole": self.is_whole}

    @classmethod
    def from_document(cls, document: dict[str, Any], n_params: int) -> "Joint":
        (values, columns, starts), places = document["levels"], np.array(document["places"], np.intp)
        parts = from_json(values, (-1,), finite=True), np.array(columns, np.intp), np.array(starts, np.intp)
        levels = sparse.csr_array(parts, (len(starts) - 1, n_params + 1 + places.size))
        levels.check_format()
        n_smooth, edges = places.size - levels.shape[0], np.array(document["edges"], np.intp)
        smooths = from_json(document["smooths"], (n_smooth, n_params + 1 + n_smooth))
        mixing = from_json(document["mixing"], (edges.size - 1,) * 2, finite=True)
        return cls(smooths, levels, places, edges, mixing, int(document["n_lead"]), bool(document["is_whole"]))


@dataclass(frozen=True)
class Eliminated:
    """A `Joint` for many rows: the largest category given all else, and the other levels given what is dense."""

    from_effects: Any
    lead_inverse: Any
    reaction: Any  # of the leading levels to the dense coefficients and the other levels
    others_inverse: Floats  # or its diagonal
    through: Floats  # the other levels' reaction
    is_whole: bool

    def reduced(self, of_params: Floats, of_effects: Any) -> tuple[Floats, Floats]:
        """From some rows' gradients: their variance given the dense coefficients, and their gradients in those."""
        effects, n, n_dense = of_effects @ self.from_effects, self.lead_inverse.shape[0], self.through.shape[1]
        n_smooth = n_dense - of_params.shape[1]
        lead, dense = effects[:, n_smooth : n_smooth + n], np.hstack([of_params, effects[:, :n_smooth].toarray()])
        variances = (lead @ self.lead_inverse * lead).sum(axis=1)
        if not self.is_whole:  # among so many levels, the error of one dwarfs that of what they share
            return variances, dense * (variances == 0)[:, None]
        moved = lead @ self.reaction
        others, of_others = sparse.csr_array(effects[:, n_smooth + n :] - moved[:, n_dense:]), np.empty(len(dense))
        if self.others_inverse.ndim == 1:
            of_others = others**2 @ self.others_inverse
        else:
            quadratic_forms((others.indptr, others.indices, others.data), self.others_inverse, of_others)
        return variances + of_others, dense - moved[:, :n_dense].toarray() - others @ self.through


def _block_inverse(matrix: Any) -> Any:
    """Of a matrix of small blocks, in any order."""
    if not (n := matrix.shape[0]) or matrix.nnz == n:
        return sparse.diags_array(1 / matrix.diagonal(), shape=(n, n), format="csr")
    (count, labels), entries, ranks = connected_components(matrix, directed=False), matrix.tocoo(), np.empty(n, np.intp)
    order = np.argsort(labels, kind="stable")
    ranks[order] = np.arange(n) - np.searchsorted(labels[order], labels[order])
    blocks, members = np.tile(np.eye(width := ranks.max() + 1), (count, 1, 1)), np.full((count, width), -1)
    members[labels, ranks] = np.arange(n)
    blocks[labels[entries.row], ranks[entries.row], ranks[entries.col]] = entries.data * (
        1 + _RIDGE * (entries.row == entries.col)
    )
    rows, columns = np.broadcast_arrays(members[:, :, None], members[:, None])
    is_used = (rows >= 0) & (columns >= 0)
    return sparse.csr_array((np.linalg.inv(blocks)[is_used], (rows[is_used], columns[is_used])), (n, n))


def quadratic_form(cov: Floats, gradients: Floats) -> Any:
    """Of a gradient, or of each row of several. Unknown entries do no harm where a gradient is 0."""
    is_unknown: Array = np.isnan(np.diag(cov))
    forms = np.abs(np.einsum("...i,...i->...", gradients @ np.nan_to_num(cov), gradients))
    return np.where(gradients[..., is_unknown].any(axis=-1), np.nan, forms)[()]
