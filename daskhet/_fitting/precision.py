"""What a model keeps of its regressions, for the errors of all that is derived from its effects."""

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from daskhet._inference.joint import Joint
from daskhet._model.evaluation import Evaluation
from daskhet._model.problem import Problem
from daskhet._types import Floats

# Of pairs. Marginal effects need more than forecasts do, where they depend on the levels.
_MOST_FOR_FORECASTS, _MOST_FOR_SLOPES = 1_000_000, 20_000_000


def joint_of(problem: Problem, point: Evaluation, whole: Floats | None, shown: slice) -> Joint:
    """`whole` is the covariance of the user's parameters, which has `params` where `shown`, and of the smooths."""
    regressions, everyone = {k: point.integrals[k] for k in problem.systems}, np.arange(problem.size)
    is_lead, is_level = np.zeros((2, problem.size), bool)
    has_slopes, n_pairs = not problem.family.is_location, 0
    for first, system in problem.systems.items():
        layout, factored = system.layout, regressions[first].system
        # The absorbed level that is left out stands for the intercept, which is not shown.
        is_level[system.coefficients] = layout.is_level & (factored.kept | (factored.gram.diagonal > 0))
        is_lead[everyone[system.coefficients][layout.lead]] = True
        has_slopes |= any(
            term.grouping is not None and (k or term.is_slope)
            for k, term in zip(system.sides, layout.terms, strict=True)
        )
        n_pairs = max(n_pairs, factored.gram.values.size * layout.is_level.any())
    is_whole = n_pairs <= (_MOST_FOR_SLOPES if has_slopes else _MOST_FOR_FORECASTS)
    levels = np.append(np.flatnonzero(is_level & is_lead), np.flatnonzero(is_level & ~is_lead))
    kept, n_params = np.append(np.flatnonzero(problem.is_smooth), levels), shown.stop - shown.start

    # From its coefficients to θ, whose intercepts are the predictors at the columns' centres.
    entries, first = [(np.ones(kept.size), kept, n_params + 1 + np.arange(kept.size))], -shown.start
    for predictor, span in zip(problem.predictors, problem.spans, strict=True):
        places, first = predictor.reported_at + first, first + predictor.reported_size
        rows = np.flatnonzero((places >= 0) & (places < n_params))
        values = np.where((rows == 0) & predictor.intercept, predictor.anchor_value, 1.0)
        entries.append((values, span.start + rows, places[rows]))
        if predictor.intercept:
            rows = rows[rows > 0]
            entries.append((predictor.centre[rows - 1], np.full(rows.size, span.start), places[rows]))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    to_theta = sparse.csr_array((values, (rows, columns)), (problem.size, n_params + 1 + kept.size))
    parts, numbers = [sparse.csr_array((0, to_theta.shape[1]))], [everyone[:0]]
    for first, system in problem.systems.items():
        if (chosen := np.flatnonzero(is_level[system.coefficients])).size:
            factored = regressions[first].system
            precision = factored.gram.matrix(is_whole) + sparse.diags_array(factored.precisions)
            parts.append(precision.tocsr()[chosen] @ to_theta[system.coefficients] / regressions[first].scale)
            numbers.append(everyone[system.coefficients][chosen])
    precision = sparse.vstack(parts, "csr")[np.argsort(~is_lead[np.concatenate(numbers)], kind="stable")]

    n_smooth = problem.is_smooth.sum()
    smooths = np.full((n_smooth, n_params + 1 + n_smooth), np.nan)
    if whole is not None:
        smooths = whole[len(whole) - n_smooth :, shown.start :]
        smooths = smooths if problem.predictors[len(problem.shown) :] else np.insert(smooths, n_params, 0, axis=1)
    places = np.cumsum(~(problem.is_ordinary | problem.is_penalty))[kept] - 1
    edges = np.cumsum([0, *(indices.size for system in problem.systems.values() for indices in system.layout.of_terms)])
    mixing = block_diag(*(each.layout.basis @ each.prior.term_frame for each in regressions.values()))
    return Joint(smooths, precision, places, edges, mixing, int((is_level & is_lead).sum()), bool(is_whole))
