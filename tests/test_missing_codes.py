import numpy as np
import pytest

from daskhet._data.missing_codes import MinusNines

rng = np.random.default_rng(0)
NORMAL = rng.standard_normal(5000)


@pytest.mark.parametrize(
    ("others", "count", "is_code"),
    [
        (170 + 9 * NORMAL, 1, True),
        (NORMAL, 1, True),
        (1.8 * NORMAL, 50, True),
        ([1, 2, np.nan], 2, True),
        ([-1, 0, 1], 1, True),
        ([-99, 0, 40_000], 30, True),
        (NORMAL - 30, 1, True),
        (NORMAL, 0, False),
        ([np.nan], 5, False),
        ([-10, -8, 0, 300], 50, False),
        ([-8, -7, 0, 300], 50, False),
        ([-6, -3, 0, 3], 50, False),
        ([-4, -1, 12, 40], 1, False),
        ([-52_000, -700, 450, 81_000], 1, False),
        (np.round(5 * NORMAL, 1), 20, False),
    ],
)
def test_minus_nine_is_a_code_where_it_stands_apart_however_it_is_batched(others, count, is_code):
    values = np.concatenate([others, np.full(count, -9.0)])
    whole = MinusNines.of(values)
    assert (whole.count, whole.looks_like_a_code) == ((values == -9).sum(), is_code)
    assert sum(map(MinusNines.of, np.array_split(np.sort(values), 9)), MinusNines()) == whole
