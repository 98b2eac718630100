"""Every term with every family, limit, method and covariance, against the dense reference."""

import numpy as np
import pandas as pd
import pytest
from dense_laplace import DF, Dense, p_spline
from numpy.testing import assert_allclose

from daskhet import fit_formula

pytestmark = pytest.mark.filterwarnings("ignore:With .* rows for each")
LEFT = -0.5
TERMS = {
    "plain": ("x", "z", {}),
    "absorbed": ("x", "z", {"absorb": "g"}),
    "random": ("x + (1 | g)", "z", {}),
    "smooth": ("x + s(t, k=6)", "z", {}),
    "random variance": ("x", "z + (1 | g)", {}),
    "smooth variance": ("x", "z + s(t, k=6)", {}),
}


def table(term, family, n=320, levels=8):
    rng = np.random.default_rng(3)
    rows = pd.DataFrame({"x": rng.normal(size=n), "z": rng.normal(size=n), "t": rng.uniform(0, 6, n)})
    rows = rows.assign(g=np.arange(n) % levels, cluster=np.arange(n) // 8)
    effect = 1.5 * np.sin(rows.t) if "smooth" in term else np.sin(2.0 * rows.g) * (term != "plain")
    errors = {"normal": rng.normal(size=n), "logistic": rng.logistic(size=n), "student-t": rng.standard_t(DF, n)}
    in_variance = "variance" in term
    y = 0.5 + rows.x + effect * (not in_variance) + np.exp(rows.z / 4 + effect * in_variance / 2) * errors[family]
    return rows.assign(y=y, low=np.floor(y), high=np.floor(y) + 1)


def reference(rows, term, family, limits, method):
    columns = [np.c_[rows.x, np.ones(len(rows))], np.c_[rows.z, np.ones(len(rows))]]
    kinds, dummies, k = ["oo", "oo"], pd.get_dummies(rows.g).to_numpy(float), int("variance" in term)
    if term == "absorbed":
        columns[0], kinds[0] = np.c_[rows.x, dummies], "o" + "a" * dummies.shape[1]
    elif "random" in term:
        columns[k], kinds[k] = np.c_[columns[k], dummies], "oo" + "p" * dummies.shape[1]
    elif "smooth" in term:
        columns[k], kinds[k] = np.hstack([columns[k], *p_spline(rows.t.to_numpy(), 6)]), "ooopppp"
    censored = rows.y.where(rows.y > LEFT, -np.inf), rows.y.clip(LEFT)
    ends = {"none": (rows.y, rows.y), "left": censored, "interval": (rows.low, rows.high)}[limits]
    return Dense(*columns, "".join(kinds), *np.array(ends), family, method == "reml")


def fit(rows, term, family, limits, method, **options):
    mean, variance, absorb = TERMS[term]
    options |= {"none": {}, "left": {"left": LEFT}, "interval": {"upper": "high"}}[limits] | absorb
    response, df = "low" if limits == "interval" else "y", DF if family == "student-t" else None
    return fit_formula(
        f"{response} ~ {mean}", rows, variance=f"~ {variance}", family=family, df=df, method=method, **options
    )


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("limits", ["none", "left", "interval"])
@pytest.mark.parametrize("family", ["normal", "logistic", "student-t"])
@pytest.mark.parametrize("term", TERMS)
def test_estimates_and_every_covariance(term, family, limits, method):
    case = (rows := table(term, family)), term, family, limits, method
    model = fit(*case)
    dense = reference(*case).fit(np.append(model.components().sd, 1)[0])
    # An intercept beside a smooth is a matter of convention.
    places = {"x": 0, "variance: z": dense.X.shape[1], "variance: Intercept": dense.X.shape[1] + 1}
    names = list(places)[: 2 + (term != "smooth variance")]
    chosen = [places[name] for name in names]

    def errors(cov):
        return np.sqrt(np.diag(cov))[chosen]

    # Some rows of a t curve upwards, and the variance's effects are integrated after the mean's, not with them.
    is_exact = family != "student-t" and "variance" not in term
    ours, observed = model.coef_table().loc[names], errors(dense.observed())
    assert model.converged_
    assert_allclose((ours.estimate - dense.coefficients[chosen]) / observed, 0, atol=0.005 if is_exact else 0.1)
    assert_allclose(ours.std_error, observed, rtol=0.01 if is_exact else 0.02)
    if dense.penalty:
        assert model.components().sd.item() == pytest.approx(dense.penalty**-0.5, rel=0.002 if is_exact else 0.03)
    assert model.tests().pvalue[["lr", "wald"]].between(0, 1).all()

    others = [
        ({"cov_type": "robust"}, dense.sandwich()),
        ({"groups": "cluster"}, dense.sandwich(rows.cluster.to_numpy())),
    ]
    if limits == "interval":
        with pytest.raises(ValueError, match="Intervals do not say"):
            fit(*case, cov_type="expected")
    else:
        others.append(({"cov_type": "expected"}, dense.expected(LEFT if limits == "left" else -np.inf)))
    is_likelihood = method == "ml" and not dense.penalty and family != "student-t"
    for options, cov in others:
        ours = fit(*case, tol=0.01, **options).coef_table().loc[names]
        assert_allclose(ours.std_error, errors(cov), rtol=0.002 if is_likelihood else 0.04, err_msg=str(options))


@pytest.mark.parametrize(
    ("term", "family", "limits"),
    [("random", "normal", "left"), ("random", "logistic", "none"), ("random variance", "normal", "none")],
)
def test_short_levels_have_the_whole_of_laplaces_information_and_likelihood_ratio(term, family, limits):
    case = table(term, family, 240, 60), term, family, limits, "ml"
    model = fit(*case)
    dense, sd = reference(*case), model.components().sd.item()
    dense.fit(sd)
    chosen = [1, 0, dense.X.shape[1] + 1, dense.X.shape[1]]
    errors = np.sqrt(np.diag(dense.observed()))[chosen]
    assert_allclose(
        (model.params_ - dense.coefficients[chosen]) / errors, 0, atol=0.05 if "variance" in term else 0.003
    )
    assert_allclose(model.bse_, errors, rtol=0.02 if "variance" in term else 0.003)
    kinds = dense.kinds[: dense.X.shape[1]] + "o"
    constant = Dense(dense.X, dense.Z[:, 1:2], kinds, dense.low, dense.high, family, False).fit(sd)
    assert model.tests().statistic["lr"] == pytest.approx(2 * (dense.maximum - constant.maximum), abs=0.02)
