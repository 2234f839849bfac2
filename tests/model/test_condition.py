"""The scaled first-order condition against the textbook's, s·(1 − G) − c = m·b·g."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

from jaxcontract.demand.chi_square import ChiSquare
from jaxcontract.model.policies.margins import Types, _Condition, _margin_equation

S, C, B, DF, REFERENCE = 0.8, 0.2, 0.3, 7.0, 4.0


def sides(u, mills):
    """Marginal cost and marginal benefit, each less the c·(1 − G) that both contain."""
    z, a = DF * mpmath.exp(u), DF / 2
    sf = mpmath.gammainc(a, z / 2, regularized=True)
    density = (z / 2) ** (a - 1) * mpmath.exp(-z / 2) / mpmath.gamma(a) / 2
    return C + mills * B * density - C * sf, S * sf - C * sf


@jax.jit
def condition(u, mills):
    law = ChiSquare(df=jnp.full_like(u, DF), scale=jnp.ones_like(u)).law()
    constants = _Condition(law, C / S, 1 - C / S, B / S, B / S / REFERENCE, jnp.log(REFERENCE), 0.0)
    local = _margin_equation((constants, Types(u, 0.0, mills, u)), u, for_menu=False)
    return local.value, local.slope, local.curvature


@pytest.mark.parametrize("mills", [1e-3, 5.0, 1e4])
def test_value_slope_and_curvature(mills):
    def psi(u):
        cost, benefit = sides(u, mills)
        return mpmath.log(cost / benefit)

    u = np.array([-3, -0.7, 0, 0.4])
    with mpmath.workdps(30):
        value, slope, bend = np.array([list(mpmath.diffs(psi, each, 2)) for each in u], float).T
    expected = 2 * np.tanh(value / 2), slope, bend / slope
    np.testing.assert_allclose(condition(u, np.full(4, mills)), expected, rtol=1e-10)
