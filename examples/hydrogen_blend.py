"""How much curtailed wind can the gas grid take as hydrogen?

The paper's Case B gets three times its wind, and an electrolyser at each wind farm.
Run: python hydrogen_blend.py DATA_FOLDER [PICTURE]
"""

import logging
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import networkx as nx
import pandas as pd
import pypsa

import pypsa_gas

LIMITS = (0.02, 0.1, 0.2)
EFFICIENCY = 0.7


def windy_case(data: Path) -> pypsa.Network:
    n = pypsa_gas.read_case(Path(data) / "cases" / "case_b", step="1h")
    n.generators.loc[n.generators.carrier == "wind", "p_nom"] *= 3
    return n


def with_electrolysers(n: pypsa.Network, limit: float) -> pypsa.Network:
    """Each farm injects at the gas node of the plant that is fewest power lines away."""
    farms, plants = n.generators.query("carrier == 'wind'"), n.links.query("carrier == 'gas plant'")
    lines = dict(nx.shortest_path_length(n.graph(branch_components=["Line"])))
    nodes = [plants.bus0[plants.bus1.map(lines[bus]).idxmin()] for bus in farms.bus]
    names, sites, size = farms.index, (farms.index + " H2").to_numpy(), farms.p_nom.to_numpy()
    n.add("Carrier", ["H2", "electrolysis"])
    n.add("Bus", sites, carrier="H2")
    ports = {"bus0": farms.bus.to_numpy(), "bus1": sites, "efficiency": EFFICIENCY}
    n.add("Link", names + " electrolyser", carrier="electrolysis", p_nom=size, **ports)
    n.gas.add("Injection", names + " injection", bus0=sites, bus1=nodes, p_nom=EFFICIENCY * size)
    n.gas.set("Node", n.gas.nodes.index, admixture_max=limit)
    return n


def on_average(limit: float):
    """Return a rule for each hour: hydrogen is at most `limit` of the volume of all supplies."""

    def rule(n: pypsa.Network, snapshots: pd.Index) -> None:
        fluids = n.gas.fluids
        volume = fluids.speed_of_sound**2 / fluids.heating_value
        hydrogen = n.model["Link-p"].sel(name=n.gas.injections.index).sum("name") * volume["H2"]
        wells = n.generators.index[n.generators.carrier == "gas"]
        gas = n.model["Generator-p"].sel(name=wells).sum("name") * volume["gas"]
        n.model.add_constraints(((1 - limit) * hydrogen - limit * gas) / volume["H2"] <= 0)

    return rule


def solved(n: pypsa.Network, **options) -> dict[str, float]:
    result = n.gas.optimize(**options)
    if result.status != "optimal":
        raise RuntimeError(result)
    farms = n.generators.query("carrier == 'wind'")
    unused = n.generators_t.p_max_pu[farms.index] * farms.p_nom - n.generators_t.p[farms.index]
    return {
        "curtailed (MWh)": unused.to_numpy().sum(),
        "electrolysis (MWh)": n.links_t.p0.filter(like="electrolyser").to_numpy().sum(),
        "cost (k$)": result.objective / 1e3,
        "highest share (%)": 100 * result.admixture,
    }


def binding(n: pypsa.Network) -> pd.Series:
    """Return the hours in which easing a node's limit by a point would save more than 1 $."""
    hours = (n.gas.nodes_t.mu_admixture_max > 100).sum()
    return hours[hours > 0].sort_values(ascending=False)


def draw(n: pypsa.Network, table: pd.DataFrame, picture: Path) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
    taken = table["wind saved (%)"].unstack(sort=False).drop(index="none", columns="")
    taken.plot.bar(ax=left, rot=0, color=["#0072B2", "#E69F00"], width=0.7)
    left.set(xlabel="Limit on hydrogen, by moles", ylabel="Curtailed wind that is saved (%)")
    left.spines[["top", "right"]].set_visible(False)
    left.legend(frameon=False)
    when = n.gas.nodes_t.admixture.mean(axis=1).idxmax()
    n.gas.plot(when, color="admixture", ax=right, labels=False)
    figure.savefig(picture, dpi=110)


def main(data: Path, picture: Path | None = None, limits: tuple = LIMITS) -> pd.DataFrame:
    outcomes = {("none", ""): solved(windy_case(data))}
    for limit in limits:
        n, label = with_electrolysers(windy_case(data), limit), f"{100 * limit:g} %"
        outcomes[label, "at each node"] = solved(n)
        print(f"{label} binds at", binding(n).to_dict())
        unlimited = with_electrolysers(windy_case(data), 1.0)
        # This rule is only there for comparison, so the plain equations will do.
        rule = on_average(limit)
        outcomes[label, "on average"] = solved(unlimited, extra_functionality=rule, refine=False)

    table = pd.DataFrame(outcomes).T
    curtailed = table["curtailed (MWh)"]
    table["wind saved (%)"] = 100 * (1 - curtailed / curtailed.iloc[0])
    print(table.round(1).to_string())
    if picture is not None:
        draw(n, table, picture)
    return table


if __name__ == "__main__":
    logging.disable(logging.INFO)
    main(*map(Path, sys.argv[1:3]))
