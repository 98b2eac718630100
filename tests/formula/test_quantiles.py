import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from daskhet._engine.merging import tree_sum
from daskhet._formula import quantiles

DRAWS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "tied": lambda rng, n: rng.integers(-3, 40, n) * 1.0,
    "far from zero": lambda rng, n: 1e9 + rng.normal(size=n) / 1e4,
    "of every size": lambda rng, n: np.sinh(rng.normal(size=n) * 100),
    "mostly zeros of both signs": lambda rng, n: rng.normal(size=n) * (rng.random(n) < 0.3),
}


@settings(max_examples=60)
@given(st.sampled_from(list(DRAWS)), st.integers(1, 3000), st.integers(1, 9), st.integers(0, 7), st.integers(0, 99))
def test_quantiles_from_summaries_are_numpys(kind, n, n_parts, n_knots, seed):
    x = DRAWS[kind](np.random.default_rng(seed), n)
    levels = np.linspace(0, 1, n_knots + 2)[1:-1]

    def total(function):
        return tree_sum(map(function, np.array_split(x, min(n_parts, n))))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(quantiles, "MOST_BINS", 16)
        patch.setattr(quantiles, "MOST_DISTINCT", 500)
        histogram = total(quantiles.Histogram.of)
        assert histogram.bins.size <= 16
        assert quantiles.quantiles(total, histogram, levels) == np.quantile(x, levels).tolist()
        assert quantiles.distinct_quantiles(total, histogram, levels) == np.quantile(np.unique(x), levels).tolist()
