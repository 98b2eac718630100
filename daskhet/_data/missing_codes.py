"""Numbers that may not be what they seem: -9 as PLINK's code for a missing value, and rounded identifiers."""

from dataclasses import dataclass

import numpy as np

from daskhet._errors import warn
from daskhet._types import Array


@dataclass(frozen=True)
class MinusNines:
    """How often some values are -9, and its nearest neighbours among the rest. Summaries of batches add up."""

    count: int = 0
    below: float = -np.inf
    above: float = np.inf

    @classmethod
    def of(cls, values: Array) -> "MinusNines":
        """NaN is passed over."""
        least = float(np.fmin.reduce(values, axis=None, initial=np.inf))
        if least > -9:
            return cls(above=least)
        low = values[values <= -9]
        lower = low[low < -9]
        above = np.where(values > -9, values, np.inf).min()
        return cls(low.size - lower.size, float(lower.max(initial=-np.inf)), float(above))

    def __add__(self, other: "MinusNines") -> "MinusNines":
        return MinusNines(self.count + other.count, max(self.below, other.below), min(self.above, other.above))

    @property
    def looks_like_a_code(self) -> bool:
        """Whether -9 stands apart from the other values."""
        neighbours = [value for value in (self.below, self.above) if np.isfinite(value)]
        if not self.count or not neighbours:
            return False
        gap = min(abs(value + 9) for value in neighbours)
        step = 3 if all(value % 1 == 0 for value in neighbours) else 1.5  # the widest of a scale that could hold -9
        if self.count >= 3:
            return gap > step
        # Sparse data leave a gap around any one value, so a rare -9 must also lie beyond all the others.
        return len(neighbours) == 1 and gap > 2 * step


def warn_of_rounded_labels(name: str, labels: Array) -> None:
    most_exact = 2 ** (np.finfo(labels.dtype).nmant + 1) if labels.dtype.kind == "f" else None
    if most_exact and np.fmax.reduce(np.abs(labels), None, initial=0) > most_exact:
        warn(
            f"{name} holds numbers too long for its type, {labels.dtype}, so neighbouring identifiers may have become "
            "one cluster. Store them as integers or as text, from where they were whole."
        )


def warn_of_minus_nines(name: str, values: Array | None) -> None:
    """`values` is None for data that is not in memory, which is not worth a read."""
    if values is None or values.dtype.kind not in "if":
        return
    top = MinusNines.of(values[:4096].astype(np.float64))
    if min(-9 - top.below, top.above + 9) <= 1 or not (values == -9).any():  # the usual cases, quickly
        return
    if (found := MinusNines.of(values.astype(np.float64, copy=False))).looks_like_a_code:
        warn(
            f"{name} is -9 in {found.count:,} of {len(values):,} rows, far from its other values, and -9 is used as a "
            "number. If it is PLINK's code for a missing value, drop those rows; a scan drops them if they are NaN, "
            "and the command does with --missing -9."
        )
