"""The books of corridors are right on every route, and under the habits of PyPSA-Eur."""

import inspect
import logging
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pypsa
import pytest
from marks import slow_except
from regions import CO2, EARLY_STOP, QUIET, ROUTES, hand_on, imbalance, one_size, regions, solve

import pypsa_gas
from pypsa_gas import GasError
from pypsa_gas.patches import copy_without_model

PIPE, TWIN, GAS = "H2 pipeline", "H2 pipeline-reversed", "gas pipeline new"


@pytest.fixture(
    scope="module",
    params=[*((route, None) for route in ROUTES), ("converted", {"lumped": False})],
    ids=[*ROUTES, "sections"],
)
def solved(request):
    n, (route, corridors) = regions(), request.param
    assert solve(n, route, corridors=corridors).status == "optimal"
    return n


@pytest.mark.slow
def test_every_bus_balances_in_pypsas_own_tables(solved):
    assert imbalance(solved) < 1e-4
    hydrogen = solved.buses_t.p[["north H2", "south H2", "north gas", "co2 atmosphere"]]
    assert hydrogen.abs().max(axis=None) < 1e-4


def test_all_gas_that_is_burnt_reaches_the_atmosphere(solved):
    assert solved.gas.corridors_t.fuel[GAS].min() > 10
    burnt = CO2 * solved.generators_t.p["well"].sum()
    assert solved.stores_t.e["co2 atmosphere"].iloc[-1] == pytest.approx(burnt, abs=1e-3)


def test_each_end_gives_half_the_power_and_the_flat_rate_is_gone(solved):
    fuel = solved.gas.corridors_t.fuel[PIPE].to_numpy()
    assert fuel.min() > 10
    lift = solved.gas.corridors_t.lift_fuel[PIPE].to_numpy()
    for region, drawn in (("north", fuel / 2 + lift), ("south", fuel / 2)):
        assert solved.generators_t.p[region].to_numpy() == pytest.approx(drawn, abs=1e-4)
    assert solved.links.efficiency2[[PIPE, TWIN]].tolist() == [-0.0108] * 2


def test_twins_carry_gas_one_way_at_a_time(solved):
    assert (solved.links_t.p0[PIPE] == 0).all()
    imported = solved.generators_t.p["import"].sum()
    assert solved.statistics.transmission(bus_carrier="H2").sum() == pytest.approx(imported)


def test_no_drive_counts_as_curtailed(solved):
    curtailed = solved.statistics.curtailment()
    assert not curtailed.index.get_level_values(-1).str.contains("drive").any()


@pytest.mark.slow
def test_the_result_outlives_a_new_meta_and_a_file(solved, tmp_path):
    n, result = copy_without_model(solved), solved.gas.result
    n.meta = {"foresight": "overnight", "pypsa_gas": {"pressure_max": 80}}
    n.export_to_netcdf(tmp_path / "n.nc")
    other = pypsa.Network(tmp_path / "n.nc")
    assert other.gas.result.to_dict() == result.to_dict() and result.ray_gap >= 0
    pd.testing.assert_frame_equal(
        other.gas.corridors, n.gas.corridors, check_dtype=False, check_index_type=False
    )
    np.testing.assert_allclose(other.gas.corridors_t.linepack, n.gas.corridors_t.linepack)
    assert other.meta == n.meta and imbalance(other) < 1e-4


def test_hydrogen_is_lifted_in_two_stages_and_natural_gas_is_not(solved):
    result, t = solved.gas.result, solved.gas.corridors_t
    assert "to lift gas from 30 bar" in " ".join(repr(result).split())
    assert not t.lift_power[GAS].any()

    def head(sound, exponent):
        return 2 * sound**2 * ((80 / 30) ** (exponent / 2) - 1) / exponent / 0.8 / 1e6

    # Hydrogen at the middle of its range, by the Abel-Noble equation.
    of_hydrogen = np.sqrt((8314.46 * 283.15 + 0.015 * 55e5) / 2.01588)
    lift = -t.mass_out[PIPE].mean() * head(of_hydrogen, 0.41 / 1.41)
    assert (result.feed_pressure, result.lift_power_mw) == (30, pytest.approx(lift, rel=1e-5))
    assert result.shaft_power_mw == pytest.approx(t.shaft_power.sum(axis=1).mean())


@pytest.mark.parametrize("route", slow_except(ROUTES, "temporary"))
def test_named_buses_get_all_the_fuel_and_all_the_co2(route):
    n = regions()
    n.add("Bus", "stack", carrier="flue")
    n.add("Store", "stack", bus="stack", e_nom=1e6)
    named = {"fuel_bus": {PIPE: "north"}, "co2_bus": "stack", "feed_pressure": 80}
    result = solve(n, route, corridors=named)
    fuel = n.gas.corridors_t.fuel
    assert n.generators_t.p["north"].to_numpy() == pytest.approx(fuel[PIPE].to_numpy(), abs=1e-4)
    assert n.stores_t.e["stack"].iloc[-1] == pytest.approx(CO2 * fuel[GAS].sum(), abs=1e-4)
    assert imbalance(n) < 1e-4 and result.lift_power_mw == 0


def test_captured_co2_counts_towards_the_intensity_but_is_not_where_it_goes():
    n = regions()
    n.add("Bus", "south co2 stored", carrier="co2 stored")
    n.links.loc["boiler", "efficiency2"] = 0.02
    n.add("Link", [], bus3="", efficiency3=1.0)
    n.links.loc["boiler", ["bus3", "efficiency3"]] = "south co2 stored", 0.18
    row = n.gas.convert_to_corridors().loc[GAS]
    assert (row.co2_bus, row.co2_intensity) == ("co2 atmosphere", pytest.approx(0.2))


@pytest.mark.slow
@pytest.mark.parametrize("route", slow_except(ROUTES, "converted"))
def test_a_reserve_rule_neither_limits_the_drives_nor_counts_on_them(route):
    def reserve(n, snapshots):
        output = n.model["Generator-p"]
        spare = n.model.add_variables(0, coords=output.coords, name="reserve")
        n.model.add_constraints(output + spare <= n.generators.p_nom.to_xarray(), name="fits")

    n, plain = regions(), regions()
    assert solve(n, route, reserve).objective == pytest.approx(solve(plain, route).objective)
    offered = n.model["reserve"].solution.to_pandas().filter(like="drive")
    assert offered.to_numpy().max(initial=0.0) < 1e-6


@pytest.mark.slow
def test_costs_and_rules_on_the_drives_alone_hold_for_what_they_draw():
    def limit(n, snapshots):
        drive = n.model["Generator-p"].sel(name=GAS + " drive")
        n.model.add_constraints(drive <= 40, name="permit")

    n = regions()
    free = solve(n, "converted").objective
    assert n.gas.corridors_t.fuel[GAS].min() > 41
    n.generators.loc[PIPE + " drive", "marginal_cost"] = 0.01
    dearer = n.gas.optimize(extra_functionality=one_size).objective
    assert dearer - free == pytest.approx(0.01 * n.generators_t.p[PIPE + " drive"].sum(), abs=0.2)
    n.gas.optimize(extra_functionality=limit)
    assert n.generators_t.p[GAS + " drive"].max() == pytest.approx(40)

    def too_late(n, snapshots):
        pypsa_gas.extra_functionality(rays=5)(n, snapshots)
        limit(n, snapshots)

    with pytest.raises(GasError, match="'permit' was added after the hook"):
        n.optimize(extra_functionality=too_late, **QUIET)


@pytest.mark.slow
@pytest.mark.parametrize("route", slow_except(ROUTES, "converted", "hook"))
def test_a_myopic_run_builds_only_what_demand_has_grown_by(route):
    old = None
    for year, demand in ((2030, 2000), (2040, 3000), (2050, 4200)):
        n = regions((demand,) * 2, year)
        n = n if old is None else hand_on(old, n)
        assert solve(n, route).status == "optimal"
        hydrogen = n.gas.corridors.query("carrier == 'H2 pipeline'")
        assert hydrogen.p_nom_opt.sum() == pytest.approx(demand, rel=1e-5)
        assert (n.gas.corridors.diameter == 0.9).all() and imbalance(n) < 1e-4
        old = n


@pytest.mark.slow
def test_a_period_without_new_pipelines_keeps_the_inherited_ones():
    old, n = regions((2000,) * 2, 2030), regions((2000,) * 2, 2040)
    solve(old, "converted")
    n.remove("Link", n.links.index.drop("boiler"))
    assert hand_on(old, n).gas.convert_to_corridors().empty
    assert n.gas.optimize().corridors == 2 and n.generators_t.p["local"].max() < 1e-3


def test_a_plain_solve_has_the_flat_rate_again_and_names_what_has_none(solved, caplog):
    n = copy_without_model(solved)
    n.optimize.fix_optimal_capacities()
    with caplog.at_level(logging.WARNING, "pypsa_gas"):
        n.optimize(**QUIET)
    power = n.generators_t.p[["north", "south"]].sum(axis=1)
    assert power.to_numpy() == pytest.approx(0.0108 * n.links_t.p0[[PIPE, TWIN]].sum(axis=1))
    assert n.gas.result is None and n.gas.corridors_t.linepack.empty and imbalance(n) < 1e-4
    assert (f"{GAS!r} was solved as a plain Link" in caplog.text) == (len(n.gas.corridors) > 0)


def retrofit(gas=None, **hydrogen):
    n = pypsa.Network()
    n.add("Bus", ["a", "b", "a H2", "b H2"], carrier=["gas", "gas", "H2", "H2"])
    ends = {"bus0": "a", "bus1": "b", "carrier": "gas pipeline", "length": 100}
    if gas is not None:
        n.add("Link", "gas pipeline a -> b", **ends | gas)
    ends |= {"bus0": "a H2", "bus1": "b H2", "carrier": "H2 pipeline retrofitted"}
    for suffix, attrs in hydrogen.items():
        year = int(suffix[1:] or 0)
        name = "H2 pipeline retrofitted a -> b" + f"-{year}" * (year > 0)
        n.add("Link", name, build_year=year, **ends | attrs)
    return n


def open_to(megawatts):
    return {"p_nom_extendable": True, "p_nom_max": megawatts}


@pytest.mark.parametrize(
    ("gas", "hydrogen"),
    [
        ({"p_nom": 1500}, {}),
        ({"p_nom": 1500} | open_to(1500), {}),
        ({"p_nom": 1500} | open_to(1500), {"_": open_to(900)}),
        (None, {"_": open_to(900)}),
        ({"p_nom": 1000} | open_to(1000), {"_2030": {"p_nom": 300}, "_2040": open_to(600)}),
        ({"p_nom": 1500} | open_to(1500), {"_2030": {"p_nom": 300}, "_2040": open_to(600)}),
        ({"p_nom": 500, "p_nom_max": 1500}, {"_": {"p_nom": 600, "p_nom_max": 900}}),
    ],
    ids=["fixed", "may shrink", "open", "no gas grid", "myopic", "gas not reduced", "sizes fixed"],
)
def test_a_pipeline_and_its_retrofit_have_the_same_geometry(gas, hydrogen):
    assumed = retrofit(gas, **hydrogen).gas.convert_to_corridors()
    assert assumed.diameter.to_numpy() == pytest.approx(0.5)
    whole = np.where(assumed.index.str.startswith("gas"), 1500, 900)
    assert assumed.rating.to_numpy() == pytest.approx(whole)


def test_a_retrofit_takes_its_share_and_what_is_given_for_its_gas_pipeline():
    n = retrofit({"p_nom": 10000} | open_to(10000), _=open_to(8000))
    given = {"gas pipeline a -> b": 0.6}
    assumed = n.gas.convert_to_corridors(diameter=given, pressure_max={"gas pipeline": 90})
    assert assumed[["diameter", "pressure_max"]].to_numpy().tolist() == [[0.6, 90]] * 2
    assert assumed.rating.tolist() == pytest.approx([5000, 4000])


def test_the_clustered_gas_file_gives_diameters_and_pressures(tmp_path):
    rows = ["gas pipeline a -> b", "gas pipeline far -> away"]
    file = pd.DataFrame({"diameter_mm": [600, 900], "max_pressure_bar": [50, np.nan]}, rows)
    file.to_csv(tmp_path / "gas.csv")
    n = retrofit({"p_nom": 1500} | open_to(1500), _2030=open_to(900))
    before = n.copy()
    assumed = n.gas.convert_to_corridors(clustered_gas_network=tmp_path / "gas.csv")
    geometry = assumed[["diameter", "pressure_min", "pressure_max"]].to_numpy()
    assert geometry.tolist() == [[0.6, 25, 50]] * 2 and assumed.rating.tolist() == [1500, 900]
    for wrong, message in (
        (file.iloc[1:], "the same regions"),
        (file[["diameter_mm"]], "needs the columns"),
        (file.assign(diameter_mm="wide"), "diameter_mm is 'wide'"),
        (tmp_path / "none.csv", "cannot be read"),
    ):
        with pytest.raises(GasError, match=message):
            before.gas.convert_to_corridors(clustered_gas_network=wrong)


def with_lines(n):
    n.buses.loc[["north", "south"], "v_nom"] = 380
    grows = {"s_nom": 100, "s_nom_extendable": True, "capital_cost": 90}
    n.add("Line", "grid", bus0="north", bus1="south", x=10, r=1, carrier="AC", **grows)
    n.add("Load", "town", bus="south", p_set=500)
    return n


def hooked(**options):
    def both(n, snapshots):
        one_size(n, snapshots)
        pypsa_gas.extra_functionality(**options)(n, snapshots)

    return {"extra_functionality": both, "log_to_console": False}


@pytest.mark.slow
@pytest.mark.parametrize("own_solve", [True, False])
@pytest.mark.parametrize("lumped", slow_except([True, False], True))
def test_the_hooks_bound_holds_when_the_solver_stops_early(lumped, own_solve, monkeypatch):
    if not own_solve:
        monkeypatch.setattr("pypsa_gas.features.corridors.rays.QUICK_TO_ENCLOSE", 0)
    n, asked = with_lines(regions()), {"corridors": {"lumped": lumped}}
    best = n.gas.optimize(extra_functionality=one_size, ray_gap=1e-6, **asked).objective
    n.optimize(solver_options=EARLY_STOP, **hooked(**asked))
    assert 0.98 * best < n.gas.result.lower_bound <= best < n.gas.result.objective


@pytest.mark.slow
def test_the_hooks_bound_holds_for_pipes_too():
    n = pypsa_gas.demo_network()
    n.set_snapshots(n.snapshots[:6])
    n.generators["marginal_cost_quadratic"] = 0.0
    hook = {"extra_functionality": pypsa_gas.extra_functionality("pelp"), "log_to_console": False}
    n.optimize(**hook)
    best = n.objective
    assert n.gas.result.lower_bound == pytest.approx(best, rel=1e-9)
    n.optimize(solver_options=EARLY_STOP, **hook)
    assert best * (1 - 1e-3) < n.gas.result.lower_bound <= best * (1 + 1e-9)


@pytest.mark.slow
def test_the_cost_is_pypsas_after_an_iterative_expansion(tmp_path):
    n = with_lines(regions())
    n.optimize.optimize_transmission_expansion_iteratively(
        max_iterations=1,
        link_unit_size={"H2 pipeline": 1000},
        link_threshold={"H2 pipeline": 0.01},
        **hooked(corridors=True),
    )
    n.export_to_netcdf(tmp_path / "n.nc")
    for result in (n.gas.result, pypsa.Network(tmp_path / "n.nc").gas.result):
        assert result.objective == n.objective > n.model.objective.value + 90 * 400
        assert 0 <= result.optimality_gap < 0.01 and "fixed the grids" in result.message
    # The last solve takes the pipeline's size as given, and it is still the pipe that was built.
    assert n.gas.corridors.diameter[PIPE] == 0.9


@pytest.mark.slow
def test_pypsas_rolling_horizon_is_refused_unless_there_is_no_linepack():
    n = regions()
    n.links.loc[[PIPE, TWIN, GAS], ["p_nom", "p_nom_extendable"]] = 12000, False
    with pytest.raises(GasError, match="n.gas.optimize_with_rolling_horizon"):
        n.optimize.optimize_with_rolling_horizon(horizon=2, **hooked(corridors=True))
    n.optimize.optimize_with_rolling_horizon(horizon=2, **hooked(corridors=True, model="steady"))
    assert imbalance(n) < 1e-4 and (n.links_t.p2[TWIN] > 1).all()


def called_with(block, **config):
    n = regions((3000,))
    n.optimize.create_model(include_objective_constant=False)
    pypsa_gas.pypsa_eur(n, n.snapshots, SimpleNamespace(config=config | {"pypsa_gas": block}))
    return n


@pytest.mark.slow
def test_the_block_of_the_configuration_sets_the_hook_and_the_corridors():
    n = called_with({"model": "steady", "diameter": {"H2 pipeline": 1.2}, "rays": None})
    n.optimize.solve_model(log_to_console=False)
    assert n.gas.result.model == "steady" and n.gas.result.lumped == 2
    assert n.gas.corridors.diameter.to_dict() == {PIPE: 1.2, GAS: 0.9}
    assert "gas_corridor_flow" in called_with(None).model.variables
    assert "gas_corridor_flow" not in called_with({"enable": False}).model.variables
    with pytest.raises(GasError, match="no setting 'presure_max'. Did you mean 'pressure_max'"):
        called_with({"presure_max": 70})


def test_the_hooks_file_has_the_name_of_its_function():
    assert Path(inspect.getfile(pypsa_gas.pypsa_eur)).stem == pypsa_gas.pypsa_eur.__name__
