"""The kernels whose loops have a stand-in, a remainder or a pivot, against NumPy."""

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from daskhet._blocks.dense import DenseBlock
from daskhet._kernels import genotypes, grams
from daskhet._kernels.instructions import exp


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_ranges_pass_over_gaps_wherever_they_lie(dtype):
    values = np.asfortranarray(np.random.default_rng(0).uniform(3, 4, (203, 5)), dtype)
    values[:70, 1] = values[:-1, 2] = values[:, 3] = np.nan
    values[150, 4] = -np.inf
    found, block = np.tile([0.0, 0.0, np.inf, -np.inf], (5, 1)), DenseBlock.of(0, values)
    genotypes.column_ranges(block.flat, block.column_step, 203, found)
    for column, own in zip(values.T.astype(float), found, strict=True):
        present = column[~np.isnan(column)]
        assert_allclose(own, [present.size, present.sum(), present.min(initial=np.inf), present.max(initial=-np.inf)])


@pytest.mark.parametrize("first", [0, 40, 100])
def test_notes_pass_over_rows_without_a_weight(first):
    lines, ranges = grams.new_lines(3, 100), np.repeat([[np.inf], [-np.inf]], 2, axis=1)
    lines[:] = np.random.default_rng(0).uniform(3, 4, lines.shape)
    weights = np.r_[np.ones(7), (np.arange(100) >= first) * (np.arange(100) % 5 < 4)]
    lines[:, :100][:, weights[7:] == 0] = [[0], [-9], [9]]
    grams.take_notes(lines, 7, 100, weights, ranges, grams.UNWEIGHTED)
    counted = lines[1:, :100][:, weights[7:] > 0]
    assert_array_equal(ranges, [counted.min(axis=1, initial=np.inf), counted.max(axis=1, initial=-np.inf)])


@pytest.mark.parametrize("n", range(2, 10))
def test_gathering_rows_fills_just_its_own_lines(n):
    values, lines = np.arange(n * 6.0).reshape(n, 6), grams.new_lines(4, n)
    lines[:] = -1
    DenseBlock.of(0, values[:, 1:5]).gather(slice(0, n), np.array([3, -1, 0, 4]), np.arange(4.0), lines)
    assert_array_equal(lines[[0, 2], :n], [values[:, 4], values[:, 1] - 2])
    assert (lines[[1, 3]] == -1).all()
    assert (lines[:, n:] == -1).all()


def test_the_exponential_that_vectorizes_is_numpys():
    x, function = np.r_[np.linspace(-700, 700, 100_001), 0, np.nan], numba.vectorize(lambda value: exp(value))
    with np.errstate(invalid="ignore"):
        assert_allclose(function(x), np.exp(x), rtol=1e-13)
    assert function(1e9) > 1e307 > 1e-307 > function(-1e9) > 0
