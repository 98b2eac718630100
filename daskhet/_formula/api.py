"""`fit_formula`, which makes a model of a fit to a table."""

import os
from typing import Any

from daskhet._formula.fitting import fit_table
from daskhet._formula.model import FormulaModel


def fit_formula(
    formula: str,
    data: Any,
    *,
    variance: str | None = None,
    skew: str | None = None,
    tail: str | None = None,
    absorb: str | None = None,
    sample_weight: str | None = None,
    offset: str | None = None,
    variance_offset: str | None = None,
    groups: str | None = None,
    left: float | str | None = None,
    right: float | str | None = None,
    upper: str | None = None,
    event: str | None = None,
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
    skew, tail : str, optional
        Formulas for those shapes of a family that has them. By default they are constant.
    absorb : str, optional
        Fixed effects of the mean with any number of levels, such as ``"firm + year"``, ``"firm:year"``, or
        ``"firm[year]"`` for a trend in each too. With these, or with terms such as ``(x | school)`` or ``s(age)`` in
        either formula, the default `method` is ``"reml"``.
    sample_weight, offset, variance_offset, groups : str, optional
        As in `HetRegressor.fit`, but each a column's name or an expression such as ``"-log(w)"``.
        `groups` makes the standard errors cluster-robust: ``"firm + year"`` in two ways, and ``"firm:year"`` by
        each combination.
    left, right, upper : float or str, optional
        The limits of a censored response, as in `HetRegressor.fit`: each a number, a column or an expression.
    event : str, optional
        A column or a comparison that is true where a survival time was seen, and false where it is censored.
    start : array, optional
        In the order of `params_`.
    temp_dir : path or URL, optional
        Where a large table's columns wait if they do not fit the cache. A cluster needs none: its workers then read
        the table again.
    **options
        Those of `HetRegressor`, such as `family`, `cov_type` or `weight_type`, and those for reading: `delimiter`,
        `decimal`, `encoding`, `skip_rows`, `missing`, `not_missing`, `day_first`, `sheet` and `storage_options`.

    Returns
    -------
    FormulaModel
        The fitted model.
    """
    options |= {"variance": variance, "absorb": absorb, "groups": groups, "start": start, "temp_dir": temp_dir}
    options |= {"sample_weight": sample_weight, "offset": offset, "variance_offset": variance_offset}
    return FormulaModel._of(
        fit_table(formula, data, skew=skew, tail=tail, left=left, right=right, upper=upper, event=event, **options)
    )
