"""Small networks with hydrogen in them, and checks of a blend that use nothing of the package."""

import numpy as np
import pypsa
from networks import built_once

import pypsa_gas  # noqa: F401

# Speed of sound, heating value and norm density. They are ideal, so moles are as volumes.
GASES = {"gas": (350.0, 50.0), "H2": (1100.0, 120.0), "biogas": (300.0, 25.0)}
GASES = {name: (c, value, 0.8 * (350 / c) ** 2) for name, (c, value) in GASES.items()}
PIPE = {"length": 80, "diameter": 0.5, "friction": 0.01}


def per_volume(gas):
    """The MW in a flow of p·V, which is kg/s times c²."""
    return GASES[gas][1] / GASES[gas][0] ** 2


def share_by_volume(gas, /, **mw):
    return mw[gas] / per_volume(gas) / sum(v / per_volume(k) for k, v in mw.items())


def share_of_energy(x, gas="H2"):
    return x * per_volume(gas) / (x * per_volume(gas) + (1 - x) * per_volume("gas"))


@built_once
def fluids(steps=1, hours=1.0):
    n = pypsa.Network()
    n.set_snapshots(range(steps))
    n.snapshot_weightings *= float(hours)
    for name, (c, heating_value, density) in GASES.items():
        n.gas.add(
            "Fluid", name, speed_of_sound=c, heating_value=heating_value, norm_density=density
        )
    n.add("Carrier", ["AC", "shedding"])
    return n


def inject(n, node, gas="H2", price=5.0, name=None, **link):
    name = name or gas
    n.add("Bus", name, carrier=gas)
    n.add("Generator", name, bus=name, p_nom=1e4, marginal_cost=price)
    n.gas.add("Injection", name, bus0=name, bus1=node, **{"p_nom": 1e4} | link)
    return n


def demand(n, node, mw, shedding=True):
    n.add("Load", node, bus=node, p_set=mw)
    if shedding:
        n.add("Generator", f"{node} shedding", bus=node, p_nom=1e5, marginal_cost=1000)
    return n


@built_once
def line(mw, limit=0.1, hours=1.0, shedding=True):
    """A well at 70 bar and 30 per MWh, a pipe, and a city. Nothing is injected yet."""
    n = fluids(len(np.atleast_1d(mw)), hours)
    limits = {"pressure_min": 40, "pressure_max": 75, "admixture_max": limit}
    n.gas.add("Node", ["field", "city"], pressure_set=[70, np.nan], **limits)
    n.gas.add("Pipe", "trunk", bus0="field", bus1="city", **PIPE)
    n.add("Generator", "well", bus="field", p_nom=1e4, marginal_cost=30)
    return demand(n, "city", np.atleast_1d(mw), shedding)


def consumed(n):
    """The MW that each node's Loads get, as snapshots by nodes."""
    served = n.get_switchable_as_dense("Load", "p_set").T.groupby(n.c.loads.static.bus).sum().T
    shed = n.c.generators.dynamic.p.filter(like="shedding")
    shed = shed.T.groupby(n.c.generators.static.bus).sum().T
    return served.sub(shed, fill_value=0.0).filter(items=n.gas.nodes.index)


def hydrogen_balance(n, held=0.0):
    """The MWh of hydrogen that were injected, and those that consumers got or that are `held`."""
    hours, taken = n.snapshot_weightings.stores, consumed(n)
    injected = 120 * hours @ n.gas.injections_t.mass_flow.loc[:, n.gas.injections.fluid == "H2"]
    share = share_of_energy(n.gas.nodes_t.admixture.reindex(columns=taken.columns).fillna(0.0))
    return injected.sum(), (hours @ (taken * share)).sum() + held


def hydrogen_in_pipes(n, state):
    """The MWh of hydrogen that a state holds."""
    pipes = n.gas.pipes.loc[state.pipes]
    size = (
        np.pi
        * pipes.diameter**2
        / 4
        * pipes.length
        * 1000
        / state.pipes.value_counts()[pipes.index]
    )
    volume = size.to_numpy() * state.pressure[0] * 1e5
    return (volume * state.shares[0, :, state.fluids.get_loc("H2")]).sum() * per_volume("H2") / 3600
