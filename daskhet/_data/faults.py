"""Values that cannot be fitted, and what to tell of them."""

from typing import NamedTuple

import numpy as np

from daskhet._data.readers import MISSING_LABEL
from daskhet._types import Array

LARGEST = 1e70  # a product of four such values still fits a float64
_LARGEST_LOG = 300.0


class Fault(NamedTuple):
    row: int
    position: int  # among the columns of X and Z, unless it is in a vector
    vector: str
    value: float


def bad_values(name: str, values: Array, is_an_end: bool = False) -> Array:
    if name.startswith("groups"):
        return values == MISSING_LABEL
    if name == "event":
        return (values != 0) & (values != 1)
    values = np.asarray(values, np.float64)
    bad = ~(np.abs(values) <= (_LARGEST_LOG if name == "variance_offset" else LARGEST))
    bad &= ~np.isinf(values) if is_an_end else True
    return bad | (values < 0) if name == "sample_weight" else bad


def describe_fault(name: str, value: float, row: str) -> str:
    if name.startswith("groups"):
        return f"groups has a missing label, first in {row}. Give every row a cluster, or drop those rows."
    if name == "event":
        return (
            f"event is {value:g} in {row}, but must be 1 or true where the event was seen, and else 0 or false. "
            "Give it as a comparison, such as status == 2."
        )
    if name == "the limits":
        return f"The limits are reversed, first in {row}: left must be below right. Swap them, or correct such rows."
    if name == "the interval":
        return (
            f"The interval is reversed, or has no finite end, first in {row}. The response is the lower end and upper "
            "the other. Swap them, or correct such rows."
        )
    if name in ("left", "right", "upper") and np.isnan(value):
        return f"{name} contains NaN, first in {row}. Write {'-' * (name == 'left')}inf where a row has no such limit."
    if not np.isfinite(value):
        remedy = "Drop those rows or fill them in; daskhet.fit_formula drops rows with missing values."
        return f"{name} contains {'NaN' if np.isnan(value) else 'infinity'}, first in {row}. {remedy}"
    if name == "sample_weight" and value < 0:
        return f"sample_weight is negative, first in {row} ({value:g}). A weight must be positive, or 0 to drop a row."
    remedy = "It is on the scale of the log-variance" if name == "variance_offset" else "Rescale it"
    return f"{name} holds a value too large to compute with, first in {row} ({value:g}). {remedy}."
