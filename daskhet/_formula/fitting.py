"""From a table and two formulas to a fitted model."""

import difflib
import os
from dataclasses import replace
from typing import Any

from daskhet._effects import driver as effects_driver
from daskhet._errors import warn
from daskhet._fitting import driver
from daskhet._fitting.limits import constant_limits, described
from daskhet._fitting.options import Options
from daskhet._formula.censored_levels import refuse_censored_levels
from daskhet._formula.encoding import Encoder, TableEngine
from daskhet._formula.learning import Plan, Summary, with_intercept
from daskhet._formula.model import FormulaModel
from daskhet._formula.wording import FormulaWording
from daskhet._tables.opening import open_table
from daskhet._tables.options import ReadOptions
from daskhet._tables.partitioned import PartitionedTable
from daskhet._tables.workspace import workspace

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
    absorb: str | None = None,
    sample_weight: str | None = None,
    offset: str | None = None,
    variance_offset: str | None = None,
    groups: str | None = None,
    left: float | str | None = None,
    right: float | str | None = None,
    upper: str | None = None,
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
    absorb : str, optional
        Fixed effects of the mean with any number of levels, such as ``"firm + year"`` or ``"firm:year"``. With these,
        or with terms such as ``(1 | school)`` or ``s(age)`` in either formula, the default `method` is ``"reml"``.
    sample_weight, offset, variance_offset, groups : str, optional
        As in `HetRegressor.fit`, but each a column's name or an expression such as ``"-log(w)"``.
        `groups` makes the standard errors cluster-robust: ``"firm + year"`` in two ways, and ``"firm:year"`` by
        each combination.
    left, right, upper : float or str, optional
        The limits of a censored response, as in `HetRegressor.fit`: each a number, a column or an expression.
    start : array, optional
        In the order of `params_`.
    temp_dir : path or URL, optional
        Where a large table's columns wait if they do not fit the cache. A cluster needs none: its workers then read
        the table again.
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
    limits = {"left": left, "right": right, "upper": upper}
    named |= {name: own for name, own in limits.items() if name not in constant_limits(limits)}  # type: ignore[misc]

    with (
        workspace(checked.scheduler, checked.cache, temp_dir, reading.storage_options, checked.progress) as space,
        open_table(data, reading, temp_dir=space.local_folder) as opened,
    ):
        plan = Plan(opened, formula, variance, named, groups, absorb=absorb)
        if plan.effects and "method" not in options:
            checked = model.set_params(method="reml")._options()
        with PartitionedTable(opened, plan.uses, reading, space) as table:
            summary = table.read(plan.summarize)
            n_dropped = _report_dropped(summary, sum(table.heights), opened.source)
            specification = plan.learn(table, summary, reading)
            mean, spread = specification.mean, specification.variance
            structure = replace(specification.structure(), limits=described(limits))
            if structure.n_mean > summary.n_complete:
                raise ValueError(
                    f"The formula gives the mean {structure.n_mean:,} parameters, but there are only "
                    f"{summary.n_complete:,} complete rows. Remove terms, or merge levels."
                )
            shared = structure.variance_features
            model.set_params(
                variance_features=shared, fit_intercept=mean.has_intercept, fit_variance_intercept=spread.has_intercept
            )
            designs = [mean] if shared is not None else [mean, spread]
            effects = specification.effects
            engine = TableEngine(table, Encoder([*designs, *[effects] * bool(plan.effects)], plan.vectors, plan.groups))
            wording = FormulaWording(
                table, mean, spread, [name for design in designs for name in design.names], effects.groupings
            )
            # Without a level of its own, the variance would depend on the units of the response.
            needs_level = variance is None and not spread.spans_intercept
            arguments = structure, checked, wording, start, reading.storage_options, needs_level
            if plan.effects:
                if structure.limits:
                    refuse_censored_levels(table, mean, plan.vectors, structure.constants)
                terms = effects.terms(sum(len(design.shapes) for design in designs))
                result, effects.estimates = effects_driver.fit(engine, engine.stored, terms, *arguments)
            else:
                result = driver.fit(engine, *arguments)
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


def _report_dropped(summary: Summary | None, n_read: int, source: str) -> int:
    if summary is None:
        raise ValueError(f"There are no rows in {source}, only column names.")
    counts = [f"{count:,} in {name!r}" for name, count in summary.n_missing.most_common()]
    where = ", ".join(counts[:5]) + (f" and some in {len(counts) - 5:,} more columns" if counts[5:] else "")
    if not summary.n_complete:
        raise ValueError(
            f"All {n_read:,} rows of {source} have a missing value: {where}. "
            "Leave the emptiest columns out of the formulas."
        )
    if n_dropped := n_read - summary.n_complete:
        warn(f"Dropped {n_dropped:,} of {n_read:,} rows with missing values: {where}.")
    return n_dropped
