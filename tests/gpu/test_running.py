"""A real GPU against the CPU. `make test-gpu` runs this, where there is one."""

import numpy as np
import pytest

import jaxcontract as jc
from jaxcontract.engine.backend import choose_backend
from jaxcontract.engine.engine import Engine
from jaxcontract.jobs.bench import workload
from jaxcontract.model.terms import SEARCH_TOLERANCE
from jaxcontract.settings.load import load_settings
from jaxcontract.settings.options import Options
from jaxcontract.system.machine import visible_gpus
from tests import agreement
from tests.gpu.kinds import KINDS
from tests.helpers import log_of
from tests.oracle.logs import exact, random_log

pytestmark = pytest.mark.skipif(not visible_gpus(), reason="needs a GPU")


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("menus", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_a_sweep_agrees_with_the_cpu(kind, menus, dtype):
    is_list, options = kind == "price list", Options(menus=menus, dtype=dtype)
    table = workload(50 if is_list else 3000, 0, mixed=True).assign(**KINDS[kind])
    block = load_settings(table).block(0, len(table))
    found, expected = (
        Engine(options, choose_backend(options, device=device)).solve(block)
        for device in ("gpu", "cpu")
    )
    is_ok = (found["status"] == jc.Status.OK) & (expected["status"] == jc.Status.OK)
    assert is_ok.sum() >= 0.99 * (expected["status"] == jc.Status.OK).sum() > 0
    if is_list:
        np.testing.assert_allclose(found["db_profit"], expected["db_profit"], SEARCH_TOLERANCE)
    else:  # each is within one tolerance of the truth
        assert np.max(agreement.gaps(table, found, expected, dtype), 0)[is_ok].max() <= 2


def test_a_list_from_a_log_is_the_best():
    scheduled, bursty = random_log(np.random.default_rng(5), 200)
    found = jc.fit_menu(log_of(scheduled, bursty), items=3).db_profit
    assert found == pytest.approx(exact(scheduled, bursty, 3, False)[-1], rel=SEARCH_TOLERANCE)
