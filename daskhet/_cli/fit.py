"""The work of `daskhet fit`."""

import json
from typing import Any

import click

from daskhet._data.documents import to_json
from daskhet._formula.fitting import FormulaFit, fit_table
from daskhet._inference.hypotheses import table_of_tests
from daskhet._inference.result import Result
from daskhet._tables.writing import check_target

NOT_CONVERGED = 3
_VECTORS = ("sample_weight", "offset", "variance_offset", "groups", "left", "right", "upper", "event")


def fit_and_report(
    data: str, formula: str | None, as_json: bool, save: str | None, overwrite: bool, options: dict[str, Any]
) -> int:
    if save is not None:
        check_target(save, overwrite)
    if options.get("cov_type") == "none":
        options["cov_type"] = None
    fit = None if formula is None else fit_table(formula, data, **options)
    model: Any = None if fit else _fit_arrays(data, options)
    result = fit.result if fit else model._fitted()
    try:
        click.echo(json.dumps(_report(result, fit), allow_nan=False) if as_json else (fit or model).summary().as_text())
    finally:
        # A closed pipe must not cost the model, nor a full disk the printed result.
        if save is not None:
            from daskhet._formula.model import FormulaModel

            (FormulaModel._of(fit) if fit else model).save(save)
    return 0 if result.status == "converged" else NOT_CONVERGED


def _fit_arrays(data: str, options: dict[str, Any]) -> Any:
    from daskhet._estimator import HetRegressor

    y, Z = options.pop("response"), options.pop("variance", None)
    vectors = {name: options.pop(name) for name in _VECTORS if name in options}
    if unusable := options.keys() - HetRegressor().get_params():
        raise click.UsageError(f"--{min(unusable).replace('_', '-')} is for tables, and has no use with --response.")
    if Z is not None and Z.replace(" ", "") in ("~1", "1"):
        Z, options["variance_features"] = None, []
    elif Z is not None and Z.lstrip().startswith("~") and "/" not in Z:
        raise click.UsageError('With --response, --variance is a Zarr array or "~ 1".')
    return HetRegressor(**options).fit(data, y, Z, **vectors)


def _report(result: Result, fit: FormulaFit | None) -> dict[str, Any]:
    tests = [] if result.why_no_tests else table_of_tests(result).dropna().itertuples()
    return {
        "formula": fit and fit.specification.formula,
        "variance_formula": fit and fit.specification.variance_formula,
        "status": result.status,
        "names": result.structure.param_names,
        "params": to_json(result.params),
        "bse": to_json(result.bse),
        **{name: to_json(getattr(result, name)) for name in ("loglik", "marginal_loglik", "aic", "bic")},
        "n_obs": int(result.n_obs) if float(result.n_obs).is_integer() else result.n_obs,
        "n_dropped": fit.n_dropped if fit else 0,
        **{name: getattr(result, name) for name in ("n_iter", "n_reads", "method", "cov_type", "family")},
        "df": None if result.df is None else to_json(result.df),
        "df_se": to_json(result.df_error),
        "power": result.power,
        "components": fit.specification.effects.components().to_dict("index") if fit else {},
        "correlations": [
            [*pair, to_json(value)] for pair, value in fit.specification.effects.correlations().itertuples()
        ]
        if fit
        else [],
        "tests": {
            name: {"statistic": to_json(statistic), "df": int(df), "pvalue": to_json(pvalue)}
            for name, statistic, df, pvalue in tests
        },
    }
