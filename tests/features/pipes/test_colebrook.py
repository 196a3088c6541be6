"""Friction and compressibility that follow the solution."""

import math

import numpy as np
import pypsa
import pytest
from marks import slow_except
from networks import C, empty, papay_speed_of_sound, weymouth_constant
from scipy import integrate, optimize

from pypsa_gas import GasError


def main(flow):
    """A 50 mbar main of smooth plastic."""
    n = empty(len(flow))
    n.gas.add("Node", ["a", "b"], pressure_min=1.0, pressure_max=1.1, pressure_set=[1.063, np.nan])
    n.gas.add("Pipe", "main", bus0="a", bus1="b", length=1.5, diameter=0.1, roughness=0.007)
    n.add("Generator", "station", bus="a", p_nom=10, marginal_cost=20)
    n.add("Load", "homes", bus="b", p_set=50 * np.array(flow))
    return n


def drop(flow):
    reynolds = 4 * flow / (math.pi * 0.1 * 1.1e-5)
    root = optimize.brentq(lambda x: x + 2 * math.log10(7e-5 / 3.71 + 2.51 * x / reynolds), 0.1, 20)
    factor = max(root**-2, 64 / reynolds)
    squares = factor * 15_000 * C**2 * flow**2 / (math.pi * 0.1**2 / 4) ** 2 / 1e10
    return 1.063 - math.sqrt(1.063**2 - squares)


@pytest.mark.parametrize("method", slow_except(["slp", "nlp"], "slp"))
def test_each_step_gets_the_factor_of_its_own_flow(method):
    flows = [0.02, 0.005, 0.0005]
    n = main([*flows, 0.0])
    result = n.gas.optimize(method=method, model="steady")
    assert result.status == "optimal" and not result.message
    assert result.lower_bound == pytest.approx(result.objective)
    expected = [*map(drop, flows), 0.0]
    assert (1.063 - n.gas.nodes_t.pressure.b).to_numpy() == pytest.approx(expected, 1e-5, 1e-7)


@pytest.mark.parametrize("run", ["optimize", "simulate"])
def test_a_stated_factor_is_kept_unless_colebrook_is_asked_for(run):
    n = main([0.02])
    n.gas.set("Pipe", "main", friction=0.01)
    stated = 1.063 - math.sqrt(1.063**2 - (0.02 / weymouth_constant(1.5, 0.1, 0.01)) ** 2)
    for friction, expected in ((None, stated), ("colebrook", drop(0.02))):
        assert getattr(n.gas, run)(model="steady", friction=friction).status == "optimal"
        assert 1.063 - n.gas.nodes_t.pressure.b[0] == pytest.approx(expected, rel=1e-4)


def test_the_plain_equations_take_the_factor_of_fully_rough_flow():
    n = main([0.02])
    assert n.gas.optimize(model="steady", refine=False).friction == "constant"
    nikuradse = (2 * math.log10(100 / 0.007) + 1.138) ** -2
    squares = (0.02 / weymouth_constant(1.5, 0.1, nikuradse)) ** 2
    assert 1.063**2 - n.gas.nodes_t.pressure.b[0] ** 2 == pytest.approx(squares, rel=1e-3)


def test_compressibility_follows_the_pressure_in_friction_and_linepack():
    n = empty(2)
    n.gas.add("Node", ["a", "b"], carrier="H2", pressure_max=200, pressure_set=[40, np.nan])
    n.gas.add("Pipe", "p", bus0="a", bus1="b", length=50, diameter=0.5, friction=0.01)
    n.add("Generator", "plant", bus="a", p_nom=5000, marginal_cost=20)
    n.add("Load", "works", bus="b", p_set=1200)
    assert n.gas.optimize(start="steady").status == "optimal"
    outlet, area = n.gas.nodes_t.pressure.b[0] * 1e5, math.pi * 0.5**2 / 4

    def density(pascal):
        return 2.01588 * pascal / (8314.462618 * 283.15 + 0.015 * pascal)

    # Along the pipe, ρ·dp = −friction·dx.
    friction = 0.01 / 0.5 * (10 / area) ** 2 / 2
    length = integrate.quad(density, outlet, 40e5)[0] / friction
    held = area * integrate.quad(lambda pascal: density(pascal) ** 2, outlet, 40e5)[0] / friction
    assert length == pytest.approx(5e4, rel=1e-4)
    assert n.gas.pipes_t.linepack.p[0] == pytest.approx(held, rel=1e-4)


@pytest.mark.parametrize(("bar", "kelvin"), [(5, 283.15), (70, 283.15), (70, 323.15)])
def test_the_preset_gas_has_its_density_at_any_pressure_and_temperature(bar, kelvin):
    n = pypsa.Network()
    n.gas.add("Node", ["gate", "town"], pressure_set=[bar, np.nan])
    n.gas.set("Fluid", "gas", temperature=kelvin)
    n.gas.add("Pipe", "main", bus0="gate", bus1="town", length=10, diameter=0.2, friction=0.02)
    n.add("Generator", "supply", bus="gate")
    n.gas.simulate()
    density = bar * 1e5 / papay_speed_of_sound(bar, kelvin) ** 2
    assert n.gas.pipes_t.linepack.main.item() == pytest.approx(density * math.pi * 100, rel=1e-6)


def test_methods_with_constant_factors_refuse_it():
    with pytest.raises(GasError, match="'pelp' cannot take friction='colebrook'"):
        main([0.02, 0.02]).gas.optimize(method="pelp", friction="colebrook")
