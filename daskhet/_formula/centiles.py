"""A sample of a table's rows, and a typical row, for a centile chart."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from daskhet._families.censoring import stand_in
from daskhet._formula.prediction import BatchPredictor
from daskhet._inference.plots import CHART_ROWS, Chart
from daskhet._tables.table import Batch, Origin, Places
from daskhet._types import Floats


@dataclass(frozen=True)
class SomeRows:
    """Those with the least random keys, in the column "key"; the others are numbered as the uses are."""

    frame: pd.DataFrame

    @classmethod
    def of(cls, predictor: BatchPredictor, batch: Batch) -> "SomeRows | None":
        if not len(rows := batch.complete()):
            return None
        prediction = predictor(rows)
        y = stand_in({"y": prediction.y, **prediction.limits})
        keys = np.random.default_rng(np.array([y.sum()]).view(np.uint32)).random(len(rows))
        least = np.argsort(keys)[:CHART_ROWS]
        if not (chosen := least[prediction.is_known[least]]).size:
            return None
        columns = (rows.columns[use].take(chosen) for use in predictor.uses.values())
        plain = (column.cast(pa.string()) if pa.types.is_dictionary(column.type) else column for column in columns)
        numbered = {str(k): column.to_pandas() for k, column in enumerate(plain)}
        return cls(pd.DataFrame({"key": keys[chosen], "y": y[chosen], **numbered}))

    def __add__(self, other: "SomeRows") -> "SomeRows":
        return SomeRows(pd.concat([self.frame, other.frame], ignore_index=True).nsmallest(CHART_ROWS, "key"))


def chart(predictor: BatchPredictor, sample: SomeRows, name: str, q: Floats) -> Chart:
    """Other numbers are held at their medians, and categories at their commonest levels."""
    uses = {str(k): use for k, use in enumerate(predictor.uses.values())}
    along = [k for k, use in uses.items() if use.name == name]
    x = sample.frame[along[0]]
    if x.dtype.kind not in "iufM" or any(uses[k].role == "label" for k in along):
        raise ValueError(f"{name!r} is a category. Draw the chart along a number or a date.")
    spaced = pd.date_range if x.dtype.kind == "M" else np.linspace
    grid = pd.Series(spaced(x.min(), x.max(), 200))
    # Combinations of levels must be among those that occur.
    labels = [k for k, use in uses.items() if use.role in ("label", "text") or sample.frame[k].dtype.kind == "b"]
    typical = dict(zip(labels, sample.frame[labels].value_counts().idxmax(), strict=True)) if labels else {}
    columns = {}
    for k, use in uses.items():
        value = typical[k] if k in typical else sample.frame[k].sort_values().iloc[len(x) // 2]
        column = pa.array(grid if k in along else [value] * grid.size)
        columns[use] = column.dictionary_encode() if pa.types.is_string(column.type) else column
    curves = predictor(Batch(columns, Places(Origin("the chart"), range(grid.size)))).quantile(q)
    response, y = predictor.specification.response.name, sample.frame["y"]
    return Chart(name, response, x.to_numpy(), y.to_numpy(), grid.to_numpy(), q, curves)
