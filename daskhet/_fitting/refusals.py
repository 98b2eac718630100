"""The one place where a combination of terms, family, limits, method, solver and covariance is refused."""

from daskhet._families.family import Family
from daskhet._fitting.options import MOST_DENSE_PARAMETERS, ONE_BLOCK_COLUMNS, ONE_BLOCK_COMPACT_COLUMNS, Options
from daskhet._inference.result import Structure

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
    if options.cov_type == "expected" and "upper" in structure.limits:
        raise ValueError('Intervals do not say how other values would have been recorded, so use cov_type="observed".')


def one_block_limit(options: Options, structure: Structure, has_effects: bool, is_compact: bool) -> int:
    """How many columns a predictor may have and still be one block. Refuses dense matrices that are too large."""
    n_params, widest = structure.n_params, max(structure.n_features, structure.n_variance_features)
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
