import numpy as np
import pandas as pd
import pytest

from daskhet import HetRegressor, scan
from daskhet._data.missing_codes import MinusNines

rng = np.random.default_rng(0)
NORMAL = rng.standard_normal(5000)
CALLS = rng.choice([-1, 0, 1, 2], (5000, 2))

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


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


def test_a_coded_response_or_covariate_is_warned_of_once():
    coded = np.where(np.arange(5000) < 40, -9, np.abs(NORMAL[::-1]))
    with pytest.warns(UserWarning, match="y is -9 in 40 of 5,000 rows"):
        HetRegressor().fit(NORMAL[:, None], coded)
    for y, age, name in ((coded, NORMAL, "y"), (NORMAL, coded, "covariates, column 'age',")):
        with pytest.warns(UserWarning, match=f"^{name} is -9 in 40") as caught:
            scan(CALLS, y, pd.DataFrame({"age": age}), cov_type="robust", refit=1)
        assert len(caught) == 1
    HetRegressor().fit(NORMAL[:, None], np.round(8 * NORMAL[::-1]).astype(int))


@pytest.mark.parametrize(
    ("G", "code"),
    [
        (CALLS, -1),
        (np.column_stack([CALLS[:, 0].clip(-1, 1), CALLS[:, 1].clip(0, 2)]), -1),
        (np.where(CALLS < 0, -1, 0.9 * CALLS), -1),
        (np.where(CALLS < 0, -9, CALLS), -9),
    ],
)
def test_float_calls_with_a_code_are_warned_of(G, code):
    with pytest.warns(UserWarning, match=f"or are {code}, which is taken as a value"):
        scan(G.astype(np.float32), NORMAL)


def test_other_columns_are_scanned_in_silence():
    for G in (CALLS.clip(-1, 1) * 1.0, np.where(CALLS < 0, np.nan, CALLS), NORMAL[::-1, None].clip(-1, 2), CALLS * 1.5):
        scan(G, NORMAL)


@pytest.mark.parametrize("dtype", ["Int8", "int8[pyarrow]"])
def test_minus_one_is_missing_in_nullable_integers(dtype):
    pd.testing.assert_frame_equal(scan(pd.DataFrame(CALLS).astype(dtype), NORMAL), scan(CALLS, NORMAL), rtol=1e-6)
