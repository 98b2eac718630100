"""Notices calls that were cast to floats with their code for a missing call, which is then taken as a value."""

import numpy as np

from daskhet._errors import warn
from daskhet._types import Array, Floats

_MINUS_ONE, _MINUS_NINE, _ABOVE_ONE = 1, 2, 4


def signs_of_codes(column: Floats, low: float, high: float) -> int:
    """Flags for a column that lies within 0 to 2, but for one code."""
    code = {-1.0: _MINUS_ONE, -9.0: _MINUS_NINE}.get(low, 0)
    if high > 2 or (low < 0 and (not code or ((column < 0) & (column > low)).any())):
        return 0
    return code | (_ABOVE_ONE if high > 1 else 0)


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
