"""Derivatives and `vmap` through a loop that JAX itself could not reverse."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxcontract.numerics.rowwise import rowwise

X = jnp.array([[0.5, 1.5, 2.0], [1.1, 0.7, 0.3]])


def looped(x):
    def power(pair):
        return lax.while_loop(
            lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] * pair[0]), (0, pair[1])
        )

    return (rowwise(lambda pair: jnp.sin(power(pair)[1]))((x[0], x[1])) ** 2).sum()


def plain(x):
    return (jnp.sin(x[0] ** 3 * x[1]) ** 2).sum()


plain_hessian = jax.jit(jax.hessian(plain))


@pytest.mark.parametrize(("outer", "inner"), list(product((jax.jacfwd, jax.jacrev), repeat=2)))
def test_every_order_of_modes(outer, inner):
    np.testing.assert_allclose(outer(inner(looped))(X), plain_hessian(X), atol=1e-12)


def test_vmap_adds_rows():
    batch = jnp.stack([X, 2 * X, X / 3])
    found = jax.vmap(jax.value_and_grad(looped))(batch)
    truth = jax.jit(jax.vmap(jax.value_and_grad(plain)))(batch)
    for ours, theirs in zip(found, truth, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)
