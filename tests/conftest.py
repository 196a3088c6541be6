import gc
import os
from pathlib import Path

import matplotlib
import pytest

import pypsa_gas  # noqa: F401  (gives every Network its `gas`)

matplotlib.use("Agg")


def pytest_collection_finish():
    # By default, a tenth of a small solve goes to collections that find nothing.
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(scope="session")
def data():
    """The folder of other people's networks. CI must have it; elsewhere its tests skip."""
    folder = os.environ.get("PYPSA_GAS_DATA")
    if folder and Path(folder).is_dir():
        return Path(folder).resolve()
    if folder or os.environ.get("PYPSA_GAS_REQUIRE_DATA"):
        pytest.fail(f"PYPSA_GAS_DATA is {folder!r}, which is not a folder")
    pytest.skip("set PYPSA_GAS_DATA to the folder with cases/, gaslib/, pandapipes/ and pypsa/")
