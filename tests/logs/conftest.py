import os
from pathlib import Path

import pandas as pd
import pytest


@pytest.fixture(scope="session")
def public():
    """The UCI Bike Sharing log by hour, and its exact lists. They are not ours to ship."""
    if "JAXCONTRACT_PUBLIC_LOG" not in os.environ:
        pytest.skip("JAXCONTRACT_PUBLIC_LOG names no folder")
    folder = Path(os.environ["JAXCONTRACT_PUBLIC_LOG"])
    return pd.read_csv(folder / "bikes_by_hour.csv"), pd.read_csv(folder / "log_menus.csv")
