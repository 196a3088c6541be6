"""What does a compressor outage on a calm evening do to German power dispatch and prices?

SciGRID-DE draws its fuel from GasLib-40. That network is only laid over the map, so this shows a
mechanism, not Germany. Run: python scigrid_gas.py DATA, where DATA holds pypsa/ and gaslib/.
"""

import logging
import math
import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa

import pypsa_gas

EVENING = range(16, 21)
GAS_PRICE, EFFICIENCY = 22.0, 0.5
STATION = "compressorStation_5"  # behind one of the three entries


def coupled_model(data: Path, hours: range, gaslib: int = 40) -> pypsa.Network:
    n = pypsa.Network(data / "pypsa" / "scigrid-de.nc")
    n.set_snapshots(n.snapshots[hours])
    # The wind dies down towards 18:00.
    calm = 1 - 0.9 * np.exp(-(((n.snapshots.hour.to_numpy() - 18) / 4) ** 2))
    wind = n.generators.index[n.generators.carrier.str.startswith("Wind")]
    n.generators_t.p_max_pu[wind] = n.generators_t.p_max_pu[wind].mul(calm, axis=0)
    # As in PyPSA-Eur: tiny availabilities only slow the solver down.
    n.generators_t.p_max_pu[n.generators_t.p_max_pu < 0.01] = 0.0
    # A carbon price puts coal behind gas.
    n.generators.loc[n.generators.carrier.str.endswith("Coal"), "marginal_cost"] += 60

    # Other customers take half their nomination, which leaves room for the plants.
    gas = pypsa_gas.read_gaslib(
        data / "gaslib" / f"GasLib-{gaslib}.zip", profile=[0.5], drives=False
    )
    supplies = gas.generators.carrier == "gas"
    gas.generators.loc[supplies, "marginal_cost"] = GAS_PRICE
    gas.generators.loc[supplies, "p_nom"] *= 2
    gas.gas.set("Node", gas.gas.nodes.index, pressure_min=40)
    gas.gas.set("Compressor", gas.gas.compressors.index, state="active")
    for axis in ("x", "y"):  # stretched to reach all plants; the pipes keep their lengths
        ours, theirs = (net.buses[axis].agg(["min", "max"]) for net in (n, gas))
        gas.buses[axis] = np.interp(gas.buses[axis], theirs, ours)
    n.gas.merge(gas)
    plants = n.generators.index[n.generators.carrier == "Gas"]
    n.gas.couple(plants, efficiency=EFFICIENCY, fuel_price=GAS_PRICE)
    return n


def solve_evening(n: pypsa.Network) -> dict[str, float]:
    result = n.gas.optimize(segment_length=math.inf)
    print(result, "\n")
    if result.status != "optimal":
        raise RuntimeError("The solve did not converge.")
    evening = n.snapshots[n.snapshots.hour.isin(EVENING)]
    energy = n.generators_t.p.loc[evening].sum().groupby(n.generators.carrier).sum() / 1e3
    prices = n.buses_t.marginal_price.loc[evening]

    def mean_price(carrier: str) -> float:
        """Weighted by demand."""
        loads = n.loads[n.loads.bus.map(n.buses.carrier) == carrier]
        return np.average(prices[loads.bus], weights=n.loads_t.p.loc[evening, loads.index])

    return {
        "gas plants (GWh)": energy["Gas"],
        "coal plants (GWh)": energy["Brown Coal"] + energy["Hard Coal"],
        "power price (€/MWh)": mean_price("AC"),
        "gas price (€/MWh)": mean_price("gas"),
        "gas shed (t)": result.gas_shed_t,
        "cost of all hours (M€)": result.objective / 1e6,
    }


def main(data: Path, hours: range = range(24)) -> pd.DataFrame:
    n = coupled_model(data, hours)
    outcomes = {"normal": solve_evening(n)}

    state = np.where(n.snapshots.hour.isin(EVENING), "closed", "active")
    n.gas.set("Compressor", STATION, state=state)
    outcomes["outage"] = solve_evening(n)

    table = pd.DataFrame(outcomes)
    print("In the evening:", table.round(2), sep="\n")
    return table


if __name__ == "__main__":
    logging.disable(logging.INFO)
    main(Path(sys.argv[1] if len(sys.argv) > 1 else os.environ.get("PYPSA_GAS_DATA", "data")))
