"""The work of `daskhet fit`."""

import json
from typing import Any

import click

from daskhet._data.documents import to_json
from daskhet._estimator import HetRegressor
from daskhet._formula.fitting import fit_formula
from daskhet._inference.hypotheses import table_of_tests
from daskhet._results import Model
from daskhet._tables.writing import check_target

NOT_CONVERGED = 3
_VECTORS = ("sample_weight", "offset", "variance_offset", "groups", "left", "right", "upper")


def fit_and_report(
    data: str, formula: str | None, as_json: bool, save: str | None, overwrite: bool, options: dict[str, Any]
) -> int:
    if save is not None:
        check_target(save, overwrite)
    if options.get("cov_type") == "none":
        options["cov_type"] = None
    model = _fit_arrays(data, options) if formula is None else fit_formula(formula, data, **options)
    try:
        click.echo(json.dumps(_report(model), allow_nan=False) if as_json else model.summary().as_text())
    finally:
        # A closed pipe must not cost the model, nor a full disk the printed result.
        if save is not None:
            model.save(save)
    return 0 if model.converged_ else NOT_CONVERGED


def _fit_arrays(data: str, options: dict[str, Any]) -> Model:
    y, Z = options.pop("response"), options.pop("variance", None)
    vectors = {name: options.pop(name) for name in _VECTORS if name in options}
    if unusable := options.keys() - HetRegressor().get_params():
        raise click.UsageError(f"--{min(unusable).replace('_', '-')} is for tables, and has no use with --response.")
    if Z is not None and Z.replace(" ", "") in ("~1", "1"):
        Z, options["variance_features"] = None, []
    elif Z is not None and Z.lstrip().startswith("~") and "/" not in Z:
        raise click.UsageError('With --response, --variance is a Zarr array or "~ 1".')
    return HetRegressor(**options).fit(data, y, Z, **vectors)


def _report(model: Model) -> dict[str, Any]:
    result = model._fitted()
    tests = [] if result.why_no_tests else table_of_tests(result).dropna().itertuples()
    return {
        "formula": getattr(model, "formula_", None),
        "variance_formula": getattr(model, "variance_formula_", None),
        "status": result.status,
        "names": result.structure.param_names,
        "params": to_json(result.params),
        "bse": to_json(result.bse),
        **{name: to_json(getattr(result, name)) for name in ("loglik", "aic", "bic")},
        "n_obs": int(result.n_obs) if float(result.n_obs).is_integer() else result.n_obs,
        "n_dropped": getattr(model, "n_dropped_", 0),
        **{name: getattr(result, name) for name in ("n_iter", "n_reads", "method", "cov_type")},
        "family": result.family,
        "df": None if result.df is None else to_json(result.df),
        "df_se": to_json(result.df_error),
        "components": {} if (found := model._components()) is None else found.to_dict("index"),
        "tests": {
            name: {"statistic": to_json(statistic), "df": int(df), "pvalue": to_json(pvalue)}
            for name, statistic, df, pvalue in tests
        },
    }
