"""Seeded networks of every element and regime, each feasible by construction, with a check of the
answer that shares no code with pypsa-gas.   python random_networks.py FIRST LAST

Every load can be shed and all pressure ranges overlap, so gas at rest is always a solution.
"""

import logging
import math
import random
import sys
import time
import warnings

import numpy as np
import pypsa

import pypsa_gas  # noqa: F401

# name: (bar, km, m of diameter)
REGIMES = {
    "transmission": ((40, 80), (10, 150), (0.5, 1.2)),
    "regional": ((8, 25), (2, 30), (0.15, 0.5)),
    "town": ((1.03, 1.1), (0.05, 1.5), (0.08, 0.3)),
}


def make(seed):
    rng = random.Random(seed)
    regime = rng.choice(["transmission"] * 3 + ["regional", "town"])
    (low, high), lengths, diameters = REGIMES[regime]
    sound, heat = rng.choice([(350, 50), (350, 50), (1100, 120)])
    size, steps, hours = (
        rng.randint(3, 22),
        rng.choice([1, 6, 12, 24]),
        rng.choice([0.25, 1, 1, 3, 24]),
    )
    n = pypsa.Network()
    n.set_snapshots(range(steps))
    n.snapshot_weightings = n.snapshot_weightings * float(hours)
    n.gas.add("Fluid", "f", speed_of_sound=sound, heating_value=heat)
    nodes, span = [f"n{k}" for k in range(size)], high - low
    n.gas.add(
        "Node",
        nodes,
        carrier="f",
        pressure_min=[low + 0.3 * span * rng.random() for _ in nodes],
        pressure_max=[high - 0.3 * span * rng.random() for _ in nodes],
    )
    ends = [(rng.randint(max(0, k - 4), k - 1), k) for k in range(1, size)] + [
        tuple(rng.sample(range(size), 2)) for _ in range(rng.randint(0, size // 3))
    ]
    kinds = ["Pipe"] + rng.choices(
        ["Pipe", "Compressor", "Regulator", "Valve", "ShortPipe"], [20, 2, 1, 1, 1], k=len(ends) - 1
    )
    free = rng.random() < 0.2
    for kind in dict.fromkeys(kinds):
        own = [e for e, k in zip(ends, kinds, strict=True) if k == kind]
        attrs = {
            "Pipe": lambda own=own: {
                "length": [rng.uniform(*lengths) for _ in own],
                "diameter": [rng.uniform(*diameters) for _ in own],
                "friction": 0.012,
            },
            "Compressor": lambda: {
                "ratio_max": 1 + 0.5 * span / high,
                "fuel_fraction": 0.004,
                "state": "free" if free else "active",
            },
            "Regulator": lambda: {"state": "free" if free else "active"},
            "Valve": lambda: {"state": "free" if free else rng.choice(["open", "closed"])},
            "ShortPipe": dict,
        }[kind]()
        n.gas.add(
            kind,
            [f"{kind}{k}" for k in range(len(own))],
            bus0=[nodes[a] for a, _ in own],
            bus1=[nodes[b] for _, b in own],
            **attrs,
        )
    d, length = sum(diameters) / 2, sum(lengths) * 500
    rated = heat * math.sqrt(
        d * (math.pi * d * d / 4) ** 2 / (0.012 * sound**2 * length) * (high**2 - low**2) * 1e10
    )
    stress = rng.choice([1e-6, 1e-3, 0.1, 0.3, 0.3, 1, 1, 3])
    for k, node in enumerate([nodes[0], *rng.sample(nodes, rng.randint(0, 2))]):
        n.add(
            "Generator",
            f"well{k}",
            bus=node,
            p_nom=rated * rng.uniform(0.3, 2),
            marginal_cost=20 + 15 * k,
        )
    sinks = rng.sample(nodes[1:], max(1, size // 2))
    for node in sinks:
        phase, scale = rng.uniform(0, 6), stress * rated / len(sinks) * rng.uniform(0.3, 1.7)
        demand = scale * np.maximum(
            0.7 + rng.uniform(0, 0.9) * np.sin(phase + np.arange(steps) * 2 * math.pi / steps), 0
        )
        n.add("Load", node, bus=node, p_set=demand if steps > 1 else demand[0])
        n.add("Generator", f"shed {node}", bus=node, p_nom=2 * scale, marginal_cost=3000)
    options = {
        "model": rng.choice(["dynamic", "dynamic", "quasi-dynamic", "steady"]),
        "start": rng.choice(["cyclic", "cyclic", "steady"]),
        "segment_length": math.inf,
    }
    about = f"{regime} {size} nodes {steps}x{hours} h stress {stress:g}{' free' * free}"
    return n, options, f"{about} {options['model']} {options['start']}"


def residuals(n, options):
    """The worst errors of momentum, as a share of the pressure range, and of mass, of demand."""
    pipes, t, p = n.gas.pipes, n.gas.pipes_t, n.gas.nodes_t.pressure * 1e5
    sound, heat = n.gas.fluids.loc["f", ["speed_of_sound", "heating_value"]]
    dt = 3600 * n.snapshot_weightings.stores.iloc[0]
    area, length = (math.pi * pipes.diameter**2 / 4).to_numpy(), pipes.length.to_numpy() * 1e3
    p0, p1 = p[pipes.bus0].to_numpy(), p[pipes.bus1].to_numpy()
    m_in, m_out = t.mass_in[pipes.index].to_numpy(), t.mass_out[pipes.index].to_numpy()
    m, mean = (m_in + m_out) / 2, (p0 + p1) / 2

    def change(v):
        step = v - np.roll(v, 1, axis=0)
        step[0] *= options["start"] == "cyclic"
        return step / dt

    friction = (
        0.012 * sound**2 * length / (2 * pipes.diameter.to_numpy() * area**2) * m * abs(m) / mean
    )
    momentum = (options["model"] == "dynamic") * change(m) * length / area + p1 - p0 + friction
    mass = (options["model"] != "steady") * change(area * length * mean / sound**2) - (m_in - m_out)
    span = 1e5 * (n.gas.nodes.pressure_max.max() - n.gas.nodes.pressure_min.min())
    return abs(momentum).max() / span, abs(mass).max() * heat / max(
        n.loads_t.p.sum(axis=1).max(), 1e-12
    )


def has_converged(result):
    """Whether the schedule is the optimum of its setting, whatever other settings are left."""
    has_left_settings = result.status == "feasible" and result.message.startswith("The search ")
    return result.status == "optimal" or has_left_settings


def fault(seed, refine=True):
    """What is wrong with the answer on this seed ('' if nothing), and a line about it."""
    n, options, about = make(seed)
    began = time.process_time()
    try:
        result = n.gas.optimize(refine=refine, **options)
    except Exception as error:
        return f"{type(error).__name__}: {error}"[:120], about
    about += f"; {result.iterations} rounds {time.process_time() - began:.1f} s"
    if not has_converged(result):
        return f"{result.status}: {result.message}", about
    if refine:
        return n.gas.verify(segment_length=2, step="1min").message, about
    momentum, mass = residuals(n, options)
    about += f" gap {result.optimality_gap or 0:.3f}"
    wrong = {
        "momentum": momentum > 1e-4,
        "mass": mass > 1e-3,
        "bound above cost": (result.lower_bound or 0) > result.objective * (1 + 1e-5) + 1e-9,
    }
    return ", ".join(
        k for k, bad in wrong.items() if bad
    ), f"{about} residuals {momentum:.0e} {mass:.0e}"


def quiet():
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)


if __name__ == "__main__":
    quiet()
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        what, about = fault(seed)
        print(seed, "FAULT " + what if what else "ok", "|", about, flush=True)
