"""PyPSA's clustering, renaming, slicing and files keep every input of the gas network."""

import copy
import inspect
import pickle
import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa
import pytest
from everything import HOURS, everything, gas_inputs, paired
from marks import slow_except
from networks import line, tables
from pypsa.clustering import spatial, temporal

from pypsa_gas import GasError

pytestmark = pytest.mark.filterwarnings("ignore:Applying temporal clustering")

POWER = {"7": "west", "8": "west", "far": "east"}
FILES = {"netcdf": "n.nc", "csv_folder": "n", "excel": "n.xlsx", "hdf5": "n.h5"}
NEEDS = {"excel": ("openpyxl", "python_calamine"), "hdf5": ("tables",), "segment": ("tsam",)}


def available(name):
    return all(find_spec(module) for module in NEEDS.get(name, ()))


def require(name):
    if not available(name):
        pytest.skip(f"needs {NEEDS[name]}")


def through_file(n, form, folder):
    getattr(n, f"export_to_{form}")(folder / FILES[form])
    return pypsa.Network(folder / FILES[form])


def cost(n):
    # Linepack depends on the length of the steps, and a steady state does not.
    result = n.gas.optimize(model="steady", rays=9)
    assert result.status == "optimal"
    return result.objective


@pytest.fixture(scope="module")
def solved():
    n = everything()
    cost(n)
    return n


@pytest.mark.slow
@pytest.mark.parametrize("named", slow_except(["power buses", "all buses"], "power buses"))
def test_clustering_the_power_buses_keeps_the_gas_network(solved, named):
    busmap = POWER
    if named == "all buses":
        busmap = {bus: f"new {bus}" for bus in solved.buses.index} | POWER
        busmap["plant terminal"] = "west"
    before = tables(solved)
    n = solved.cluster.spatial.cluster_by_busmap(
        pd.Series(busmap), aggregate_generators_weighted=True, aggregate_one_ports=["Store"]
    )
    assert tables(solved) == before
    assert gas_inputs(n) == gas_inputs(solved, busmap)
    assert n.links.capital_cost[["9", "9-reversed"]].tolist() == [7, 7]
    assert n.generators.gas_node["plant"] == busmap.get("city", "city")
    assert n.generators.bus["9 drive"] == n.links.bus1["plant fuel"] == "west"
    assert n.gas.result is None and n.gas.nodes_t.pressure.empty
    assert cost(n) == pytest.approx(solved.objective, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["hac", "greedy_modularity"])
def test_pypsas_own_busmaps_of_the_power_buses_work(method):
    if method == "hac":
        pytest.importorskip("sklearn")
    n = everything()
    clustering = getattr(spatial, f"{method}_clustering")(n, 2, buses_i=pd.Index(list(POWER)))
    assert gas_inputs(clustering.n) == gas_inputs(n, clustering.busmap.to_dict())


@pytest.mark.parametrize(
    ("busmap", "message"),
    [
        (POWER | {"city": "town", "suburb": "town"}, "merges the gas node 'city' with 'suburb'"),
        (POWER | {"hub": "west"}, "merges the gas node 'hub'"),
        (POWER | {"far": "city"}, "names a cluster 'city'"),
        ({"7": "7", "far": "far"}, "'booster': its fuel_bus '8' is not in busmap"),
    ],
)
def test_a_busmap_that_would_change_the_gas_network_is_refused(busmap, message):
    with pytest.raises(GasError, match=message):
        everything().cluster.spatial.cluster_by_busmap(pd.Series(busmap))


def coarser(n, how, steps):
    clustering, stride = n.cluster.temporal, len(n.snapshots) // steps
    if how == "resample":
        return clustering.resample(f"{stride}h")
    if how == "map":
        starts = n.snapshots[::stride].repeat(stride)
        return clustering.from_snapshot_map(pd.Series(starts, n.snapshots))
    return clustering.downsample(stride) if how == "downsample" else clustering.segment(steps)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["resample", "downsample", "map", "segment"])
def test_longer_steps_keep_states_set_points_and_open_limits(solved, how):
    require(how)
    n = coarser(solved, how, 4)
    expected = {key: values[::2] for key, values in gas_inputs(solved).items()}
    assert gas_inputs(n) == expected
    assert n.gas.compressors_t.state_opt.empty and n.gas.nodes_t.pressure.empty
    assert cost(n) == pytest.approx(solved.objective, rel=1e-6)


@pytest.mark.parametrize("how", ["resample", "map"])
def test_what_has_no_mean_takes_its_value_at_the_start_of_the_step(how):
    n = everything()
    n.gas.set("Node", "field", pressure_set=paired(np.nan, 50, 45, 47))
    n = coarser(n, how, 2)
    assert n.gas.valves_t.state.gate.tolist() == ["open", "closed"]
    assert n.gas.compressors_t.state.booster.tolist() == ["active", "active"]
    np.testing.assert_array_equal(n.gas.nodes_t.pressure_set.field, [np.nan, 46])
    assert n.gas.pipes_t.flow_max.trunk.tolist() == [np.inf, 60]
    assert n.gas.nodes_t.pressure_min.city.tolist() == [35, 32.5]
    assert n.links_t.p_max_pu.gate.tolist() == [1, 0]


def test_aggregation_rules_hold_for_gas_inputs_and_cannot_average_states():
    resample = everything().cluster.temporal.resample
    rules = {"pressure_min": "max", "state": "last", "p_max_pu": "min"}
    n = resample("4h", aggregation_rules=rules)
    assert n.gas.nodes_t.pressure_min.city.tolist() == [40, 35]
    assert n.gas.compressors_t.state.booster.tolist() == ["bypass", "active"]
    assert n.get_switchable_as_dense("Link", "p_max_pu").gate.tolist() == [1, 1]
    with pytest.raises(GasError, match="gives 'mean' for state"):
        resample("4h", aggregation_rules={"state": "mean"})


def test_weeks_are_averaged_over_the_days_that_pypsa_takes():
    n = pypsa.Network(snapshots=pd.date_range("2030-01-02", periods=14, freq="D"))
    n.gas.add("Node", "a", pressure_min=pd.Series(30.0 + np.arange(14), n.snapshots))
    n.add("Load", "same", bus="a", p_set=n.gas.nodes_t.pressure_min.a)
    weeks = temporal.resample(n, "W").n
    np.testing.assert_allclose(weeks.gas.nodes_t.pressure_min.a, weeks.loads_t.p_set.same)


def test_a_segment_lasts_as_long_as_its_steps_did():
    require("segment")
    n = coarser(everything(), "resample", 4).cluster.temporal.segment(2)
    assert n.snapshot_weightings.stores.sum() == 8


def test_periods_repeat_the_gas_series_and_can_be_resampled():
    n, before = everything(), gas_inputs(everything())
    n.set_snapshots(pd.MultiIndex.from_product([[2030, 2040], HOURS]))
    assert gas_inputs(n) == {key: v * 2 if len(v) > 1 else v for key, v in before.items()}
    halved = gas_inputs(n.cluster.temporal.resample("2h"))
    assert halved == {key: v[::2] * 2 if len(v) > 1 else v for key, v in before.items()}


def rename(n, component, names):
    try:
        n.rename_component_names(component, **names)
    except KeyError:
        # PyPSA changes the names, and then looks for columns that only buses have.
        assert component != "Bus"


def test_references_companions_and_the_result_follow_new_names(solved):
    n = solved.copy()
    buses = {"7": "8", "8": "7", "city": "town", "spur meter": "inlet"}
    rename(n, "Bus", buses)
    assert gas_inputs(n) == gas_inputs(solved, buses)
    assert n.generators.gas_node["plant"] == "town"
    rename(n, "Link", {"trunk": "main", "9": "out", "9-reversed": "back", "booster": "pump"})
    rename(n, "Generator", {"plant": "unit"})
    assert n.gas.corridors.twin["out"] == "back"
    assert {"pump bypass", "unit fuel"} <= set(n.links_t.p0) and "out drive" in n.generators.index
    assert n.stores_t.e["main linepack"].equals(solved.stores_t.e["trunk linepack"])
    assert "main" in n.gas.result.state.pipes and "out" in n.gas.result.state.corridors
    assert cost(n) == pytest.approx(solved.objective, rel=1e-6)


def test_a_slice_takes_terminals_and_meters_along():
    n = everything()
    part = n.slice_network(buses=n.buses.index.drop(["plant terminal", "spur meter"]))
    assert gas_inputs(part) == gas_inputs(n) and "plant" in part.generators.index
    part = n.slice_network(buses=["8", "port", "hub"])
    assert part.buses.index.tolist() == ["8", "port", "hub"]
    assert part.stores.index.tolist() == ["9 linepack"]


@pytest.mark.slow
@pytest.mark.parametrize("form", slow_except(FILES, *list(FILES)[:2]))
def test_every_format_keeps_the_inputs_and_the_result(solved, form, tmp_path):
    require(form)
    before = tables(solved)
    n = through_file(solved, form, tmp_path)
    assert tables(solved) == before
    assert gas_inputs(n) == gas_inputs(solved)
    assert n.gas.result.to_dict() == solved.gas.result.to_dict()
    assert cost(n) == pytest.approx(solved.objective, rel=1e-6)


def test_excel_keeps_a_record_that_is_longer_than_a_cell(tmp_path):
    require("excel")
    n = line([1000, 2000])
    n.meta["study"] = "ours"
    n.gas.optimize(segment_length=0.2)
    n.meta["pypsa_gas"]["notes"] = ["a long note"] * 3000
    meta, other = copy.deepcopy(n.meta), through_file(n, "excel", tmp_path)
    assert other.meta == meta == n.meta and hasattr(n, "gas_solve_1")
    assert other.gas.result.state.flow.tolist() == n.gas.result.state.flow.tolist()


def test_a_record_that_excel_has_cut_costs_only_the_result():
    n = line([1000, 2000])
    n.meta["pypsa_gas"] = '{"format_version": 1, "result": {"sta'
    assert n.gas.result is None and n.gas.optimize().solved


@pytest.mark.parametrize("form", slow_except(["csv_folder", "excel"], "csv_folder"))
def test_saving_over_an_earlier_export_leaves_none_of_its_series(solved, form, tmp_path):
    require(form)
    through_file(solved, form, tmp_path)
    n = through_file(line(np.full(8, 1000)), form, tmp_path)
    assert n.gas.nodes_t.pressure_min.empty and n.gas.nodes_t.pressure.empty


def test_a_series_that_stays_at_pypsas_default_is_not_lost(tmp_path):
    n = line([1000, 2000])
    n.gas.add("Corridor", "c", bus0="field", bus1="city", length=90, diameter=0.5, friction=0.01)
    n.links_t.p_min_pu["c"] = 0.0
    saved = through_file(n, "netcdf", tmp_path)
    assert saved.get_switchable_as_dense("Link", "p_min_pu").c.tolist() == [0, 0]


def renamed_buses(n, rng):
    chosen = rng.choice(n.buses.index, 5, replace=False).tolist()
    rename(n, "Bus", dict(zip(chosen, rng.permutation(chosen).tolist(), strict=True)))
    return n


def renamed_links(n, rng):
    own = n.links.index[n.links.gas_kind != "Bypass"]
    rename(n, "Link", {name: f"x{name}" for name in rng.choice(own, 4, replace=False).tolist()})
    return n


def clustered(n, rng):
    ends = n.lines.loc[rng.choice(n.lines.index), ["bus0", "bus1"]] if len(n.lines) > 1 else []
    busmap = pd.Series({bus: list(ends)[0] if bus in list(ends) else bus for bus in n.buses.index})
    pooled = bool(rng.integers(2))
    return n.cluster.spatial.cluster_by_busmap(busmap, aggregate_generators_weighted=pooled)


def merged(n, rng):
    spare = pypsa.Network(snapshots=n.snapshots)
    spare.snapshot_weightings = n.snapshot_weightings
    spare.add("Bus", f"spare {rng.integers(10**9)}")
    return spare.merge(n.copy()) if rng.integers(2) else n.merge(spare)


def switched_off_and_on(n, rng):
    name = rng.choice(n.links.index[~n.links.gas_kind.isin(["", "Bypass"])].tolist())
    n.links.loc[name, "active"] = False
    n.optimize.create_model()
    n.links.loc[name, "active"] = True
    return n


def in_pairs(n, rng):
    how = rng.choice(
        [how for how in ("resample", "downsample", "map", "segment") if available(how)]
    )
    return coarser(n, how, 4) if len(n.snapshots) == 8 else n


def as_a_scenario(n, rng):
    n.set_scenarios(["a", "b"])
    return n.get_scenario(rng.choice(["a", "b"]))


HARMLESS = [
    renamed_buses,
    renamed_links,
    clustered,
    merged,
    switched_off_and_on,
    in_pairs,
    as_a_scenario,
    lambda n, _: n.copy(),
    lambda n, _: n.copy(snapshots=n.snapshots),
    lambda n, _: pickle.loads(pickle.dumps(n)),
    lambda n, rng: n.slice_network(buses=rng.permutation(n.buses.index)),
    lambda n, _: n.slice_network(snapshots=slice(None)),
    *filter(available, FILES),
]


@pytest.mark.slow
@pytest.mark.parametrize("seed", slow_except(range(4), 0))
def test_random_operations_that_should_change_nothing_keep_the_cost(solved, seed, tmp_path):
    rng = np.random.default_rng(seed)
    n = solved.copy() if seed % 2 else everything()
    for step, k in enumerate(rng.choice(len(HARMLESS), 6)):
        operation, folder = HARMLESS[k], tmp_path / str(step)
        folder.mkdir()
        n = through_file(n, operation, folder) if operation in FILES else operation(n, rng)
    assert cost(n) == pytest.approx(solved.objective, rel=1e-6)


WITHOUT_GAS = """
import sys, pandas as pd, pypsa
if sys.argv[1] == "with":
    import pypsa_gas
n = pypsa.Network(snapshots=pd.date_range("2030", periods=4, freq="h"))
n.add("Bus", ["a", "b", "c"], x=[1, 2, 3])
n.add("Line", "ab", bus0="a", bus1="b", x=0.1, s_nom=9)
n.add("Link", "bc", bus0="b", bus1="c", length=9, p_nom=9, capital_cost=1, fuel_bus="a")
n.add("Generator", "g", bus="a", p_nom=9, marginal_cost=[1, 2, 3, 4])
n.add("Load", "l", bus="c", p_set=1)
n.links_t["state"] = pd.DataFrame({"bc": [0.0, 1, 2, 4]}, n.snapshots)
n.rename_component_names("Bus", a="z")
n = n.cluster.temporal.resample("2h").slice_network(buses=["z", "b", "c"])
n = n.cluster.spatial.cluster_by_busmap(pd.Series({"z": "z", "b": "b", "c": "c"}))
n.optimize(log_to_console=False)
n.export_to_csv_folder(sys.argv[2])
"""


@pytest.mark.slow
def test_importing_changes_nothing_for_a_network_without_gas(tmp_path):
    saved = []
    for case in ("with", "without"):
        subprocess.run([sys.executable, "-c", WITHOUT_GAS, case, tmp_path / case], check=True)
        saved.append({file.name: file.read_text() for file in (tmp_path / case).iterdir()})
    assert saved[0] == saved[1]


def test_the_manual_lists_the_methods_that_are_wrapped():
    n = pypsa.Network()
    wrapped = {
        name
        for owner in (n, n.optimize, n.cluster.spatial, n.cluster.temporal, n.components.buses)
        for name, method in inspect.getmembers(type(owner), inspect.isfunction)
        if Path(method.__code__.co_filename).parts[-2:] == ("pypsa_gas", "patches.py")
    }
    page = (Path(__file__).parents[2] / "docs" / "development.md").read_text(encoding="utf-8")
    section = page.partition("## What importing wraps")[2].partition("\n## ")[0]
    assert set(re.findall(r"`(\w+)`", section)) - {"pypsa_gas"} == wrapped
