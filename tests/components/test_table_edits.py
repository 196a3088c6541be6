"""Edits to PyPSA's own tables reach an element's companions, however the network is solved."""

import numpy as np
import pytest
from everything import everything
from marks import slow_except
from networks import corridor, empty, line, shed_at, tables

import pypsa_gas
from pypsa_gas import GasError, GasWarning

pytestmark = pytest.mark.filterwarnings("ignore:This .* schedule:pypsa_gas.GasWarning")


def solve(n, way):
    if way == "gas":
        return n.gas.optimize().objective
    hook = pypsa_gas.extra_functionality("pelp") if way == "hook" else None
    if way == "in steps":
        n.optimize.create_model()
        assert n.optimize.solve_model(log_to_console=False)[0] == "ok"
    else:
        assert n.optimize(extra_functionality=hook, log_to_console=False)[0] == "ok"
    return n.objective


WAYS = ["gas", "hook", "plain", "in steps"]
every_way = pytest.mark.parametrize("way", slow_except(WAYS, "plain", "hook"))


def cheap_then_dear():
    """100 MW are wanted at each end, and linepack can move the first hour's price to the second."""
    n = line([100, 100])
    n.generators_t.marginal_cost["well"] = [20.0, 50.0]
    n.add("Load", "pumps", bus="field", p_set=100)
    return n


@pytest.mark.slow
@every_way
def test_companions_go_and_come_back_with_their_elements(way):
    n = cheap_then_dear()
    n.gas.add("Compressor", "booster", bus0="field", bus1="city", state="bypass")
    n.links.loc[["trunk", "booster"], "active"] = False
    assert solve(n, way) == pytest.approx(100 * (20 + 50) + 200 * 1000, rel=1e-6)
    n.links.loc["trunk", "active"] = True
    assert solve(n, way) == pytest.approx(400 * 20, rel=1e-5)


@every_way
def test_linepack_moves_with_its_pipe(way):
    n = cheap_then_dear()
    n.gas.add("Node", ["left", "right"], pressure_min=30, pressure_max=70)
    n.links.loc["trunk", ["bus0", "bus1"]] = "left", "right"
    assert solve(n, way) == pytest.approx(100 * (20 + 50) + 200 * 1000, rel=1e-6)


@pytest.mark.slow
@every_way
@pytest.mark.parametrize(("before", "after"), [(9000, 600), (600, 20_000)])
def test_a_corridors_linepack_follows_its_size(way, before, after):
    edited, built = corridor([500, 500], p_nom=before), corridor([500, 500], p_nom=after)
    edited.links.loc["trunk", "p_nom"] = after
    for n in (edited, built):
        n.add("Load", "pumps", bus="field", p_set=5000)
        n.generators_t.marginal_cost["well"] = [20.0, 50.0]
    assert solve(edited, way) == pytest.approx(solve(built, way), rel=1e-6)
    assert edited.stores.e_nom.item() == pytest.approx(built.stores.e_nom.item())


@pytest.mark.slow
@every_way
def test_a_limit_on_a_compressors_link_holds_for_its_bypass(way):
    n = empty(3)
    n.gas.add("Node", ["a", "b"], pressure_min=30, pressure_max=70)
    n.gas.add("Compressor", "booster", bus0="a", bus1="b", state=["active", "bypass", "bypass"])
    n.add("Generator", "well", bus="a", p_nom=1e4, marginal_cost=20)
    n.add("Load", "town", bus="b", p_set=500)
    shed_at(n, "b")
    n.links.loc["booster", "p_nom"] = 200
    n.links_t.p_max_pu.loc[2, "booster"] = 0.5
    solve(n, way)
    np.testing.assert_allclose(n.generators_t.p.well, [200, 200, 100], atol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(("attribute", "value"), [("active", False), ("e_nom", 0.0)])
def test_an_edited_linepack_store_holds_in_transport_and_is_refused_by_physics(attribute, value):
    n = cheap_then_dear()
    # PyPSA 1.2 cannot solve a network whose Stores are all inactive.
    n.add("Store", "empty tank", bus="city")
    n.stores.loc["trunk linepack", attribute] = value
    assert solve(n, "plain") == pytest.approx(200 * (20 + 50))
    before = tables(n)
    for way in ("gas", "hook"):
        with pytest.raises(GasError, match=f"Store 'trunk linepack': {attribute} is"):
            solve(n, way)
        assert tables(n) == before
    n.remove("Store", "trunk linepack")
    assert solve(n, "gas") == pytest.approx(400 * 20, rel=1e-5)


def test_an_edit_to_one_scenario_stays_there():
    n = cheap_then_dear()
    n.set_scenarios(["with", "without"])
    n.stores.loc[("without", "trunk linepack"), "e_nom"] = 0.0
    assert solve(n, "plain") == pytest.approx((400 * 20 + 200 * (20 + 50)) / 2)


# PyPSA's own warning loses its origin in `pytest.warns`.
@pytest.mark.filterwarnings("ignore:The inplace keyword")
def test_companions_follow_in_a_network_that_gas_physics_would_refuse():
    n = cheap_then_dear()
    n.add("Bus", "elsewhere", carrier="gas")
    n.links.loc["trunk", "bus0"] = "elsewhere"
    with pytest.warns(GasWarning, match="not a gas node"):
        assert solve(n, "plain") == pytest.approx(100 * (20 + 50) + 200 * 1000)


@every_way
def test_a_coupled_plant_cannot_leave_its_fuel_behind(way):
    n = everything()
    n.generators.loc["plant", "bus"] = "far"
    with pytest.raises(GasError, match="'plant': bus is 'far'.*bus1 of Link 'plant fuel'"):
        solve(n, way)
