import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


def main(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"]


def test_linepack_replaces_part_of_the_hydrogen_storage():
    table = main("hydrogen_linepack")()
    built, cost = table.loc["storage built (GWh)"], table.loc["total cost (M€/a)"]
    # Without linepack, the pipes do just what the Links did.
    assert cost["steady"] == pytest.approx(cost["transport"], rel=1e-5)
    assert 0.05 < 1 - built["dynamic"] / built["transport"] < 0.2
    assert cost["dynamic"] < cost["transport"]


@pytest.mark.parametrize(
    "hours", [range(17, 19), pytest.param(range(24), marks=pytest.mark.solver)]
)
def test_a_compressor_outage_moves_power_from_gas_to_coal(data, hours):
    table = main("scigrid_gas")(data, hours=hours)
    change = table.outage - table.normal
    assert change["gas plants (GWh)"] < -1
    assert change["coal plants (GWh)"] == pytest.approx(-change["gas plants (GWh)"], rel=0.1)
    assert change["power price (€/MWh)"] > 0
    assert change["cost of all hours (M€)"] > 0
