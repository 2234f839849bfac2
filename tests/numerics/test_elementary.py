"""Each trick for speed against the plain formula."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import interpolate, special

from jaxcontract.numerics import elementary, hermite, normal, quadrature
from jaxcontract.numerics.control import anywhere, map_blocks, once, together
from jaxcontract.numerics.elementary import fast_log, log_ratio, nan_with

RNG = np.random.default_rng(0)


def test_fast_exp():
    x = np.concatenate(
        [np.linspace(-707, 709, 9999), RNG.normal(0, 1e-9, 99), [-800, -np.inf, np.nan]]
    )
    np.testing.assert_allclose(jax.jit(elementary.fast_exp)(x), np.exp(x), rtol=1e-15)
    assert jax.grad(elementary.fast_exp)(0.0) == 1


@pytest.mark.parametrize("degree", [0, 5, 6, 13, 22])
def test_split_polynomials(degree):
    coefficients, x = RNG.normal(size=degree + 1), RNG.uniform(-1, 1, 50)
    expected = np.polynomial.polynomial.polyval(x, coefficients)
    np.testing.assert_allclose(elementary.polynomial(list(coefficients), x), expected, atol=1e-14)


def test_chebyshev_sums():
    coefficients, x = RNG.normal(size=(2, 9)), RNG.uniform(-1, 1, (2, 5))
    expected = [
        np.polynomial.chebyshev.chebval(*pair) for pair in zip(x, coefficients, strict=True)
    ]
    np.testing.assert_allclose(quadrature.chebyshev_sum(coefficients, x), expected, atol=1e-14)


@pytest.mark.parametrize("length", [1, 16, 17, 256, 1000])
def test_sums_by_products(length):
    values = RNG.normal(size=(3, length))
    running, total = jax.jit(lambda v: (quadrature.running_sum(v), elementary.row_sum(v)))(values)
    np.testing.assert_allclose(running, values.cumsum(1), atol=1e-12)
    np.testing.assert_allclose(total[:, 0], values.sum(1), atol=1e-12)


def test_steering_fusion_changes_no_value():
    x = np.array([1.5, -0.0, -np.inf, np.inf, np.nan, -1e300])
    same, (again, flags) = jax.jit(lambda x: (once(x), together((x, x > 0))))(x)
    np.testing.assert_array_equal([same, again], [x, x])
    np.testing.assert_array_equal(flags, x > 0)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-14), (np.float32, 1e-6)])
def test_mills_ratio(dtype, tolerance):
    t = np.concatenate([np.linspace(0, 10, 500), np.geomspace(10, 1e15, 500)]).astype(dtype)
    expected = np.sqrt(np.pi / 2) * special.erfcx(t.astype(float) / np.sqrt(2))
    np.testing.assert_allclose(normal.mills_ratio(t), expected, rtol=tolerance)


def test_interpolation_by_selection():
    knots, x = np.sort(RNG.uniform(0, 2, 8)), np.linspace(0, 2, 40)
    pieces = hermite.hermite_pieces(knots[None], np.exp(knots)[None], np.exp(knots)[None])
    expected = interpolate.CubicHermiteSpline(knots, np.exp(knots), np.exp(knots))(x)
    np.testing.assert_allclose(jax.jit(hermite.interpolate)(pieces, x[None])[0], expected)


def test_blocks_cover_every_row_once():
    values = np.arange(22.0).reshape(11, 2)
    np.testing.assert_array_equal(map_blocks(lambda block: block.sum(1), values, 4), values.sum(1))


def test_a_branch_stays_a_branch_under_vmap():
    def function(x):
        return jax.lax.cond(anywhere(x > 0), jnp.sin, jnp.cos, x)

    assert "cond" in str(jax.make_jaxpr(jax.vmap(function))(np.ones((3, 2))))


def test_nan_with_passes_on_nothing_but_a_nan():
    value, source = np.array([1.5, -2, 3]), np.array([7, np.nan, -1e300])
    np.testing.assert_array_equal(
        jax.jit(nan_with)(value, source), np.where(np.isnan(source), np.nan, value)
    )
    assert jax.grad(nan_with, (0, 1))(1.5, 7.0) == (1, 0)


def test_steering_fusion_changes_no_derivative():
    def steered(x):
        square, cube = together((x * x, x**3))
        return (once(square) * cube).sum()

    x = np.array([-2.0, 0, 0.5])
    np.testing.assert_allclose(jax.jit(jax.grad(steered))(x), 5 * x**4)
    np.testing.assert_allclose(jax.jit(jax.hessian(steered))(x), np.diag(20 * x**3))


def test_logarithms_keep_their_digits_near_1_and_at_the_ends_of_the_range():
    random = np.random.default_rng(0)
    y = np.tile(10 ** random.uniform(-200, 200, 100), 2)
    x = np.append(10 ** random.uniform(-300, 300, 100), y[:100] * (1 + np.geomspace(1e-15, 1, 100)))
    with mpmath.workdps(40):
        exact = [float(mpmath.log(mpmath.mpf(a) / b)) for a, b in zip(x, y, strict=True)]
    np.testing.assert_allclose(log_ratio(x, y), exact, rtol=1e-15)
    edges = np.array([0, -1, np.inf, np.nan, 1, np.finfo(float).tiny, np.finfo(float).max])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(fast_log(jnp.array(edges)), np.log(edges), rtol=1e-15)
    slopes = jax.grad(lambda *both: log_ratio(*both).sum(), (0, 1))(x[100:], y[100:])
    np.testing.assert_allclose(slopes, [1 / x[100:], -1 / y[100:]], rtol=1e-15)
