"""The work of `daskhet predict`."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from daskhet._engine.scheduling import runner_for
from daskhet._formula.model import FormulaModel
from daskhet._formula.prediction import BatchPredictor, TablePredictions
from daskhet._formula.specification import Specification
from daskhet._inference.prediction import Prediction, check_level, check_quantiles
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
    cdf: bool,
    crps: bool,
    scheduler: str | None,
    temp_dir: str | None,
    progress: bool | str,
    **options: Any,
) -> None:
    check_table_name(output)
    check_target(output, overwrite)
    scores = ["cdf"] * cdf + ["crps"] * crps
    q = check_quantiles(list(dict.fromkeys(quantiles))) if quantiles else np.empty(0)
    names = ["mean", "std", "lower", "upper", *(f"q{own}" for own in q), *scores]
    fields = [(name, pa.float64()) for name in names]
    if clash := set(keep).intersection(names):
        raise ValueError(f"Cannot keep the column {min(clash)!r}, because the output has one of that name. Rename it.")
    model, reading, outputs = (
        load(path),
        ReadOptions(**options),
        partial(_outputs, tail=check_level(level), q=q, scores=scores),
    )
    is_formula = isinstance(model, FormulaModel)
    specification = model._specification if is_formula else Specification.of_arrays(model._fitted().structure)
    if not (is_formula or keep or scores or (left, right) != (None, None) or reading.missing) and is_store(data, None):
        with runner_for(scheduler) as runner:
            found = model._predictions(True, X=data, **model._limited({})).each(outputs).compute(scheduler=runner.get)
        write_table(output, pa.schema(fields), [_record([], found, pa.schema(fields))])
        return
    predictor = BatchPredictor.of(
        model._fitted(),
        specification,
        True,
        {"left": left, "right": right} | dict.fromkeys(["y", "upper"] * bool(scores)),
    )
    with TablePredictions(predictor, data, reading, scheduler, temp_dir).opened(keep, progress) as (table, kept):
        table.read()
        schema = pa.schema([*((use.name, table.schema.plain_type(use)) for use in kept), *fields])
        write_table(output, schema, table.each(partial(_predicted, predictor, outputs, kept, schema)))


def _predicted(
    predictor: BatchPredictor, outputs: Any, kept: list[Use], schema: pa.Schema, batch: Batch
) -> pa.RecordBatch:
    return _record([batch.columns[use] for use in kept], outputs(predictor(batch)), schema)


def _outputs(prediction: Prediction, tail: float, q: Floats, scores: Sequence[str]) -> Floats:
    others = (getattr(prediction, name)() for name in scores)
    return np.column_stack([prediction.mean_and_std(), prediction.interval(tail), prediction.quantile(q), *others])


def _record(kept: list[pa.Array], outputs: Floats, schema: pa.Schema) -> pa.RecordBatch:
    columns = [*kept, *(pa.array(values, from_pandas=True) for values in outputs.T)]
    return pa.record_batch(
        [column.cast(kind) for column, kind in zip(columns, schema.types, strict=True)], schema=schema
    )
