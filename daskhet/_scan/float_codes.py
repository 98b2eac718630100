"""Notices calls that were cast to floats with their code for a missing call, which is then taken as a value."""

from collections.abc import Callable

import numpy as np

from daskhet._errors import warn
from daskhet._types import Array, Floats

_MINUS_ONE, _MINUS_NINE, _ABOVE_ONE = 1, 2, 4


def signs_of_codes(low: Floats, high: Floats, values_of: Callable[[int], Floats]) -> Array:
    """Flags for each column that lies within 0 to 2, but for one code."""
    codes = np.select([low == -1, low == -9], [_MINUS_ONE, _MINUS_NINE])
    fits = (high <= 2) & ((low >= 0) | (codes > 0))
    for j in np.flatnonzero(fits & (codes > 0)).tolist():
        fits[j] = not (((column := values_of(j)) < 0) & (column > low[j])).any()
    return ((codes | _ABOVE_ONE * (high > 1)) * fits).astype(np.int8)


class CodeWatch:
    """Warns once, as soon as the columns so far show a code."""

    def __init__(self) -> None:
        self._seen, self._warned = 0, False

    def see(self, signs: Array) -> None:
        self._seen |= int(np.bitwise_or.reduce(signs))
        # With nothing above 1, the columns may be centred calls: -1, 0 and 1.
        code = -9 if self._seen & _MINUS_NINE else -1 if self._seen == _MINUS_ONE | _ABOVE_ONE else None
        if code and not self._warned:
            self._warned = True
            warn(
                f"G holds floats that lie between 0 and 2 or are {code}, which is taken as a value. If it marks a "
                "missing call, replace it with NaN, or pass integer calls with -1 as missing."
            )
