"""A day-ahead unit commitment on Case B, with pipes as boxes and with their physics.

The case gives no data for commitment, so those are made up. Its quadratic costs become linear,
since plain PyPSA's HiGHS takes no squares with integers.

    python unit_commitment.py DATA_FOLDER [PICTURE.png]
"""

import logging
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pypsa
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

import pypsa_gas

GAP = 1e-3
COMMITMENT = {"committable": True, "p_min_pu": 0.4, "min_up_time": 3, "min_down_time": 2}
START_UP_COST = 20  # $ for each MW of a plant, besides its fuel
NO_LOAD = 0.1  # the share of its fuel at full load that a plant burns just to be on
START_UP_HOURS = 0.5  # of fuel at full load
TURBINE_PRESSURE = 50  # bar
WEAK_RATIO = 1.12  # of the station behind the third supply, which has lost a machine


def day_ahead_model(folder: Path, weak_station: bool = True) -> pypsa.Network:
    n = pypsa_gas.read_case(folder, step="1h")
    # Each square becomes its chord from nothing to full load.
    generators = n.generators
    generators["marginal_cost"] += generators.marginal_cost_quadratic * generators.p_nom
    generators["marginal_cost_quadratic"] = 0.0

    # The case has its gas plants as Links. A power study has them as Generators.
    links = n.links[n.links.carrier == "gas plant"]
    n.remove("Link", links.index)
    size = links.p_nom * links.efficiency
    n.add("Generator", links.index, bus=links.bus1, carrier="gas plant", p_nom=size)
    thermal = n.generators.index[n.generators.carrier.isin(["gas plant", "thermal"])]
    n.generators.loc[thermal, list(COMMITMENT)] = list(COMMITMENT.values())
    n.generators.loc[thermal, "start_up_cost"] = START_UP_COST * n.generators.p_nom[thermal]
    n.generators.loc[thermal, ["up_time_before", "down_time_before"]] = [0, 2]
    n.gas.couple(
        links.index,
        nodes=links.bus0,
        efficiency=links.efficiency / (1 - NO_LOAD),
        fuel_no_load=NO_LOAD * links.p_nom,
        fuel_start_up=START_UP_HOURS * links.p_nom,
    )
    n.gas.set("Node", links.bus0.unique(), pressure_min=TURBINE_PRESSURE)
    if weak_station:
        n.gas.set("Compressor", "compressor 6", ratio_max=WEAK_RATIO)
    return n


def solve_plain(n: pypsa.Network, gap: float = GAP) -> None:
    n.optimize(mip_rel_gap=gap, log_to_console=False, include_objective_constant=False)


def held_to(status: pd.DataFrame):
    """Return a rule that keeps a commitment as it is."""

    def rule(n: pypsa.Network, snapshots: pd.Index) -> None:
        on = n.model["Generator-status"]
        n.model.add_constraints(on == status[on.indexes["name"]].to_numpy(), name="held")

    return rule


def commitment(n: pypsa.Network) -> pd.DataFrame:
    return n.generators_t.status[n.generators.index[n.generators.committable]].round()


def outcome(n: pypsa.Network) -> dict[str, float]:
    shed = n.generators_t.p.filter(like="shedding").sum()
    return {
        "cost (k$)": n.objective / 1e3,
        "hours on, all plants": commitment(n).sum(axis=None),
        "starts": (commitment(n).diff().fillna(commitment(n)) > 0).sum(axis=None),
        "shed (MWh)": shed.sum(),
    }


def draw(boxes: pd.DataFrame, physics: pd.DataFrame, picture: Path) -> None:
    colours = {"off": "white", "on with boxes only": "#E69F00", "on with physics only": "#0072B2"}
    colours["on in both"] = "#CCCCCC"
    figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
    cells = (boxes + 2 * physics).T.sort_index(key=lambda names: names.str[6:].astype(int))
    ax.pcolormesh(cells, cmap=ListedColormap([*colours.values()]), vmin=0, vmax=3, ec="white")
    ax.set_yticks(np.arange(len(cells)) + 0.5, cells.index)
    ax.set(xlabel="Hour", xticks=range(0, 25, 3), ylim=(len(cells), 0))
    keys = [Patch(color=colour, label=label) for label, colour in [*colours.items()][1:]]
    figure.legend(handles=keys, loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(picture, dpi=110)


def main(data: Path, picture: Path | None = None, gap: float = GAP) -> pd.DataFrame:
    n = day_ahead_model(Path(data) / "cases" / "case_b")
    solve_plain(n, gap)
    outcomes, boxes = {"boxes": outcome(n)}, commitment(n)
    for label, rule in (("their commitment, with physics", held_to(boxes)), ("physics", None)):
        result = n.gas.optimize(mip_gap=gap, extra_functionality=rule)
        if not result.solved:
            raise RuntimeError(result)
        outcomes[label] = outcome(n) | {"hours changed": (commitment(n) != boxes).sum(axis=None)}

    table = pd.DataFrame(outcomes)
    print(result, table.round(1).to_string(), sep="\n\n")
    if picture is not None:
        draw(boxes, commitment(n), picture)
    return table


if __name__ == "__main__":
    logging.disable(logging.INFO)
    main(*map(Path, sys.argv[1:3]))
