"""Roots from any start, the marks of those not found, and implicit derivatives."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxcontract.numerics.newton import Local, find_root


def arctan(target, x):
    """Plain Newton steps diverge on this from any distant start."""
    return Local(
        jnp.arctan(x) - target, 1 / (1 + x * x), lambda size: size < 1e-9, lambda step: None
    )


@jax.jit
def solve(target, start):
    return find_root(arctan, target, start=start, lower=-100.0, upper=100.0)


def test_it_converges_from_any_start():
    target, start = np.meshgrid(np.linspace(-1.5, 1.5, 7), np.linspace(-100, 100, 9))
    np.testing.assert_allclose(solve(target, start).x, np.tan(target), rtol=1e-13, atol=1e-15)


def test_a_bad_element_is_marked_and_changes_no_other():
    root = solve(np.array([0.3, np.nan, 2.0, -2.0]), np.full(4, 50.0))
    assert root.x[0] == solve(np.full(4, 0.3), np.full(4, 50.0)).x[0]
    np.testing.assert_array_equal(root.x[1:], [np.nan, 100, -100])
    assert root.is_on_bound.tolist() == [False, False, True, True]


def test_an_infinite_slope_is_no_sign_of_a_root():
    def equation(target, x):
        return Local(
            jnp.sqrt(x) - target, 0.5 / jnp.sqrt(x), lambda size: size < 1e-9, lambda step: None
        )

    assert abs(find_root(equation, 2.0, start=jnp.zeros(()), lower=0.0, upper=9.0).x - 4) < 1e-14


def test_derivatives_are_those_of_the_exact_root():
    def root(target):
        return solve(target, jnp.ones(())).x

    for derive in (jax.grad, jax.jacfwd, jax.hessian):
        np.testing.assert_allclose(derive(root)(0.7), derive(jnp.tan)(0.7), rtol=1e-12)
