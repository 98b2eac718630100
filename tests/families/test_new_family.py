"""A family is one class and one line."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import daskhet
from daskhet._families import FAMILIES
from daskhet._families.symmetric import Symmetric


class Secant(Symmetric):
    variance = np.pi**2 / 4

    def log_density(self, z):
        return -np.logaddexp(z, -z) + np.log(2 / np.pi), np.tanh(z), 1 - np.tanh(z) ** 2

    def log_cdf(self, z):
        with np.errstate(divide="ignore"):
            return np.log(2 / np.pi * np.arctan(np.exp(z)))

    def quantile(self, q):
        return np.log(np.tan(np.pi / 2 * q))

    def squared_area(self, z):
        return np.array([integrate.quad(lambda t: stats.hypsecant.cdf(t) ** 2, -40, end)[0] for end in z])

    def typical_information(self, shapes):
        return 0.5, 0.35


def test_a_new_family_fits_forecasts_and_is_saved(monkeypatch, tmp_path):
    monkeypatch.setitem(FAMILIES, "secant", Secant)
    rng, g = np.random.default_rng(0), np.arange(1500) % 25
    x = rng.normal(size=g.size)
    y = x + np.sin(g) + np.exp(x / 4) * stats.hypsecant.rvs(size=g.size, random_state=rng)
    table = pd.DataFrame({"x": x, "g": g, "y": y})

    def loss(params):
        errors = stats.hypsecant(params[0] + params[1] * x, np.exp((params[2] + params[3] * x) / 2))
        return -np.where(y <= -1, errors.logcdf(-1), errors.logpdf(y)).sum()

    plain = daskhet.fit_formula("y ~ x", table, family="secant", left=-1)
    assert_allclose(
        plain.params_,
        optimize.minimize(loss, [0, 1, 0, 0.5], method="SLSQP", tol=1e-10, bounds=[(-2, 2)] * 4).x,
        atol=1e-4,
    )
    daskhet.fit_formula("y ~ x + (1 | g)", table, variance="~ x", family="secant", left=-1).save(tmp_path / "model")
    model = daskhet.load(tmp_path / "model")
    assert (np.abs(model.params_ - [0, 1, 0, 0.5]) < 3 * model.bse_).all()
    assert np.mean(special.ndtr(model.z_scores(table)) < 0.9) == pytest.approx(0.9, abs=0.02)
