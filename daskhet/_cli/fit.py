"""`daskhet fit`."""

import json
from typing import TYPE_CHECKING, Any

import click

from daskhet._cli.options import overwrite_option, progress_option, reading_options, scheduler_option, temp_dir_option

if TYPE_CHECKING:
    from daskhet._estimator import HetRegressor

NOT_CONVERGED = 3
_VECTORS = ("sample_weight", "offset", "variance_offset", "groups")


@click.command(short_help="Fit a model to a table.")
@click.argument("data")
@click.argument("formula", required=False)
@click.option("--variance", metavar="FORMULA", help='The log-variance, such as "~ a". By default, as the mean.')
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object in place of the table.")
@click.option("--save", metavar="FILE", help="Write the model as JSON, for daskhet predict.")
@overwrite_option
@click.option("--sample-weight", metavar="COLUMN", help="Frequency weights: 2 is the row twice.")
@click.option("--offset", metavar="COLUMN", help="Added to the mean.")
@click.option("--variance-offset", metavar="COLUMN", help='Added to the log-variance: "-log(w)" for precision weights.')
@click.option("--groups", metavar="COLUMN", help='Clusters, for standard errors: "firm + year" is two-way.')
@click.option("--response", metavar="Y.zarr", help="Fit this array to all columns of DATA, a Zarr array, in place.")
@click.option("--method", type=click.Choice(["ml", "reml", "twostep"]), help="The estimator. Default: ml.")
@click.option("--solver", type=click.Choice(["mm", "mm-plain", "newton"]), help="The algorithm. Default: mm.")
@click.option(
    "--cov-type",
    type=click.Choice(["auto", "observed", "expected", "robust", "cluster", "none"]),
    help="The kind of standard errors. Default: auto.",
)
@click.option("--tol", type=float, help="Stop this many standard errors from the optimum. Default: 1e-4.")
@click.option("--loglik-tol", type=float, help="Also stop when a cycle gains less than this.")
@click.option("--max-iter", type=int, help="The most cycles. Default: 1000.")
@scheduler_option
@click.option("--cache", metavar="SIZE", help="Memory for keeping data between reads: auto, 0, 4GB.")
@click.option("--checkpoint", metavar="FILE", help="Save progress there, and resume from it.")
@temp_dir_option
@progress_option
@reading_options
def fit(data: str, formula: str | None, as_json: bool, save: str | None, overwrite: bool, **options: Any) -> int:
    """Fit FORMULA to DATA, and print the coefficients.

    DATA is a file (CSV, Parquet, Stata and others), a folder, a quoted glob, a URL, a Zarr array, or - for standard
    input. The exit status is 3 if the fit did not converge.

    \b
      daskhet fit wages.csv "log(wage) ~ education + region" --variance "~ education"
      daskhet fit X.zarr --response y.zarr
    """
    options = {name: value for name, value in options.items() if value not in (None, ())}
    if (formula is None) == ("response" not in options):
        raise click.UsageError('Give either a FORMULA, such as "y ~ a + b", or --response.')
    if formula is not None and "~" in data and "~" not in formula:
        raise click.UsageError("DATA comes first, and then the FORMULA.")
    if save is not None and save in ("-", options.get("checkpoint")):
        raise click.UsageError("--save needs a file of its own.")

    from daskhet._formula.fitting import fit_formula
    from daskhet._tables.writing import check_target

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


def _fit_arrays(data: str, options: dict[str, Any]) -> "HetRegressor":
    from daskhet._estimator import HetRegressor

    y, Z = options.pop("response"), options.pop("variance", None)
    vectors = {name: options.pop(name) for name in _VECTORS if name in options}
    if unusable := options.keys() - HetRegressor().get_params():
        raise click.UsageError(f"--{min(unusable).replace('_', '-')} is for tables, and has no use with --response.")
    if Z is not None and Z.replace(" ", "") in ("~1", "1"):
        Z, options["variance_features"] = None, []
    elif Z is not None and Z.lstrip().startswith("~") and "/" not in Z:
        raise click.UsageError('With --response, --variance is a Zarr array or "~ 1".')
    if "groups" in vectors and options.get("cov_type", "auto") == "auto":
        options["cov_type"] = "cluster"
    return HetRegressor(**options).fit(data, y, Z, **vectors)


def _report(model: "HetRegressor") -> dict[str, Any]:
    from daskhet._data.documents import to_json
    from daskhet._inference.hypotheses import table_of_tests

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
        "tests": {
            name: {"statistic": to_json(statistic), "df": int(df), "pvalue": to_json(pvalue)}
            for name, statistic, df, pvalue in tests
        },
    }
