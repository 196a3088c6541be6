"""pandapipes files and nets, against STANET's results and against pandapipes itself."""

import json
import logging
import math
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from marks import slow_except
from networks import empty, line

from pypsa_gas import GasError, GasWarning, from_pandapipes, read_gaslib, to_pandapipes
from pypsa_gas.io.pandapipes import write_pandapipes
from pypsa_gas.io.pandapipes.conventions import rough_wall_constant

STANET = "H_net delta parallel pipe_1 pipe_2 square t_cross1 t_cross2 two_pipes two_valves"


@pytest.fixture
def pandapipes():
    return pytest.importorskip("pandapipes")


def air(height):
    return 1.01325 * (1 - 0.0065 * np.asarray(height, dtype=float) / 288.15) ** 5.255


def saved_table(path, name):
    return pd.DataFrame(**json.loads(json.loads(path.read_text())["_object"][name]["_object"]))


def pressures(n, row=0):
    return n.gas.nodes_t.pressure.iloc[row].to_numpy()


def computed(pandapipes, net, **options):
    pandapipes.pipeflow(net, **options)
    return net.res_junction.p_bar.to_numpy() + air(net.junction.height_m)


def notes(n):
    return " ".join(n.meta["pypsa_gas"]["pandapipes"]["notes"])


def village(path, is_gas=True, **changes):
    """A file of our own making. Its junctions are neither sorted nor all named."""

    def saved(name, content):
        return {
            "_module": "this.module.does.not.exist",
            "_class": name,
            "_object": json.dumps(content),
        }

    def table(index=None, **columns):
        return saved("DataFrame", pd.DataFrame(columns, index=index).to_dict("split"))

    constants = {"density": 0.8, "viscosity": 1.1e-5, "compressibility": 1.0, "lhv": 12.5}
    properties = {key: saved("FluidPropertyConstant", {"value": v}) for key, v in constants.items()}
    pipe = {
        "length_km": 2.0,
        "diameter_m": 0.1,
        "k_mm": 0.1,
        "loss_coefficient": 10.0,
        "sections": 3,
    }
    tables = {
        "junction": {"index": [7, 2, 5], "name": ["Süd", None, "end"], "tfluid_k": 280.0},
        "pipe": {
            "from_junction": [7, 2],
            "to_junction": [2, 5],
            "in_service": [True, False],
            **pipe,
        },
        "ext_grid": {"junction": [7], "p_bar": 4.0},
        "sink": {
            "junction": [2, 2, 5],
            "mdot_kg_per_s": 0.1,
            "scaling": 0.5,
            "in_service": [True, False, True],
        },
    }
    net = {name: table(**tables.get(name, {}) | changes.get(name, {})) for name in tables | changes}
    net["fluid"] = saved(
        "Fluid", {"name": "town gas", "is_gas": is_gas, "all_properties": properties}
    )
    path.write_text(json.dumps({"_class": "pandapipesNet", "_object": net}))
    return path


@pytest.mark.parametrize("name", slow_except(STANET.split(), *STANET.split()[::3]))
def test_colebrook_matches_stanet(data, name):
    path = data / "pandapipes" / f"{name}_PC.json"
    junctions, n = saved_table(path, "junction"), from_pandapipes(path)
    assert n.gas.simulate(friction="colebrook").solved
    stanet = junctions.p_stanet.to_numpy(dtype=float) + air(junctions.height_m)
    known = ~np.isnan(stanet)
    assert known.sum() >= 2
    assert pressures(n)[known] == pytest.approx(stanet[known], rel=5e-5)


@pytest.fixture(scope="module")
def schutterwald(data):
    path = data / "pandapipes" / "gas_net_schutterwald_1bar.json"
    n = from_pandapipes(path)
    return path, n, n.gas.simulate(friction="colebrook")


def test_schutterwald_solves(schutterwald):
    path, n, result = schutterwald
    assert (len(n.gas.pipes), result.solved, result.message) == (2559, True, "")
    supplied = n.generators_t.p.to_numpy().sum() / n.gas.fluids.heating_value.iloc[0]
    assert supplied == pytest.approx(saved_table(path, "sink").mdot_kg_per_s.sum())


@pytest.mark.parametrize("model", ["colebrook", "nikuradse"])
def test_schutterwald_matches_pipeflow(pandapipes, schutterwald, model):
    path, n, _ = schutterwald
    if model == "nikuradse":
        n = from_pandapipes(path)
        n.gas.simulate()
    net = pandapipes.from_json(str(path))
    ours, theirs = (
        pressures(n),
        computed(pandapipes, net, friction_model=model, max_iter_hyd=100),
    )
    assert ours == pytest.approx(theirs, rel=1e-5)
    # The whole grid loses 26 mbar of 2 bar, so the pressures alone would hide an error in friction.
    feed = net.junction.index.get_loc(net.ext_grid.junction.item())
    drop = theirs[feed] - theirs
    far = drop > 1e-3
    assert far.mean() > 0.9
    assert (ours[feed] - ours)[far] == pytest.approx(drop[far], rel=1e-3)


@pytest.mark.parametrize("version", ["0.8.0", "0.14.0"])
def test_old_and_new_files_match_their_saved_results(data, version):
    path = data / "pandapipes" / f"example_{version}_gas.json"
    n, saved = from_pandapipes(path), saved_table(path, "res_junction").p_bar + air(0)
    n.gas.simulate(friction="colebrook")
    # The saved run has Nikuradse's friction, which is lower, and some heat transfer.
    assert pressures(n) == pytest.approx(saved.to_numpy(), rel=2e-2)
    flows = saved_table(path, "res_pipe").mdot_from_kg_per_s.to_numpy()
    assert n.gas.pipes_t.mass_flow.iloc[0].to_numpy() == pytest.approx(flows, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", slow_except(["example_0.14.0_gas", "H_net_PC", "delta_PC"], "example_0.14.0_gas")
)
def test_an_import_optimises_to_its_simulation(data, name):
    n = from_pandapipes(data / "pandapipes" / f"{name}.json")
    n.gas.simulate()
    simulated = pressures(n)
    assert n.gas.optimize().status == "optimal"
    assert pressures(n) == pytest.approx(simulated, rel=1e-5)


@pytest.mark.parametrize("name", slow_except(STANET.split(), "H_net"))
def test_colebrook_optimises_to_pipeflows_drops(pandapipes, data, name):
    path = data / "pandapipes" / f"{name}_PC.json"
    net, n = pandapipes.from_json(str(path)), from_pandapipes(path)
    options = {"max_iter_hyd": 200, "max_iter_colebrook": 100, "tol_p": 1e-9, "tol_m": 1e-9}
    theirs = computed(pandapipes, net, friction_model="colebrook", use_numba=False, **options)
    assert n.gas.optimize(model="steady", friction="colebrook").status == "optimal"
    right, drop = (p[theirs.argmax()] - p for p in (theirs, pressures(n)))
    assert drop[right > 1e-3] == pytest.approx(right[right > 1e-3], rel=0.01)
    # Smaller drops come from laminar flow, which pipeflow's Colebrook law does not have.
    assert drop[right <= 1e-3] == pytest.approx(right[right <= 1e-3], abs=3e-5)


def test_a_saved_pump_lifts_by_its_curve(data):
    path = data / "pandapipes" / "versatility_PC.json"
    n = from_pandapipes(path)
    n.gas.simulate(friction="colebrook")
    pump = n.gas.compressors.loc["pump 0"]
    inlet, outlet = n.gas.nodes_t.pressure.iloc[0][[pump.bus0, pump.bus1]]
    # This is the lift that pipeflow finds. STANET has 6.049 bar.
    assert outlet - inlet == pytest.approx(6.010, abs=1e-3)
    assert "Pumps become Compressors: 'pump 0'" in notes(n)


def test_order_gauge_scaling_service_and_sections(tmp_path, caplog):
    heights = {"height_m": [800.0, 800.0, 0.0]}
    n = from_pandapipes(village(tmp_path / "net.json", junction=heights))
    assert len(caplog.records) == 1 and "No ext_grid reaches 'end'" in caplog.text
    assert n.gas.nodes.index.tolist() == ["Süd", "junction 2", "end"]
    assert n.loads.p_set[n.loads.active].tolist() == pytest.approx([0.05 * 12.5 * 3.6])
    with pytest.warns(GasWarning, match="'end': cut off"):
        n.gas.simulate()
    reynolds = 4 * 0.05 / (math.pi * 0.1 * 1.1e-5)
    wall = (2 * math.log10(1000) + rough_wall_constant()) ** -2
    drag = (wall + 64 / reynolds) * 2000 / 0.1 + 3 * 10
    squares = drag * 101325 * 280 / (273.15 * 0.8) * (0.05 / (math.pi * 0.1**2 / 4)) ** 2 / 1e10
    inlet = 4 + air(800)
    assert pressures(n)[:2] == pytest.approx([inlet, math.sqrt(inlet**2 - squares)])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"is_gas": False}, "'town gas' is not a gas"),
        ({"pipe": {"to_junction": [2, 9]}}, "pipe 1: to_junction is 9. There is no such junction"),
        ({"pipe": {"diameter_m": [0.1, None]}}, "pipe 1: diameter_m is missing"),
        ({"pipe": {"length_km": ["2,5", 1]}}, "pipe 0: length_km is '2,5'"),
        ({"sink": {"in_service": "maybe"}}, "sink 0: in_service is 'maybe'"),
        (
            {"pump": {"from_junction": [7], "to_junction": 5, "std_type": "P9"}},
            "pump 0: std_type is 'P9'",
        ),
        ({"heat_exchanger": {"name": ["hx"], "from_junction": 2}}, r"heat_exchanger 0 \('hx'\)"),
        (
            {"press_control": {"from_junction": [7], "to_junction": 2, "controlled_junction": 5}},
            "press_control 0: controlled_junction is 5",
        ),
    ],
)
def test_bad_nets_are_named(tmp_path, changes, message):
    with pytest.raises(GasError, match=f"net.json: .*{message}"):
        from_pandapipes(village(tmp_path / "net.json", **changes))


@pytest.mark.parametrize(
    "text",
    [
        "",
        "[1]",
        "[" * 100_000,
        '{"_class": "pandapowerNet"}',
        '{"_class": "pandapipesNet", "_object": 3}',
    ],
    ids=["empty", "list", "deep", "power", "number"],
)
def test_other_files_are_refused(tmp_path, text):
    (tmp_path / "net.json").write_text(text)
    with pytest.raises(GasError, match="net.json.*to_json"):
        from_pandapipes(tmp_path / "net.json")


def assorted(compressibility, height):
    """Every kind of element, heights, parallel pipes, and loops without resistance."""
    n = empty(2)
    n.gas.set("Fluid", "gas", compressibility=compressibility)
    n.gas.add("Node", list("abcdefghi"), height=[0, 0] + [height] * 7)
    n.gas.set("Node", "a", pressure_set=50)
    n.gas.add("Compressor", ["k1", "k2"], bus0="a", bus1="b", ratio_set=1.3, fuel_fraction=0.01)
    pipes = {"length": [60, 90, 5], "diameter": 0.4, "friction": 0.012, "parallel": [2.5, 1, 1]}
    n.gas.add("Pipe", list("pqr"), bus0=list("bch"), bus1=list("cbi"), loss_coefficient=40, **pipes)
    n.gas.add("Valve", ["v", "w"], bus0=["c", "a"], bus1=["d", "i"], state=["open", "closed"])
    n.gas.add("ShortPipe", "s", bus0="d", bus1="c")
    n.gas.add("Regulator", "down", bus0="d", bus1="e", pressure_out_set=30)
    n.gas.add("Resistor", "filter", bus0="f", bus1="e", pressure_loss=1.5)
    n.gas.add("Resistor", "meter", bus0=["f"], bus1=["g"], drag_factor=8, diameter=0.3)
    n.gas.add("Compressor", "idle", bus0="h", bus1="g", state="bypass")
    n.add("Load", ["town", "works"], bus=["c", "i"], p_set=np.array([[2000, 1200], [3000, 900]]))
    n.add("Generator", "well", bus="a", p_nom=1e4)
    return n


@pytest.mark.slow
def test_a_written_file_reads_back_without_pandapipes(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandapipes", None)
    n = assorted("ideal", 400)
    n.gas.simulate(model="steady", segment_length=math.inf, refine=False)
    write_pandapipes(n, tmp_path / "net.json", snapshot=1)
    back = from_pandapipes(tmp_path / "net.json")
    back.gas.simulate(segment_length=math.inf, refine=False)
    assert back.gas.nodes.index.equals(n.gas.nodes.index)
    assert pressures(back) == pytest.approx(pressures(n, 1), rel=1e-4)
    with pytest.raises(GasError, match="pip install"):
        to_pandapipes(n)


def test_what_cannot_be_written_leaves_no_file(tmp_path):
    n = line([1000])
    with pytest.raises(GasError, match="Cannot write"):
        write_pandapipes(n, tmp_path / "missing" / "net.json")
    with pytest.raises(GasError, match="'7' not in the network"):
        write_pandapipes(n, tmp_path / "net.json", snapshot=7)
    n.gas.add("Node", "plant", carrier="H2")
    with pytest.raises(GasError, match="one fluid.*'gas', 'H2'"):
        write_pandapipes(n, tmp_path / "net.json")
    n.set_scenarios({"a": 0.5, "b": 0.5})
    with pytest.raises(GasError, match="scenarios"):
        write_pandapipes(n, tmp_path / "net.json")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("model", "compressibility", "height"),
    [("steady", "papay", 0), ("quasi-dynamic", "ideal", 400)],
)
def test_pipeflow_reproduces_every_element(pandapipes, model, compressibility, height):
    n = assorted(compressibility, height)
    n.gas.simulate(model=model, segment_length=math.inf, refine=False)
    net = to_pandapipes(n, snapshot=1)
    assert computed(pandapipes, net) == pytest.approx(pressures(n, 1), rel=1e-4)
    assert -net.res_ext_grid.mdot_kg_per_s.sum() * 50 == pytest.approx(n.generators_t.p.well[1])


def test_pipeflow_reproduces_a_compressibility_that_follows_the_pressure(pandapipes):
    n = assorted("papay", 0)
    n.gas.simulate(model="steady", segment_length=math.inf, friction="colebrook")
    net = to_pandapipes(n, snapshot=1)
    assert computed(pandapipes, net) == pytest.approx(pressures(n, 1), rel=1e-6)


@pytest.mark.parametrize("name", ["11", "24", "40", "134", "135", "Integration"])
def test_pipeflow_reproduces_solved_gaslib(pandapipes, data, name):
    n = read_gaslib(data / "gaslib" / f"GasLib-{name}.zip", drives=False)
    # Whole pipes, as in the export: segments take the compressibility at other pressures.
    assert n.gas.optimize(model="steady", segment_length=np.inf, refine=False).solved
    assert computed(pandapipes, to_pandapipes(n)) == pytest.approx(pressures(n), rel=1e-8)


@pytest.mark.parametrize("name", ["11", "24", "40", "135"])
def test_pipeflow_reproduces_gaslib_with_real_stations(pandapipes, data, name):
    n = read_gaslib(data / "gaslib" / f"GasLib-{name}.zip")
    assert n.gas.optimize(model="steady").solved
    # Saving fuel takes some exits down to 2 bar, and friction works on the squares.
    ours, theirs = np.square(pressures(n)), np.square(computed(pandapipes, to_pandapipes(n)))
    assert theirs == pytest.approx(ours, abs=2e-6 * np.max(ours))


@pytest.mark.slow
@pytest.mark.parametrize(("friction", "share"), [("constant", 1e-3), ("colebrook", 4e-4)])
def test_pipeflow_reproduces_a_hilly_net_with_stations_in_loops(pandapipes, data, friction, share):
    n = read_gaslib(data / "gaslib" / "GasLib-582.zip", drives=False)
    if friction == "colebrook":
        n.gas.set("Pipe", n.gas.pipes.index, working_pressure=np.nan)
    assert n.gas.optimize(model="steady", friction=friction).solved
    assert computed(pandapipes, to_pandapipes(n)) == pytest.approx(pressures(n), rel=share)


def test_an_unsolved_network_converts_with_its_assumptions(pandapipes, data, tmp_path, caplog):
    n = read_gaslib(data / "gaslib" / "GasLib-11.zip")
    with caplog.at_level(logging.WARNING):
        write_pandapipes(n, tmp_path / "net.json")
    assert "taken as open" in caplog.text and "holds pressure_max" in caplog.text
    net = pandapipes.from_json(str(tmp_path / "net.json"))
    assert (computed(pandapipes, net) > 1).all()
    demand = n.loads.p_set.sum() / n.gas.fluids.heating_value.iloc[0]
    assert net.res_sink.mdot_kg_per_s.sum() == pytest.approx(demand)


def test_a_live_net_matches_pipeflow(pandapipes):
    net = pandapipes.create_empty_network(fluid="hydrogen")
    pandapipes.create_junctions(net, 5, 30, 290, height_m=[0, 250, 250, 100, 100])
    sizes = {
        "length_km": [9, 0, 4, 6],
        "inner_diameter_mm": 150,
        "k_mm": 0.05,
        "sections": [4, 1, 1, 1],
    }
    pandapipes.create_pipes_from_parameters(
        net, [0, 1, 2, 0], [1, 2, 3, 3], loss_coefficient=30, **sizes
    )
    pandapipes.create_valve(net, 3, 3, "pi", 150, opened=False)
    pandapipes.create_valve(net, 3, 4, "ju", 50, loss_coefficient=6)
    pandapipes.create_ext_grids(net, [0, 0], [29, 31], 290)
    pandapipes.create_sinks(net, [4, 2], [0.2, 0.1], scaling=[1.5, 1], in_service=[True, False])
    pandapipes.create_source(net, 1, 0.05)
    n = from_pandapipes(net)
    with warnings.catch_warnings():
        warnings.simplefilter("error", GasWarning)
        n.gas.simulate(friction="colebrook")
    theirs = computed(pandapipes, net, friction_model="colebrook", max_iter_hyd=50)
    assert n.gas.nodes.carrier.eq("H2").all() and "once for each section" in notes(n)
    assert pressures(n)[:5] == pytest.approx(theirs, rel=1e-4)
