"""From a table and two formulas to a fitted model."""

import difflib
import os
from contextlib import ExitStack
from typing import Any

from daskhet._errors import warn
from daskhet._fitting.arrays import fit_arrays
from daskhet._fitting.options import Options
from daskhet._formula.inputs import Input, built
from daskhet._formula.learning import CompleteRows, Plan, with_intercept
from daskhet._formula.model import FormulaModel
from daskhet._formula.specification import Specification
from daskhet._formula.wording import FormulaWording
from daskhet._progress import progress_bar
from daskhet._tables.loading import load_columns
from daskhet._tables.opening import local_folder, open_table
from daskhet._tables.options import ReadOptions
from daskhet._tables.spool import Spool

_SET_BY_FORMULA = {
    "variance_features": "Give the variance a formula, such as variance='~ a'.",
    "fit_intercept": "Write 0 + in the formula to leave the intercept out.",
    "fit_variance_intercept": "Write 0 + in the variance's formula to leave its intercept out.",
    "weights": "Use sample_weight.",
    "sep": "Use delimiter.",
    "na_values": "Use missing.",
}


def fit_formula(
    formula: str,
    data: Any,
    *,
    variance: str | None = None,
    sample_weight: str | None = None,
    offset: str | None = None,
    variance_offset: str | None = None,
    groups: str | None = None,
    start: Any = None,
    temp_dir: str | os.PathLike[str] | None = None,
    **options: Any,
) -> FormulaModel:
    """Fit the mean and the log-variance of a table's column, each given by a formula.

    Rows that miss a value which either formula needs are dropped, with a warning. Levels, centres and knots come from
    all of the other rows. The table may be larger than memory.

    Parameters
    ----------
    formula : str
        The response and the mean, such as ``"log(wage) ~ education + bs(age, df=4) + C(year)"``.
    data : frame, path, glob or URL
        A pandas, Polars or Dask frame, a dict of columns, or files: CSV, Parquet, Stata and others.
    variance : str, optional
        The log-variance, such as ``"~ education"``, or ``"~ 1"`` for a constant. By default, the mean's terms
        and an intercept.
    sample_weight, offset, variance_offset, groups : str, optional
        As in `HetRegressor.fit`, but each a column's name or an expression such as ``"-log(w)"``.
        `groups` makes the standard errors cluster-robust: ``"firm + year"`` in two ways, and ``"firm:year"`` by
        each combination.
    start : array, optional
        In the order of `params_`.
    temp_dir : path or URL, optional
        Where a large table's temporary store goes. A cluster's workers must be able to read it.
    **options
        Those of `HetRegressor`, such as `method`, `cov_type` or `scheduler`, and those for reading: `delimiter`,
        `decimal`, `encoding`, `skip_rows`, `missing`, `not_missing`, `day_first`, `sheet` and `storage_options`.

    Returns
    -------
    FormulaModel
        The fitted model.
    """
    reading = ReadOptions.take_from(options)
    model = _unfitted(options, groups)
    checked = model._options()
    named = {"sample_weight": sample_weight, "offset": offset, "variance_offset": variance_offset}
    local = local_folder(temp_dir)

    with Spool(local) as spool, ExitStack() as stores:
        with open_table(data, reading, temp_dir=local) as table:
            plan = Plan(table, formula, variance, named, groups)
            with progress_bar(model.progress, "Reading") as bar:
                load_columns(table, plan.uses, reading, spool, bar.update)
        rows = CompleteRows(spool, plan.uses)
        n_dropped = _report_dropped(rows, table.source)
        specification = plan.learn(rows, reading)
        _check_size(specification, checked, rows.n_rows)

        mean, spread = specification.mean, specification.variance
        shared = spread.positions_in(mean)
        designs = {"X": mean} if shared is not None else {"X": mean, "Z": spread}
        inputs = {argument: Input.of_vector(argument, factor) for argument, factor in plan.vectors.items()}
        inputs |= {argument: Input.of_design(design) for argument, design in designs.items()}
        if plan.groups:
            inputs["groups"] = Input.of_groups(plan.groups)
        arguments = stores.enter_context(built(inputs, rows, temp_dir, reading.storage_options, model.progress))
        model.set_params(
            variance_features=shared, fit_intercept=mean.has_intercept, fit_variance_intercept=spread.has_intercept
        )
        # Without a level of its own, the variance would depend on the units of the response.
        needs_level = variance is None and not spread.spans_intercept
        wording = FormulaWording(rows, spread, [name for design in designs.values() for name in design.names])
        arguments = {"Z": None, "groups": None, **arguments}
        result = fit_arrays(model._options(), arguments, start, reading.storage_options, wording, needs_level)
    if result.structure.variance_intercept != spread.has_intercept:
        model.fit_variance_intercept = spread.has_intercept = True
        specification.variance_formula = with_intercept(specification.variance_formula)
    return model._adopt(result)._describe(specification, n_dropped)


def _unfitted(options: dict[str, Any], groups: str | None) -> FormulaModel:
    known = [name for name in Options.__dataclass_fields__ if name not in _SET_BY_FORMULA]
    for name in options.keys() - set(known):
        others = [*known, *ReadOptions.__dataclass_fields__, *(fit_formula.__kwdefaults__ or ())]
        close = "".join(f"Did you mean {match}?" for match in difflib.get_close_matches(name, others, n=1))
        raise TypeError(f"fit_formula has no option {name!r}. {_SET_BY_FORMULA.get(name, close)}".rstrip())
    model = FormulaModel(**options)
    model.cov_type = model._options().with_groups(groups is not None).cov_type
    return model


def _report_dropped(rows: CompleteRows, source: str) -> int:
    n_read = rows.spool.n_rows
    if not n_read:
        raise ValueError(f"There are no rows in {source}, only column names.")
    if not rows.n_rows:
        raise ValueError(
            f"All {n_read:,} rows of {source} have a missing value: {rows.describe_missing()}. "
            "Leave the emptiest columns out of the formulas."
        )
    if n_dropped := n_read - rows.n_rows:
        warn(f"Dropped {n_dropped:,} of {n_read:,} rows with missing values: {rows.describe_missing()}.")
    return n_dropped


def _check_size(specification: Specification, options: Options, n_rows: int) -> None:
    """Refuse now what the fit would refuse only after the matrices are built."""
    mean, variance = specification.mean, specification.variance
    n_mean = mean.has_intercept + len(mean.names)
    if n_mean > n_rows:
        raise ValueError(
            f"The formula gives the mean {n_mean:,} parameters, but there are only {n_rows:,} complete rows. "
            "Remove terms, or merge levels."
        )
    n_params = n_mean + variance.has_intercept + len(variance.names)
    options.one_block_limit(n_params, max(len(mean.names), len(variance.names)))
