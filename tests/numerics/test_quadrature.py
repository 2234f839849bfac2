"""Integrals against their closed forms, and error estimates against the true errors."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcontract.numerics.quadrature import cumulative_trapezoid, integrate, integrate_below

ZERO = np.zeros((40, 1))


@pytest.mark.parametrize(
    ("function", "primitive"),
    [
        (lambda x, p: jnp.abs(x - p), lambda x, p: (x - p) * np.abs(x - p) / 2),
        (lambda x, p: 1.0 * (x > p), lambda x, p: np.maximum(x - p, 0)),
        # A layer at the end that is thinner than any node's distance from it.
        (lambda x, p: jnp.exp((x - 1) / p**6), lambda x, p: p**6 * np.exp((x - 1) / p**6)),
    ],
    ids=["kink", "step", "layer"],
)
def test_panels_are_honest_and_adapt(function, primitive):
    place, points = np.linspace(0.05, 0.95, 40)[:, None], ZERO + np.linspace(0, 1, 11)

    @jax.jit
    def run(attempts):
        options = {"allowed": [1e-8], "attempts": attempts, "points": points}
        return integrate(lambda x: [function(x, place)], ZERO, ZERO + 1, **options)

    exact = primitive(points, place) - primitive(ZERO, place)
    for found in (run(1), run(5), run(100)):
        error = np.abs(found.running - exact).max(1, keepdims=True) / 1e-8
        np.testing.assert_allclose(found.totals[0], found.running[:, -1:], atol=1e-14)
        assert (error <= 2 * found.error + 1e-6).all()  # the estimate has the error's size
    assert found.error.max() < 1 and error.max() < 1


def test_a_short_interval_far_below_a_peak_keeps_its_digits():
    peak, start, end = np.array([[1e12], [1.0]]), np.zeros((2, 1)), np.ones((2, 1))
    integral = partial(integrate_below, lambda x, z: [x, jnp.sqrt(z)], allowed=[1, 1], attempts=1)
    found = jax.jit(integral)(peak, start, end)
    np.testing.assert_allclose(np.hstack(found.totals), [[0.5, 1e6], [0.5, 2 / 3]], rtol=1e-12)


def test_the_trapezoid_rule_is_of_fourth_order_and_honest():
    errors = []
    for points in (2, 3, 9, 17, 33):
        x = np.linspace(0, 2, points)[None]
        total, estimate = jax.jit(cumulative_trapezoid)(x, np.exp(x), np.exp(x))
        errors.append(np.abs(total - np.expm1(x)).max())
        assert errors[-1] <= estimate.item()
    np.testing.assert_allclose(np.log2(np.divide(errors[2:-1], errors[3:])), 4, atol=0.01)
