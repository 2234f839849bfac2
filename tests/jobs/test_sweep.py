"""Sweeps in memory."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcontract as jc
from jaxcontract.model.terms import OUTPUTS
from jaxcontract.settings.parameters import PARAMETERS
from tests import oracle

pytestmark = pytest.mark.kernels("menus")


def test_columns_record_each_parameter_as_it_was_used():
    table = pd.DataFrame(
        {
            "scheduled_family": ["normal", "uniform", "exponential", "uniform", "normal"],
            "policy": ["contract", "centralized", "contract", "contract", "contract"],
            "w": [0.5, 0.5, 0.5, 0.5, None],
            "scheduled_scale": [9, None, 2, None, None],
            "scheduled_low": [None, 1, 3, None, None],
            "scheduled_high": [None, 5, None, 5, None],
        }
    )
    found = jc.sweep(table).to_pandas()
    assert list(found) == ["row", *PARAMETERS, *OUTPUTS, "status"]
    assert found["status"].tolist() == ["ok"] * 3 + ["invalid_demand", "invalid_prices"]
    assert found["scheduled_high"].tolist() == [62, 5, 45, 5, 62]
    assert found["scheduled_scale"].notna().tolist() == [False, False, True, False, False]
    assert found["cutoff"].notna().tolist() == [True, False, True, False, False]
    assert found.loc[3:, list(OUTPUTS)].isna().all(axis=None)


@pytest.mark.slow
def test_a_row_does_not_depend_on_its_neighbours():
    settings = oracle.wide_settings(1500, seed=2).query("bursty_family != 'normal'")
    spoiled = settings.assign(c=settings["c"].where(np.arange(len(settings)) % 2 == 0))[::-1]
    whole, half = (
        jc.sweep(each).to_pandas(OUTPUTS[:-1]).to_numpy() for each in (settings, spoiled)
    )
    np.testing.assert_allclose(half[::-1][::2], whole[::2], rtol=1e-11)


def test_the_callers_settings_neither_change_nor_matter():
    with jax.enable_x64(False), jax.debug_nans(True), jax.numpy_dtype_promotion("strict"):
        profits = jc.sweep({"w": [0.5, 0.5 + 1e-9, np.nan]}).to_pandas()["db_profit"]
        assert not jax.config.jax_enable_x64
    assert (profits[1] - profits[0]) / 1e-9 == pytest.approx(5.2034, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"types": 10**9}, "types must be"),
        ({"dtype": "float16"}, "Unknown dtype"),
        ({"menus": True}, "--out"),
        ({"shard": "0/2"}, "needs --out"),
        ({"shard": "2/2", "out": "unused"}, "from 0 to N - 1"),
        ({"workers": 2, "scheduler": "tcp://127.0.0.1:1"}, "only one of"),
    ],
)
def test_bad_options_are_refused_before_any_work(options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.sweep({"w": {"from": 0.3, "to": 0.7, "count": 10**8}}, **options)
