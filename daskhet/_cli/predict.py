"""The work of `daskhet predict`."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from daskhet._cli.traits import check_genotypes, plink_fields, read_covariates, sample_columns
from daskhet._data.genotypes import open_genotypes
from daskhet._data.plink_tables import as_values
from daskhet._engine.scheduling import runner_for
from daskhet._formula.design import Design
from daskhet._formula.factors import Factor
from daskhet._formula.model import FormulaModel
from daskhet._formula.prediction import BatchPredictor, TablePredictions
from daskhet._formula.specification import Specification
from daskhet._inference.prediction import Prediction, check_level, check_quantiles
from daskhet._lasso.estimator import HetLasso
from daskhet._lasso.prediction import LassoPredictions
from daskhet._loading import load
from daskhet._tables.options import ReadOptions
from daskhet._tables.store import is_store
from daskhet._tables.table import Batch, Use
from daskhet._tables.writing import check_table_name, check_target, write_table
from daskhet._types import Floats


def write_predictions(
    path: str,
    data: str,
    output: str,
    overwrite: bool,
    keep: Sequence[str],
    level: float,
    quantiles: Sequence[float],
    left: float | str | None,
    right: float | str | None,
    observed: bool,
    population: bool,
    cdf: bool,
    crps: bool,
    covariates: str | None,
    identifiers: Sequence[str],
    scheduler: str | None,
    temp_dir: str | None,
    progress: bool | str,
    **options: Any,
) -> None:
    check_table_name(output)
    check_target(output, overwrite)
    if observed and crps:
        raise ValueError("The CRPS is on the scale of the formula's response, so ask for --crps without --observed.")
    scores = ["cdf"] * cdf + ["crps"] * crps
    q = check_quantiles(list(dict.fromkeys(quantiles))) if quantiles else np.empty(0)
    names = ["mean", "std", "lower", "upper", *(f"q{share}" for share in q), *scores]
    fields = [(name, pa.float64()) for name in names]
    if clash := set(keep).intersection(names):
        raise ValueError(f"Cannot keep the column {min(clash)!r}, because the output has one of that name. Rename it.")
    model, reading = load(path), ReadOptions(**options)
    outputs = partial(_outputs, tail=check_level(level), q=q, scores=scores)
    if isinstance(model, HetLasso):
        if keep or scores or (left, right) != (None, None):
            raise ValueError("--keep, --cdf, --crps, --left and --right are not for a lasso. Leave them out.")
        ids, values = _of_lasso(model, data, covariates, identifiers, reading, scheduler, outputs)
        schema = pa.schema([*((name, pa.string()) for name in ids), *fields])
        write_table(output, schema, [_record(list(ids.values()), values, schema)])
        return
    if covariates or identifiers:
        raise ValueError("--covariates and --id are for a lasso. This model takes all of its columns from DATA.")
    is_formula = isinstance(model, FormulaModel)
    specification = model._specification if is_formula else Specification.of_arrays(model._fitted().structure)
    if not (is_formula or keep or scores or (left, right) != (None, None) or reading.missing) and is_store(data, None):
        with runner_for(scheduler) as runner:
            values = (
                model._predictions(True, observed=observed, X=data, **model._limited({}))
                .each(outputs)
                .compute(scheduler=runner.get)
            )
        write_table(output, pa.schema(fields), [_record([], values, pa.schema(fields))])
        return
    vectors = {"left": left, "right": right} | dict.fromkeys(["y", "upper", "event"] * bool(scores))
    predictor = BatchPredictor.of(model._fitted(), specification, True, vectors, observed, "probabilities", population)
    with TablePredictions(predictor, data, reading, scheduler, temp_dir).opened(keep, progress) as (table, kept):
        table.read()
        schema = pa.schema([*((use.name, table.schema.plain_type(use)) for use in kept), *fields])
        write_table(output, schema, table.each(partial(_predicted, predictor, outputs, kept, schema)))


def _of_lasso(
    model: HetLasso,
    genotypes: str,
    covariates: str | None,
    identifiers: Sequence[str],
    reading: ReadOptions,
    scheduler: str | None,
    outputs: Any,
) -> tuple[dict[str, pa.Array], Floats]:
    """The samples' identifiers, and their outputs."""
    result, tables = model._fitted(), {}
    if bool(result.covariate_effects.size) != bool(covariates):
        remedy = "Give their table with --covariates" if covariates is None else "Leave --covariates out"
        raise ValueError(f"The model was fitted with {result.covariate_effects.shape[1]} covariates. {remedy}.")
    # A model that was fitted with no formula takes a PLINK file, which names its own samples.
    is_plinks = bool(covariates and not (model._specification or identifiers) and open_genotypes("DATA", genotypes))
    check_genotypes(genotypes, identifiers if covariates and not is_plinks else None)
    if covariates and is_plinks:
        tables["covariates"] = as_values(
            "covariates", *plink_fields("--covariates", covariates, "COVAR"), reading.missing, result.covariate_names
        )
    elif covariates and model._specification:
        own = Specification.from_document(model._specification)
        tables["covariates"] = read_covariates(covariates, own.mean, own.roles, identifiers, own.reading(reading))
    elif covariates:
        if result.covariate_names is None:
            raise ValueError("The model's covariates have no names to find in a table. Predict with it in Python.")
        design = Design(True, [((Factor.of_column(name), False),) for name in result.covariate_names])
        tables["covariates"] = read_covariates(covariates, design, {}, identifiers, reading)
    predictions = LassoPredictions(result, genotypes, tables, scheduler, None, drops_rows=True)
    return sample_columns(predictions.subjects.genotypes), predictions.total(outputs)


def _predicted(
    predictor: BatchPredictor, outputs: Any, kept: list[Use], schema: pa.Schema, batch: Batch
) -> pa.RecordBatch:
    return _record([batch.columns[use] for use in kept], outputs(predictor(batch)), schema)


def _outputs(prediction: Prediction, tail: float, q: Floats, scores: Sequence[str]) -> Floats:
    others = (getattr(prediction, name)() for name in scores)
    return np.column_stack([prediction.mean_and_std(), prediction.interval(tail), prediction.quantile(q), *others])


def _record(kept: list[pa.Array], outputs: Floats, schema: pa.Schema) -> pa.RecordBatch:
    numbers = (pa.array(values, from_pandas=True) for values in outputs.T)
    return pa.record_batch([*kept, *numbers], schema=schema)  # which casts them
