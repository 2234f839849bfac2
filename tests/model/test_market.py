"""The checks of a market, which need no solver."""

import jax
import pytest

import jaxcontract as jc
from jaxcontract.model.market import checked, validity


@pytest.mark.parametrize("bounds", [(None, 5.0), (1.0, None), (None, None)])
def test_a_missing_bound_without_a_default_is_invalid_demand_when_traced(bounds):
    market = jc.Market(scheduled=jc.Uniform(low=bounds[0], high=bounds[1]))
    status = jax.jit(lambda market: validity(checked(market)))(market)
    assert status == jc.Status.invalid_demand
