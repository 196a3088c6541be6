"""Friction and compressibility that follow the solution."""

import math

import numpy as np
import pypsa
import pytest
from marks import slow_except
from networks import C, empty
from scipy import optimize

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
    result = n.gas.optimize(method=method, model="steady", friction="colebrook")
    assert result.status == "optimal" and n.gas.result.friction == "colebrook"
    assert "lower_bound holds for the friction factors" in result.message
    assert result.lower_bound == pytest.approx(result.objective)
    expected = [*map(drop, flows), 0.0]
    assert (1.063 - n.gas.nodes_t.pressure.b).to_numpy() == pytest.approx(expected, 1e-5, 1e-7)


def test_constant_factors_that_are_far_off_are_named():
    result = main([0.02, 0.02]).gas.optimize(model="steady")
    assert "'main' is up to 5" in result.message and "friction='colebrook'" in result.message


def test_compressibility_follows_the_pressure_in_friction_and_linepack():
    n = empty(2)
    n.gas.add("Node", ["a", "b"], carrier="H2", pressure_max=200, pressure_set=[40, np.nan])
    n.gas.add("Pipe", "p", bus0="a", bus1="b", length=50, diameter=0.5, friction=0.01)
    n.add("Generator", "plant", bus="a", p_nom=5000, marginal_cost=20)
    n.add("Load", "works", bus="b", p_set=1200)
    assert n.gas.optimize(friction="colebrook", start="steady").status == "optimal"
    outlet, area = n.gas.nodes_t.pressure.b[0], math.pi * 0.5**2 / 4
    mean = (40 + outlet) / 2 * 1e5
    squared = (8314.462618 * 283.15 + 0.015 * mean) / 2.01588
    assert 40**2 - outlet**2 == pytest.approx(1000 * squared * 10**2 / area**2 / 1e10, rel=1e-5)
    assert n.gas.pipes_t.linepack.p[0] == pytest.approx(area * 5e4 * mean / squared, rel=2e-3)
    assert abs(n.gas.verify(50).linepack_drift_t) < 1e-4


def test_methods_with_constant_factors_refuse_it():
    with pytest.raises(GasError, match="'pelp' cannot take friction='colebrook'"):
        main([0.02, 0.02]).gas.optimize(method="pelp", friction="colebrook")


@pytest.mark.parametrize("stated", [{}, {"friction": 0.02}])
def test_a_simulation_doubts_only_the_factors_that_it_chose_itself(stated):
    n = pypsa.Network()
    n.gas.add("Node", ["feed", "end"], pressure_set=[1.1, math.nan], pressure_max=1.2)
    pipe = {"bus0": "feed", "bus1": "end", "length": 1, "diameter": 0.1, "roughness": 0.1}
    n.gas.add("Pipe", "main", **pipe, **stated)
    n.add("Generator", "supply", bus="feed", p_nom=10, marginal_cost=1)
    n.add("Load", "homes", bus="end", p_set=0.25)
    assert ("too low" in n.gas.simulate(model="steady").message) == (not stated)
    assert "too low" in n.gas.optimize(model="steady").message
