"""Type aliases shared by every floor."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Span = tuple[int, int]  # start and stop

EPSILON = float(np.finfo(np.float64).eps)
StorageOptions = Mapping[str, Any] | None  # for fsspec
