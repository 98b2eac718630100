"""The one place where a combination of terms, family, limits, method, solver and covariance is refused."""

from daskhet._families.binary import Binary
from daskhet._families.family import Family
from daskhet._fitting.options import MOST_DENSE_PARAMETERS, ONE_BLOCK_COLUMNS, ONE_BLOCK_COMPACT_COLUMNS, Options
from daskhet._inference.result import Structure
from daskhet._model.problem import Problem

_TERMS = "absorbed, random or smooth terms"


def check_combination(options: Options, structure: Structure, family: Family, has_effects: bool) -> None:
    if has_effects or not family.is_quadratic:
        errors = "a censored response" if options.family == "normal" else f"family={options.family!r}"
        case = _TERMS if has_effects else errors
        reason = f"is defined for ordinary columns and uncensored normal errors, and cannot fit {case}"
        if options.solver != "mm":
            raise ValueError(f"solver={options.solver!r} {reason}. Leave solver out.")
        if options.method == "twostep":
            raise ValueError(f'method="twostep" {reason}. Use method="ml" or "reml".')
    if structure.limits and isinstance(family, Binary):
        raise ValueError(
            f"family={options.family!r} has only two outcomes, so it has no use for limits. Leave them out."
        )
    if options.cov_type == "expected" and structure.limits.keys() & {"upper", "event"}:
        given = "Intervals" if "upper" in structure.limits else "Events"
        raise ValueError(f'{given} do not say how other values would have been recorded, so use cov_type="observed".')


def check_no_variance(is_given: bool) -> None:
    if is_given:
        raise ValueError(
            "Poisson's variance is its mean, so it has no model of its own. Leave that out, or use "
            'family="negative-binomial" for counts or "tweedie" for amounts.'
        )


def check_response(problem: Problem, options: Options) -> None:
    """What only the first read can tell."""
    family, response = problem.family, problem.moments[1][0][1].of_response()
    if response.low == response.high and family.open_ends(response.low, None).any():
        raise ValueError(
            f"The response is {response.low[0]:g} in every row, so there is nothing to fit. Check the data."
        )
    if problem.variance.size and not family.has_variance_level and options.method == "reml":
        raise ValueError("In a binary model, REML would depend on the origin of the variance's terms. Use ml.")


def one_block_limit(options: Options, structure: Structure, has_effects: bool, is_compact: bool) -> int:
    """How many columns a predictor may have and still be one block. Refuses dense matrices that are too large."""
    n_params, widest = structure.n_params, max(len(part.positions) for part in structure.parts)
    if has_effects and n_params > MOST_DENSE_PARAMETERS:
        raise ValueError(
            f"Beside {_TERMS} a model may have {MOST_DENSE_PARAMETERS:,} other parameters, and this one has "
            f"{n_params:,}. Absorb its large categories too, or make them random."
        )
    needs = [
        (options.covariance_for(n_params) is not None, f"cov_type={options.cov_type!r}", "cov_type=None", n_params),
        (options.solver == "newton", 'solver="newton"', 'solver="mm"', widest),
        (options.method != "ml", f"method={options.method!r}", 'method="ml"', widest),
    ]
    for needed, option, remedy, size in needs:
        if needed and size > MOST_DENSE_PARAMETERS:
            raise ValueError(
                f"{option} needs a dense matrix over {size:,} parameters, and the limit is "
                f"{MOST_DENSE_PARAMETERS:,}. Use {remedy}, or fewer columns."
            )
    usual = ONE_BLOCK_COMPACT_COLUMNS if is_compact else ONE_BLOCK_COLUMNS
    return MOST_DENSE_PARAMETERS if has_effects or any(needed for needed, *_ in needs) else usual
