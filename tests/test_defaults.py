"""A user who changes no setting gets the right number, or a refusal with the remedy."""

from pathlib import Path

import numpy as np
import pandas as pd
import pypsa
import pytest

import pypsa_gas
from pypsa_gas import GasError
from pypsa_gas.cli import main

TRUNK = {"bus0": "field", "bus1": "city", "length": 75, "diameter": 0.5, "friction": 0.01}
METHANE = {
    "molar_mass": 16.043,
    "heating_value": 50.03,
    "pseudocritical_pressure": 45.99,
    "pseudocritical_temperature": 190.56,
}


def town(demand, snapshots=None, well=3000, fluid=None, **limits):
    n = pypsa.Network(snapshots=range(np.size(demand)) if snapshots is None else snapshots)
    if fluid:
        n.gas.add("Fluid", "gas", **fluid)
    n.gas.add("Node", ["field", "city"], **{"pressure_min": 30, "pressure_max": 70} | limits)
    n.gas.add("Pipe", "trunk", **TRUNK)
    n.add("Generator", "well", bus="field", p_nom=well, marginal_cost=20)
    n.add("Load", "homes", bus="city", p_set=demand)
    return n


def with_plant(n, demand, **plant):
    n.add("Carrier", ["AC", "CCGT"], co2_emissions=[0, 0.2])
    n.add("Bus", "grid", carrier="AC")
    n.add("Load", "power", bus="grid", p_set=demand)
    n.add("Generator", "clean", bus="grid", p_nom=1e6, marginal_cost=200)
    plant = {"p_nom": 2000, "efficiency": 0.5} | plant
    n.add("Generator", "ccgt", bus="grid", carrier="CCGT", **plant)
    return n


def with_hydrogen(n, node="field", **feed):
    n.add("Bus", "hydrogen", carrier="H2")
    n.add("Generator", "wind", bus="hydrogen", p_nom=5000)
    n.gas.add("Injection", "feed", bus0="hydrogen", bus1=node, **{"p_nom": 2000} | feed)
    return n


def boosted(**station):
    n = pypsa.Network()
    n.gas.add("Node", ["terminal", "city"], pressure_set=[50, np.nan], pressure_max=80)
    n.add("Bus", "grid", carrier="AC")
    n.gas.add("Compressor", "booster", bus0="terminal", bus1="city", **station)
    n.add("Generator", ["imports", "power"], bus=["terminal", "grid"], p_nom=9000, marginal_cost=25)
    n.add("Load", "homes", bus="city", p_set=3000)
    return n


@pytest.mark.parametrize(
    ("station", "drawn"),
    [({}, 1 / 0.35), ({"fuel_bus": "grid"}, 1 / 0.95), ({"fuel_fraction": 0}, 0)],
)
def test_a_compressor_pays_for_its_work_unless_it_is_ideal(station, drawn):
    n = boosted(ratio_set=1.4, **station)
    n.gas.optimize()
    work = n.gas.compressors_t.shaft_power.booster.item()
    assert work > 2
    assert n.generators_t.p[["imports", "power"]].sum(axis=None) - 3000 == pytest.approx(
        drawn * work, abs=1e-3
    )


@pytest.mark.slow
def test_gaslib_keeps_to_its_drives_and_has_fuel_for_them(data):
    n = pypsa_gas.read_gaslib(data / "gaslib" / "GasLib-40.zip")
    installed = n.gas.compressors.power_max
    assert installed.to_numpy() == pytest.approx(3.3, abs=0.1)
    assert n.gas.optimize(model="steady").gas_shed_t < 1e-3
    n.gas.set("Node", list(n.generators.bus[n.generators.carrier == "gas"]), pressure_max=55)
    assert n.gas.optimize(model="steady").gas_shed_t > 5
    assert (n.gas.compressors_t.shaft_power.iloc[0] < 1.002 * installed).all()
    ideal = pypsa_gas.read_gaslib(data / "gaslib" / "GasLib-40.zip", drives=False).gas.compressors
    assert ideal.drive_efficiency.isna().all() and np.isinf(ideal.power_max).all()


def test_a_plant_with_a_cost_must_say_what_is_left_of_it():
    n = with_plant(town(0), 300, marginal_cost=60)
    with pytest.raises(GasError, match=r"'ccgt': marginal_cost is 60.*fuel_price"):
        n.gas.couple("ccgt", "city")
    assert n.generators.marginal_cost.ccgt == 60
    n.gas.couple("ccgt", "city", fuel_price=20)
    n.gas.optimize(refine=False)
    assert n.buses_t.marginal_price.grid.item() == pytest.approx(60, rel=1e-5)


def test_a_plant_without_a_limit_serves_any_demand():
    n = with_plant(town(0, well=1e6), 1.5e5, p_nom_extendable=True)
    n.gas.couple("ccgt", "field")
    assert n.gas.optimize(refine=False).objective == pytest.approx(1.5e5 * 40, rel=1e-6)


def test_fuel_at_no_load_and_at_the_start_counts_as_co2():
    n = with_plant(town([0, 0]), 400, committable=True, up_time_before=0)
    n.gas.couple("ccgt", "city", fuel_no_load=100, fuel_start_up=300)
    n.add("GlobalConstraint", "co2", sense="<=", constant=200)
    n.gas.optimize(model="steady")
    assert 0.2 * n.generators_t.p.well.sum() == pytest.approx(200, rel=1e-6)


def test_an_injected_gas_emits_what_its_fluid_says():
    def build(**stated):
        n = town(1000)
        n.carriers.loc["gas", "co2_emissions"] = 0.2
        n.generators.loc["well", "carrier"] = "gas"
        n.gas.add("Fluid", "LNG", speed_of_sound=340, heating_value=49, **stated)
        n.add("Bus", "ship", carrier="LNG")
        n.add("Generator", "cargo", bus="ship", carrier="LNG", p_nom=1000, marginal_cost=25)
        n.gas.add("Injection", "regas", bus0="ship", bus1="city", p_nom=1000)
        n.add("GlobalConstraint", "co2", sense="<=", constant=190)
        return n

    with pytest.raises(GasError, match=r"LNG.*co2_emissions"):
        build().gas.optimize(model="steady")
    n = build(co2_emissions=0.18)
    n.gas.optimize(model="steady")
    assert n.generators_t.p.cargo.item() == pytest.approx(500, rel=1e-5)


@pytest.mark.slow
def test_each_scenario_has_its_own_co2_intensity():
    n = with_hydrogen(with_plant(town(0, admixture_max=0.3), 1000))
    n.gas.couple("ccgt", "city")
    n.add("GlobalConstraint", "co2", sense="<=", constant=50)
    n.set_scenarios(["unabated", "capture"])
    n.carriers.loc[("capture", "CCGT"), "co2_emissions"] = 0.1
    n.gas.optimize(model="steady")
    burnt = n.generators_t.p.xs("well", axis=1, level="name").iloc[0]
    assert [burnt.unabated, burnt.capture] == pytest.approx([250, 500], rel=1e-5)


def test_scenarios_cannot_give_a_pipeline_two_diameters():
    n = pypsa.Network(snapshots=range(2))
    n.add("Carrier", ["H2", "H2 pipeline"])
    n.add("Bus", ["port", "works"], carrier="H2")
    n.add("Link", "main", bus0="port", bus1="works", carrier="H2 pipeline", length=600, p_nom=5000)
    n.set_scenarios(["small", "large"])
    n.links.loc[("large", "main"), "p_nom"] = 30000
    with pytest.raises(
        GasError, match=r"'main': p_nom is 5000.0 in 'small' and 30000.0 in 'large'"
    ):
        n.gas.optimize(corridors=True)


@pytest.mark.parametrize(
    ("attribute", "value"), [("p_nom_max", 0.0), ("p_nom_extendable", False), ("capital_cost", 1e6)]
)
def test_an_edit_of_a_candidates_link_is_refused(attribute, value):
    n = town(1000)
    n.gas.add("Pipe", "loop", candidate=True, build_cost=100, **TRUNK)
    n.links.loc["loop", attribute] = value
    with pytest.raises(GasError, match=f"'loop': {attribute} is"):
        n.gas.optimize(model="steady")


def test_a_simulation_follows_a_plants_new_set_point():
    n = with_plant(town([0, 0], well=6000, pressure_set=[70, np.nan], pressure_min=10), 500)
    n.gas.couple("ccgt", "city")
    n.gas.optimize(model="steady")
    n.generators_t.p_set["ccgt"] = [500.0, 1500.0]
    n.gas.simulate(model="steady")
    assert n.gas.pipes_t.mass_flow.trunk.tolist() == pytest.approx([20, 60], rel=1e-6)


@pytest.mark.parametrize("limits", [{"flow_min": 0, "flow_max": 0}, {"p_min_pu": 0, "p_max_pu": 0}])
def test_a_pipe_with_limits_of_zero_is_shut_and_its_neighbour_is_not(limits):
    n = town([2500, 2500])
    n.gas.add("Pipe", "twin", **TRUNK)
    n.links.loc["twin", list(limits)] = 0.0
    assert n.gas.optimize().objective == pytest.approx(100_000, rel=1e-6)
    assert n.gas.pipes_t.mass_flow.twin.tolist() == pytest.approx([0, 0], abs=1e-9)


def test_quarter_hours_need_their_weightings():
    n = town([1500] * 12 + [5000] * 4, pd.date_range("2030", periods=16, freq="15min"))
    with pytest.raises(GasError, match=r"n.snapshot_weightings \*= 0.25"):
        n.gas.optimize()
    n.snapshot_weightings *= 0.25
    assert n.gas.optimize().objective == pytest.approx(20 * 9500, rel=1e-6)


@pytest.mark.parametrize("export", ["csv_folder", pytest.param("excel", marks=pytest.mark.slow)])
def test_names_that_look_like_numbers_come_back_as_they_were(export, tmp_path):
    n = with_plant(pypsa.Network(), 1000)
    n.gas.add("Node", ["1.1", "1.10"])
    route = TRUNK | {"bus0": "1.1", "bus1": "1.10"}
    n.gas.add("Pipe", "trunk", **route)
    n.gas.add(
        "Pipe", ["a", "b"], candidate=True, build_cost=1, build_group=["2.1", "2.10"], **route
    )
    n.gas.couple("ccgt", "1.10")
    getattr(n, f"export_to_{export}")(path := tmp_path / ("n.xlsx" if export == "excel" else "n"))
    m = pypsa.Network(path)
    assert (m.links.bus2["ccgt fuel"], m.generators.gas_node.ccgt) == ("1.10", "1.10")
    assert m.gas.pipes.build_group.tolist() == ["", "2.1", "2.10"]


def test_investment_periods_are_solved_one_after_another():
    n = town(2000, range(2))
    n.investment_periods = [2030, 2040]
    for period in n.investment_periods:
        steps = n.snapshots[n.snapshots.get_level_values("period") == period]
        result = n.gas.optimize(snapshots=steps, multi_investment_periods=True, refine=False)
        assert result.objective == pytest.approx(80_000, rel=1e-6)


def test_a_result_ends_with_its_inputs(tmp_path):
    n = town([2000, 2000, 4000, 2000])
    n.gas.optimize()
    n.export_to_netcdf(tmp_path / "n.nc")
    for own in (n, pypsa.Network(tmp_path / "n.nc")):
        assert own.gas.result.solved
        own.loads_t.p_set["homes"] *= 2
        assert own.gas.result is None
        with pytest.raises(GasError, match="changed since"):
            own.gas.verify()
        with pytest.raises(GasError, match="changed"):
            own.gas.report(tmp_path / "page.html")
        own.loads_t.p_set["homes"] /= 2
        assert own.gas.result.solved


def test_a_part_of_a_solution_starts_where_the_solution_was(tmp_path):
    n = town([2000] * 4 + [3600] * 4 + [2000] * 4, well=2700)
    n.gas.optimize()
    solved, later = n.gas.nodes_t.pressure.copy(), n.snapshots[6:]
    n.copy(snapshots=later).export_to_netcdf(tmp_path / "n.nc")
    (shortened := n.copy()).set_snapshots(later)
    parts = [n.copy(snapshots=n.snapshots[:6]), pypsa.Network(tmp_path / "n.nc"), shortened]
    for part, snapshots in [*((part, part.snapshots) for part in parts), (n, later)]:
        assert "makes up" not in part.gas.simulate(snapshots).message
        found = part.gas.nodes_t.pressure.loc[snapshots].to_numpy()
        assert found == pytest.approx(solved.loc[snapshots].to_numpy(), abs=0.05)


@pytest.mark.slow
def test_each_period_and_scenario_of_a_part_starts_where_it_was():
    n = town([2000, 3600, 3600, 2000], well=2900)
    n.investment_periods = [2030, 2040]
    n.set_scenarios(["cold", "mild"])
    n.loads_t.p_set["mild", "homes"] *= 0.9
    n.gas.optimize(multi_investment_periods=True)
    solved = n.gas.nodes_t.pressure.iloc[2:].to_numpy()
    n.gas.simulate(n.snapshots[2:])
    assert n.gas.nodes_t.pressure.iloc[2:].to_numpy() == pytest.approx(solved, abs=0.05)


def test_a_part_of_a_blend_asks_for_its_start():
    n = with_hydrogen(town([2000] * 3, admixture_max=0.1))
    n.gas.optimize(refine=False)
    for part, snapshots in ((n.copy(snapshots=n.snapshots[1:]), None), (n, n.snapshots[1:])):
        with pytest.raises(GasError, match="Give start="):
            part.gas.simulate(snapshots)


def test_no_command_replaces_its_input_or_a_file_that_was_not_named(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    town([1000] * 2).export_to_netcdf("grid.nc")
    (tmp_path / "report.html").write_text("mine")
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    for command in (
        "convert grid.nc ./grid.nc",
        "solve grid.nc -o grid.nc",
        "solve grid.nc --report",
    ):
        assert main(command.split()) == 2
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def moles_of_hydrogen(n):
    mw = n.generators_t.p.iloc[0]
    hydrogen, methane = mw.wind / 120 / 2.01588, mw.well / 50.03 / 16.043
    return hydrogen / (hydrogen + methane), hydrogen + methane


def test_a_share_is_by_moles():
    n = with_hydrogen(town(1000, fluid=METHANE, pressure_min=60, admixture_max=0.1))
    n.gas.optimize(model="steady")
    share, kilomoles = moles_of_hydrogen(n)
    assert [share, n.gas.nodes_t.admixture.city.item()] == pytest.approx([0.1, 0.1], rel=1e-3)
    per_volume = 1000 / (22.414 * kilomoles)
    assert n.gas.nodes_t.heating_value.city.item() == pytest.approx(per_volume, rel=1e-3)


def test_a_standards_wobbe_index_can_be_typed_in():
    n = with_hydrogen(town(1000, fluid=METHANE, wobbe_min=50))
    n.gas.optimize(model="steady")
    x = moles_of_hydrogen(n)[0]
    # ISO 6976, at 25 °C: the gross MJ/kmol of methane and hydrogen.
    gross = ((1 - x) * 890.58 + x * 285.83) / 22.414
    density = ((1 - x) * 16.043 + x * 2.01588) / 28.9655
    assert gross / density**0.5 == pytest.approx(50, rel=1e-3)


def test_a_turbo_machine_keeps_its_head_in_a_lighter_gas():
    corners = [(0.5, 1.05), (9, 1.05), (9, 1.4), (0.5, 1.4)]

    def highest(n, snapshots):
        n.model.objective = n.model.objective - 1e3 * n.model["Bus-pressure"].sum()

    def lift(change):
        n = boosted(envelope=corners, envelope_pressure=50, fuel_bus="grid")
        n.gas.set("Fluid", "gas", speed_of_sound=350, isentropic_exponent=1.3)
        n.gas.add("Fluid", "H2", speed_of_sound=1100, isentropic_exponent=1.3)
        change(n)
        n.gas.optimize(model="steady", extra_functionality=highest, refine=False)
        return n.gas.nodes_t.pressure.city.item() / 50 - 1

    def at_the_same_head(density):
        return (1 + density * (1.4 ** (0.3 / 1.3) - 1)) ** (1.3 / 0.3) - 1

    light, volumes = (350 / 1100) ** 2, np.array([2825 / 50 * 350**2, 175 / 120 * 1100**2])
    converted = lift(lambda n: n.gas.set("Node", ["terminal", "city"], carrier="H2"))
    assert converted == pytest.approx(at_the_same_head(light), rel=2e-3)
    # In a blend the lift goes with the density, which the manual says is right to 3 %.
    blended = lift(lambda n: with_hydrogen(n, "terminal", p_nom=175, p_min_pu=1))
    assert blended == pytest.approx(
        at_the_same_head(volumes @ [1, light] / volumes.sum()), rel=0.03
    )


def test_hydrogen_enters_a_gas_node_only_as_an_injection():
    n = town(1000)
    n.add("Bus", "hydrogen", carrier="H2")
    n.add("Link", "feed", bus0="hydrogen", bus1="field", p_nom=1000)
    with pytest.raises(GasError, match=r"'feed' would turn hydrogen.*Injection"):
        n.gas.optimize()


def test_gas_that_a_measured_pressure_swallows_is_named():
    n = town(2250, pressure_set=[62, 50])
    with pytest.warns(pypsa_gas.GasWarning, match="'city': its pressure_set takes -"):
        n.gas.simulate(model="steady")


def test_a_relaxation_must_be_named_and_a_plain_solve_says_what_it_ignores(caplog):
    n = town(1000)
    with pytest.raises(GasError, match=r"n.gas.optimize\(\).*method='pelp'"):
        n.optimize(extra_functionality=pypsa_gas.extra_functionality())
    n.optimize(log_to_console=False)
    assert "ignores pressure" in caplog.text


@pytest.mark.slow
def test_the_rolling_horizon_sees_a_peak_at_its_seam_coming():
    n = town(np.repeat([2000.0, 3900, 2000], [22, 4, 22]))
    n.add("Generator", "shedding", bus="city", p_nom=9000, marginal_cost=1000)
    result = n.gas.optimize_with_rolling_horizon()
    assert result.gas_shed_t < 1e-3 and result.objective == pytest.approx(2_072_000, rel=1e-4)


def test_limits_of_format_version_3_admit_as_much_as_they_did():
    n = pypsa.Network(Path(__file__).parent / "saved" / "format-3-blend.nc")
    before = n.generators_t.p.wind.to_numpy(copy=True)
    assert n.gas.result.solved and n.gas.compressors.drive_efficiency.isna().all()
    n.gas.optimize(model="steady", refine=False)
    assert n.generators_t.p.wind.to_numpy() == pytest.approx(before, rel=1e-5)
