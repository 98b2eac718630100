"""The subcommands and their flags. Each imports its work only when it runs, so that help is instant."""

from collections.abc import Callable
from typing import Any

import click


def is_store_name(path: str) -> bool:
    return path.rstrip("/\\").lower().endswith(".zarr")


def reading_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the options that `ReadOptions.take_from` picks out of a command's keywords."""
    options = [
        click.option("--delimiter", metavar="CHAR", help="What separates cells: a character, 'tab' or 'space'."),
        click.option("--decimal", metavar="MARK", help="The decimal mark, '.' or ','."),
        click.option("--encoding", metavar="NAME", help="The text's encoding, such as cp1252."),
        click.option("--skip-rows", type=click.IntRange(0), metavar="N", help="The lines above the header."),
        click.option("--missing", multiple=True, metavar="TEXT", help="One more missing value, such as -999."),
        click.option("--not-missing", multiple=True, metavar="TEXT", help="Text such as NA that is a real level."),
        click.option("--day-first/--month-first", default=None, help="How to read a date such as 01/02/2023."),
        click.option("--sheet", metavar="NAME", help="The sheet of a workbook."),
    ]
    for option in reversed(options):
        command = option(command)
    return command


def _family(context: click.Context, option: click.Parameter, name: str | None) -> str | None:
    from daskhet._families import FAMILIES  # which takes SciPy, and help does without that

    return None if name is None else click.Choice(list(FAMILIES)).convert(name, option, context)


scheduler_option = click.option(
    "--scheduler", metavar="WHERE", help="threads (the default), synchronous, or an address: tcp://host:8786."
)
progress_option = click.option(
    "--progress/--no-progress",
    default=None,
    callback=lambda _, __, shown: "auto" if shown is None else shown,
    help="Show progress. By default, only for long work in a terminal.",
)
overwrite_option = click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
id_option = click.option(
    "--id",
    "identifiers",
    multiple=True,
    metavar="COLUMN",
    help="The column that names the samples; twice for FID and IID.",
)
covariates_option = click.option("--covariates", metavar="FILE", help="Without FORMULA: a PLINK covariate file.")
trait_option = click.option(
    "--trait", "names", multiple=True, metavar="NAME", help="Without FORMULA: only this column of TRAITS."
)
keep_option = click.option("--keep", metavar="FILE", help="Use only the samples that it lists, as in PLINK.")
extract_option = click.option("--extract", metavar="FILE", help="Use only the variants that it lists.")
cache_option = click.option("--cache", metavar="SIZE", help="Memory for keeping data between reads: auto, 0, 4GB.")
checkpoint_option = click.option("--checkpoint", metavar="FILE", help="Save progress there, and resume from it.")
temp_dir_option = click.option("--temp-dir", metavar="PATH", help="The folder for temporary files.")


def _limit(context: click.Context, option: click.Parameter, text: str | None) -> float | str | None:
    try:
        return text and float(text)
    except ValueError:
        return text


@click.command(short_help="Fit a model to a table.")
@click.argument("data")
@click.argument("formula", required=False)
@click.option("--variance", metavar="FORMULA", help='The log-variance, such as "~ a". By default, as the mean.')
@click.option("--skew", metavar="FORMULA", help="That shape of box-cox, box-cox-t or shash. By default, constant.")
@click.option("--tail", metavar="FORMULA", help="That shape of student-t, box-cox-t or shash. By default, constant.")
@click.option(
    "--absorb",
    multiple=True,
    metavar="COLUMN",
    help='Fixed effects of the mean, with any number of levels: "firm + year".',
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object in place of the table.")
@click.option("--save", metavar="FILE", help="Write the model as JSON, for daskhet predict.")
@overwrite_option
@click.option("--sample-weight", metavar="COLUMN", help="Frequency weights: 2 is the row twice.")
@click.option("--weight-type", type=click.Choice(["frequency", "sampling"]), help="sampling is for a survey's weights.")
@click.option("--offset", metavar="COLUMN", help="Added to the mean.")
@click.option("--variance-offset", metavar="COLUMN", help='Added to the log-variance: "-log(w)" for precision weights.')
@click.option("--groups", metavar="COLUMN", help='Clusters, for standard errors: "firm + year" is two-way.')
@click.option(
    "--family",
    callback=_family,
    metavar="NAME",
    help="normal (the default), logistic, student-t, shash, gamma, box-cox, box-cox-t, tweedie, poisson, "
    "negative-binomial, beta, probit or logit.",
)
@click.option("--df", type=float, help="Of Student's t. By default it is estimated.")
@click.option("--power", type=float, help="Tweedie's, between 1 and 2. By default it is estimated.")
@click.option("--left", metavar="LIMIT", callback=_limit, help="Censored at or below this number, or column.")
@click.option("--right", metavar="LIMIT", callback=_limit, help="Censored at or above this number, or column.")
@click.option("--upper", metavar="COLUMN", help="The upper ends of intervals, whose lower ends are the response.")
@click.option("--event", metavar="COLUMN", help="True where a survival time was seen, and false where it is censored.")
@click.option("--response", metavar="Y.zarr", help="Fit this array to all columns of DATA, a Zarr array, in place.")
@click.option(
    "--method", type=click.Choice(["ml", "reml", "twostep"]), help="Default: ml, or reml with effects or smooths."
)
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
@cache_option
@checkpoint_option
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

    from daskhet._cli.fit import fit_and_report

    return fit_and_report(data, formula, as_json, save, overwrite, options)


@click.command(short_help="Predict the mean and the spread of each row of a table.")
@click.argument("model")
@click.argument("data")
@click.option("-o", "--output", default="-", metavar="FILE", help="A .csv, .tsv, .csv.gz or .parquet file to write.")
@overwrite_option
@click.option("--keep", multiple=True, metavar="COLUMN", help="Copy this column of DATA, such as an identifier.")
@click.option("--level", default=0.95, show_default=True, help="The probability between lower and upper.")
@click.option("--quantile", "quantiles", multiple=True, type=float, help="Add this quantile, such as 0.9, as q0.9.")
@click.option("--left", metavar="LIMIT", callback=_limit, help="In place of the fit's: a number, -inf, or a column.")
@click.option("--right", metavar="LIMIT", callback=_limit, help="In place of the fit's: a number, inf, or a column.")
@click.option("--observed", is_flag=True, help="Within the limits, and in the column's units: wages, for log(wage).")
@click.option("--population", is_flag=True, help="With the random effects at 0.")
@click.option("--cdf", is_flag=True, help="Add the probability of the row's response or less.")
@click.option("--crps", is_flag=True, help="Add the continuous ranked probability score of the row's response.")
@click.option("--covariates", metavar="TABLE", help="For a lasso: the covariates of the samples in DATA.")
@id_option
@scheduler_option
@temp_dir_option
@progress_option
@reading_options
def predict(model: str, data: str, output: str, overwrite: bool, **options: Any) -> None:
    """Print mean, std, lower and upper as CSV, a row for each row of DATA.

    MODEL is a file from daskhet fit --save. A row that misses a value gets empty cells. For a model from daskhet lasso,
    DATA is genotypes, the samples' names are kept, and there are no limits or scores.

    \b
      daskhet predict model.json new.csv --keep id -o predictions.csv
      daskhet predict lasso.json new.bed --covariates traits.csv --id IID
    """
    from daskhet._cli.predict import write_predictions

    write_predictions(model, data, output, overwrite, **options)


@click.command(short_help="Write a table as Zarr, Parquet or plain CSV.")
@click.argument("data")
@click.argument("output")
@click.option("--column", "columns", multiple=True, metavar="NAME", help="Write this column. By default, all.")
@click.option("--text", multiple=True, metavar="NAME", help="Keep this column as text, though it looks like numbers.")
@click.option("--chunks", nargs=2, type=int, metavar="ROWS COLUMNS", help="The shape of a Zarr chunk; -1 is all.")
@scheduler_option
@overwrite_option
@temp_dir_option
@progress_option
@reading_options
def convert(data: str, output: str, overwrite: bool, **options: Any) -> None:
    """Read DATA, as daskhet fit does, and write it to OUTPUT.

    The end of OUTPUT's name gives the format: .zarr (a column-chunked matrix of numbers), .parquet, .csv, .tsv or
    .csv.gz. The name - is CSV on standard output. PLINK, BGEN and VCF Zarr files become samples by variants.

    \b
      daskhet convert export.csv clean.parquet
      daskhet convert data.csv X.zarr --column age --column dose
      daskhet convert "chr*.bed" G.zarr
    """
    if options["text" if is_store_name(output) else "chunks"]:
        raise click.UsageError("--chunks is only for a .zarr OUTPUT, and --text only for the other formats.")

    from daskhet._cli.convert import write_converted

    write_converted(data, output, overwrite, is_store_name(output), **options)


@click.command(short_help="Test every column of a store for mean and variance effects.")
@click.argument("genotypes")
@click.argument("traits")
@click.argument("formula", required=False)
@click.option("--variance", metavar="FORMULA", help="The covariates of the log-variance. By default, as the mean.")
@id_option
@covariates_option
@trait_option
@keep_option
@extract_option
@click.option(
    "-o",
    "--output",
    default="-",
    metavar="PATH",
    help="A .csv, .tsv or .csv.gz file; or a .parquet folder, from which a stopped scan resumes.",
)
@overwrite_option
@click.option("--cov-type", type=click.Choice(["observed", "robust"]), help="robust is for a trait that is not normal.")
@click.option("--dominance", is_flag=True, help="Give the mean a term for heterozygotes too.")
@click.option("--groups", metavar="COLUMN", help="The families, such as FID, for tests that allow for relatives.")
@click.option("--min-count", type=click.IntRange(0), help="Skip columns with fewer effective carriers. Default: 10.")
@click.option("--refit", type=click.IntRange(0), metavar="K", help="Refit the K strongest columns exactly.")
@scheduler_option
@progress_option
@reading_options
def scan(genotypes: str, traits: str, formula: str | None, output: str, overwrite: bool, **options: Any) -> None:
    """Fit each column of GENOTYPES in both the mean and the variance of a trait, and print a row for each as CSV.

    GENOTYPES is a .bed, .pgen or .bgen file or a quoted glob of them, a VCF Zarr store, or a Zarr array of samples by
    variants. FORMULA gives the trait and the covariates, from the table TRAITS. Without it, TRAITS is a PLINK phenotype
    file, and all its traits are scanned in one read.

    \b
      daskhet scan "chr*.bed" traits.csv "height ~ age + sex" --id IID -o scan.parquet
      daskhet scan "chr*.pgen" traits.pheno --covariates pcs.cov --groups FID -o scan.tsv
      daskhet scan G.zarr traits.csv "height ~ 1"
    """
    if overwrite and output.lower().endswith(".parquet"):
        raise click.UsageError("A .parquet output is resumed, never overwritten. To start again, delete it.")

    from daskhet._cli.scan import write_scan

    write_scan(genotypes, traits, formula, output, overwrite, **{k: v for k, v in options.items() if v is not None})


@click.command(short_help="Build mean and variance scores from more columns than rows.")
@click.argument("genotypes")
@click.argument("traits")
@click.argument("formula", required=False)
@id_option
@covariates_option
@trait_option
@keep_option
@extract_option
@click.option("-o", "--output", default="-", metavar="FILE", help="A .csv, .tsv, .csv.gz or .parquet file of effects.")
@click.option("--save", metavar="FILE", help="Write the model as JSON, for daskhet predict.")
@overwrite_option
@click.option("--penalty", type=float, help="Of the mean. By default, held-out samples choose it.")
@click.option("--variance-penalty", type=float, help="Of the log-variance. By default, held-out samples choose it.")
@click.option("--l1-ratio", type=float, help="Below 1, the elastic net. Default: 1.")
@click.option(
    "--standardize/--no-standardize", default=True, help="Penalize effects for a standard deviation, or a unit."
)
@click.option("--mean-only", is_flag=True, help="Leave the variance to the covariates.")
@click.option("--unpenalized", multiple=True, metavar="NAME", help="A variant or a column that has no penalty.")
@click.option(
    "--validation", type=float, metavar="SHARE", help="Of the samples, to hold out. By default, 0.1 or five folds."
)
@click.option("--random-state", type=click.IntRange(0), help="The seed that chooses them. Default: 0.")
@scheduler_option
@cache_option
@checkpoint_option
@progress_option
@reading_options
def lasso(**options: Any) -> int:
    """Fit a lasso to the mean and the log-variance of a trait, and print the effects that are not zero as CSV.

    GENOTYPES and TRAITS are as for daskhet scan. The covariates of FORMULA enter both predictors, with no penalty.

    \b
      daskhet lasso "chr*.bed" traits.csv "bmi ~ age + sex" --id IID -o effects.tsv --save model.json
    """
    files = [options[name] for name in ("output", "save", "checkpoint") if options[name] is not None]
    if len(set(files)) < len(files) or options["save"] == "-":
        raise click.UsageError("--output, --save and --checkpoint each need a file of their own.")

    from daskhet._cli.lasso import fit_and_write

    return fit_and_write(**{name: value for name, value in options.items() if value is not None})


@click.command(short_help="Write simulated data with known coefficients.")
@click.argument("output")
@click.option("-n", "--rows", type=click.IntRange(1), default=10_000, show_default=True, help="How many rows.")
@click.option("-d", "--columns", type=click.IntRange(1), default=5, show_default=True, help="How many covariates.")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True, help="The same seed, the same data.")
@click.option("--response", metavar="Y.zarr", help="Write y there, and only the covariates to OUTPUT, a Zarr array.")
@overwrite_option
@scheduler_option
@progress_option
def simulate(output: str, response: str | None, scheduler: str | None, **options: Any) -> None:
    """Write a table of y, x0, x1, ... to OUTPUT, and print the true coefficients as JSON.

    y is normal, with mean x'beta and log-variance x'alpha. OUTPUT is named as for daskhet convert.

    \b
      daskhet simulate data.csv --rows 100000 --columns 10
      daskhet simulate X.zarr --response y.zarr
    """
    if response is not None and not (is_store_name(output) and is_store_name(response) and response != output):
        raise click.UsageError("With --response, OUTPUT and the response must be two names that end in .zarr.")
    if scheduler is not None and not is_store_name(output):
        raise click.UsageError("--scheduler is only for a .zarr OUTPUT: other files are written by one process.")

    from daskhet._cli.simulate import write_simulated

    write_simulated(output, is_store_name(output), response, scheduler, **options)
