"""Seeded meshes with two electrolysers that may blend hydrogen into natural gas, as plain data.

Node 0 is the well, at a fixed pressure. Loads are in MW and may be shed. Hydrogen is on offer
while the wind blows, and is cheaper than gas. Pipes are quasi-dynamic, and the start is cyclic.
"""

import math
import random

import numpy as np
import pypsa

import pypsa_gas  # noqa: F401

GAS = {"speed_of_sound": 350.0, "heating_value": 50.0}
HYDROGEN = {"speed_of_sound": 1100.0, "heating_value": 120.0}


def case(seed, nodes=6, steps=12, hours=2.0):
    rng = random.Random(seed)
    ends = [(rng.randrange(max(k - 2, 0), k), k) for k in range(1, nodes)]
    spare = [(a, b) for b in range(nodes) for a in range(1, b) if (a, b) not in ends]
    ends += rng.sample(spare, nodes // 3)

    def wave(mean, swing):
        phase = rng.uniform(0, 2 * math.pi)
        return [
            mean * max(1 + swing * math.sin(phase + 2 * math.pi * t / steps), 0)
            for t in range(steps)
        ]

    return {
        "steps": steps,
        "hours": hours,
        "nodes": nodes,
        "pressure_set": 70.0,
        "pressure_min": 40.0,
        "pressure_max": 75.0,
        "admixture_max": rng.choice([0.1, 0.2]),
        "gas_price": 30.0,
        "shedding_price": 1000.0,
        "pipes": [
            {
                "bus0": a,
                "bus1": b,
                "length": rng.uniform(30, 90),
                "diameter": rng.uniform(0.5, 0.7) + 0.2 * (a == 0),
                "friction": 0.01,
            }
            for a, b in ends
        ],
        "loads": {k: wave(rng.uniform(3000, 7000) / nodes, 0.4) for k in range(1, nodes)},
        "electrolysers": {
            k: {"available": wave(200, 1.5), "price": rng.uniform(2, 15)}
            for k in rng.sample(range(1, nodes), 2)
        },
    }


def network(data, hydrogen=True):
    n = pypsa.Network()
    n.set_snapshots(range(data["steps"]))
    n.snapshot_weightings.loc[:, :] = data["hours"]
    n.gas.add("Fluid", "gas", **GAS)
    n.gas.add("Fluid", "H2", **HYDROGEN)
    limits = {key: data[key] for key in ("pressure_min", "pressure_max", "admixture_max")}
    set_points = [data["pressure_set"]] + [np.nan] * (data["nodes"] - 1)
    n.gas.add("Node", range(data["nodes"]), pressure_set=set_points, **limits)
    pipes = {key: [pipe[key] for pipe in data["pipes"]] for key in data["pipes"][0]}
    n.gas.add("Pipe", [f"pipe {k}" for k in range(len(data["pipes"]))], **pipes)
    n.add("Generator", "well", bus="0", p_nom=1e5, marginal_cost=data["gas_price"])
    nodes, loads = [str(k) for k in data["loads"]], np.array(list(data["loads"].values())).T
    n.add("Load", nodes, bus=nodes, p_set=loads)
    shedding = {"p_nom": loads.max(axis=0), "marginal_cost": data["shedding_price"]}
    n.add("Generator", nodes, suffix=" shedding", bus=nodes, **shedding)
    for node, offer in data["electrolysers"].items() if hydrogen else ():
        name, size = f"H2 {node}", max(offer["available"])
        share = np.array(offer["available"]) / size
        n.add("Bus", name, carrier="H2")
        n.add("Generator", name, bus=name, p_nom=size, p_max_pu=share, marginal_cost=offer["price"])
        n.gas.add("Injection", name, bus0=name, bus1=str(node), p_nom=size)
    return n
