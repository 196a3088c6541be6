"""The rest of PyPSA keeps working."""

import logging
import math
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa
import pytest
from marks import slow_except
from networks import HEATING_VALUE, capacity, line, meshed, tables

import pypsa_gas
from pypsa_gas import GasError, GasWarning
from pypsa_gas.solvers.backends import piqp

pytestmark = pytest.mark.filterwarnings("ignore:This .* schedule:pypsa_gas.GasWarning")

PEAKY = [1500, 1500, 5600, 5600, 1500, 1500]


def with_plant(demand=(1000, 2000, 2400), **plant):
    """The line, with a gas-fired plant at its end, and oil as the dear alternative."""
    n = line(np.zeros(len(demand)))
    n.add("Bus", "grid", carrier="AC")
    plant = {"p_nom": 6000, "efficiency": 0.5} | plant
    n.add("Link", "plant", bus0="city", bus1="grid", carrier="gas", **plant)
    n.add("Generator", "oil", bus="grid", carrier="AC", p_nom=5000, marginal_cost=200)
    n.add("Load", "power", bus="grid", p_set=list(demand))
    return n


@pytest.fixture(scope="module")
def solved():
    n = meshed(3, nodes=5)
    n.gas.add("Valve", "gate", bus0="n1", bus1="n2", state=["closed"] * 6)
    n.gas.set("Compressor", "booster", state=["active"] * 5 + ["bypass"])
    n.gas.set("Node", "n1", pressure_min=np.linspace(30, 35, 6))
    n.gas.optimize()
    return n


@pytest.mark.slow
@pytest.mark.parametrize("route", ["copy", "netcdf", "csv"])
def test_a_solved_network_survives_and_solves_to_the_same_answer(solved, route, tmp_path):
    if route == "copy":
        other = solved.copy()
    else:
        path = tmp_path / ("n.nc" if route == "netcdf" else "n")
        solved.export_to_netcdf(path) if route == "netcdf" else solved.export_to_csv_folder(path)
        other = pypsa.Network(path)
    assert other.meta["pypsa_gas"]["format_version"] == 4
    assert other.gas.result.to_dict() == solved.gas.result.to_dict()
    for table in ("fluids", "nodes", "pipes", "compressors", "valves"):
        ours, theirs = (pd.DataFrame(getattr(n.gas, table)) for n in (solved, other))
        pd.testing.assert_frame_equal(ours, theirs, check_index_type=False)
    np.testing.assert_allclose(other.gas.pipes_t.linepack, solved.gas.pipes_t.linepack)
    assert other.gas.compressors_t.state_opt.booster.iloc[-1] == "bypass"
    assert other.gas.optimize().objective == pytest.approx(solved.objective, rel=1e-9)


def test_a_file_of_format_version_1_opens_whole():
    n = pypsa.Network(Path(__file__).parents[1] / "saved" / "format-1.nc")
    assert n.gas.compressors_t.state.booster.tolist() == ["active", "bypass"]
    assert n.gas.compressors.fuel_fraction["booster"] == 0.01
    assert n.gas.nodes_t.pressure.field.tolist() == pytest.approx([60, 50])
    assert n.gas.result.state.pipes.tolist() == ["trunk", "trunk"]
    assert n.gas.result.objective == pytest.approx(n.gas.optimize(refine=False).objective, rel=1e-6)


def test_a_file_of_format_version_4_opens_whole():
    n = pypsa.Network(Path(__file__).parents[1] / "saved" / "format-4.nc")
    result = n.gas.result
    assert result.refined and result.replays and len(result.state.pipes) == 32
    assert n.gas.nodes_t.pressure.city.tolist() == pytest.approx([59.5055, 30.0209, 56.6213], 1e-5)
    assert n.gas.compressors_t.outlet_excess.booster.tolist() == [0, 0, 0]
    assert n.gas.verify().ok


def test_a_newer_format_is_refused(solved):
    n = solved.copy()
    n.meta["pypsa_gas"]["format_version"] += 1
    with pytest.raises(GasError, match="Upgrade"):
        n.gas.optimize()


def test_statistics_balance_and_show_linepack_as_storage(solved):
    balance = solved.statistics.energy_balance(round=6)
    np.testing.assert_allclose(balance.groupby("bus_carrier").sum(), 0, atol=1e-2)
    stored = solved.statistics.withdrawal()["Store", "gas linepack"]
    gained = (solved.gas.pipes_t.mass_in - solved.gas.pipes_t.mass_out).clip(lower=0)
    assert stored == pytest.approx(gained.sum().sum() * HEATING_VALUE, rel=1e-4)


def test_merging_keeps_both_networks_time_series():
    one, two = line([1000, 2000]), pypsa.Network()
    one.gas.set("Node", "city", pressure_min=[31, 32])
    two.set_snapshots(range(2))
    two.gas.add("Node", ["a", "b"], carrier="H2", pressure_min=np.array([[40, 41], [42, 43]]))
    two.gas.add("Pipe", "h", bus0="a", bus1="b", length=10, diameter=0.5, roughness=0.05)
    merged = one.merge(two)
    assert merged.gas.nodes_t.pressure_min.to_dict("list") == {
        "city": [31, 32],
        "a": [40, 42],
        "b": [41, 43],
    }
    assert merged.gas.optimize().objective == pytest.approx(60_000)


@pytest.fixture(scope="module")
def cost_of_the_line():
    return line(PEAKY).gas.optimize(method="pelp").objective


@pytest.mark.slow
@pytest.mark.parametrize("cut", slow_except(["slice", "remove", "inactive"], "remove"))
def test_a_pipe_that_is_gone_leaves_no_storage_behind(cut, cost_of_the_line):
    n = line(PEAKY)
    n.gas.add("Node", "far", pressure_min=30, pressure_max=70)
    n.gas.add("Pipe", "big", bus0="city", bus1="far", length=200, diameter=1.2, friction=0.01)
    if cut == "slice":
        n = n.slice_network(buses=["field", "city"])
    elif cut == "remove":
        n.remove("Link", "big")
    else:
        n.gas.set("Pipe", "big", active=False)
    n.optimize(extra_functionality=pypsa_gas.extra_functionality("pelp"), log_to_console=False)
    assert n.objective == pytest.approx(cost_of_the_line, rel=1e-6)
    assert n.gas.optimize(method="pelp").objective == pytest.approx(cost_of_the_line, rel=1e-6)


def test_limits_that_the_user_puts_on_a_pipes_link_hold():
    n = line([3000, 3000])
    n.links_t.p_max_pu["trunk"] = [1.0, 0.25]
    n.gas.optimize(model="steady")
    np.testing.assert_allclose(n.links_t.p0.trunk, [3000, capacity() / 4], rtol=1e-6)


@pytest.mark.slow
def test_old_results_never_pass_as_current():
    n = line([1000, 2000, 3000], shedding=False)
    n.gas.optimize()
    n.gas.optimize(snapshots=[1, 2])
    assert n.gas.nodes_t.pressure.city.isna().tolist() == [True, False, False]
    assert n.optimize(log_to_console=False) == ("ok", "optimal")
    assert n.gas.nodes_t.pressure.empty and n.gas.result is None
    n.gas.optimize()
    n.gas.pipes.loc["trunk", "diameter"] = 0.45
    assert n.gas.pipes_t.linepack.empty and n.gas.result is None
    n.gas.optimize()
    n.loads_t.p_set *= 10
    assert n.gas.optimize().status == n.gas.result.status == "infeasible"
    assert n.gas.nodes_t.pressure.empty and n.buses_t.marginal_price.empty and not n.is_solved


def test_a_slice_has_no_result_of_its_own(solved):
    part = solved.copy(snapshots=solved.snapshots[2:])
    assert part.gas.result is None
    np.testing.assert_array_equal(part.gas.nodes_t.pressure, solved.gas.nodes_t.pressure[2:])


def test_the_users_own_series_of_the_same_name_are_left_alone():
    n = with_plant()
    n.links_t["linepack"] = pd.DataFrame({"plant": [1.0, 2.0, 3.0]}, n.snapshots)
    n.gas.optimize()
    assert n.gas.pipes_t.linepack.columns.tolist() == ["trunk"]
    n.optimize(log_to_console=False)
    assert n.links_t["linepack"].to_dict("list") == {"plant": [1, 2, 3]}


@pytest.mark.slow
def test_ctrl_c_leaves_the_network_as_it_was(solved, monkeypatch):
    n = solved.copy()
    before = tables(n)

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    for owner, name in ((type(n.optimize), "assign_duals"), (piqp, "solve")):
        monkeypatch.setattr(owner, name, interrupt)
        with pytest.raises(KeyboardInterrupt):
            n.gas.optimize(model="steady")
        assert tables(n) == before


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "start", "options"),
    [
        ("pelp", "cyclic", None),
        pytest.param("pelp", "warmup", "hipo", marks=pytest.mark.slow),
        ("milp", "steady", None),
        pytest.param("pwl", "cyclic", None, marks=pytest.mark.slow),
    ],
)
def test_the_hook_gives_what_the_accessor_gives(method, start, options):
    n = meshed(1, nodes=4, steps=3, load=2.5)
    settings = {"method": method, "start": start, "segment_length": math.inf}
    expected = n.copy().gas.optimize(**settings)
    hook = pypsa_gas.extra_functionality(**{"method": "pelp"} | settings)
    n.optimize(
        extra_functionality=lambda n, snapshots: hook(n, snapshots, "snakemake"),
        solver_options=options and pypsa_gas.highs_options(n),
        log_to_console=False,
    )
    assert n.objective == pytest.approx(expected.objective, rel=3e-4)
    assert (
        n.gas.result.status == "optimal"
        and not n.gas.result.lower_bound > expected.objective * (1 + 1e-6)
    )
    assert n.gas.nodes_t.pressure.columns.equals(n.gas.nodes.index)
    np.testing.assert_allclose(
        n.gas.pipes_t.mass_out * HEATING_VALUE, n.links_t.p0[n.gas.pipes.index], atol=1e-3
    )


def test_the_hook_hints_at_solver_options_on_a_large_model(caplog):
    n = line(np.full(40, 1000))
    n.optimize.create_model()
    with caplog.at_level(logging.WARNING):
        pypsa_gas.extra_functionality("pelp", segment_length=1)(n, n.snapshots)
    assert "highs_options(n)" in caplog.text


def test_the_hook_discards_an_answer_that_breaks_the_constraints():
    n = line([1000, 2000])
    n.optimize(extra_functionality=pypsa_gas.extra_functionality("pelp"), log_to_console=False)
    n.model["Link-p"].solution *= 2
    with pytest.warns(GasWarning, match="breaks the constraints"):
        n.optimize.post_processing()
    assert n.gas.result.status == "not_converged" and n.generators_t.p.empty


def test_the_hook_refuses_methods_that_linopy_cannot_hold():
    with pytest.raises(GasError, match="n.gas.optimize"):
        pypsa_gas.extra_functionality(method="slp")


def test_investment_builds_what_the_pipe_cannot_bring():
    n = line([6000, 2000], shedding=False)
    n.add(
        "Store",
        "cavern",
        bus="city",
        carrier="gas",
        e_nom_extendable=True,
        e_cyclic=True,
        capital_cost=5,
    )
    n.add("Bus", "grid", carrier="AC")
    n.add("Generator", "solar", bus="grid", carrier="AC", p_nom_extendable=True, capital_cost=1)
    n.add(
        "Link",
        "power to methane",
        bus0="grid",
        bus1="city",
        carrier="gas",
        efficiency=0.5,
        p_nom_extendable=True,
        p_nom_max=400,
        capital_cost=1,
    )
    n.gas.optimize(model="steady")
    assert n.generators.p_nom_opt["solar"] == pytest.approx(400, rel=1e-5)
    assert n.stores.e_nom_opt["cavern"] == pytest.approx(6000 - 200 - capacity(), rel=1e-5)


def test_an_emission_limit_holds_and_has_its_price():
    n = with_plant()
    n.carriers.loc["gas", "co2_emissions"] = 0.2
    n.add("GlobalConstraint", "co2", carrier_attribute="co2_emissions", sense="<=", constant=1000)
    n.gas.optimize()
    assert n.generators_t.p.well.sum() == pytest.approx(5000, rel=1e-6)
    assert n.global_constraints.mu["co2"] == pytest.approx(-(200 * 0.5 - 20) / 0.2, rel=1e-4)


@pytest.mark.parametrize("rolling", slow_except([False, True], False))
def test_all_duals_are_assigned_on_request(rolling, solved):
    assert solved.generators_t.mu_upper.empty
    n = line([1000, 3000])
    n.generators.loc["well", "p_nom"] = 2000
    solve = partial(n.gas.optimize_with_rolling_horizon, 1) if rolling else n.gas.optimize
    solve(model="steady", assign_all_duals=True)
    # Gas at 20 and shedding at 1000 are 980 apart, and PyPSA's upper limits have negative duals.
    np.testing.assert_allclose(n.generators_t.mu_upper.well, [0, -980], atol=1e-3)
    np.testing.assert_allclose(n.generators_t.mu_lower["city shedding"], [980, 0], atol=1e-3)


@pytest.mark.slow
def test_unit_commitment_stays_off_where_the_pipe_cannot_feed_its_minimum():
    # Against a high pressure at the plant, the pipe's steady limit is below the minimum load.
    n = with_plant((2500, 2500, 2500), committable=True, p_min_pu=0.7, start_up_cost=10)
    n.gas.set("Node", "city", pressure_min=[30, 50, 30])
    n.gas.set("Node", "field", pressure_max=70)
    n.generators.loc["city shedding", "p_nom"] = 0
    assert capacity(low=50) < 0.7 * 6000 < capacity()
    result = n.gas.optimize(model="steady")
    assert n.links_t.status.plant.tolist() == pytest.approx([1, 0, 1])
    np.testing.assert_allclose(
        n.links_t.p0.plant, [capacity(), 0, capacity()], rtol=1e-5, atol=1e-4
    )
    assert result.friction_error_max < 1e-6 and result.lower_bound <= result.objective


@pytest.mark.slow
@pytest.mark.parametrize("start", slow_except(["cyclic", "steady"], "cyclic"))
def test_linepack_is_never_carried_across_periods(start):
    n = line([1000, 1000, 1000])
    n.gas.add(
        "Pipe",
        "new",
        bus0="field",
        bus1="city",
        length=75,
        diameter=0.2,
        friction=0.01,
        build_year=2040,
    )
    n.investment_periods = [2030, 2040]
    n.loads_t.p_set.loc[2040, "homes"] = 6000.0
    both = n.gas.optimize(start=start, multi_investment_periods=True)
    late = line([6000] * 3)
    late.gas.add("Pipe", "new", bus0="field", bus1="city", length=75, diameter=0.2, friction=0.01)
    assert both.objective == pytest.approx(
        60_000 + late.gas.optimize(start=start).objective, rel=1e-6
    )
    assert n.gas.pipes_t.linepack.new[2030].tolist() == [0, 0, 0]
    assert n.gas.optimize(start=start).objective == pytest.approx(both.objective, rel=1e-6)


@pytest.mark.slow
def test_scenarios_cost_what_each_costs_alone():
    n = line(PEAKY)
    n.set_scenarios({"mild": 0.75, "cold": 0.25})
    n.loads_t.p_set["cold", "homes"] *= 1.4
    n.gas.nodes.loc[("cold", "city"), "pressure_min"] = 35
    cold = line(np.multiply(PEAKY, 1.4))
    cold.gas.set("Node", "city", pressure_min=35)
    alone = [network.gas.optimize(refine=False) for network in (line(PEAKY), cold)]
    result = n.gas.optimize(refine=False)
    assert result.objective == pytest.approx(
        0.75 * alone[0].objective + 0.25 * alone[1].objective, rel=1e-5
    )
    assert result.gas_shed_t == pytest.approx(
        0.75 * alone[0].gas_shed_t + 0.25 * alone[1].gas_shed_t, rel=1e-3
    )
    assert n.gas.nodes_t.pressure["cold", "city"].min() == pytest.approx(35)
    assert result.dataset.pressure.dims == ("scenario", "snapshot", "segment")
