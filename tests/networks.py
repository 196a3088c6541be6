"""Small networks of our own making, shared by the tests and the benchmarks."""

import copy
import functools
import pickle

import numpy as np
import pandas as pd
import pypsa

import pypsa_gas  # noqa: F401

C, HEATING_VALUE = 350.0, 50.0


def built_once(build):
    """Gives each caller its own copy, which takes a thirtieth of the time of building anew."""
    built = {}

    @functools.wraps(build)
    def copied(*args, **kwargs):
        key = pickle.dumps((args, kwargs))
        if key not in built:
            built[key] = build(*args, **kwargs)
        return copy.deepcopy(built[key])

    return copied


@built_once
def empty(steps=1):
    n = pypsa.Network()
    n.set_snapshots(range(steps))
    n.gas.add("Fluid", "gas", speed_of_sound=C, heating_value=HEATING_VALUE)
    n.add("Carrier", ["AC", "load shedding"])
    return n


def weymouth_constant(length, diameter, friction):
    """K in kg/s per bar, for m = K·sqrt(p0² − p1²), from SI units."""
    area = np.pi * diameter**2 / 4
    return np.sqrt(diameter * area**2 / (friction * C**2 * length * 1000)) * 1e5


def papay_speed_of_sound(bar, kelvin=283.15):
    """That of the preset natural gas."""
    p, t = bar / 46, kelvin / 195
    z = 1 - 3.52 * p * np.exp(-2.26 * t) + 0.274 * p**2 * np.exp(-1.878 * t)
    return np.sqrt(z * 8314.462618 * kelvin / 17)


def shed_at(n, bus, cost=1000.0):
    n.add(
        "Generator",
        f"{bus} shedding",
        bus=bus,
        carrier="load shedding",
        p_nom=1e5,
        marginal_cost=cost,
    )


def line(demand, shedding=True, **pipe):
    """A well at 20 per MWh, 75 km of pipe and a city with `demand` MW in each hour."""
    demand = np.atleast_1d(demand).astype(float)
    return _with_homes(_line(len(demand), shedding, **pipe), demand)


def _with_homes(n, demand):
    n.add("Load", "homes", bus="city", p_set=pd.Series(demand, n.snapshots))
    return n


@built_once
def _line(steps, shedding, **pipe):
    n = empty(steps)
    n.gas.add("Node", ["field", "city"], pressure_min=30, pressure_max=70)
    pipe = {"length": 75, "diameter": 0.5, "friction": 0.01} | pipe
    n.gas.add("Pipe", "trunk", bus0="field", bus1="city", **pipe)
    n.add("Generator", "well", bus="field", carrier="gas", p_nom=1e4, marginal_cost=20)
    if shedding:
        shed_at(n, "city")
    return n


def corridor(demand, backwards=False, **attrs):
    """A well at 20 per MWh, a corridor of 0.9 m, and stations that buy power at 100."""
    demand = np.atleast_1d(demand).astype(float)
    return _with_homes(_corridor(len(demand), backwards, **attrs), demand)


@built_once
def _corridor(steps, backwards, **attrs):
    n = empty(steps)
    n.gas.add("Node", ["field", "city"])
    n.add("Bus", "grid", carrier="AC")
    n.add("Generator", "power", bus="grid", carrier="AC", p_nom=1e4, marginal_cost=100)
    ends = dict(zip(("bus0", "bus1"), ["field", "city"][:: -1 if backwards else 1], strict=True))
    defaults = {"length": 300, "diameter": 0.9, "friction": 0.01, "fuel_bus": "grid"}
    n.gas.add("Corridor", "trunk", **ends, **defaults | attrs)
    n.add("Generator", "well", bus="field", carrier="gas", p_nom=1e5, marginal_cost=20)
    shed_at(n, "city")
    return n


@built_once
def meshed(seed, nodes=8, steps=6, load=1.0, heights=False):
    """A random mesh with dead ends, uneven limits, a compressor and a gas-fired plant.

    At `load=1` most of these are congested.
    """
    rng = np.random.default_rng(seed)
    n = empty(steps)
    names = np.array([f"n{k}" for k in range(nodes)])
    n.gas.add(
        "Node",
        names,
        pressure_min=rng.uniform(25, 42, nodes),
        pressure_max=rng.uniform(58, 80, nodes),
        height=rng.uniform(0, 600, nodes) * heights,
    )
    ends = [(rng.integers(k), k) for k in range(1, nodes)]
    ends += [tuple(rng.choice(nodes, 2, replace=False)) for _ in range(nodes // 3)]
    ends = np.array([rng.permutation(pair) for pair in ends])
    n.gas.add(
        "Pipe",
        [f"p{k}" for k in range(len(ends))],
        bus0=names[ends[:, 0]],
        bus1=names[ends[:, 1]],
        length=rng.uniform(5, 110, len(ends)),
        diameter=rng.uniform(0.35, 0.7, len(ends)),
        friction=rng.uniform(0.008, 0.014, len(ends)),
    )
    n.gas.add("Node", "import", pressure_min=40, pressure_max=55, pressure_set=50)
    n.gas.add("Compressor", "booster", bus0="import", bus1="n0", ratio_max=1.5, fuel_fraction=0.005)
    wells = ["import", *rng.choice(names[1:], 1 + nodes // 10, replace=False).tolist()]
    n.add(
        "Generator",
        [f"well {well}" for well in wells],
        bus=wells,
        carrier="gas",
        p_nom=rng.uniform(4000, 9000, len(wells)),
        marginal_cost=np.append(10, rng.uniform(15, 45, len(wells) - 1)),
        marginal_cost_quadratic=1e-3 * (seed % 2),
    )
    cities = rng.choice(names, max(nodes // 2, 1), replace=False)
    phase = 2 * np.pi * np.arange(steps)[:, None] / steps + rng.uniform(0, 3, len(cities))
    demand = load * rng.uniform(600, 2400, len(cities)) * (1 + 0.6 * np.sin(phase))
    n.add("Load", cities, bus=cities, p_set=demand)
    n.add(
        "Generator",
        cities,
        suffix=" shedding",
        bus=cities,
        carrier="load shedding",
        p_nom=demand.max(axis=0),
        p_max_pu=demand / np.maximum(demand.max(axis=0), 1e-300),
        marginal_cost=720,
    )
    n.add("Bus", "grid", carrier="AC")
    n.add(
        "Link",
        "plant",
        bus0=str(rng.choice(names)),
        bus1="grid",
        carrier="gas",
        p_nom=2500,
        efficiency=0.5,
    )
    n.add(
        "Load",
        "power",
        bus="grid",
        p_set=pd.Series(load * rng.uniform(100, 1200, steps), n.snapshots),
    )
    n.add("Generator", "oil", bus="grid", carrier="AC", p_nom=600, marginal_cost=150)
    shed_at(n, "grid")
    return n


def tables(n):
    """Everything that a network holds, in a form that compares with ==."""
    found = {"meta": repr(n.meta)} | {k: v for k, v in vars(n).items() if k.startswith("gas_")}
    for c in n.components:
        if c.name not in n.standard_type_components and not c.static.empty:
            found[c.name] = c.static.drop(columns="obj", errors="ignore").to_csv()
            found |= {(c.name, key): f.to_csv() for key, f in c.dynamic.items() if not f.empty}
    return found


def capacity(length=75, diameter=0.5, friction=0.01, high=70, low=30):
    """The most MW that a pipe carries in steady state."""
    return weymouth_constant(length, diameter, friction) * np.sqrt(high**2 - low**2) * HEATING_VALUE
