"""The seeded networks, with drives, outages, valves that act by themselves and swing limits."""

import numpy as np


def equip(n, seed):
    """Gas at rest stays a solution, so the network stays feasible."""
    rng, gas = np.random.default_rng(seed), n.gas
    nodes, steps = gas.nodes, len(n.snapshots)
    floor, ceiling = nodes.pressure_min.max(), nodes.pressure_max.min()
    if len(names := gas.compressors.index):
        most = 0.002 * n.generators.p_nom["well0"] * np.log(gas.compressors.ratio_max.iloc[0])
        limits = rng.choice([np.inf, most], len(names))
        gas.set("Compressor", names, fuel_fraction=0, drive_efficiency=0.35, power_max=limits)
    if len(names := gas.valves.index):
        gas.set("Valve", names, state="check")
    if len(names := gas.regulators.index):
        set_points = rng.uniform(floor, ceiling, len(names))
        gas.set("Regulator", names, state="auto", pressure_out_set=set_points)
    first = rng.integers(steps)
    is_open = (np.arange(steps) < first) | (np.arange(steps) > first + steps // 3)
    gas.set("Pipe", rng.choice(gas.pipes.index), state=is_open)
    gas.set("Node", nodes.index[: len(nodes) // 2], pressure_rate_max=(ceiling - floor) / 10)


def fault(networks, seed):
    """Return what is wrong with the answer, or nothing."""
    n, options, _ = networks.make(seed)
    equip(n, seed)
    result = n.gas.optimize(**options)
    if not networks.has_converged(result):
        return f"{result.status}: {result.message}"
    if result.lower_bound > result.objective * (1 + 1e-5) + 1e-9:
        return "the bound is above the cost"
    t = n.gas.compressors_t
    off = (0.35 * t.fuel - t.shaft_power).abs().to_numpy().max(initial=0.0)
    return "the drives' fuel is wrong" * bool(off > 1e-6 * n.generators.p_nom["well0"])
