"""A batch's products against NumPy's on the whole matrix, for seeded random blocks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from daskhet._blocks import fused
from daskhet._blocks.batch import MatrixBatch
from daskhet._blocks.block import Columns
from daskhet._blocks.dense import DenseBlock
from daskhet._kernels.grams import MOST_OWN_LINES, Notes

TYPES = ["f8", "f4", "f2", ">f8", "i1", "u1", "?"]
HEIGHTS = [1, 2, 3, 7, 64, 513, 4096, 4097, 9001]  # around the kernels' groups of 4, 512 and 4,096 rows
SEEDS = range(2 * len(HEIGHTS))
LAYOUTS = [
    np.ascontiguousarray,
    np.asfortranarray,
    lambda values: np.pad(np.ascontiguousarray(values), 2)[2:-2, 2:-2].astype(values.dtype, copy=False),
    lambda values: np.pad(np.asfortranarray(values), 2)[2:-2, 2:-2].astype(values.dtype, copy=False),
    lambda values: values.repeat(2, axis=0).repeat(2, axis=1)[::2, ::2],
    lambda values: values[::-1].copy()[::-1],
]


def random_values(rng, shape, dtype):
    if dtype == "?":
        return rng.random(shape) < 0.4
    if dtype in ("i1", "u1"):
        return rng.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype, endpoint=True)
    return rng.normal(3, 2, shape).astype(dtype)


def random_batch(rng, n_rows, widths=None):
    """A batch of blocks in any types and layouts, and the same values as one float64 matrix."""
    widths = rng.integers(1, 10, rng.integers(1, 6)) if widths is None else widths
    parts = [rng.choice(LAYOUTS)(random_values(rng, (n_rows, width), rng.choice(TYPES))) for width in widths]
    blocks = [DenseBlock.of(int(sum(widths[:k])), part) for k, part in enumerate(parts)]
    return MatrixBatch(0, n_rows, blocks, {}), np.hstack(parts, dtype=float)


def random_columns(rng, width, count=None):
    count = rng.integers(0, width + 1) if count is None else count
    return Columns(rng.permutation(width)[:count], rng.normal(3, 1, count))


def random_run(rng, batch):
    """Some adjacent blocks, and their columns."""
    start, stop = sorted(rng.choice(len(batch.blocks) + 1, 2, replace=False))
    blocks = batch.blocks[start:stop]
    return blocks, slice(blocks[0].first, blocks[-1].first + blocks[-1].width)


def assert_product(found, left, right):
    """`found` is left @ right, but for rounding."""
    assert found.shape == (len(left), right.shape[1])
    size = np.abs(left) @ np.abs(right) + 1e-300
    assert_allclose(found / size, left @ right / size, rtol=0, atol=1e-12)


def assert_grams(batch, matrix, pairs, weights):
    for found, pair, weight in zip(batch.grams(pairs, weights), pairs, weights, strict=True):
        left, right = (np.column_stack([np.ones(len(matrix)), matrix[:, c.positions] - c.centre]) for c in pair)
        assert_product(np.asarray(found), left.T * (1 if weight is None else weight), right)


@pytest.fixture(params=SEEDS)
def case(request):
    rng = np.random.default_rng(request.param)
    return rng, *random_batch(rng, HEIGHTS[request.param % len(HEIGHTS)])


def test_forward_gives_both_predictors(case):
    rng, batch, matrix = case
    coefficients = rng.normal(size=(3, matrix.shape[1]))
    assert_product(batch.forward(coefficients), coefficients[1:], (matrix - coefficients[0]).T)


def test_forward_from_a_later_column(case):
    rng, batch, matrix = case
    blocks, own = random_run(rng, batch)
    coefficients = rng.normal(size=(3, own.stop - own.start))
    found = MatrixBatch(0, batch.n_rows, blocks, {}).forward(coefficients, own.start)
    assert_product(found, coefficients[1:], (matrix[:, own] - coefficients[0]).T)


def test_backward_gives_the_products_with_all_columns_or_some(case):
    rng, batch, matrix = case
    vectors = rng.normal(size=(2, batch.n_rows))
    for own in (slice(0, matrix.shape[1]), random_run(rng, batch)[1]):
        centre = rng.normal(size=own.stop - own.start)
        assert_product(batch.backward(own.start, centre, *vectors), vectors, matrix[:, own] - centre)


def test_take_gives_any_rows_and_columns_in_any_order(case):
    rng, batch, matrix = case
    for count in (0, 1, 12):
        rows, positions = rng.integers(0, batch.n_rows, 5), rng.integers(0, matrix.shape[1], count)
        assert_array_equal(batch.take(rows, positions), matrix[np.ix_(rows, positions)].T)


def test_grams_of_any_pair_of_column_sets_with_weights_of_any_sign(case):
    rng, batch, matrix = case
    one, other = (random_columns(rng, matrix.shape[1]) for _ in range(2))
    intercept = random_columns(rng, matrix.shape[1], 0)
    pairs = [(one, one), (one, other), (other, one), (other, other), (intercept, one), (intercept, intercept)]
    assert_grams(batch, matrix, pairs, [rng.normal(size=batch.n_rows) for _ in pairs])
    assert_grams(batch, matrix, pairs, [None] * len(pairs))


@pytest.mark.parametrize("n_rows", [5, 4100])
@pytest.mark.parametrize("beyond", [-1, 0, 1])
@pytest.mark.parametrize("sign", ["none", "positive", "negative", "mixed"])
def test_grams_on_both_sides_of_the_switch_to_blas(sign, beyond, n_rows):
    rng = np.random.default_rng(n_rows + beyond)
    count = MOST_OWN_LINES - 1 + beyond  # the intercept is a line too
    batch, matrix = random_batch(rng, n_rows, [count // 2, 1, count])
    one, other, few = (random_columns(rng, matrix.shape[1], size) for size in (count, count, 3))
    mixed = rng.normal(size=n_rows) * (np.arange(n_rows) % 5 > 0)
    weight = {"none": None, "positive": np.abs(mixed), "negative": -np.abs(mixed), "mixed": mixed}[sign]
    assert_grams(batch, matrix, [(one, one), (one, other), (few, one)], [weight] * 3)


def test_pieces_have_the_products_of_their_own_rows(case):
    rng, batch, matrix = case
    most, stop = batch.n_rows // 3 + 1, 0
    coefficients, columns = rng.normal(size=(3, matrix.shape[1])), random_columns(rng, matrix.shape[1])
    for piece in batch.pieces(most):
        assert piece.first_row == stop
        assert piece.n_rows <= most
        stop += piece.n_rows
        own = matrix[piece.first_row : stop]
        assert_product(piece.forward(coefficients), coefficients[1:], (own - coefficients[0]).T)
        assert_grams(piece, own, [(columns, columns)], [rng.normal(size=piece.n_rows)])
    assert stop == batch.n_rows


@pytest.mark.slow
@pytest.mark.parametrize("types", [["f8", "f8", "f8"], ["i1", "i1", "f8"], ["i1", "f4"]], ids=str)
def test_a_long_batch_in_one_call_gives_numpys_grams_and_ranges(types):
    rng, n = np.random.default_rng(0), fused.LEAST_ROWS + 77
    parts = [LAYOUTS[(k + len(types)) % 4](random_values(rng, (n, 3), dtype)) for k, dtype in enumerate(types)]
    batch = MatrixBatch(0, n, [DenseBlock.of(3 * k, part) for k, part in enumerate(parts)], {})
    columns, weights = random_columns(rng, 3 * len(types), 3 * len(types) - 1), rng.normal(size=(2, n))
    lines = np.column_stack([np.ones(n), np.hstack(parts, dtype=float)[:, columns.positions] - columns.centre])
    notes = Notes(np.maximum(weights[0], 0), np.repeat([[np.inf], [-np.inf]], columns.centre.size, axis=1), np.empty(0))
    for gram, own in zip(batch.grams([(columns, columns)] * 2, list(weights), notes), weights, strict=True):
        assert_allclose(gram, lines.T * own @ lines, atol=1e-6)
    assert_array_equal(notes.ranges, [lines[weights[0] > 0, 1:].min(axis=0), lines[weights[0] > 0, 1:].max(axis=0)])
