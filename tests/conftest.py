"""Strict JAX settings for every test, and one cache of compiled code for the whole run."""

import os
import shutil
import tempfile

import jax
import pytest
from hypothesis import settings

import jaxcontract as jc
from tests import oracle

settings.register_profile("quick", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("quick")

os.environ["MPLBACKEND"] = "agg"
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each command would compile our source again
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_configure(config):
    # Workers and child processes inherit the folder, so most code is compiled only once.
    if "JAXCONTRACT_TEST_CACHE" not in os.environ:
        folder = os.environ["JAXCONTRACT_TEST_CACHE"] = tempfile.mkdtemp(prefix="jaxcontract-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    folder = os.environ["JAXCONTRACT_CACHE"] = os.environ["JAXCONTRACT_TEST_CACHE"]
    jax.config.update("jax_compilation_cache_dir", f"{folder}/jax")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    # Tests that need the same compiled code run on one worker, or each worker would compile it.
    for item in items:
        marker = item.get_closest_marker("kernels")
        item.add_marker(pytest.mark.xdist_group(marker.args[0] if marker else item.path.stem))


@pytest.fixture(scope="session")
def reference():
    """The reference cases, their tabulated profits, and their sweep with menus."""
    table, profits = oracle.reference_settings()
    return table, profits, jc.sweep(table, menus=True)
