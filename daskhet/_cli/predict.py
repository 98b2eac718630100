"""The work of `daskhet predict`."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from daskhet._errors import each_warning_once
from daskhet._formula.model import FormulaModel
from daskhet._formula.prediction import BatchPredictor, TablePredictions
from daskhet._formula.specification import Specification
from daskhet._inference.prediction import Prediction, check_level
from daskhet._loading import load
from daskhet._progress import progress_bar
from daskhet._tables.opening import local_folder, open_table
from daskhet._tables.options import ReadOptions
from daskhet._tables.spool import Spool
from daskhet._tables.store import is_store
from daskhet._tables.table import Use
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
        found = model._predictions(True, X=data).each(outputs).compute()
        write_table(output, pa.schema(_OUTPUTS), [_record([], found, pa.schema(_OUTPUTS))])
        return
    predictor, local = BatchPredictor(model._fitted(), specification), local_folder(temp_dir)
    with (
        open_table(data, specification.reading(reading), temp_dir=local, keep_empty_rows=True) as table,
        Spool(local) as spool,
    ):
        extra = [Use(name, "text" if table.delimiter else "copy") for name in keep]  # cells stay as they are written
        with progress_bar(progress, "Reading") as bar:
            TablePredictions(predictor, table, reading).load(table, spool, extra, bar.update)
        schema = pa.schema([*((use.name, spool.plain_type(use)) for use in extra), *_OUTPUTS])
        batches = spool.batches([*extra, *predictor.uses.values()])
        with each_warning_once():
            records = (_record([b.columns[use] for use in extra], outputs(predictor(b)), schema) for b in batches)
            write_table(output, schema, records)


def _outputs(prediction: Prediction, tail: float) -> Floats:
    return np.hstack([prediction.mean_and_std(), prediction.interval(tail)])


def _record(kept: list[pa.Array], outputs: Floats, schema: pa.Schema) -> pa.RecordBatch:
    columns = [*kept, *(pa.array(values, from_pandas=True) for values in outputs.T)]
    return pa.record_batch(
        [column.cast(kind) for column, kind in zip(columns, schema.types, strict=True)], schema=schema
    )
