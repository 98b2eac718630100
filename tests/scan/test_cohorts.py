"""Scans of cohorts as they come: with ancestry, relatives, dominance, many traits and odd codes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm, rankdata

import daskhet
from daskhet import DaskhetWarning, HetRegressor, scan

pytestmark = pytest.mark.filterwarnings("error::daskhet.DaskhetWarning", "ignore:The residuals|A curved mean")
EFFECTS, ERRORS = ["mean_effect", "variance_effect"], ["mean_se", "variance_se"]


def cohort(kind, n=12_000, m=8):
    rng = np.random.default_rng(len(kind))
    X = np.column_stack([rng.integers(0, 2, (n, 2)), rng.normal(50, 10, n)])
    ancestry, sex, age = X[:, 0], X[:, 1], (X[:, 2] - 50) / 10
    G = rng.binomial(2, np.geomspace(0.3, 0.01, m) * (1 + ancestry[:, None])).astype(np.int8)
    if kind == "neighbour":
        X[:, 2] = np.where(rng.random(n) < 0.8, G[:, 0], G[:, 1])
    if kind == "X chromosome":
        G[sex == 1] = 2 * (G[sex == 1] > 0)
    mean = ancestry + age + G[:, :3] @ [0.5, 0.05, 0.03] + (kind == "interaction") * age * G[:, 3] / 3
    y = rng.normal(mean, np.exp((ancestry + sex + G[:, 2] / 10) / 2))
    if kind == "missing in a batch":
        G[(rng.random((n, m)) < np.linspace(0, 1, m)) & (ancestry[:, None] == 1)] = -1
    return (np.clip(G + rng.normal(0, 0.03, G.shape), 0, 2) if kind == "dosages" else G), y, X


def exact(g, y, X, dominance=False, groups=None, **options):
    rows = g >= 0
    X = X[rows][:, X[rows].std(axis=0) > 0]
    mean = np.column_stack([X, *[(g * (2 - g))[rows]] * dominance, g[rows]])
    groups = None if groups is None else groups[rows]
    model = HetRegressor(tol=1e-6, **options).fit(mean, y[rows], np.column_stack([X, g[rows]]), groups=groups)
    places = [mean.shape[1], -1, *[mean.shape[1] - 1] * dominance]
    return model.params_[places], model.bse_[places]


@pytest.mark.parametrize(
    "kind", ["ancestry", "neighbour", "X chromosome", "interaction", "missing in a batch", "dosages"]
)
def test_every_column_is_near_its_fit_with_the_covariates(kind):
    G, y, X = cohort(kind)
    effects, errors = np.transpose([exact(g, y, X) for g in G.T], (1, 0, 2))
    found = scan(G, y, X)
    assert_allclose((found[EFFECTS] - effects) / errors, 0, atol=0.1)
    assert_allclose(found[ERRORS], errors, rtol=0.03)


def test_a_column_that_is_a_covariate_has_no_estimate():
    G, y, X = cohort("ancestry", 2000)
    assert scan(G[:, :2], y, np.column_stack([X, G[:, 0]])).status.tolist() == ["degenerate", "converged"]


@pytest.mark.parametrize("kind", ["ancestry", "dosages"])
@pytest.mark.parametrize("refit", [0, 4])
def test_dominance_and_families_have_the_sandwich_of_a_whole_fit(kind, refit):
    G, y, X = cohort(kind, m=12)
    rng = np.random.default_rng(0)
    family = rng.integers(0, 3000, y.size)
    G, y = G[:, :4], y + rng.normal(size=3000)[family] + 0.2 * (G[:, 1] > 1.5)
    effects, errors = np.transpose([exact(g, y, X, True, family) for g in G.T], (1, 0, 2))
    found = scan(G, y, X, dominance=True, groups=[f"family {k}" for k in family], refit=refit)
    assert_allclose((found[[*EFFECTS, "dominance_effect"]] - effects) / errors, 0, atol=1e-3 if refit else 0.1)
    assert_allclose(found[[*ERRORS, "dominance_se"]], errors, rtol=1e-4 if refit else 0.03)


@pytest.mark.filterwarnings("error:A curved mean")
def test_only_hits_that_dominance_explains_are_pointed_out():
    rng = np.random.default_rng(0)
    G = pd.DataFrame(rng.binomial(2, [0.3, 0.3, 0.002], (30_000, 3)), columns=["recessive", "variable", "rare"])
    y = rng.normal(1.2 * (G.recessive == 2) + G.variable, np.exp(G.variable / 8))
    with pytest.warns(DaskhetWarning, match="most of 1 variance hits, such as 'recessive'. .*dominance=True"):
        assert (scan(G, y).p_variance < 1e-6).tolist() == [True, True, False]
    found = scan(G, y, dominance=True)
    assert (found.p_variance < 1e-3).tolist() == [False, True, False]
    assert found.dominance_effect.isna().tolist() == [False, False, G.rare.max() < 2]


def test_relatives_give_no_false_hits():
    rng, home = np.random.default_rng(0), np.arange(4000) % 1000
    G = (rng.binomial(1, 0.3, (1000, 3000))[home] + rng.binomial(1, 0.3, (4000, 3000))).astype(np.int8)
    y = rng.normal(rng.normal(size=1000)[home], np.exp(rng.normal(size=1000)[home] / 4))
    tests = ["p_mean", "p_variance", "p_joint"]
    assert (scan(G, y, cov_type="robust")[tests] < 0.05).mean().min() > 0.08
    assert_allclose((scan(G, y, groups=home)[tests] < 0.05).mean(), 0.05, atol=0.015)
    with pytest.raises(ValueError, match="every FID is 0"):
        scan(G, y, groups=0 * home)
    with pytest.warns(DaskhetWarning, match="only 20 of equal size"):
        scan(G[:, :2], y, groups=home % 20)


@pytest.mark.parametrize("kind", ["missing in a batch", "dosages"])
def test_traits_together_are_as_each_alone(kind, tmp_path):
    G, y, X = cohort(kind, 3000)
    traits = pd.DataFrame({"all": y, "men": np.where(X[:, 1], y[::-1], np.nan)})
    options = {"cov_type": "robust", "refit": 2}
    together = scan(G, traits, X, **options)
    assert together.index.tolist() == np.repeat(range(8), 2).tolist()
    streamed = [scan(G, traits, X, output=tmp_path / "scan", **options).compute() for _ in range(2)][1]
    pd.testing.assert_frame_equal(streamed, together, check_dtype=False)
    for name, trait in traits.items():
        rows = trait.notna().to_numpy()
        alone = scan(G[rows], trait.to_numpy()[rows], X[rows], **options)
        pd.testing.assert_frame_equal(together[together.trait == name].drop(columns="trait"), alone, rtol=1e-3)
        assert_allclose(alone.frequency, np.ma.masked_less(G[rows], 0).mean(axis=0) / 2)
    with pytest.raises(ValueError, match="several traits"):
        daskhet.plot_scan(together)


def test_traits_that_would_mislead_are_pointed_out():
    rng = np.random.default_rng(0)
    G, e, u = rng.binomial(2, 0.3, (3000, 2)), rng.normal(size=3000), rng.random(3000)
    for y, finding in [
        (1.0 * (u < 0.2), "binary.*logistic"),
        (1 + (u < 0.2) - 2 * (u > 0.9) * 0.5, "0, 1 and 2"),
        (np.where(u < 0.002, 0, np.round(170 + 10 * e)), "is 0 in .* NaN"),
        (norm.ppf((rankdata(np.exp(e).round(2)) - 0.375) / 3000.25), "rank-normal.*robust"),
    ]:
        with pytest.warns(DaskhetWarning, match=finding):
            scan(G, y)
    with pytest.warns(DaskhetWarning, match="rank-normal"):
        scan(G, norm.ppf((rankdata(e) - 0.5) / 3000).round(6), keep=u < 0.4)
    for y in (e, e.round(2), e.round(3), np.round(170 + 10 * e), rng.poisson(8, 3000), np.where(u < 0.3, 0, np.exp(e))):
        assert scan(G, y).status.eq("converged").all()
