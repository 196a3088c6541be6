"""`corridors=True` leaves the network alone, and lumped corridors stand for their sections."""

import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa
import pytest
import sector_model
from marks import slow_except
from networks import HEATING_VALUE, corridor, line, tables
from regions import QUIET, imbalance, inputs, one_size, regions, solve
from test_corridors import PEAK, SECTION_CAPACITY, gas_lost, peaked, shaft_power

import pypsa_gas
from pypsa_gas import GasError, GasWarning
from pypsa_gas.patches import copy_without_model
from pypsa_gas.solvers.backends import clarabel

ROOT = Path(__file__).parents[3]
PIPE, TWIN, GAS = "H2 pipeline", "H2 pipeline-reversed", "gas pipeline new"
SECTIONS = {"lumped": False}


@pytest.fixture(scope="module")
def solved():
    n = regions()
    solve(n, "temporary")
    return n


@pytest.mark.slow
@pytest.mark.parametrize("route", ["temporary", "hook"])
def test_nothing_is_added_and_only_a_spare_port_is_set(route):
    n, expected = regions(), regions()
    solve(n, route)
    expected.links.loc[GAS, ["bus2", "efficiency2"]] = "co2 atmosphere", 0.0
    expected.meta = n.meta if route == "hook" else {}
    assert inputs(n) == inputs(expected)
    first = n.objective
    assert solve(n, route).objective == pytest.approx(first) and inputs(n) == inputs(expected)


def test_the_ports_hold_the_true_flows_at_both_ends(solved):
    t, ports = solved.gas.corridors_t, solved.links_t
    assert ports.p0[TWIN].to_numpy() == pytest.approx(-120 * t.mass_out[PIPE].to_numpy())
    assert ports.p1[TWIN].to_numpy() == pytest.approx(120 * t.mass_in[PIPE].to_numpy())
    assert abs(ports.p0[TWIN] + ports.p1[TWIN]).max() > 100
    assert ports.p0[GAS].to_numpy() == pytest.approx((50 * t.mass_in + t.fuel)[GAS].to_numpy())
    assert ports.p2[GAS].to_numpy() == pytest.approx(-0.198 * t.fuel[GAS].to_numpy())


def with_fixed_pipelines():
    """Beside the extendable pipelines lie two vintages of fixed twins, and a fixed gas Link."""
    n = regions()
    for year, size in ((2020, 400), (2030, 900)):
        pair = n.links.loc[[PIPE, TWIN]].add_suffix(f"-{year}", axis=0)
        pair = pair.assign(p_nom=size, p_nom_extendable=False, build_year=year, lifetime=50)
        n.add("Link", pair.index, **pair)
    ends = {"bus0": "north gas", "bus1": "south gas", "carrier": "gas pipeline"}
    n.add("Link", "old gas", p_nom=5000, p_min_pu=-1, length=500, **ends)
    return n


@pytest.mark.parametrize("route", slow_except(["converted", "hook"], "converted"))
def test_every_route_has_the_same_defaults_and_builds_the_same(route):
    temporary, n = with_fixed_pipelines(), with_fixed_pipelines()
    expected, result = solve(temporary, "temporary"), solve(n, route)
    assert (result.corridors, result.lumped, result.rays) == (5, 5, expected.rays)
    assert result.objective == pytest.approx(expected.objective, rel=1e-7)
    assert (temporary.links.p_nom_opt[[PIPE, TWIN, GAS]] > 1000).all()
    np.testing.assert_allclose(n.links.p_nom_opt, temporary.links.p_nom_opt, rtol=1e-4)
    pd.testing.assert_frame_equal(
        n.gas.corridors, temporary.gas.corridors, rtol=1e-4, check_index_type=False
    )


@pytest.mark.parametrize("route", slow_except(["converted", "temporary"], "temporary"))
def test_the_links_that_a_dict_leaves_out_stay_lumped(route):
    solve(n := regions((3000,)), route, corridors={"lumped": {GAS: False}})
    assert n.gas.corridors.lumped.to_dict() == {PIPE: True, GAS: False}


@pytest.mark.slow
def test_both_routes_solve_the_same_problem_in_sections():
    temporary, converted, options = regions(), regions(), {"corridors": SECTIONS, "rays": 17}
    cost = solve(temporary, "temporary", **options).objective
    assert cost == pytest.approx(solve(converted, "converted", **options).objective, rel=1e-7)
    values = (n.gas.corridors_t.linepack_value[GAS] for n in (temporary, converted))
    np.testing.assert_allclose(*values, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", slow_except(range(8), 0, 1))
def test_twins_balance_and_never_run_backwards_whatever_the_ends_do(seed):
    """Prices swing at both ends, so that linepack is also filled and drawn from both at once."""
    rng, n = np.random.default_rng(seed), regions((0,) * 8)
    n.links.loc[[PIPE, TWIN], ["p_nom", "p_nom_extendable", "efficiency"]] = 5000, False, 0.99
    prices = rng.choice([20, 300], (8, 1)) * rng.uniform(0.9, 1.1, (8, 2))
    n.generators_t.marginal_cost = pd.DataFrame(prices, n.snapshots, ["import", "local"])
    n.add("Load", ["a", "b"], bus=["north H2", "south H2"], p_set=rng.uniform(0, 3000, (8, 2)))
    solve(n, "temporary", corridors={"feed_pressure": 80})
    sent, t = n.links_t.p0[[PIPE, TWIN]], n.gas.corridors_t
    assert ((t.mass_in[PIPE] > 1) & (t.mass_out[PIPE] < -1)).any()
    assert imbalance(n) < 1e-4 and sent.min(axis=None) >= 0 and (sent.min(axis=1) == 0).all()


@pytest.mark.parametrize(
    "form", slow_except(["netcdf", "csv_folder", "hdf5", "excel"], "csv_folder")
)
def test_every_kind_of_file_keeps_the_corridors(solved, form, tmp_path):
    pytest.importorskip({"hdf5": "tables", "excel": "python_calamine"}.get(form, "pypsa"))
    n = copy_without_model(solved)
    path = tmp_path / {"netcdf": "n.nc", "hdf5": "n.h5", "excel": "n.xlsx"}.get(form, "n")
    getattr(n, f"export_to_{form}")(path)
    other = pypsa.Network(path)
    assert other.gas.result.to_dict() == solved.gas.result.to_dict()
    assert other.gas.corridors.second_fuel_bus.to_dict() == {PIPE: "north", GAS: ""}
    np.testing.assert_allclose(other.gas.corridors_t.fuel[[PIPE, GAS]], n.gas.corridors_t.fuel)


def test_figures_and_checks_work_on_a_reopened_file_and_change_nothing(solved, tmp_path):
    solved.export_to_netcdf(tmp_path / "n.nc")
    n = pypsa.Network(tmp_path / "n.nc")
    before = tables(n)
    assert len(n.gas.plot.map(geomap=False).collections)
    with pytest.warns(GasWarning, match="band of linepack is left out.*rules of your own"):
        assert len(n.gas.plot.linepack().lines)
    assert n.gas.verify().pressure_violation_bar == solved.gas.verify().pressure_violation_bar
    assert "to lift gas from 30 bar" in n.gas.report(tmp_path / "n.html").read_text("utf-8")
    assert n.gas.explain().finding == "served" and list(n.gas.fluids.index) == ["H2", "gas"]
    with pytest.raises(GasError, match="only what the last solve assumed"):
        n.gas.corridors.loc[PIPE, "pressure_max"] = 70
    assert tables(n) == before


@pytest.mark.slow
def test_a_solve_without_the_package_is_noticed(solved, tmp_path):
    solved.export_to_netcdf(path := tmp_path / "n.nc")
    code = "import pypsa, sys; n = pypsa.Network(sys.argv[1]); {}; n.export_to_netcdf(sys.argv[1])"
    for step, kept in (("n.meta = {}", True), ("n.optimize()", False)):
        subprocess.run([sys.executable, "-c", code.format(step), path], check=True)
        gas = pypsa.Network(path).gas
        assert (gas.result is not None) == kept == (len(gas.corridors) == 2)


def test_a_network_without_pipelines_is_simply_solved():
    n = pypsa.Network(snapshots=range(2))
    n.add("Bus", "grid")
    n.add("Generator", "plant", bus="grid", p_nom=10, marginal_cost=3)
    n.add("Load", "town", bus="grid", p_set=[4, 5])
    before = inputs(n)
    result = n.gas.optimize(corridors={"carrier": "H2 pipeline"})
    assert (result.status, result.corridors, result.objective) == ("optimal", 0, pytest.approx(27))
    n.optimize(extra_functionality=pypsa_gas.extra_functionality(corridors=True), **QUIET)
    assert n.gas.result.objective == pytest.approx(27) and inputs(n) == before
    assert n.gas.corridors.empty and n.buses_t.marginal_price.grid.tolist() == [3, 3]


@pytest.mark.slow
def test_temporary_corridors_work_beside_pipes():
    n = line([3000, 4500])
    n.add("Bus", "town", carrier="gas")
    n.add("Link", "spur", bus0="city", bus1="town", carrier="gas pipeline", length=200, p_nom=1500)
    n.add("Load", "town", bus="town", p_set=[500, 900])
    result = n.gas.optimize(corridors=True)
    assert (result.status, result.corridors, result.segments) == ("optimal", 1, 2)
    assert imbalance(n) < 1e-4 and n.gas.verify(np.inf).unscheduled_t < 1e-6
    assert n.gas.optimize().corridors == 0 and n.gas.corridors.empty


@pytest.mark.slow
@pytest.mark.parametrize("kind", slow_except(["scenarios", "periods"], "scenarios"))
def test_scenarios_and_periods_have_their_own_flows(kind):
    n = regions((3000, 4000))
    if kind == "scenarios":
        n.set_scenarios({"mild": 0.5, "cold": 0.5})
        n.loads_t.p_set["cold", "works"] += 300
        delivered, options = [7000, 7600], {}
    else:
        n.set_investment_periods([2030, 2040])
        n.links.loc[[PIPE, TWIN], "build_year"] = 2040
        delivered, options = [0, 7000], {"multi_investment_periods": True}
    assert n.gas.optimize(corridors=True, **options).status == "optimal"
    arriving = -n.links_t.p1.loc[:, n.links_t.p1.columns.get_level_values(-1) == TWIN]
    totals = arriving.sum() if kind == "scenarios" else arriving.groupby(level=0).sum()
    assert totals.to_numpy().ravel() == pytest.approx(delivered, abs=0.01)
    assert n.gas.verify().lumping_error_bar >= 0


@pytest.mark.slow
def test_our_rolling_horizon_carries_the_linepack_of_temporary_corridors():
    n = regions()
    n.links.loc[[PIPE, TWIN, GAS], ["p_nom", "p_nom_extendable"]] = 12000, False
    result = n.gas.optimize_with_rolling_horizon(2, corridors=True, start="steady")
    t = n.gas.corridors_t
    assert result.status == "optimal" and imbalance(n) < 1e-4 and "gas_kind" not in n.links
    np.testing.assert_allclose(t.linepack.diff()[1:], 3600 * (t.mass_in - t.mass_out)[1:], atol=1)


@pytest.mark.slow
def test_an_infeasible_solve_can_be_explained():
    n = regions()
    n.remove("Generator", "local")
    n.links.loc[[PIPE, TWIN], ["p_nom", "p_nom_extendable"]] = 5000, False
    assert solve(n, "temporary").status == "infeasible"
    assert n.gas.explain().conflicts.amount.iloc[0] == pytest.approx(500, rel=1e-3)


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ("yes", "Give True, or a dict"),
        ({"diametre": 1}, "Did you mean 'diameter'"),
        ({"diameter": 900}, "millimetres"),
        ({"lumped": "no"}, "Give True or False"),
        ({"co2_bus": "sky"}, "No such bus"),
        ({"carrier": "H2 pipline"}, "Did you mean 'H2 pipeline'"),
        ({"fuel_bus": "island"}, "nothing is attached"),
    ],
)
def test_bad_settings_are_refused_and_change_nothing(asked, message):
    n = regions()
    n.add("Bus", "island")
    before = tables(n)
    with pytest.raises(GasError, match=message):
        n.gas.optimize(corridors=asked)
    assert tables(n) == before


@pytest.mark.parametrize("backwards", slow_except([False, True], True))
def test_a_lumped_corridor_has_weymouths_capacity_and_the_power_of_all_stations(backwards):
    n = corridor([1e5, 9000], backwards, rating=1e5, lumped=True)
    n.gas.optimize(model="steady", ray_gap=1e-7)
    carried = np.array([SECTION_CAPACITY, 9000])
    assert abs(n.links_t.p0.trunk.to_numpy()) == pytest.approx(carried, rel=1e-6)
    needed = 2 * shaft_power(carried)
    assert n.gas.corridors_t.fuel.trunk.to_numpy() == pytest.approx(needed / 0.95, rel=1e-3)
    check = n.gas.verify()
    assert check.ok and check.lumping_error_bar < 1e-6 and abs(check.lumping_error_power) < 1e-6


def test_seven_rays_are_exact_at_the_rated_flow():
    n = corridor([11250], lumped=True)
    assert n.gas.optimize().rays == 7
    assert n.gas.corridors_t.fuel.trunk[0] == pytest.approx(2 * shaft_power(11250) / 0.95, rel=1e-5)


def test_a_lumped_corridor_keeps_the_flow_limit_at_both_ends():
    n = peaked(lumped=True, p_nom=9000)
    result = n.gas.optimize()
    t = n.gas.corridors_t
    assert result.gas_shed_t == pytest.approx(2 * 2000 * 3.6 / HEATING_VALUE)
    assert t.mass_out.trunk.max() * HEATING_VALUE == pytest.approx(9000)
    assert gas_lost(n, t.linepack.trunk.iloc[-1]) < 1e-7


def test_verify_says_how_far_the_true_sections_are_off():
    n = peaked(lumped=True)
    n.gas.optimize()
    check = n.gas.verify()
    assert check.ok and 0.01 < check.lumping_error_bar < 0.2
    assert 0 < check.lumping_error_power < 0.1 and "true sections" in repr(check)


@pytest.mark.slow
def test_a_state_passes_between_lumped_corridors_and_sections():
    for first, then in ((True, False), (False, True)):
        state = peaked(lumped=first).gas.optimize().state
        n = peaked(lumped=then)
        n.gas.optimize(start=state)
        per_bar = np.pi * 0.9**2 / 4 * 300e3 * 1e5 / 350**2
        assert gas_lost(n, per_bar * state.section_pressure.mean()) < 1e-7


def test_lumped_corridors_and_sections_share_a_network():
    n = corridor(PEAK, lumped=True, p_nom=6000)
    pipe = {"length": 300, "diameter": 0.9, "friction": 0.01, "fuel_bus": "grid", "p_nom": 6000}
    n.gas.add("Corridor", "loop", bus0="city", bus1="field", **pipe)
    result = n.gas.optimize(model="steady")
    assert (result.corridors, result.lumped) == (2, 1) and result.optimality_gap < 1e-3
    flows = n.gas.corridors_t.mass_flow.sum()
    assert flows.trunk == pytest.approx(-flows.loop, rel=0.03)


def entries(n):
    return n.model.matrices.A.count_nonzero()


@pytest.mark.slow
@pytest.mark.parametrize("number", range(3))
def test_lumped_corridors_meet_the_costs_of_a_separate_implementation(number, data):
    row = pd.read_csv(ROOT / "benchmarks/reference/corridors.csv").iloc[number]
    n = sector_model.build(row.countries.split(), row.steps, retrofit=row.retrofit, twins=row.twins)
    n.optimize.create_model()
    sector_model.constraints(n, n.snapshots)
    plain = entries(n)
    n.gas.add("Fluid", "H2", speed_of_sound=1100, heating_value=120, isentropic_exponent=1.4)
    start = n.links.bus0[n.links.carrier.str.contains("pipeline")]
    assumed = {
        "diameter": 0.9,
        "friction": 0.0093,
        "rating": start.map(n.buses.carrier).map({"H2": 8500, "gas": 11250}),
        "fuel_bus": start.map(n.buses.location),
        "feed_pressure": 80,
    }
    result = n.gas.optimize(
        corridors=assumed,
        extra_functionality=sector_model.constraints,
        include_objective_constant=False,
    )
    assert result.status == "optimal" and result.lumped == row.corridors
    assert result.objective == pytest.approx(row.corridor_cost, rel=1e-4)
    assert entries(n) <= 5.1 * plain and imbalance(n) < 0.01


@pytest.mark.slow
def test_155_lumped_routes_cost_within_a_percent_of_their_sections(data):
    example = runpy.run_path(str(ROOT / "examples/europe_hydrogen.py"))
    n = example["transport_model"](data / "europe", ["DE", "FR", "NL", "BE", "DK"])
    result = n.gas.optimize(corridors=True, extra_functionality=one_size)
    assert result.corridors == 155 and n.gas.verify().ok
    sections = n.gas.optimize(corridors=SECTIONS, extra_functionality=one_size)
    assert result.objective == pytest.approx(sections.objective, rel=0.01)
    assert sections.rays == 13 and sections.optimality_gap < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["clarabel", "highs"])
def test_a_long_plan_goes_to_a_solver_with_nested_dissection(data, monkeypatch, solver):
    if solver == "highs":
        monkeypatch.setattr(clarabel, "has_pardiso", lambda: False)
    elif not clarabel.has_pardiso():
        pytest.skip("MKL is not installed")
    n = sector_model.build(["BE", "NL", "LU"], steps=26, retrofit=True)
    options = {"corridors": True, "extra_functionality": sector_model.constraints}
    result = n.gas.optimize(**options)
    assert result.status == "optimal" and result.solver == solver and imbalance(n) < 0.1
    # PIQP, with a second solve for a close bound.
    monkeypatch.setattr("pypsa_gas.solvers.dissection.MIN_CAPACITIES", np.inf)
    other = n.gas.optimize(**options)
    assert result.objective == pytest.approx(other.objective, rel=1e-5)
    assert result.lower_bound <= other.lower_bound <= result.objective


def test_a_file_of_format_version_3_opens_whole():
    n = pypsa.Network(ROOT / "tests" / "saved" / "format-3.nc")
    saved = n.gas.result
    assert saved.corridors and n.gas.corridors_t.linepack.notna().all(axis=None)
    built = regions()
    for each in (n, built):
        each.gas.add("Fluid", "gas", speed_of_sound=350)  # the preset that it was solved with
        each.gas.optimize(corridors=True, extra_functionality=one_size)
    assert n.objective == pytest.approx(built.objective, rel=1e-6)


def with_vintages(sizes, **of_the_last):
    """The hydrogen pipeline, fixed and split into vintages. It is full at the peak."""
    n = regions()
    pair = n.links.loc[[PIPE, TWIN]].assign(p_nom_extendable=False)
    n.remove("Link", pair.index)
    for year, size in enumerate(sizes, start=2030):
        changes = of_the_last if year == 2029 + len(sizes) else {}
        vintage = pair.assign(p_nom=size, build_year=year, lifetime=50, **changes).add_suffix(
            f"-{year}", axis=0
        )
        n.add("Link", vintage.index, **vintage)
    return n


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"start": "steady"}, {"start": "warmup"}])
def test_vintages_share_a_state_and_cost_what_one_pipeline_does(options):
    one, many, rate = (
        with_vintages([4200]),
        with_vintages([200, 3000, 1000]),
        {"pressure_rate_max": 1},
    )
    costs = [solve(n, "temporary", corridors=rate, **options).objective for n in (one, many)]
    assert costs[1] == pytest.approx(costs[0], rel=1e-6)
    ours = [name for name in one.model.variables if "corridor" in name and "discharge" not in name]
    assert [(many.model[v].labels >= 0).sum() for v in ours] == [
        (one.model[v].labels >= 0).sum() for v in ours
    ]
    whole, parts = one.gas.corridors_t, many.gas.corridors_t
    for year, share in ((2030, 2 / 42), (2031, 30 / 42), (2032, 10 / 42)):
        for key, factor in (("mass_in", share), ("linepack", share), ("linepack_value", 1)):
            expected = factor * whole[key][f"{PIPE}-2030"]
            np.testing.assert_allclose(parts[key][f"{PIPE}-{year}"], expected, rtol=2e-3)
    assert imbalance(many) < 1e-2


@pytest.mark.slow
@pytest.mark.parametrize("unlike", [{"marginal_cost": 500.0}, {"p_max_pu": 0.2}])
def test_a_vintage_that_runs_otherwise_keeps_its_own_state(unlike):
    apart, n = (with_vintages([200, 3000, 1000], **unlike) for _ in range(2))
    expected = solve(apart, "converted").objective
    assert solve(n, "temporary").objective == pytest.approx(expected, rel=1e-6)
    assert (n.model["gas_corridor_flow"].labels >= 0).sum() == 3 * len(n.snapshots)


@pytest.mark.slow
def test_scaled_options_for_highs_give_the_same_plan():
    n, hook = regions(), pypsa_gas.extra_functionality(corridors=True)
    options = pypsa_gas.highs_options(n)
    assert (options["user_bound_scale"], options["user_objective_scale"]) == (-13, -6)
    n.optimize(
        extra_functionality=lambda *a: (one_size(*a), hook(*a)), solver_options=options, **QUIET
    )
    assert n.gas.result.objective == pytest.approx(
        solve(regions(), "temporary").objective, rel=1e-5
    )
