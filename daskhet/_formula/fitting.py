"""From a table and formulas to a fit."""

import difflib
from dataclasses import dataclass, replace
from typing import Any

from daskhet._errors import warn
from daskhet._families.binary import Binary
from daskhet._families.censoring import LIMITS
from daskhet._fitting import driver
from daskhet._fitting.limits import constant_limits, described
from daskhet._fitting.notices import BY_DEFAULT
from daskhet._fitting.options import Options
from daskhet._fitting.refusals import check_no_variance
from daskhet._formula.encoding import Encoder
from daskhet._formula.engine import table_engine
from daskhet._formula.learning import Plan, with_intercept
from daskhet._formula.learning import Summary as TableSummary
from daskhet._formula.specification import Specification
from daskhet._formula.wording import FormulaWording
from daskhet._inference.prediction import check_level
from daskhet._inference.result import Result
from daskhet._inference.summary import Summary, summarize
from daskhet._tables.opening import open_table
from daskhet._tables.options import ReadOptions
from daskhet._tables.partitioned import PartitionedTable
from daskhet._tables.workspace import workspace

_VECTORS = ("sample_weight", "offset", "variance_offset")
_OWN_ARGUMENTS = ("variance", "skew", "tail", "absorb", "groups", "start", "temp_dir", *_VECTORS, *LIMITS)
_SET_BY_FORMULA = {
    "variance_features": "Give the variance a formula, such as variance='~ a'.",
    "skew_features": "Give the skew a formula, such as skew='~ a'.",
    "tail_features": "Give the tail a formula, such as tail='~ a'.",
    "fit_intercept": "Write 0 + in the formula to leave the intercept out.",
    "fit_variance_intercept": "Write 0 + in the variance's formula to leave its intercept out.",
    "weights": "Use sample_weight.",
    "sep": "Use delimiter.",
    "na_values": "Use missing.",
}


@dataclass(frozen=True)
class FormulaFit:
    """All of a `FormulaModel` but scikit-learn, which is slow to import and which the command does without."""

    options: Options
    result: Result
    specification: Specification
    n_dropped: int

    def summary(self) -> Summary:
        return formula_summary(self.result, self.specification, self.n_dropped, 0.95)


def formula_summary(result: Result, specification: Specification, n_dropped: int, level: float) -> Summary:
    notes = [f"Rows dropped for missing values: {n_dropped:,}."] if n_dropped else []
    effects = specification.effects
    return summarize(
        result, level, notes + effects.notes(), effects.components(check_level(level)), effects.correlations()
    )


def fit_table(formula: str, data: Any, **options: Any) -> FormulaFit:
    """Takes the arguments of `fit_formula`."""
    reading, given = ReadOptions.take_from(options), {name: options.pop(name, None) for name in _OWN_ARGUMENTS}
    checked = _checked(options).with_groups(given["groups"] is not None)
    variance, start, limits = given["variance"], given["start"], {name: given[name] for name in LIMITS}
    named = {name: given[name] for name in (*_VECTORS, *LIMITS) if name not in constant_limits(limits)}
    shapes = {
        name: "~ 1" if given[name] is None else given[name]
        for name in checked.shapes_for({k: given[k] for k in ("skew", "tail")})
    }
    family = checked.distribution(False, "tail" in shapes)
    if not family.has_variance:
        check_no_variance(str(variance).strip("~ ") not in ("None", "0", "1") or given["variance_offset"] is not None)

    place = workspace(checked.scheduler, checked.cache, given["temp_dir"], reading.storage_options, checked.progress)
    with place as space, open_table(data, reading, temp_dir=space.local_folder) as opened:
        plan = Plan(opened, formula, variance, named, given["groups"], (), given["absorb"], family, shapes)
        if plan.effects and "method" not in options and not isinstance(family, Binary):
            checked = replace(checked, method="reml")
        with PartitionedTable(opened, plan.uses, reading, space) as table:
            summary = table.read(plan.summarize)
            n_dropped = _report_dropped(summary, sum(table.heights), opened.source)
            specification = plan.learn(
                table, summary, reading, constant_limits(limits), checked.weight_type == "sampling"
            )
            mean, spread = specification.mean, specification.variance
            structure = replace(specification.structure(), limits=described(limits))
            if structure.n_mean > summary.n_complete:
                raise ValueError(
                    f"The formula gives the mean {structure.n_mean:,} parameters, but there are only "
                    f"{summary.n_complete:,} complete rows. Remove terms, or merge levels."
                )
            shared, effects = structure.variance_features, specification.effects
            designs = specification.matrices
            parts: list[Any] = [*designs, *[effects] * bool(plan.effects)]
            engine = table_engine(
                table, Encoder(parts, plan.vectors, plan.groups, structure.constants), plan.effects.counts
            )
            names = [name for design in designs for name in design.names]
            wording = FormulaWording(table, specification.designs, names, effects.groupings)
            # Without a level of its own, the variance would depend on the units of the response.
            needs_level = variance is None and not spread.spans_intercept and family.has_variance_level
            if variance is None and isinstance(family, Binary) and (spread.terms or effects.sides[1]):
                warn(BY_DEFAULT.format("variance='~ 1' (--variance '~ 1')"))
            terms = effects.terms(sum(len(design.shapes) for design in designs), family.has_variance_level)
            fitted = driver.fit(
                engine,
                structure,
                checked,
                wording,
                start,
                reading.storage_options,
                needs_level,
                terms,
                bool(specification.weight),
            )
            result, effects.estimates, _ = fitted
    if result.structure.variance_intercept != spread.has_intercept:
        spread.has_intercept = True
        specification.variance_formula = with_intercept(specification.variance_formula)
    intercepts: dict[str, Any] = {"fit_intercept": mean.has_intercept, "fit_variance_intercept": spread.has_intercept}
    return FormulaFit(replace(checked, variance_features=shared, **intercepts), result, specification, n_dropped)


def _checked(options: dict[str, Any]) -> Options:
    known = [name for name in Options.__dataclass_fields__ if name not in _SET_BY_FORMULA]
    for name in options.keys() - set(known):
        others = [*known, *ReadOptions.__dataclass_fields__, *_OWN_ARGUMENTS]
        close = "".join(f"Did you mean {match}?" for match in difflib.get_close_matches(name, others, n=1))
        raise TypeError(f"fit_formula has no option {name!r}. {_SET_BY_FORMULA.get(name, close)}".rstrip())
    return Options(**options)


def _report_dropped(summary: TableSummary | None, n_read: int, source: str) -> int:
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
