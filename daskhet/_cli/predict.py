"""The work of `daskhet predict`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from daskhet._engine.scheduling import runner_for
from daskhet._formula.model import FormulaModel
from daskhet._formula.prediction import BatchPredictor, TablePredictions
from daskhet._formula.specification import Specification
from daskhet._inference.prediction import Prediction, check_level
from daskhet._loading import load
from daskhet._tables.options import ReadOptions
from daskhet._tables.store import is_store
from daskhet._tables.table import Batch, Use
from daskhet._tables.writing import check_table_name, check_target, write_table
from daskhet._types import Floats

_OUTPUTS = [(name, pa.float64()) for name in ("mean", "std", "lower", "upper")]


def write_predictions(
    path: str,
    data: str,
    output: str,
    overwrite: bool,
    keep: Sequence[str],
    level: float,
    scheduler: str | None,
    temp_dir: str | None,
    progress: bool | str,
    **options: Any,
) -> None:
    check_table_name(output)
    check_target(output, overwrite)
    if clash := set(keep).intersection(name for name, _ in _OUTPUTS):
        raise ValueError(f"Cannot keep the column {min(clash)!r}, because the output has one of that name. Rename it.")
    model, reading, outputs = load(path), ReadOptions(**options), partial(_outputs, tail=check_level(level))
    is_formula = isinstance(model, FormulaModel)
    specification = model._specification if is_formula else Specification.of_arrays(model._fitted().structure)
    if not (is_formula or keep or reading.missing) and is_store(data, None):
        with runner_for(scheduler) as runner:
            found = model._predictions(True, X=data).each(outputs).compute(scheduler=runner.get)
        write_table(output, pa.schema(_OUTPUTS), [_record([], found, pa.schema(_OUTPUTS))])
        return
    predictor = BatchPredictor(replace(model._fitted(), cov=None), specification)
    with TablePredictions(predictor, data, reading, scheduler, temp_dir).opened(keep, progress) as (table, kept):
        table.read()
        schema = pa.schema([*((use.name, table.schema.plain_type(use)) for use in kept), *_OUTPUTS])
        write_table(output, schema, table.each(partial(_predicted, predictor, outputs, kept, schema)))


def _predicted(
    predictor: BatchPredictor, outputs: Any, kept: list[Use], schema: pa.Schema, batch: Batch
) -> pa.RecordBatch:
    return _record([batch.columns[use] for use in kept], outputs(predictor(batch)), schema)


def _outputs(prediction: Prediction, tail: float) -> Floats:
    return np.hstack([prediction.mean_and_std(), prediction.interval(tail)])


def _record(kept: list[pa.Array], outputs: Floats, schema: pa.Schema) -> pa.RecordBatch:
    columns = [*kept, *(pa.array(values, from_pandas=True) for values in outputs.T)]
    return pa.record_batch(
        [column.cast(kind) for column, kind in zip(columns, schema.types, strict=True)], schema=schema
    )
