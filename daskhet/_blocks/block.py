"""What every kind of column block does."""

from typing import Any, NamedTuple, Protocol

from daskhet._blocks.levels import Identity
from daskhet._types import Floats, Indices


class Columns(NamedTuple):
    """An intercept, and then some centred columns, by their positions among those of X and Z."""

    positions: Indices
    centre: Floats


class Stored(NamedTuple):
    """How a table holds one of its blocks."""

    first: int
    width: int
    coding: Any  # None if it is dense
    depth: int

    @property
    def has_levels(self) -> bool:
        return isinstance(self.coding, Identity)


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


class Entries(Protocol):
    """What a coded or sparse block stores of some of its columns. Those columns are `coding` times its entries.

    Such columns are never centred, since that would fill them.
    """

    @property
    def size(self) -> int: ...

    @property
    def coding(self) -> Any:
        """A sparse matrix of entries by the block's columns, or None if the entries are the chosen columns."""

    def with_lines(self, rows: slice, lines: Floats, weights: Floats, out: Floats) -> None:
        """Add the weighted products of some rows with dense lines. Empty weights are all 1.

        The columns of `out` are filled up to a multiple of four, and those beyond the lines mean nothing.
        """

    def cross(self, other: Any, weights: Floats) -> Floats:
        """The weighted products with others of its kind; as a stack of blocks if they lie along a diagonal."""

    def ranges(self, weights: Floats) -> Floats:
        """Two lines that bound the chosen columns, in the rows that have a weight."""

    def matrix(self, rows: slice | Indices) -> Any:
        """Some rows of the chosen columns, as a SciPy sparse array."""
