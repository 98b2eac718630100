"""The work of `daskhet simulate`."""

import json
from collections.abc import Iterator

import click
import dask.array as da
import pyarrow as pa

from daskhet._data.simulation import simulate
from daskhet._engine.writer import to_zarr
from daskhet._progress import progress_bar
from daskhet._tables.writing import check_table_name, check_target, write_table


def write_simulated(
    output: str,
    to_store: bool,
    response: str | None,
    scheduler: str | None,
    rows: int,
    columns: int,
    seed: int,
    overwrite: bool,
    progress: bool | str,
) -> None:
    for path in filter(None, (output, response)):
        check_target(path, overwrite)
    X, y, alpha, beta = simulate(rows, columns, seed)
    table, names = da.concatenate([y[:, None], X], axis=1), ["y", *(f"x{j}" for j in range(columns))]

    def batches() -> Iterator[pa.RecordBatch]:
        with progress_bar(progress, "Writing") as bar:
            for k in range(table.numblocks[0]):
                values = table.blocks[k].compute(scheduler="synchronous")
                bar.update(len(values))
                yield pa.record_batch(list(values.T), names=names)

    if response is not None:
        to_zarr(X, output, names=names[1:], overwrite=overwrite, scheduler=scheduler)
        to_zarr(y, response, names=names[:1], overwrite=overwrite, scheduler=scheduler)
    elif to_store:
        to_zarr(table.rechunk({1: -1}), output, names=names, overwrite=overwrite, scheduler=scheduler)
    else:
        check_table_name(output, ".zarr, ")
        write_table(output, pa.schema([(name, pa.float64()) for name in names]), batches())
    if output != "-":
        click.echo(json.dumps({"names": names[1:], "beta": beta.tolist(), "alpha": alpha.tolist()}))
