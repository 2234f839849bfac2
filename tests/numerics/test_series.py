"""Taylor series, and what two of them say of the function between."""

import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.polynomial import Polynomial

from jaxcontract.numerics import hermite, normal, taylor


def series(function, x, order):
    return [jnp.array([float(each)]) for each in mpmath.taylor(function, x, order)]


def test_arithmetic_against_mpmath():
    sine, exp = series(mpmath.sin, 0.3, 6), series(mpmath.exp, 0.3, 6)
    for found, function in (
        (taylor.product(sine, exp), lambda x: mpmath.sin(x) * mpmath.exp(x)),
        (taylor.derivative(sine), mpmath.cos),
        (taylor.antiderivative(-jnp.cos(jnp.array([0.3])), sine), lambda x: -mpmath.cos(x)),
        (
            taylor.solve_linear_ode(jnp.exp(sine[0]), taylor.derivative(sine), 6),
            lambda x: mpmath.e ** mpmath.sin(x),
        ),
        (taylor.solve_linear_ode(exp[0] - 2, [1], 6, source=2), lambda x: mpmath.exp(x) - 2),
    ):
        np.testing.assert_allclose(found, series(function, 0.3, len(found) - 1), atol=1e-14)


@pytest.mark.parametrize("order", [2, 4, 5])
def test_two_series_give_a_polynomial_of_twice_their_order(order):
    curve, x = (
        Polynomial(np.random.default_rng(order).normal(size=2 * order + 2)),
        np.linspace(0, 1, 9),
    )
    left, right, far = (series(curve, at, order) for at in (0.0, 1.0, 1.5))
    values = hermite.HermitePolynomial(left, right).at(hermite.basis_at(jnp.array(x), order))
    np.testing.assert_allclose(values[:, 0], curve(x), atol=1e-11)
    total = (
        hermite.HermiteIntegral(0.0, 0.0, 0.0)
        .open_cell(left, 1.0)
        .pass_node(right, 1.0, 0.5)
        .close_cell(far, 0.5)
    )
    assert total.value[0] == pytest.approx(curve.integ()(1.5), rel=1e-11)


@pytest.mark.parametrize("pole", [-1.0, -2.0, 2.5, 4.0])
def test_estimates_bound_the_error_near_a_pole(pole):
    x, ends = np.linspace(0, 1, 33), [series(lambda x: 1 / (x - pole), at, 5) for at in (0, 1)]
    cell = hermite.HermitePolynomial(*ends)
    error = np.abs(cell.at(hermite.basis_at(jnp.array(x), 5))[:, 0] - 1 / (x - pole)).max()
    assert error < cell.error()[0] < 100 * error
    total = hermite.HermiteIntegral(0.0, 0.0, 0.0).open_cell(ends[0], 1.0).close_cell(ends[1], 1.0)
    assert 0 < abs(total.value[0] - np.log(1 - 1 / pole)) < total.error[0]


@pytest.mark.parametrize(("slope", "bend"), [(0, 0), (-26, 0), (32, -64), (104, -208), (-3, -40)])
def test_moments_of_a_normal_shape(slope, bend):
    found = normal.moments(*(jnp.array([float(each)]) for each in (-1, slope, bend)))
    for power, moment in enumerate(found):
        shape = lambda x, n=power: x**n * mpmath.exp(-1 + slope * x + bend * x * x / 2)  # noqa: E731
        truth = mpmath.quad(shape, np.linspace(0, 1, 9).tolist())
        assert moment[0] == pytest.approx(float(truth), rel=1e-12)
