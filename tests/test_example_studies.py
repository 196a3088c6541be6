import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"

pytestmark = pytest.mark.slow


def main(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"]


def test_linepack_replaces_part_of_the_hydrogen_storage():
    table = main("hydrogen_linepack")()
    built, cost = table.loc["storage built (GWh)"], table.loc["total cost (M€/a)"]
    # Without linepack, the corridors do what the Links did, and pay for lift too.
    assert built["steady"] == pytest.approx(built["transport"], rel=1e-3)
    assert 0.05 < 1 - built["dynamic"] / built["transport"] < 0.2
    assert cost["transport"] < cost["dynamic"] < cost["steady"]
    assert cost.to_list() == pytest.approx([3024, 3061, 3043], abs=1)


def test_linepack_replaces_storage_in_a_hydrogen_network(data, tmp_path):
    periods = ["2015-04-15"]
    table = main("europe_hydrogen")(data, tmp_path / "map.png", periods=periods)[periods[0]]
    cost, stored = table.loc["cost (M€/a)"], table.loc["caverns (GWh)"]
    assert cost["free swing"] < cost["limited swing"] < cost["no linepack"]
    assert stored["free swing"] < 0.2 * stored["no linepack"] and (tmp_path / "map.png").exists()


def test_a_weak_station_changes_the_commitment(data, tmp_path):
    table = main("unit_commitment")(data, tmp_path / "plants.png", gap=0.02)
    cost, shed = table.loc["cost (k$)"], table.loc["shed (MWh)"]
    assert cost["boxes"] < cost["physics"] < 0.98 * cost["their commitment, with physics"]
    assert shed["physics"] < 0.1 and table.loc["hours changed", "physics"] > 10
    assert (tmp_path / "plants.png").exists()


def test_a_schedule_that_hedges_holds_linepack_and_sheds_nothing(data, tmp_path):
    table = main("day_ahead")(data, tmp_path / "linepack.png")
    cost, windy, calm, shed = (table.iloc[k] for k in range(4))
    assert cost["knowing"] <= cost["hedging"] < 0.98 * cost["ignoring the error"]
    assert windy["hedging"] == pytest.approx(calm["hedging"], abs=1)
    assert windy["ignoring the error"] + 50 < windy["hedging"] < calm["knowing"] - 200
    assert shed["hedging"] < 0.1 and shed["ignoring the error"] == pytest.approx(788, rel=0.05)


def test_a_compressor_outage_moves_power_from_gas_to_coal(data):
    table = main("scigrid_gas")(data, hours=range(17, 19))
    change = table.outage - table.normal
    assert change["gas plants (GWh)"] < -1
    assert change["coal plants (GWh)"] == pytest.approx(-change["gas plants (GWh)"], rel=0.1)
    assert change["power price (€/MWh)"] > 0
    assert change["cost of all hours (M€)"] > 0


def test_a_limit_on_the_average_promises_too_much_hydrogen(data, tmp_path):
    table = main("hydrogen_blend")(data, tmp_path / "blend.png", limits=(0.1,)).loc["10 %"]
    saved, highest = table["wind saved (%)"], table["highest share (%)"]
    assert saved.to_list() == pytest.approx([14, 47], abs=1)
    assert highest["at each node"] == pytest.approx(10, rel=0.01) and highest["on average"] > 50
    assert (tmp_path / "blend.png").exists()
