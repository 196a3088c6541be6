"""Shaft power inside the optimisation, against closed forms and SciPy."""

import math

import numpy as np
import pandas as pd
import pytest
from marks import slow_except
from networks import HEATING_VALUE, C, built_once, empty, shed_at, weymouth_constant
from scipy import optimize

import pypsa_gas
from pypsa_gas import GasError
from pypsa_gas.features.compressors.compression import Compression

K, E = weymouth_constant(75, 0.5, 0.01), 0.3 / 1.3
WHOLE = {"segment_length": math.inf}


def power(flow, ratio):
    return flow * C**2 * (ratio**E - 1) / (E * 0.8) / 1e6


@built_once
def boosted(demand, price=(100.0,), **compressor):
    """A well at 40 bar, a compressor, and a pipe to a city that needs 40 bar."""
    n = empty(len(price))
    n.gas.add("Node", ["field", "head", "city"], pressure_min=40, pressure_max=[40, 80, 80])
    n.add("Bus", "grid", carrier="AC")
    n.add("Generator", "plant", bus="grid", p_nom=1e3, marginal_cost=pd.Series(price))
    given = {"drive_efficiency": 0.95, "fuel_bus": "grid"} | compressor
    n.gas.add("Compressor", "k", bus0="field", bus1="head", **given)
    n.gas.add("Pipe", "trunk", bus0="head", bus1="city", length=75, diameter=0.5, friction=0.01)
    n.add("Generator", "well", bus="field", carrier="gas", p_nom=1e4, marginal_cost=20)
    n.add("Load", "homes", bus="city", p_set=demand)
    shed_at(n, "city")
    return n


def least_ratio(flow):
    return math.sqrt(40**2 + (flow / K) ** 2) / 40


@pytest.mark.parametrize(
    ("method", "fuel_bus"),
    slow_except(
        [("slp", "grid"), ("slp", "field"), ("nlp", "grid"), ("nlp", "field")], ("slp", "field")
    ),
)
def test_a_drive_takes_the_least_ratio_and_sets_the_price(method, fuel_bus):
    efficiency, price = {"grid": (0.95, 100), "field": (0.35, 20)}[fuel_bus]
    n = boosted(3000, fuel_bus=fuel_bus, drive_efficiency=efficiency)
    result = n.gas.optimize(method=method, model="steady", **WHOLE)

    def cost(mw):
        flow = mw / HEATING_VALUE
        return 20 * mw + price * power(flow, least_ratio(flow)) / efficiency

    t = n.gas.compressors_t
    assert result.status == "optimal" and result.lower_bound <= result.objective
    assert result.objective == pytest.approx(cost(3000), rel=1e-7)
    assert t.ratio.k[0] == pytest.approx(least_ratio(60), rel=1e-5)
    assert t.fuel.k[0] == pytest.approx(t.shaft_power.k[0] / efficiency, rel=1e-6)
    assert n.generators_t.p["k drive"][0] == pytest.approx(t.fuel.k[0])
    marginal = cost(3000.5) - cost(2999.5)
    assert n.buses_t.marginal_price.city[0] == pytest.approx(marginal, rel=1e-4)

    supplied = n.generators_t.p.well[0]
    assert n.gas.verify().ok and n.gas.simulate(model="steady").solved
    assert n.generators_t.p.well[0] == pytest.approx(supplied, rel=1e-7)


def test_a_power_limit_sets_the_flow_and_explain_ranks_it():
    n = boosted(4000, power_max=2.0)
    assert n.gas.optimize(model="steady", **WHOLE).status == "optimal"

    def most(limit):
        return optimize.brentq(lambda m: power(m, least_ratio(m)) - limit, 1, 200, xtol=1e-12)

    assert n.gas.pipes_t.mass_out.trunk[0] == pytest.approx(most(2.0), rel=1e-6)
    saving = (most(2.001) - most(1.999)) / 0.002 * HEATING_VALUE * 980 - 100 / 0.95
    assert n.gas.compressors_t.mu_power_max.k[0] == pytest.approx(saving, rel=1e-4)
    assert ("k", "power_max") in set(n.gas.explain().limits[["name", "limit"]].itertuples(False))

    n.links.loc["k", "power_max"] = 1.5
    assert "power_max is 1.5" in n.gas.simulate(model="steady").message


def test_a_cheap_night_packs_the_line_as_scipy_does():
    price, demand = (10.0, 10.0, 400.0, 400.0), 2000 / HEATING_VALUE
    n = boosted(2000, price)
    result = n.gas.optimize(model="quasi-dynamic", **WHOLE, refine=False)
    per_bar = math.pi * 0.5**2 / 4 * 75e3 / C**2 * 1e5 / 3600

    def inflow(x):
        mean = (x[:4] + x[4:]) / 2
        return demand + per_bar * (mean - np.roll(mean, 1))

    def weymouth(x):
        return (x[:4] ** 2 - x[4:] ** 2 - ((inflow(x) + demand) / 2 / K) ** 2) / 100

    best = optimize.minimize(
        lambda x: np.dot(price, power(inflow(x), x[:4] / 40)) / 0.95,
        np.repeat([50.0, 41.0], 4),
        bounds=[(40, 80)] * 8,
        constraints=[{"type": "eq", "fun": weymouth}, {"type": "ineq", "fun": inflow}],
        options={"ftol": 1e-7, "maxiter": 500},
    )
    assert best.success and np.ptp(best.x[4:]) > 3
    assert result.objective - 20 * 8000 == pytest.approx(best.fun, rel=1e-4)
    assert n.gas.nodes_t.pressure.city.to_numpy() == pytest.approx(best.x[4:], abs=0.1)


def test_relaxations_enclose_the_power_and_say_so():
    n = boosted(3000, flow_min=50, flow_max=70)
    exact = 60_000 + 100 * power(60, least_ratio(60)) / 0.95
    n.optimize(extra_functionality=pypsa_gas.extra_functionality("pelp", model="steady"))
    assert 60_010 < n.gas.result.lower_bound < exact
    assert "only encloses the law of shaft power" in n.gas.result.message


@pytest.mark.parametrize("options", [{"method": "nqp"}, {"published": True}])
def test_methods_that_cannot_take_a_drive_say_so(options):
    with pytest.raises(GasError, match=r"cannot take the drive_efficiency .* 'k'"):
        boosted(3000).gas.optimize(**options)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"fuel_fraction": 0.01, "drive_efficiency": 0.3}, "Set fuel_fraction to 0"),
        ({"drive_efficiency": 35}, "up to 1"),
        ({"power_max": -1}, "0 or more"),
        ({"ratio_min": 0.9}, "give 1 or more"),
    ],
)
def test_bad_drives_are_refused(given, words):
    with pytest.raises(GasError, match=words):
        boosted(3000).gas.set("Compressor", "k", **given)


def test_derivatives_and_planes_of_the_power_law():
    rng = np.random.default_rng(0)
    law = Compression(np.tile([[0.7], [-2e-3], [8e-6]], 500), rng.uniform(0.2, 0.3, 500))
    flow, inlet, ratio = (20.0, 90.0), (30.0, 60.0), (1.1, 1.8)
    m, p, r = (rng.uniform(*limits, 500) for limits in (flow, inlet, ratio))
    x = np.array([m, p, p * r])
    for k, step in enumerate(1e-4 * np.eye(3)[:, :, None]):
        up, down = x + step, x - step
        slope = (up[0] * law.head(*up[1:]) - down[0] * law.head(*down[1:])) / 2e-4
        assert law.gradient(*x)[k] == pytest.approx(slope, rel=1e-6)
        curve = (law.gradient(*up) - law.gradient(*down)).T / 2e-4
        assert law.hessian(*x)[:, k] == pytest.approx(curve, rel=1e-5, abs=1e-10)
    ranges = [[np.full(500, limit) for limit in limits] for limits in (flow, ratio, inlet)]
    planes = law.planes(*ranges, np.ones(500, dtype=bool))
    left = (planes[:, :4] * np.vstack([m * law.head(*x[1:]), x])).sum(axis=1)
    assert (left >= planes[:, 4]).all()


@pytest.mark.slow
def test_slp_and_nlp_agree_on_case_b_with_drives(data):
    costs = []
    for method in ("slp", "nlp"):
        n = pypsa_gas.read_case(data / "cases" / "case_b", step="1h")
        n.gas.set("Compressor", n.gas.compressors.index, fuel_fraction=0, drive_efficiency=0.35)
        result = n.gas.optimize(method=method, **WHOLE)
        assert result.status == "optimal"
        costs.append(result.objective)
    assert costs[0] == pytest.approx(costs[1], rel=5e-4)


def test_gaslib_gives_each_station_its_power_and_efficiency(data):
    n = pypsa_gas.read_gaslib(data / "gaslib" / "GasLib-40.zip", maps=False)
    station = n.gas.compressors.loc["compressorStation_1"]
    # The file's fits, at 11,600 revolutions a minute and 15 °C.
    assert 3 < station.power_max < 4
    kilowatts = 1000 * station.power_max
    fuel = 4001.75 + 2.60806 * kilowatts + 4.45109e-07 * kilowatts**2
    assert station.drive_efficiency == pytest.approx(kilowatts / fuel)
    assert "surge" in " ".join(n.meta["pypsa_gas"]["gaslib"]["notes"])
    with pytest.raises(GasError, match=r"holds 0 \.cs files"):
        pypsa_gas.read_gaslib(data / "gaslib" / "GasLib-134.zip", drives=True)
