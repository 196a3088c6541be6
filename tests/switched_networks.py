"""Seeded small networks with switches, maps, blends and candidates, and the best of their settings.

The best comes from a network that has each setting in a snapshot, and so nothing left to search.
"""

import itertools
import math
from unittest import mock

import numpy as np
import pandas as pd
import pypsa

from pypsa_gas.optimization.search import switching

STATES = ("closed", "bypass", "active")
MAP = [(1.2, 1.12), (1.9, 1.08), (3.0, 1.3), (2.6, 1.45), (1.8, 1.52)]
OPTIONS = {"model": "steady", "segment_length": math.inf}


def make(seed, steps=1):
    """A ring of six nodes with a chord. Loads can be shed, so gas at rest is a solution."""
    rng, n = np.random.default_rng(seed), pypsa.Network(snapshots=range(steps))
    has_map, has_blend, has_candidate, has_heights = rng.random(4) < (0.5, 0.25, 0.35, 0.3)
    nodes = {"pressure_min": rng.uniform(36, 44, 6), "pressure_max": [45, 75, 75, 75, 50, 75]}
    nodes |= {"admixture_max": 0.15} if has_blend else {}
    nodes |= {"height": rng.uniform(0, 300, 6)[[0, 0, 2, 3, 4, 5]]} if has_heights else {}
    n.gas.add("Node", list("sabcde"), **nodes)

    def sizes(count):
        lengths, diameters = rng.uniform(25, 85, count), rng.uniform(0.3, 0.5, count)
        return {"length": lengths, "diameter": diameters, "friction": 0.01}

    n.gas.add("Pipe", list("wxyz"), bus0=list("asbe"), bus1=list("bccd"), **sizes(4))
    machine = {"envelope": MAP, "fuel_no_load": 30} if has_map else {"ratio_max": 1.5}
    n.gas.add("Compressor", "C", bus0="s", bus1="a", drive_efficiency=0.38, state="free", **machine)
    n.gas.add("Valve", "V", bus0="c", bus1="e", state="free")
    n.gas.add("Regulator", "R", bus0="b", bus1="d", state="active" if has_candidate else "free")
    if has_candidate:
        cost = rng.uniform(2e3, 6e4)
        n.gas.add("Pipe", ["new"], bus0="a", bus1="c", candidate=True, build_cost=cost, **sizes(1))
    prices = [25, rng.uniform(20, 40)]
    n.add("Generator", ["w1", "w2"], bus=["s", "e"], p_nom=[9000, 700], marginal_cost=prices)
    loads, exits = rng.uniform(300, 2000, 3), list("bcd")
    n.add("Load", exits, bus=exits, p_set=loads)
    n.add("Generator", exits, suffix=" shed", bus=exits, p_nom=loads, marginal_cost=300)
    if has_blend:
        n.add("Bus", "hydrogen", carrier="H2")
        n.add("Generator", "wind", bus="hydrogen", p_nom=200, marginal_cost=5)
        n.gas.add("Injection", "feed", bus0="hydrogen", bus1=rng.choice(list("sb")), p_nom=200)
    return n


def best_of_all(seed, **options):
    """Return the least cost of all settings. A closed pipe stands for one that is not built."""
    gas = make(seed).gas
    choices = {("Compressor", "C"): STATES, ("Valve", "V"): ("closed", "open")}
    has_candidate = "new" in gas.pipes.index
    choices |= (
        {("Pipe", "new"): ("closed", "open")} if has_candidate else {("Regulator", "R"): STATES}
    )
    settings = pd.DataFrame(itertools.product(*choices.values()), columns=list(choices))
    return _best_of(seed, settings, options)


def _best_of(seed, settings, options):
    n, extra = make(seed, len(settings)), 0.0
    if "new" in n.gas.pipes.index:
        extra = n.gas.pipes.build_cost["new"] * (settings["Pipe", "new"] == "open").to_numpy()
        n.gas.set("Pipe", "new", candidate=False, build_cost=0)
    for (kind, name), states in settings.items():
        n.gas.set(kind, name, state=states.to_numpy())
    if n.gas.optimize(**OPTIONS | options).solved:
        return (n.generators_t.p @ n.generators.marginal_cost + extra).min()
    if (half := len(settings) // 2) == 0:
        return math.inf
    return min(_best_of(seed, part, options) for part in (settings[:half], settings[half:]))


def fault(seed, **options):
    """Return what is wrong with the search's answer or with its bound, or nothing."""
    best, result = best_of_all(seed, **options), make(seed).gas.optimize(**OPTIONS | options)
    if result.status != "optimal":
        return f"{result.status}: {result.message}"
    if abs(result.objective / best - 1) > 1e-3:
        return f"it costs {result.objective:.1f}, and the best setting {best:.1f}"
    # A bound is capped at the cost that was found, so the proof runs without trying every setting.
    with mock.patch.object(switching, "every_setting", lambda search: ()):
        proof = make(seed).gas.optimize(**OPTIONS | options, tighten=60)
    if (bound := max(result.lower_bound, proof.lower_bound)) > best * (1 + 1e-4):
        return f"its bound is {bound:.1f}, and the best setting costs {best:.1f}"
    return ""
