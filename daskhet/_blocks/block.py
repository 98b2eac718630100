"""What every kind of column block does."""

from typing import NamedTuple, Protocol

from daskhet._types import Floats, Indices


class Columns(NamedTuple):
    """An intercept, and then some centred columns, by their positions among those of X and Z."""

    positions: Indices
    centre: Floats


class Block(Protocol):
    """Adjacent columns of some rows. Positions that it is given count from its own first column."""

    @property
    def first(self) -> int:
        """Its first column's position among those of X and Z."""

    @property
    def width(self) -> int: ...

    def rows(self, start: int, stop: int) -> "Block": ...

    def forward(self, coefficients: Floats, first: int, mean: Floats, log_variance: Floats) -> None:
        """Add its share to both predictors. `coefficients` has the centre, β and α, with its own from `first` on."""

    def backward(self, centre: Floats, u: Floats, v: Floats, by_u: Floats, by_v: Floats) -> None:
        """Add each centred column's products with `u` and with `v` to `by_u` and `by_v`."""

    def take(self, rows: Indices, positions: Indices) -> Floats:
        """Some values, as columns by rows."""
