"""The work of `daskhet lasso`."""

from collections.abc import Sequence
from typing import Any

import click

from daskhet._cli.fit import NOT_CONVERGED
from daskhet._cli.traits import Traits
from daskhet._lasso.estimator import HetLasso
from daskhet._tables.writing import check_table_name, check_target, write_frame


def fit_and_write(
    genotypes: str,
    traits: str,
    output: str,
    overwrite: bool,
    mean_only: bool,
    unpenalized: Sequence[str],
    formula: str | None = None,
    save: str | None = None,
    **options: Any,
) -> int:
    check_table_name(output)
    for target in filter(None, (output, save)):
        check_target(target, overwrite)
    y, covariates, _, specification, _ = Traits.take_from(options, genotypes, traits, formula)
    if y.shape[1] > 1:
        raise ValueError(f"A lasso takes one trait. Choose it, as with --trait {y.columns[0]}.")
    subsets = {name: options.pop(name, None) for name in ("keep", "extract")}
    model = HetLasso(variance_features=[] if mean_only else None, unpenalized=list(unpenalized), **options)
    tables = {"y": y, "covariates": None if covariates is None or covariates.empty else covariates}
    model._fit(genotypes, tables, None, drops_rows=True, **subsets)
    model._specification = specification.to_document() if specification else None
    try:
        write_frame(output, model.effects().reset_index())
    finally:  # a closed pipe must not cost the model
        if save is not None:
            model.save(save)
    mean, variance = (int((effects != 0).sum()) for effects in (model.coef_, model.variance_coef_))
    scores = model.path_["log_score"]
    score = "" if scores.isna().all() else f" Held-out log score: {scores.max():.4f}."
    of_mean = f"{mean:,} mean effects at the penalty {model.penalty_:.6g}"
    of_variance = f"{variance:,} variance effects at {model.variance_penalty_:.6g}"
    click.echo(f"daskhet: {of_mean}, and {of_variance}, in {model.n_reads_} reads.{score}", err=True)
    return 0 if model.converged_ else NOT_CONVERGED
