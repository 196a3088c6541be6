"""Two regions with PyPSA-Eur's conventions, and the habits of its workflow, written anew."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pypsa
from networks import built_once

import pypsa_gas

CO2 = 0.198
QUIET = {"log_to_console": False, "include_objective_constant": False}
# PyPSA-Eur's preset for HiGHS: a barrier that stops early.
EARLY_STOP = {
    "solver": "ipm",
    "run_crossover": "off",
    "ipm_optimality_tolerance": 1e-4,
    "primal_feasibility_tolerance": 1e-5,
    "dual_feasibility_tolerance": 1e-5,
    "small_matrix_value": 1e-6,
}
ROUTES = ["converted", "temporary", "hook"]


@built_once
def regions(hydrogen=(3000, 3000, 5500, 4000), year=None):
    """The north has the gas and the cheap hydrogen, and the south the demand.

    The hydrogen pipeline has twins, a flat rate, and its `bus0` in the south. The gas pipeline has
    neither twin nor rate, so it gets turbines.
    """
    n = pypsa.Network(snapshots=range(len(hydrogen)))
    places = pd.Index(["north", "south"])
    n.add("Carrier", ["AC", "H2", "gas", "heat", "H2 pipeline", "gas pipeline new"])
    n.add("Carrier", "co2", co2_emissions=-1.0)
    for suffix, carrier in (("", "AC"), (" H2", "H2"), (" gas", "gas")):
        n.add("Bus", places + suffix, carrier=carrier, location=places.to_numpy(), x=9, y=[54, 50])
    n.add("Bus", ["heat", "co2 atmosphere"], carrier=["heat", "co2"])
    n.add("Store", "co2 atmosphere", bus="co2 atmosphere", carrier="co2", e_nom=1e9, e_min_pu=-1)
    n.add("Generator", places, bus=places, carrier="AC", p_nom=1000, marginal_cost=[20, 150])
    n.add("Generator", "import", bus="north H2", carrier="H2", p_nom=4400, marginal_cost=90)
    n.add("Generator", "local", bus="south H2", carrier="H2", p_nom=1e4, marginal_cost=400)
    n.add("Generator", "well", bus="north gas", carrier="gas", p_nom=1e5, marginal_cost=25)
    n.add("Load", "works", bus="south H2", p_set=list(hydrogen))
    n.add("Load", "homes", bus="heat", p_set=11000)
    burns = {"bus2": "co2 atmosphere", "efficiency2": CO2}
    n.add("Link", "boiler", bus0="south gas", bus1="heat", carrier="heat", p_nom=1e5, **burns)
    vintage = {"build_year": year, "lifetime": 50} if year else {}
    mark, grows = f"-{year}" * bool(year), {"p_nom_extendable": True, **vintage}
    n.add(
        "Link",
        ["H2 pipeline" + mark, "H2 pipeline-reversed" + mark],
        bus0=["south H2", "north H2"],
        bus1=["north H2", "south H2"],
        bus2=["south", "north"],
        efficiency2=-0.0108,
        carrier="H2 pipeline",
        length=[600, 0],
        capital_cost=[16, 0],
        **grows,
    )
    n.add(
        "Link",
        "gas pipeline new" + mark,
        bus0="north gas",
        bus1="south gas",
        carrier="gas pipeline new",
        length=600,
        p_min_pu=-1,
        capital_cost=1,
        **grows,
    )
    return n


def one_size(n, snapshots):
    links = n.links.index[n.links.p_nom_extendable]
    if len(back := links[links.str.contains("-reversed")]):
        size = n.model["Link-p_nom"]
        forth = size.loc[back.str.replace("-reversed", "")].assign_coords(name=back)
        n.model.add_constraints(size.loc[back] == forth, name="Link-bidirectional_sync")


def solve(n, route, rule=None, corridors=None, **options):
    """Solve with corridors on one of the `ROUTES`, and with `rule` as a further constraint."""

    def rules(n, snapshots):
        one_size(n, snapshots)
        if rule:
            rule(n, snapshots)

    if route == "converted":
        n.gas.convert_to_corridors(**corridors or {})
        return n.gas.optimize(extra_functionality=rules, **options)
    if route == "temporary":
        return n.gas.optimize(corridors=corridors or True, extra_functionality=rules, **options)
    # The workflow builds the model, adds its rules, calls the hook, solves and replaces n.meta.
    config = {"pypsa_gas": (corridors or {}) | options}
    n.optimize.create_model(include_objective_constant=False)
    rules(n, n.snapshots)
    pypsa_gas.pypsa_eur(n, n.snapshots, SimpleNamespace(config=config, wildcards={}))
    n.optimize.solve_model(log_to_console=False)
    n.meta = config
    return n.gas.result


def hand_on(old, new):
    """A myopic step: whatever has a finite life comes along, fixed at its optimal size."""
    for component, size in (("Link", "p_nom"), ("Generator", "p_nom"), ("Store", "e_nom")):
        table = old.components[component].static.query("lifetime < 1000")
        table = table.assign(**{size: table[size + "_opt"], size + "_extendable": False})
        new.add(component, table.index, **table)
    return new


def imbalance(n):
    """The most MW by which the flows in PyPSA's tables miss a bus's balance, by its statistics."""
    flows = n.statistics.energy_balance(groupby="bus", groupby_time=False, round=12)
    return np.abs(flows.groupby(level="bus").sum()).max(axis=None)


def inputs(n):
    """Every table without what a solve writes, in a form that compares with ==."""
    found = {"meta": repr(n.meta)}
    for c in n.components:
        if c.name not in {*n.standard_type_components, "SubNetwork"} and not c.static.empty:
            written = [*c.defaults.index[c.defaults.status == "Output"], "control"]
            found[c.name] = c.static.drop(columns=written, errors="ignore").to_csv()
            given = c.defaults.index[c.defaults.status.str.startswith("Input")]
            series = {key: f for key, f in c.dynamic.items() if key in given and not f.empty}
            found |= {(c.name, key): frame.to_csv() for key, frame in series.items()}
    return found
