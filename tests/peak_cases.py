"""Seeded networks with sharp peaks, whose costs on a fine grid are in `reference/peaks.csv`.

Every node keeps 30 to 70 bar. The well is at node 0, and each load has a backup of its own size.
"""

import random

import numpy as np
import pypsa

import pypsa_gas  # noqa: F401


def peak_network(seed, nodes=4, steps=12, hours=1):
    """The order of the draws belongs to the reference costs."""
    draw = random.Random(seed).random

    def between(low, high):
        return round(low + (high - low) * draw(), 2)

    n = pypsa.Network(snapshots=range(steps))
    n.snapshot_weightings.loc[:, :] = float(hours)
    n.gas.add("Fluid", "gas", speed_of_sound=350, heating_value=50)
    n.gas.add("Node", range(nodes), pressure_min=30, pressure_max=70)
    ends = [(int(draw() * k), k) for k in range(1, nodes)] + [(1, nodes - 1)] * (nodes > 3)
    length, diameter = np.transpose([(between(40, 110), between(0.45, 0.6)) for _ in ends])
    bus0, bus1 = np.transpose(ends)
    pipes = [f"pipe {k}" for k in range(len(ends))]
    n.gas.add("Pipe", pipes, bus0=bus0, bus1=bus1, length=length, diameter=diameter, friction=0.01)

    towns, loads = [str(k) for k in range(1, nodes)], []
    for _ in towns:
        base, peak = between(1500, 3000) / (nodes - 1), between(4000, 7000) / (nodes - 1) ** 0.7
        begins, lasts = 4 + int(draw() * 4), 1 + int(draw() * 3)
        loads.append([round(base + peak * (0 <= t - begins < lasts), 1) for t in range(steps)])
    loads = np.transpose(loads)
    n.add("Load", towns, bus=towns, p_set=loads)
    p_nom, price = between(5000, 8000), [between(18, 30) for _ in range(steps)]
    n.add("Generator", "well", bus="0", p_nom=p_nom, marginal_cost=price)
    most, price = loads.max(axis=0), [between(150, 400) for _ in towns]
    backup = {"p_nom": most, "p_max_pu": loads / most, "marginal_cost": price}
    n.add("Generator", towns, suffix=" backup", bus=towns, **backup)
    return n
