"""A block of dense columns, of any numeric type and memory order."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from daskhet._kernels import grams, products
from daskhet._types import Array, Floats, Indices


class DenseBlock(NamedTuple):
    """A flat buffer with steps, as in BLAS, so that a slice of a larger array needs no copy."""

    first: int
    width: int
    flat: Array
    row_step: int
    column_step: int

    @classmethod
    def of(cls, first: int, values: Array) -> "DenseBlock":
        if values.dtype == np.bool_:
            values = values.view(np.uint8)
        elif not values.dtype.isnative or values.dtype.char in "eg":
            values = values.astype(np.float64)
        rows, width = values.shape
        steps = [stride // values.itemsize for stride in values.strides]
        if width == 1 or rows == 1 or min(steps) != 1 or not values.flags.aligned:
            values = np.require(values, requirements=["F" if width == 1 or abs(steps[0]) < abs(steps[1]) else "C", "A"])
            steps = [1, rows] if values.flags.f_contiguous else [width, 1]
        if values.flags.forc:  # the usual case, made quick
            flat = values.ravel("K")
            flat.flags.writeable = False
            return cls(first, width, flat, *steps)
        span = (rows - 1) * steps[0] + (width - 1) * steps[1] + 1
        return cls(first, width, as_strided(values, (span,), (values.itemsize,), writeable=False), *steps)

    @classmethod
    def by_column(cls, first: int, values: Array) -> "DenseBlock":
        """For kernels that go down each column. It is a copy unless the values lie so already."""
        return cls.of(first, values if values.strides[0] == values.itemsize else np.asfortranarray(values))

    def rows(self, start: int, stop: int) -> "DenseBlock":
        return self._replace(flat=self.flat[start * self.row_step :])

    def forward(self, coefficients: Floats, first: int, mean: Floats, log_variance: Floats) -> None:
        kernel = products.forward_by_column if self.row_step == 1 else products.forward_by_row
        kernel(self.flat, self._step, coefficients, first, self.width, mean, log_variance)

    def backward(self, centre: Floats, u: Floats, v: Floats, by_u: Floats, by_v: Floats) -> None:
        kernel = products.backward_by_column if self.row_step == 1 else products.backward_by_row
        kernel(self.flat, self._step, centre, u, v, by_u, by_v)

    def take(self, rows: Indices, positions: Indices) -> Floats:
        return self.flat.take(positions[:, None] * self.column_step + rows * self.row_step)

    def gather(self, rows: slice, positions: Indices, centre: Floats, out: Floats) -> None:
        """Copy those of some columns that it has into their lines of `out`, centred."""
        kernel = grams.gather_by_column if self.row_step == 1 else grams.gather_by_row
        flat = self.flat[rows.start * self.row_step :]
        kernel(flat, self._step, self.width, rows.stop - rows.start, positions, centre, out)

    @property
    def _step(self) -> int:
        return self.column_step if self.row_step == 1 else self.row_step
