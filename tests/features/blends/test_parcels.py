"""Simulating blends: fronts arrive sharp and on time, and each gas is conserved."""

import math

import blend_cases
import numpy as np
import pytest
from blends import (
    PIPE,
    demand,
    fluids,
    hydrogen_balance,
    hydrogen_in_pipes,
    inject,
    line,
    per_volume,
)
from marks import slow_except
from networks import weymouth_constant

import pypsa_gas  # noqa: F401


def chain(pipes, steps, hours, mw=2000):
    """The line, cut into several pipes, of which every second points against the flow."""
    n, nodes = fluids(steps, hours), [str(k) for k in range(pipes + 1)]
    n.gas.add("Node", nodes, pressure_set=[70] + [np.nan] * pipes)
    ends = np.array([nodes[k : k + 2][:: (-1) ** k] for k in range(pipes)])
    geometry = PIPE | {"length": PIPE["length"] / pipes}
    n.gas.add("Pipe", nodes[1:], bus0=ends[:, 0], bus1=ends[:, 1], **geometry)
    n.add("Generator", "well", bus="0", p_nom=1e4)
    return demand(n, nodes[-1], mw, shedding=False), nodes[-1]


@pytest.mark.parametrize(("pipes", "hours"), [(1, 0.25), (4, 1.0), (10, 1.0)])
def test_a_front_arrives_sharp_when_the_linepack_has_been_pushed_out(pipes, hours):
    n, city = chain(pipes, round(10 / hours), hours)
    # A gas just like the own one changes no flow, so the time has a closed form.
    n.gas.add("Fluid", "tracer", speed_of_sound=350, heating_value=50)
    inject(n, "0", "tracer", p_set=np.append(0, np.full(len(n.snapshots) - 1, 200)))
    assert n.gas.simulate(segment_length=2).solved
    outlet = math.sqrt(70**2 - (40 / weymouth_constant(**PIPE)) ** 2)
    mean = 2 / 3 * (70**3 - outlet**3) / (70**2 - outlet**2) * 1e5
    travel = math.pi * 0.5**2 / 4 * 80e3 * mean / 350**2 / 40 / 3600
    arrived = n.gas.nodes_t.admixture[city].to_numpy() / 0.1
    assert (1 - arrived).sum() * hours - hours == pytest.approx(travel, rel=1e-5)
    # Each node on the way spreads the front a little, within a twelfth of a step.
    exact = (np.arange(len(arrived)) - travel / hours).clip(0, 1)
    assert arrived == pytest.approx(exact, abs=0.025 if pipes > 1 else 1e-3)


def test_a_hydrogen_front_travels_with_its_volume():
    n, city = chain(1, 60, 1 / 6)
    inject(n, "0", p_set=np.append(0, np.full(59, 100)))
    result = n.gas.simulate(segment_length=10, refine=False)
    first = int(np.flatnonzero(n.gas.nodes_t.admixture[city] > 1e-6)[0])
    # Until then the city gets pure gas, at 40 kg/s, from what the pipe first held.
    assert first == 1 + int(n.gas.pipes_t.linepack["1"][0] / 40 / 600)
    # The blend entered while the pipe still carried the smaller volume of pure gas.
    x = 100 / per_volume("H2") / (2000 / per_volume("gas"))
    assert n.gas.nodes_t.admixture[city].iloc[-1] == pytest.approx(x, rel=0.01)
    injected, delivered = hydrogen_balance(n, hydrogen_in_pipes(n, result.state))
    assert delivered == pytest.approx(injected, rel=1e-7)


@pytest.mark.parametrize("x", [0.2, 0.999])
def test_a_steady_blend_loses_the_pressure_of_its_mix(x):
    hydrogen, gas = x * per_volume("H2"), (1 - x) * per_volume("gas")
    n = inject(
        line(2000, limit=1, shedding=False), "field", p_set=2000 * hydrogen / (hydrogen + gas)
    )
    assert n.gas.simulate(model="steady").admixture == pytest.approx(x, rel=1e-7)
    density = x / 1100**2 + (1 - x) / 350**2
    mass = 2000 / (hydrogen + gas) * density
    drop = (mass / weymouth_constant(**PIPE) / 350) ** 2 / density
    assert n.gas.nodes_t.pressure.city[0] == pytest.approx(math.sqrt(70**2 - drop), rel=1e-7)
    assert n.c.generators.dynamic.p.well[0] == pytest.approx(
        2000 * gas / (hydrogen + gas), rel=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", slow_except(range(1, 3), 1))
def test_meshes_with_turning_flows_conserve_hydrogen(seed):
    n = blend_cases.network(blend_cases.case(seed))
    n.gas.optimize(model="dynamic", refine=False)
    result = n.gas.simulate(segment_length=20, refine=False)
    assert result.friction_error_max < 1e-7
    held = hydrogen_in_pipes(n, result.state) - hydrogen_in_pipes(n, result.initial_state)
    injected, delivered = hydrogen_balance(n, held)
    assert delivered == pytest.approx(injected, rel=1e-6)
    stored = -2 * n.c.stores.dynamic.p.sum().sum()
    supplied = 2 * (n.c.generators.dynamic.p.sum().sum() - n.c.loads.dynamic.p.sum().sum())
    assert supplied == pytest.approx(stored, abs=1e-6 * 2 * n.c.loads.dynamic.p.sum().sum())


@pytest.mark.parametrize(
    ("refine", "closes"), slow_except([(False, 1e-7), (True, 5e-4)], (False, 1e-7))
)
def test_a_cyclic_simulation_ends_with_the_mix_that_it_began_with(refine, closes):
    n = inject(line([2000] * 6, limit=1, shedding=False), "field", p_set=[90, 90, 0, 0, 0, 0])
    result = n.gas.simulate(start="cyclic", refine=refine)
    assert result.state.shares == pytest.approx(result.initial_state.shares, abs=closes)
    injected, delivered = hydrogen_balance(n)
    assert delivered == pytest.approx(injected, rel=10 * closes)


@pytest.mark.slow
def test_verify_reports_the_peak_that_a_smeared_front_hid():
    n = inject(line([2000] * 12, limit=1), "field", p_max_pu=[1] + [0] * 11)
    n.gas.set("Node", "city", admixture_max=0.05)
    assert n.gas.optimize(refine=False).admixture > 0.2
    assert n.gas.nodes_t.admixture.city.max() == pytest.approx(0.05)
    verdict = n.gas.verify()
    assert not verdict.ok and not verdict.narrow_miss
    assert "The gas at Node 'city' reaches" in verdict.message
    assert "admixture_max is 5.00%" in verdict.message and "plain equations" in verdict.advice
    assert "admixture_max is 5.00%" in n.gas.simulate().message


def test_verify_passes_a_blend_without_fronts():
    n = inject(line([2000, 2600, 3000, 2400]), "field")
    n.gas.set("Node", "city", wobbe_min=55)
    n.gas.optimize()
    verdict = n.gas.verify(step="20min")
    assert verdict.ok, verdict
    assert abs(verdict.linepack_drift_t) < 0.01 * n.gas.pipes_t.linepack.trunk[3] / 1000
