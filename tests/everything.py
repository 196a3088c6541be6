"""A network with every kind of element and of companion, for the tests of PyPSA's own features."""

import warnings

import numpy as np
import pandas as pd
import pypsa
from networks import built_once

from pypsa_gas import GasWarning
from pypsa_gas.components.attributes import KINDS, inputs

HOURS = pd.date_range("2030-01-01", periods=8, freq="h")


def paired(*values):
    """A series whose steps come in equal pairs, so that steps of two hours lose nothing."""
    return pd.Series(np.repeat(np.array(values, dtype=object), 2), HOURS).infer_objects()


@built_once
def everything():
    """Buses "7" and "8" are one power region. Names that look like numbers trouble text files."""
    n = pypsa.Network(snapshots=HOURS)
    n.add("Carrier", ["AC", "H2", "H2 pipeline", "H2 route", "shedding", "CCGT"])
    n.add("Bus", "7", carrier="AC", v_nom=380, x=10, y=50)
    nodes = ["field", "station", "city", "suburb", "village"]
    n.gas.add("Node", nodes, pressure_min=30, pressure_max=70, x=10 + np.arange(5) / 10, y=50)
    n.add("Bus", ["8", "far"], carrier="AC", v_nom=380, x=[10.1, 11], y=50)
    n.add("Line", ["near", "long"], bus0=["7", "8"], bus1=["8", "far"], x=0.1, r=0.01, s_nom=1e4)
    n.gas.set("Node", "field", pressure_max=55, pressure_set=paired(50, np.nan, 45, np.nan))
    n.gas.set("Node", "city", pressure_min=paired(30, 40, 35, 30))
    booster = {"ratio_max": paired(1.5, 1.2, 1.3, 1.5), "fuel_fraction": 0.01, "fuel_bus": "8"}
    states = paired("active", "bypass", "active", "active")
    n.gas.add("Compressor", "booster", bus0="field", bus1="station", state=states, **booster)
    pipe = {"length": 75, "diameter": 0.5, "friction": 0.01, "capital_cost": 3}
    limit = paired(np.inf, np.inf, 60, np.inf)
    n.gas.add("Pipe", "trunk", bus0="station", bus1="city", flow_max=limit, **pipe)
    states = paired("open", "open", "closed", "open")
    n.gas.add("Valve", "gate", bus0="city", bus1="suburb", state=states)
    n.gas.add("Regulator", "reducer", bus0="city", bus1="village", drop_min=paired(0, 2, 1, 0))

    n.add("Bus", ["port", "hub", "works"], carrier="H2", x=[9, 9.5, 10], y=51)
    route = {"carrier": "H2 route", "p_nom": 2000, "length": 300, "capital_cost": 7}
    n.add("Link", ["9", "9-reversed"], bus0=["port", "hub"], bus1=["hub", "port"], **route)
    lossy = {"efficiency": 0.98, "p_min_pu": -1, "p_nom": 1500, "length": 20}
    n.add("Link", "spur", bus0="hub", bus1="works", carrier="H2 pipeline", **lossy)
    n.gas.convert_to_corridors("H2 route", fuel_bus="8", lumped=False)
    with warnings.catch_warnings(action="ignore", category=GasWarning):
        n.gas.convert_links("H2 pipeline")

    wells = {"bus": ["field", "port", "7"], "carrier": ["gas", "H2", "AC"], "p_nom": 1e4}
    n.add("Generator", ["well", "import", "oil"], marginal_cost=[20, 60, 150], **wells)
    n.add("Generator", "plant", bus="8", carrier="CCGT", p_nom=400, efficiency=0.5)
    n.gas.couple("plant", "city")
    n.add("Store", "tank", bus="station", carrier="gas", e_nom=100, e_cyclic=True)
    demand = {
        "city": paired(1500, 3500, 4000, 1000),
        "suburb": paired(100, 200, 100, 50),
        "village": paired(80, 90, 70, 60),
        "works": paired(900, 1600, 1200, 400),
        "far": paired(300, 500, 450, 200),
    }
    for bus, mw in demand.items():
        n.add("Load", bus, bus=bus, p_set=mw)
        n.add("Generator", f"{bus} shed", bus=bus, carrier="shedding", p_nom=1e4, marginal_cost=900)
    return n


def gas_inputs(n, buses=None):
    """Every declared input, in a form that compares with ==. `buses` renames what they name."""
    found = {}
    for kind, (_, table) in KINDS.items():
        static = pd.DataFrame(getattr(n.gas, table))
        for attribute, declared in inputs(kind).items():
            rename = (buses or {}) if "bus" in attribute else {}
            series = getattr(n.gas, f"{table}_t")[attribute] if declared.varies else {}
            for name, value in static[attribute].items():
                values = series[name].tolist() if name in series else [rename.get(value, value)]
                name = (buses or {}).get(name, name) if kind == "Node" else name
                found[kind, name, attribute] = [
                    f"{v:.12g}" if isinstance(v, float) else v for v in values
                ]
    return found
