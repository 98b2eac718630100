"""The work of `daskhet predict`."""

from collections.abc import Iterable, Sequence

import dask
import numpy as np
import pyarrow as pa

from daskhet._estimator import HetRegressor
from daskhet._formula.design import Block, Design
from daskhet._formula.factors import Factor
from daskhet._formula.model import FormulaModel
from daskhet._formula.prediction import Linear, Predictor
from daskhet._inference.result import Result
from daskhet._inference.summary import normal_quantile
from daskhet._tables.opening import local_folder, open_table
from daskhet._tables.options import ReadOptions
from daskhet._tables.progress import counting_rows
from daskhet._tables.spool import Spool
from daskhet._tables.store import is_store
from daskhet._tables.table import Use
from daskhet._tables.writing import write_table
from daskhet._types import Floats

_OUTPUTS = [(name, pa.float64()) for name in ("mean", "std", "lower", "upper")]


def write_predictions(
    model: HetRegressor,
    data: str,
    output: str,
    reading: ReadOptions,
    keep: Sequence[str],
    level: float,
    temp_dir: str | None,
    progress: bool | str,
) -> None:
    quantile = normal_quantile(level)
    if clash := set(keep).intersection(name for name, _ in _OUTPUTS):
        raise ValueError(f"Cannot keep the column {min(clash)!r}, because the output has one of that name. Rename it.")

    def write(kept: dict[str, pa.DataType], parts: Iterable[tuple[list[pa.Array], Floats, Floats]]) -> None:
        schema = pa.schema([*kept.items(), *_OUTPUTS])
        batches = (pa.record_batch(own + _outputs(mean, std, quantile), schema=schema) for own, mean, std in parts)
        write_table(output, schema, batches)

    if not isinstance(model, FormulaModel):
        _check_self_contained(model._fitted())
        if not keep and not reading.missing and is_store(data, None):
            mean, std = dask.compute(*model.predict(data, return_std=True))
            write({}, [([], mean, std)])
            return
    predictor = model._predictor(True) if isinstance(model, FormulaModel) else _by_column_name(model._fitted())
    local = local_folder(temp_dir)
    with open_table(data, reading, temp_dir=local, keep_empty_rows=True) as table, Spool(local) as spool:
        extra = [Use(name, "text" if table.delimiter else "copy") for name in keep]  # cells stay as they are written
        with counting_rows(progress, "Reading") as on_rows:
            predictor.load(table, reading, spool, extra, on_rows)
        types = {key: spool.plain_type(key) for key in extra}
        write(
            {key.name: kind for key, kind in types.items()},
            (
                ([batch.columns[key].cast(kind) for key, kind in types.items()], found[:, 0], np.exp(found[:, 1] / 2))
                for batch, found in predictor.batches(spool, extra)
            ),
        )


def _outputs(mean: Floats, std: Floats, quantile: float) -> list[pa.Array]:
    return [pa.array(values, from_pandas=True) for values in (mean, std, mean - quantile * std, mean + quantile * std)]


def _check_self_contained(result: Result) -> None:
    structure = result.structure
    if structure.variance_features is None or structure.has_offset or structure.has_variance_offset:
        raise ValueError(
            "This model was fitted to arrays with a separate Z or an offset, which one table cannot supply. "
            "Call daskhet.load(...).predict in Python."
        )


def _by_column_name(result: Result) -> Predictor:
    """Predict from a table with a model that was fitted to arrays."""
    structure = result.structure
    outputs = []
    intercepts = (structure.intercept, structure.variance_intercept)
    params = np.split(result.params, [structure.n_mean])
    for names, has_intercept, own in zip(structure.names(), intercepts, params, strict=True):
        blocks: list[Block] = [((Factor.of_column(name), False),) for name in names[has_intercept:]]
        outputs.append(Linear(Design(has_intercept, blocks), own, None))
    return Predictor(outputs)
