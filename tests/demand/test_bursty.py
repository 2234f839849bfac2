import os
from pathlib import Path

import jax
import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcontract as jc
from jaxcontract.numerics import gamma
from tests.oracle import demand

SIZE = 1024


def evaluate(family, method, x, **fields):
    """In blocks of one length, so that each function is compiled once."""
    x, *values = (np.ravel(each) for each in np.broadcast_arrays(np.float64(x), *fields.values()))
    found = []
    for start in range(0, len(x), SIZE):
        block = [np.resize(np.float64(each[start : start + SIZE]), SIZE) for each in (x, *values)]
        found.append(getattr(family(**dict(zip(fields, block[1:], strict=True))), method)(block[0]))
    return np.concatenate(found)[: len(x)]


def chi_square(method, x, df, scale=1.0):
    return evaluate(jc.ChiSquare, method, x, df=df, scale=scale)


@pytest.mark.skipif("JAXCONTRACT_GAMMA_TABLES" not in os.environ, reason="needs Boost's tables")
def test_chi_square_against_boost():
    folder = Path(os.environ["JAXCONTRACT_GAMMA_TABLES"])
    table, inverse = (
        pd.read_csv(folder / f"{name}.csv", engine="pyarrow")
        for name in ("chi_square", "chi_square_quantile")
    )
    for name in ("cdf", "sf"):
        found = chi_square(name, table["x"], table["df"])
        np.testing.assert_allclose(found, table[name], rtol=1e-11, atol=1e-300)
    found = chi_square("quantile", inverse["p"], inverse["df"])
    np.testing.assert_allclose(found, inverse["quantile"], rtol=1e-11, atol=1e-300)


@pytest.mark.parametrize(("dtype", "least"), [("float64", 1e-290), ("float32", 1e-30)])
def test_the_peak_of_the_gamma_density_for_any_shape(dtype, least):
    shapes = np.append(np.geomspace(least, 1e9, 60), np.linspace(0.05, 9, 60)).astype(dtype)
    with mpmath.workdps(40):
        exact = [
            a * mpmath.log(a) - a - mpmath.loggamma(a) for a in map(mpmath.mpf, shapes.tolist())
        ]
    eps = np.finfo(dtype).eps
    found = jax.jit(gamma.log_peak)(shapes)
    np.testing.assert_allclose(found, np.float64(exact), rtol=4 * eps, atol=24 * eps)


@pytest.mark.parametrize("df", [0.1, 1, 2, 3.99, 7.3, 21.99, 30, 63.9, 64, 500, 1e4, 1e6])
def test_chi_square_against_mpmath_in_both_tails(df):
    levels = np.array([1e-280, 1e-40, 1e-9, 0.003, 0.02, 0.3, 0.5])
    lower = levels[levels > 10.0 ** (-140 * df)]
    x = np.concatenate([chi_square("quantile", lower, df), chi_square("isf", levels, df)])
    with mpmath.workdps(330 if df < 1e5 else 60):
        a, halves = mpmath.mpf(df) / 2, [mpmath.mpf(each) / 2 for each in x]
        mass = [mpmath.exp(a * mpmath.log(h) - h - mpmath.loggamma(a)) for h in halves]
        cdf = [
            m / a * mpmath.hyp1f1(1, a + 1, h, maxterms=10**6)
            for m, h in zip(mass, halves, strict=True)
        ]
        expected = {
            "pdf": [m / (2 * h) for m, h in zip(mass, halves, strict=True)],
            "cdf": cdf,
            "sf": [1 - p for p in cdf],
            "served": [
                df * p - 2 * m + 2 * h * (1 - p) for p, m, h in zip(cdf, mass, halves, strict=True)
            ],
        }
    for name, values in expected.items():
        kept = np.arange(len(x)) != (len(lower) if df > 1e5 and name == "sf" else -1)
        np.testing.assert_allclose(
            chi_square(name, x, df)[kept], np.float64(values)[kept], rtol=1e-11
        )
    tails = np.concatenate(
        [chi_square("cdf", x[: len(lower)], df), chi_square("sf", x[len(lower) :], df)]
    )
    np.testing.assert_allclose(tails, [*lower, *levels], rtol=1e-11)


def test_censored_normal_against_scipy():
    mean, t = np.meshgrid([-5.0, 0, 4, 120], np.linspace(-37, 37, 75))
    x, known = np.maximum(mean + 3 * t, 0), demand.CensoredNormal(mean, 3.0)
    expected = {
        "cdf": known.cdf(x),
        "sf": known.sf(x),
        "pdf": np.exp(known.log_pdf(x)),
        "served": known.served(x),
    }
    for name, values in expected.items():
        found = evaluate(jc.CensoredNormal, name, x, mean=mean, std=3.0)
        np.testing.assert_allclose(found, values.ravel(), rtol=1e-11, atol=1e-300)
    p = np.array([0, 1e-300, 1e-5, 0.2, 0.3, 0.99, 1])
    for name, inverse in (("quantile", stats.norm.ppf), ("isf", stats.norm.isf)):
        found = evaluate(jc.CensoredNormal, name, p, mean=4.0, std=6.0)
        np.testing.assert_allclose(found, inverse(p, 4, 6).clip(0), rtol=1e-11)


def test_edges_have_their_limits():
    x, nan, inf = [-np.inf, -1, 0, 1e308, np.inf, np.nan], np.nan, np.inf
    np.testing.assert_array_equal(chi_square("cdf", x, 3), [0, 0, 0, 1, 1, nan])
    np.testing.assert_array_equal(chi_square("sf", x, 3), [1, 1, 1, 0, 0, nan])
    np.testing.assert_array_equal(chi_square("pdf", x, 2), [0, 0, 0.5, 0, 0, nan])
    np.testing.assert_array_equal(chi_square("served", x, 3), [0, 0, 0, 3, 3, nan])
    np.testing.assert_array_equal(chi_square("pdf", 0, [1, 3]), [inf, 0])
    np.testing.assert_array_equal(
        chi_square("quantile", [-1, 0, 1, 2, nan], 3), [nan, 0, inf, nan, nan]
    )
    assert np.isnan(chi_square("cdf", 1, [0, -1, nan, inf, 3], [1, 1, 1, 1, 0])).all()
    for name, expected in (
        ("cdf", [0, 0, 1, 1]),
        ("pdf", [0, 0, 0, 0]),
        ("served", [0, 0, 400, 400]),
    ):
        found = evaluate(jc.CensoredNormal, name, [-inf, -1, 1e308, inf], mean=400.0, std=0.1)
        np.testing.assert_array_equal(found, expected)


def test_gradients_are_right_at_the_edges_and_in_df():
    df, x = np.array([2, 2, 3, 30, 30, 30, 500.0]), np.array([0, np.inf, 0, 20, 70, -1, 490.0])
    by_df, by_x = jax.jit(jax.grad(lambda df, x: jc.ChiSquare(df=df).cdf(x).sum(), (0, 1)))(df, x)
    np.testing.assert_allclose(by_x, [0.5, 0, 0, *stats.chi2.pdf(x[3:], df[3:])], rtol=1e-11)
    difference = (stats.chi2.sf(x, df - 1e-4) - stats.chi2.sf(x, df + 1e-4)) / 2e-4
    np.testing.assert_allclose(by_df, difference, rtol=1e-7)


def test_rayleigh_against_sampled_channels():
    users, power, noise, beta, s = 3, 10.0, 0.5, 2.0, 0.8
    parts = np.random.default_rng(0).normal(0, 0.5**0.5, (2, SIZE * 8, users))
    asked = (power * np.exp(-(1 + s / beta)) * np.abs(parts[0] + 1j * parts[1]) ** 2 / noise).sum(1)
    law = jc.Rayleigh(users=users, power=power, noise=noise, beta=beta).at_price(s)
    assert stats.kstest(chi_square("cdf", asked, law.df, law.scale), "uniform").pvalue > 0.05
    with pytest.raises(jc.InputError, match="at_price"):
        jc.Rayleigh(users=users, power=power, noise=noise, beta=beta).cdf(1.0)
