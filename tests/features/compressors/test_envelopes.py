"""Compressors inside their maps, against closed forms and GasLib's own curves."""

import itertools
import math

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pypsa
import pytest
import true_maps
from marks import slow_except
from networks import HEATING_VALUE, C, empty, shed_at

import pypsa_gas
from pypsa_gas import GasError
from pypsa_gas.features.compressors.compression import RealGas
from pypsa_gas.features.compressors.envelopes import as_text, configurations
from pypsa_gas.features.compressors.map_fits import inscribed
from pypsa_gas.features.compressors.maps import MapPower, edges_of, sample_polygon

E = 0.3 / 1.3
BOX = [(1, 1.2), (3, 1.2), (3, 1.5), (1, 1.5)]
WEDGE = [(1, 1.1), (2, 1.1), (3.5, 1.3), (1.5, 1.6)]
MW_PER_VOLUME = 40e5 / C**2 * HEATING_VALUE  # at 40 bar


def power(volume, ratio, efficiency=0.8):
    return 4 * volume * (ratio**E - 1) / (E * efficiency)


def station(volumes, outlet, fluid=None, inlet=40, **compressor):
    """A well, and a turbine that lifts its gas to a city that needs at least `outlet` bar."""
    n = empty(len(volumes))
    if fluid:
        n.gas.set("Fluid", "gas", **fluid)
    n.gas.add("Node", "field", pressure_min=inlet, pressure_max=inlet)
    n.gas.add("Node", "city", pressure_min=outlet, pressure_max=outlet)
    given = {"envelope": BOX, "drive_efficiency": 0.4, "fuel_no_load": 3} | compressor
    n.gas.add("Compressor", "k", bus0="field", bus1="city", **given)
    n.add("Generator", "well", bus="field", carrier="gas", p_nom=1e5, marginal_cost=20)
    n.add("Load", "homes", bus="city", p_set=pd.Series(volumes) * MW_PER_VOLUME)
    shed_at(n, "city")
    return n


def solved(n, **options):
    result = n.gas.optimize(**{"model": "steady"} | options)
    assert result.status == "optimal" and result.lower_bound <= result.objective
    return result


@pytest.mark.parametrize("method", slow_except(["slp", "nlp"], "slp"))
@pytest.mark.parametrize("outlet", [44, 56])
def test_machines_recycle_and_throttle_and_pay_for_it(method, outlet):
    n = station([0.4, 2.0, 3.6], outlet)
    solved(n, method=method)
    t, volumes, ratio = n.gas.compressors_t, np.array([1, 2, 3]), max(outlet / 40, 1.2)
    fuel = 3 + power(volumes, ratio) / 0.4
    assert t.machine_flow.k.to_numpy() == pytest.approx(volumes, rel=1e-5)
    assert t.machine_ratio.k.to_numpy() == pytest.approx(ratio, rel=1e-5)
    assert t.shaft_power.k.to_numpy() == pytest.approx(power(volumes, ratio), rel=1e-4)
    assert t.fuel.k.to_numpy() == pytest.approx(fuel, rel=1e-4)
    served = np.array([0.4, 2, 3]) * MW_PER_VOLUME
    assert n.generators_t.p.well.to_numpy() == pytest.approx(served + fuel, rel=1e-6)
    assert "choke line" in str(n.gas.explain())
    assert n.gas.verify().ok
    assert n.gas.simulate(model="steady").message == ""
    assert n.gas.compressors_t.fuel.k.to_numpy() == pytest.approx(fuel, rel=1e-4)


def test_the_dual_of_an_edge_is_what_moving_it_saves():
    def cost(top):
        n = station([3.0], 58, envelope=[*WEDGE[:2], (3.5, 1.3 + top), (1.5, 1.6 + top)])
        return solved(n).objective, n

    (before, n), (after, _) = cost(0.0), cost(0.001)
    # As shares of the extent, that edge has the normal (0.3/0.6, 2/3.5).
    moved = 0.001 / 0.6 * (2 / 3.5) / math.hypot(0.3 / 0.6, 2 / 3.5)
    assert n.gas.compressors_t.mu_speed_max.k[0] * moved == pytest.approx(before - after, rel=1e-3)
    assert n.gas.compressors_t.mass_flow.k[0] * HEATING_VALUE == pytest.approx(2.5 * MW_PER_VOLUME)
    assert "greatest speed" in str(n.gas.explain())


def test_no_load_fuel_needs_neither_an_envelope_nor_a_drive():
    n = station(
        [1, 0], 50, envelope=None, drive_efficiency=np.nan, fuel_fraction=0.01, state="free"
    )
    solved(n)
    expected = [3 + 0.01 * MW_PER_VOLUME, 0]
    assert n.gas.compressors_t.fuel.k.to_numpy() == pytest.approx(expected, abs=1e-4)
    n.gas.simulate(model="steady")
    assert n.generators_t.p.well[0] == pytest.approx(MW_PER_VOLUME + expected[0])


def test_a_share_of_the_flow_is_also_burnt_for_what_is_recycled():
    n = station([0.25], 50, drive_efficiency=np.nan, fuel_fraction=0.01, fuel_no_load=0)
    solved(n)
    assert n.gas.compressors_t.fuel.k[0] == pytest.approx(0.01 * MW_PER_VOLUME, rel=1e-5)
    n.gas.simulate(model="steady")
    assert n.generators_t.p.well[0] == pytest.approx(0.26 * MW_PER_VOLUME)


TWO = [
    {"name": "one", "corners": BOX, "power_max": 2.0},
    {"name": "two", "corners": np.multiply(BOX, [2, 1]), "efficiency": 0.75, "no_load": 2},
]


@pytest.mark.parametrize("method", slow_except(["slp", "nlp"], "slp"))
def test_the_cheapest_configuration_that_is_strong_enough_runs(method):
    n = station([1.2, 2.5, 5, 0], 50, envelope=TWO, state="free")
    solved(n, method=method, mip_gap=1e-7)
    t = n.gas.compressors_t
    assert power(1.2, 1.25) < 2 < power(2.5, 1.25)
    assert t.configuration.k.fillna(-1).tolist() == [0, 1, 1, -1]
    fuel = [3 + power(1.2, 1.25) / 0.4, *(6 + power(q, 1.25, 0.75) / 0.4 for q in (2.5, 5)), 0]
    assert t.fuel.k.to_numpy() == pytest.approx(fuel, abs=1e-3)
    assert n.gas.verify().ok


def test_a_simulation_names_a_station_beyond_its_map_or_its_drives():
    n = station([3.3, 2.5], 50, envelope=TWO[:1], ratio_set=1.25)
    n.gas.set("Node", "city", pressure_min=30, pressure_max=70)
    message = n.gas.simulate(model="steady").message
    assert "10.00% more flow and lift than its envelope reaches at snapshot 0" in message
    assert "more power than the drives" in message


@pytest.mark.slow
@pytest.mark.parametrize("stated", [np.nan, 30])
def test_a_real_gas_has_its_own_volume_and_may_keep_the_head(stated):
    papay = {"molar_mass": 17, "temperature": 283, "pseudocritical_pressure": 46}
    n = station(
        [20], 60 * 1.4, papay | {"pseudocritical_temperature": 191}, 60, envelope_pressure=stated
    )
    n.gas.set("Node", "field", pressure_min=35)
    solved(n)

    def square(bar):
        p, t = bar / 46, 283 / 191
        z = 1 - 3.52 * p * math.exp(-2.26 * t) + 0.274 * p**2 * math.exp(-1.878 * t)
        return z * 8314.46 * 283 / 17

    t, flow = n.gas.compressors_t, 3 * 60e5 / square(60)
    assert t.mass_flow.k[0] == pytest.approx(flow, rel=1e-5)
    head = square(60) * (1.4**E - 1) / E / 1e6
    assert t.shaft_power.k[0] == pytest.approx(
        flow * head / 0.8, rel=1e-4 if np.isnan(stated) else 0.012
    )
    # The same head makes a higher ratio in denser gas.
    n.gas.set("Node", "city", pressure_min=60 * 1.52, pressure_max=100)
    assert n.gas.optimize(model="steady").solved == (stated == 30)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rules", "running"),
    [
        ({}, [1, 0, 0, 1, 0, 0]),
        ({"start_up_cost": 500, "up_time_before": 0}, [1, 1, 1, 1, 0, 0]),
        ({"min_down_time": 3}, [1, 1, 1, 1, 0, 0]),
        ({"min_up_time": 2, "up_time_before": 0}, [1, 1, 0, 1, 1, 0]),
    ],
)
def test_starts_and_least_times_keep_a_station_running(rules, running):
    n = station([1, 0, 0, 1, 0, 0], 50, state="free", **rules)
    result = n.gas.optimize(model="steady", mip_gap=1e-7)
    assert result.solved and result.lower_bound <= result.objective
    assert (n.gas.compressors_t.state_opt.k == "active").tolist() == running
    fuel = sum(running) * (3 + power(1, 1.25) / 0.4)
    starts = rules.get("start_up_cost", 0)
    assert result.objective == pytest.approx(20 * (2 * MW_PER_VOLUME + fuel) + starts, rel=1e-6)


@pytest.mark.parametrize("seed", slow_except(range(3), 0))
def test_on_a_random_map_the_point_is_the_cheapest_and_the_bound_holds(seed):
    rng = np.random.default_rng(seed)
    angles = np.sort(rng.uniform(0, 1, 7) + np.arange(7)) * 2 * np.pi / 7
    corners = np.column_stack(
        [2 + np.cos(angles), 1.3 + 0.2 * np.sin(angles) + 0.05 * np.cos(angles)]
    )
    volumes, ratio = rng.uniform(0.2, 2, 4), rng.uniform(1.0, 1.25)
    n = station(volumes, 40 * ratio, envelope=corners)
    result, cloud = solved(n), sample_polygon(corners, 300)
    least = [power(*cloud[(cloud >= [q, ratio]).all(axis=1)].T).min() for q in volumes]
    assert n.gas.compressors_t.shaft_power.k.to_numpy() == pytest.approx(least, rel=0.01)
    assert n.gas.optimize(model="steady", method="pelp").objective <= result.objective * (1 + 1e-8)


def test_the_derivatives_of_the_laws_are_those_of_finite_differences():
    rng = np.random.default_rng(0)
    terms = rng.uniform(0, 0.1, (3, 7, 7))
    on_map = MapPower(terms, np.full(3, E), np.full(3, 2.5), np.full(3, 0.5), np.full((3, 2), 0.5))
    real = RealGas(np.tile([[1.1], [-2e-3], [5e-6]], 3), np.array([1.0, -1.0, 1.0]))
    at = np.array([[60, 80, 30], [40, 45, 50], [50, 60, 52.0]])
    for law, (k, step) in itertools.product((on_map, real), enumerate(1e-4 * np.eye(3)[..., None])):
        slope = (law.power(*at + step) - law.power(*at - step)) / 2e-4
        curved = (law.gradient(*at + step) - law.gradient(*at - step)) / 2e-4
        assert law.gradient(*at)[k] == pytest.approx(slope, rel=1e-6, abs=1e-9)
        assert law.hessian(*at)[:, k] == pytest.approx(curved.T, rel=1e-5, abs=1e-9)


def test_a_polygon_stays_inside_a_map_with_a_dent():
    flow = np.linspace(1, 3, 200)
    least, most = 1.2 - 0.04 * (flow - 2) ** 2, 1.6 - 0.05 * (flow - 1) ** 2
    points = sample_polygon(inscribed(flow, least, most), 30)
    assert (points[:, 1] >= np.interp(points[:, 0], flow, least) - 1e-6).all()
    assert (points[:, 1] <= np.interp(points[:, 0], flow, most) + 1e-6).all()
    assert points[:, 1].max() > 1.595


def test_corners_may_come_in_any_order_and_any_container():
    forms = BOX, BOX[::-1], [*BOX[::2], *BOX[1::2], BOX[0]], np.array(BOX), pd.DataFrame(BOX)
    for form in (*forms, {"corners": BOX}):
        (found,) = configurations(as_text(form), 0.8)
        assert sorted(edges_of(found.corners)[:, 2]) == pytest.approx([-0.4, -1 / 3, 1, 1])
    n = station([1], 50)
    for names, given in ((["a", "b"], BOX), (["c", "d"], [WEDGE, None]), (["e"], {"e": TWO})):
        n.gas.add("Compressor", names, bus0="field", bus1="city", envelope=given)
    assert n.gas.compressors.envelope.tolist() == list(
        map(as_text, [BOX, BOX, BOX, WEDGE, "", TWO])
    )


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"envelope": BOX[:2]}, "enclose no area"),
        ({"envelope": []}, "three or more corners"),
        ({"envelope": "big"}, "is no list"),
        ({"envelope": [(1, 1.1), (2, np.nan), (3, 1.4)]}, "corners is"),
        ({"envelope": [(-1, 1.1), *BOX]}, r"point \(-1, 1.1\)"),
        ({"envelope": [(1.2, 0.5), (1.2, 3), (1.5, 3)]}, "m³/s first"),
        ({"envelope": [(3600, 1.1), (9000, 1.1), (7200, 1.4)]}, "divide m³/h by 3,600"),
        ({"envelope": [*BOX, (2, 1.3)]}, r"\(2, 1.3\) lies inside"),
        ({"envelope": {"corners": BOX, "efficiency": 80}}, "efficiency is 80"),
        ({"envelope": [TWO[0], {"corners": BOX, "power": 1}]}, "configuration 1, 'power'"),
        ({"envelope": None, "envelope_pressure": 40}, "Give an envelope"),
        ({"fuel_no_load": -1}, "fuel_no_load is -1 MW"),
        ({"min_up_time": -2}, "min_up_time is -2"),
        ({"combinations": {"g": {"a": "ajar"}}}, "state is 'ajar'"),
        ({"combinations": "[1]"}, "by group and combination"),
    ],
)
def test_bad_values_are_refused_and_change_nothing(given, words):
    n = station([1], 50)
    with pytest.raises(GasError, match=f"Compressor 'k'.*{words}"):
        n.gas.set("Compressor", "k", **given)
    assert n.gas.compressors.envelope.k == as_text(BOX)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", slow_except([".nc", "", ".h5"][:2], ".nc"))
def test_files_and_the_figure_keep_the_working_points(tmp_path, suffix):
    n = station([0.5, 5], 50, envelope=TWO)
    result, path = solved(n), tmp_path / f"saved{suffix}"
    (n.export_to_netcdf if suffix else n.export_to_csv_folder)(path)
    n = pypsa.Network(path)
    lines = {line.get_label(): line.get_xydata() for line in n.gas.plot.envelope("k").lines}
    assert lines["Station's flow and ratio"] == pytest.approx(np.array([[0.5, 1.25], [5, 1.25]]))
    plt.close("all")
    assert solved(n).objective == pytest.approx(result.objective)


@pytest.mark.slow
def test_an_envelope_that_is_too_long_for_a_cell_survives_excel(tmp_path):
    n = station([1], 50, envelope={"name": "long" * 20_000, "corners": BOX})
    n.export_to_excel(tmp_path / "saved.xlsx")
    saved = pypsa.Network(tmp_path / "saved.xlsx")
    assert saved.gas.compressors.envelope.k == n.gas.compressors.envelope.k


def test_free_switches_keep_to_their_combinations():
    n = empty(2)
    n.gas.add("Node", ["field", "east", "west"], pressure_min=30, pressure_max=70)
    n.add("Generator", "well", bus="field", carrier="gas", p_nom=1e4, marginal_cost=20)
    for side, other, demand in (("east", "west", [300, 100]), ("west", "east", [200, 200])):
        allowed = {"junction": {side: {"state": "open", "direction": "forward"}, other: "closed"}}
        n.gas.add(
            "Valve", f"to {side}", bus0="field", bus1=side, state="free", combinations=allowed
        )
        n.add("Load", side, bus=side, p_set=demand)
        shed_at(n, side)
    assert solved(n).objective == pytest.approx(20 * 500 + 1000 * 300)
    n.gas.set("Valve", "to east", bus0="east", bus1="field")
    assert solved(n).objective == pytest.approx(20 * 400 + 1000 * 400)


DAY = 1 + 0.15 * np.sin(np.arange(24) * np.pi / 12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "hours", "entry"),
    slow_except([(40, 1, 55), (40, 24, None), (135, 1, 45), (135, 24, None)], (40, 1, 55)),
)
def test_gaslib_works_within_its_own_maps(data, size, hours, entry):
    archive = data / "gaslib" / f"GasLib-{size}.zip"
    n = pypsa_gas.read_gaslib(archive, profile=DAY[:hours], drives=True, maps=True)
    # The nominations alone need no compression.
    if entry:
        sources = n.generators.bus[n.generators.index.str.endswith("supply")]
        n.gas.set("Node", sources.to_numpy(), pressure_max=entry)
    if size == 135 or not entry:
        n.gas.set("Compressor", n.gas.compressors.index[:6], state="active")
    model = "steady" if hours == 1 else "dynamic"
    assert n.gas.optimize(model=model, refine=(size, hours) == (40, 1)).solved
    points = true_maps.checked(n, archive)
    assert len(points) >= hours and points.within_reach.all()
    if size == 40:
        assert points.fuel.to_numpy() == pytest.approx(points.true_fuel, rel=0.05)
    notes = " ".join(n.meta["pypsa_gas"]["gaslib"]["notes"])
    assert ("only placeholders" in notes) == (size == 135)


def test_gaslib_stations_have_their_parallel_and_serial_configurations(data):
    n = pypsa_gas.read_gaslib(data / "gaslib" / "GasLib-24.zip", drives=True, maps=True)
    parts = configurations(n.gas.compressors.envelope["CS3"], 0.8)
    serial, first, parallel, second = (part.extent for part in parts)
    assert parallel == pytest.approx([first[0] + second[0], min(first[1], second[1])], rel=0.01)
    assert 1 + serial[1] == pytest.approx((1 + first[1]) * (1 + second[1]), rel=0.02)
    assert parts[0].no_load == pytest.approx(parts[1].no_load + parts[3].no_load)


@pytest.mark.slow
def test_gaslib_582_keeps_to_its_cdf(data):
    import zipfile
    from xml.etree import ElementTree

    archive = data / "gaslib" / "GasLib-582.zip"
    n = pypsa_gas.read_gaslib(archive, profile=[0.7], drives=True, maps=True)
    assert n.gas.optimize(model="steady").solved
    state, flow = (
        pd.concat(
            [getattr(t, name) for t in (n.gas.valves_t, n.gas.regulators_t, n.gas.compressors_t)],
            axis=1,
        ).iloc[0]
        for name in ("state_opt", "mass_flow")
    )

    def holds(switch):
        name, sign = switch.get("id"), {"0": 1, "1": -1, None: 0}[switch.get("flowDirection")]
        return (state[name] != "closed") == (switch.get("value") == "1") and sign * flow[
            name
        ] > -1e-4

    with zipfile.ZipFile(archive) as zipped:
        name = next(k for k in zipped.namelist() if k.endswith(".cdf") and "__MACOSX" not in k)
        groups = ElementTree.fromstring(zipped.read(name))
    assert [any(all(map(holds, decision)) for decision in group) for group in groups] == [True] * 2


@pytest.mark.parametrize("load", slow_except([0.8, 1.0]))
def test_the_german_grid_delivers_its_nomination_without_gas_going_in_circles(data, load, caplog):
    caplog.set_level("INFO", "pypsa_gas")
    n = pypsa_gas.read_gaslib(data / "gaslib" / "GasLib-2607.zip", profile=[load], drives=False)
    result = n.gas.optimize(model="steady")
    assert result.solved and result.lower_bound <= result.objective
    total = n.get_switchable_as_dense("Load", "p_set").to_numpy().sum()
    tonnes = total * 3.6 / n.gas.fluids.heating_value.item()
    assert result.gas_shed_t < 0.01 * tonnes and (result.status == "optimal" or load == 1)
    # Branch and bound alone takes minutes to find any setting here.
    assert "setting 1, from rounding" in caplog.text
    assert n.gas.regulators_t.mass_flow.max(axis=None) < 0.2 * tonnes / 3.6


@pytest.mark.slow
def test_a_station_at_rest_draws_nothing_while_the_pressures_around_it_move(data):
    n = pypsa_gas.read_gaslib(data / "gaslib" / "GasLib-40.zip", profile=[0.5, 0.8])
    n.gas.set("Compressor", n.gas.compressors.index, state="bypass")
    n.gas.set("Compressor", "compressorStation_2", state=["bypass", "closed"])
    assert n.gas.optimize().status == "optimal"
    assert n.generators_t.p.filter(like=" drive").to_numpy() == pytest.approx(0, abs=1e-6)
