import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from daskhet import HetLasso


def test_the_summary_shows_the_largest_effects_and_z_scores_are_standardized_residuals():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(400, 40))).add_prefix("<c")
    y = 3 * X["<c7"] + np.exp(X["<c30"] / 2) * rng.normal(size=400)
    model = HetLasso(0.01, 0.02).fit(X, y)
    lines = [line.split() for line in model.summary().as_text().splitlines()]
    assert ["<c7", f"{model.coef_[7]:.4f}"] in [line[:2] for line in lines]
    assert [f"{model.variance_coef_[30]:.4f}"] == [line[2] for line in lines if line[0] == "<c30"]
    assert sum(line[0].startswith("<c") for line in lines) == 20 < len(model.effects())
    assert "<c" not in model.summary().as_html().replace("<caption", "")
    assert "In the mean: 0" in " ".join(str(HetLasso(99, 99).fit(X, y).summary()).split())
    assert_allclose(model.z_scores(X, y), model.standardized_residuals(X, y), atol=1e-9)
