import gc
import os
from pathlib import Path

import matplotlib
import pytest

import pypsa_gas  # noqa: F401  (gives every Network its `gas`)

matplotlib.use("Agg")


def pytest_addoption(parser):
    parser.addoption("--one-case", action="store_true", help="run one case of each slow test")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    """Tests on outside data, and those marked `every_case`, always keep all their cases."""
    if not config.getoption("--one-case"):
        return
    seen, kept, dropped = set(), [], []
    for item in items:
        whole = "data" in item.fixturenames or item.get_closest_marker("every_case")
        test = item.nodeid.partition("[")[0] if item.get_closest_marker("slow") else item.nodeid
        (dropped if test in seen and not whole else kept).append(item)
        seen.add(test)
    config.hook.pytest_deselected(items=dropped)
    items[:] = kept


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
