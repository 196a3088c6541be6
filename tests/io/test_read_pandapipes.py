"""An imported net gives the pressure drops of `pipeflow`, or says where it does not."""

import warnings

import numpy as np
import pytest
from test_pandapipes import air, notes, pressures, village

from pypsa_gas import GasError, GasWarning, from_pandapipes

OPTIONS = {"max_iter_hyd": 200, "max_iter_colebrook": 100, "use_numba": False}
OPTIONS |= {"tol_p": 1e-8, "tol_m": 1e-8, "tolerance_colebrook": 1e-8}


@pytest.fixture
def pp():
    return pytest.importorskip("pandapipes")


def grid(pp, bar, pipes, sinks, count=None, fluid="lgas", kelvin=285.0, **options):
    """A net that is fed at junction 0. Pipes are (from, to, km, mm)."""
    net = pp.create_empty_network(fluid=fluid)
    pp.create_junctions(net, count or 1 + max(max(p[:2]) for p in pipes), bar, kelvin)
    pp.create_ext_grid(net, 0, bar, 285.0)
    for pipe in pipes:
        pp.create_pipe_from_parameters(net, *pipe, k_mm=0.02)
    pp.create_sinks(net, list(sinks), list(sinks.values()))
    pp.set_user_pf_options(net, **OPTIONS, **options)
    return net


def assert_same_drops(pp, net, n=None, share=1e-3):
    """Compare each junction's fall from the feed, since absolute pressures would hide an error."""
    n = n or from_pandapipes(net)
    pp.pipeflow(net)
    right = net.res_junction.p_bar.to_numpy() + air(net.junction.height_m)
    known = ~np.isnan(right)
    for solve in ("simulate", "optimize"):
        solved = n.copy()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*cut off")
            assert getattr(solved.gas, solve)(model="steady").status == "optimal"
        ours = pressures(solved)
        assert (ours[0] - ours)[known] == pytest.approx((right[0] - right)[known], share, 1e-7)
    assert "differs from pipeflow" not in notes(n)
    return n


@pytest.mark.parametrize("model", ["nikuradse", "colebrook", "swamee-jain"])
def test_the_nets_friction_model_holds_in_a_low_pressure_mesh(pp, model, tmp_path):
    pipes = [(0, 1, 0.8, 110), (1, 2, 0.5, 50), (0, 2, 1.2, 80), (2, 3, 0.1, 25), (1, 4, 1, 80)]
    net = grid(pp, 0.04, pipes, {1: 0.01, 2: 0.004, 3: 0.0003}, friction_model=model)
    pp.to_json(net, str(tmp_path / "net.json"))
    n = assert_same_drops(pp, net, from_pandapipes(tmp_path / "net.json"))
    assert repr(model) in notes(n)
    assert not n.gas.pipes.friction["pipe 4"] > 0.05


def test_a_friction_model_given_as_an_object_counts_live_and_saved(pp, tmp_path):
    if not hasattr(pp, "Colebrook"):
        pytest.skip("this pandapipes only takes the names of friction models")
    net = grid(pp, 0.04, [(0, 1, 0.8, 110)], {1: 0.01}, friction_model=pp.Colebrook(tolerance=1e-9))
    pp.to_json(net, str(tmp_path / "net.json"))
    for source in (net, tmp_path / "net.json"):
        assert "'colebrook'" in notes(assert_same_drops(pp, net, from_pandapipes(source)))


@pytest.mark.parametrize(("fluid", "flow"), [("hgas", 41.0), ("hydrogen", 12.0)])
def test_a_loaded_line_has_the_compressibility_of_its_pressures(pp, fluid, flow):
    net = grid(pp, 80, [(k, k + 1, 40, 400) for k in range(4)], {4: flow}, fluid=fluid)
    n = assert_same_drops(pp, net)
    assert net.res_junction.p_bar[4] < 50
    pp.pipeflow(net, friction_model="colebrook")
    n.gas.simulate(friction="colebrook")
    assert pressures(n) - air(0) == pytest.approx(net.res_junction.p_bar.to_numpy(), abs=0.01)


def test_temperatures_count_and_what_remains_is_named(pp):
    net = grid(pp, 8, [(0, 1, 6, 150), (1, 2, 6, 150)], {2: 0.5}, kelvin=[285, 320, 265])
    assert_same_drops(pp, net)
    # Friction cannot make up for the weight of gas that is warmer than the mean.
    net.junction["height_m"] = [0.0, 300.0, 120.0]
    assert "across 'pipe 0' differs" in notes(from_pandapipes(net))


@pytest.mark.parametrize("parallel", [False, True])
def test_a_pump_lifts_by_its_curve(pp, parallel):
    pipes = [(0, 1, 2, 100), (2, 3, 2, 100)] + parallel * [(0, 3, 30, 50)]
    net = grid(pp, 10, pipes, {3: 0.2})
    pp.create_pump(net, 1, 2, "P1", name="blower")
    n = assert_same_drops(pp, net)
    assert n.gas.compressors.ratio_set["blower"] > 1.1 and "'blower'" in notes(n)


def test_stations_that_face_the_flow_are_bypassed(pp):
    net = grid(pp, 10, [(0, 1, 2, 100), (3, 4, 2, 100)], {4: 0.2})
    pp.create_compressor(net, 2, 1, 1.3)
    pp.create_pump(net, 3, 2, "P1")
    assert set(assert_same_drops(pp, net).gas.compressors.state) == {"bypass"}


def test_controls_that_raise_the_pressure_become_compressors(pp):
    net = grid(pp, 3, [(0, 1, 1, 200), (2, 3, 20, 100), (4, 2, 1, 100)], {3: 0.5})
    pp.create_pressure_control(net, 1, 2, 2, 25.0, name="lift")
    pp.create_flow_control(net, 1, 4, 0.1, name="meter")
    n = assert_same_drops(pp, net)
    assert list(n.gas.compressors.index) == ["lift", "meter"] and "'lift', 'meter'" in notes(n)


def test_a_control_that_would_run_backwards_is_named(pp):
    net = grid(pp, 12, [(1, 2, 1, 150)], {2: 0.05})
    pp.create_pressure_control(net, 0, 1, 1, 2.0)
    pp.create_pressure_control(net, 0, 2, 2, 1.5, name="standby", check_controllability=False)
    n = from_pandapipes(net)
    assert "backwards through them: 'standby'" in notes(n)
    assert n.gas.optimize(model="steady").status == "optimal"
    assert n.gas.regulators_t.mass_flow.iloc[0].tolist() == pytest.approx([0.05, 0], abs=1e-7)


def test_nothing_is_supplied_backwards_through_a_control(pp):
    net = grid(pp, 4, [(0, 1, 1, 100), (2, 3, 1, 100)], {1: 0.1, 2: 0.1})
    pp.create_pressure_control(net, 3, 1, 1, 3.0, control_active=False, check_controllability=False)
    assert assert_same_drops(pp, net).loads.active.tolist() == [True, False]


def test_ext_grids_on_junctions_out_of_service(pp):
    net = grid(pp, 6, [(0, 1, 3, 100), (1, 2, 3, 100)], {2: 0.1}, count=4)
    pp.create_ext_grids(net, [1, 1, 3], [4, 5, 6], 285, name=["low", "high", "apart"])
    net.junction.loc[[1, 3], "in_service"] = False
    n = assert_same_drops(pp, net)
    assert "'low', 'high' share a junction" in notes(n) and "pandapipes: 'apart'" in notes(n)


def test_a_drop_that_misses_pipeflows_is_named(pp):
    net = grid(pp, 90, [(0, 1, 1, 300)], {2: 10.0}, count=3)
    pp.create_valve(net, 1, 2, "ju", 100, loss_coefficient=20, name="filter")
    n = from_pandapipes(net)
    pp.pipeflow(net)
    n.gas.simulate()
    ours, right = np.diff(pressures(n))[1], net.res_junction.p_bar.diff()[2]
    assert abs(ours / right - 1) < 0.05
    assert (abs(ours / right - 1) > 0.01) == ("across 'filter' differs" in notes(n))


def test_a_pressure_below_the_atmosphere_is_no_solution(tmp_path):
    path = village(tmp_path / "net.json", ext_grid={"p_bar": 0.03})
    with pytest.warns(GasWarning, match="'junction 2' falls below the atmosphere"):
        n = from_pandapipes(path)
    assert n.gas.nodes.pressure_min.tolist() == pytest.approx([1.01325] * 3)
    assert not n.gas.optimize(model="steady").solved


def test_large_files_are_refused(tmp_path):
    with pytest.raises(GasError, match="net.json: it holds .* raise max_size"):
        from_pandapipes(village(tmp_path / "net.json"), max_size=1e-4)
    (tmp_path / "net.json").write_text("[" + "[]," * 5_000_000 + "[]]")
    with pytest.raises(GasError, match="values, and the limit is 10,000,000"):
        from_pandapipes(tmp_path / "net.json")


def test_a_nearly_idle_net_keeps_no_laminar_friction(tmp_path):
    n = from_pandapipes(village(tmp_path / "net.json", sink={"mdot_kg_per_s": 1e-5}))
    assert n.gas.pipes.friction.isna().all()
    n = from_pandapipes(village(tmp_path / "net.json", sink={"mdot_kg_per_s": 3e-3}))
    assert "'pipe 0' is so slow" in notes(n)
