"""Writing what corridors really draw and deliver into PyPSA's ports.

In the model a Link carries the flow that leaves its corridor, and the rest goes straight into the
nodal balances. Here it all comes back into PyPSA's tables, so that every bus balances in them.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.stored.outputs import write_port
from pypsa_gas.components.stored.ports import further_ports, open_ports
from pypsa_gas.features.corridors.arrays import Corridors
from pypsa_gas.features.corridors.equations import CorridorModel

if TYPE_CHECKING:
    from pypsa import Network


def write_corridor_ports(n: Network, grid: Grid, model: CorridorModel, values: np.ndarray) -> None:
    """Correct the flows that PyPSA has assigned. `values` are the variables', by label."""
    c, timeline = grid.corridors, grid.timeline
    draws = placed_draws(n, c, timeline)
    power = model.fuel_at_each_bus.value(values)[:, draws.corridor] * draws.factor.to_numpy()
    for port, at in model.flat_ports.groupby("port"):
        write_port(
            n, timeline, "Link", f"p{port}", pd.Index(at.link), np.zeros((len(timeline), len(at)))
        )
    for port, at in draws[draws.port > 1].groupby("port"):
        by_link = pd.DataFrame(power[:, at.index].T).groupby(at.link.to_numpy()).sum()
        write_port(n, timeline, "Link", f"p{port}", by_link.index, by_link.to_numpy().T)

    def assigned(port: str, links: pd.Index) -> np.ndarray:
        return timeline.of_component(n, "Link", port, links).fillna(0.0).to_numpy()

    # What the Link and its twin together take from bus0, and from bus1.
    taken = np.array([assigned("p0", c.names), assigned("p1", c.names)])
    taken += [assigned("p1", c.twins), assigned("p0", c.twins)]
    taken[0] -= model.discharge.value(values) * c.temporary
    forward = taken[0] >= taken[1]
    burnt = draws[draws.port <= 1]
    np.add.at(np.moveaxis(taken, 1, 2), (burnt.port, burnt.corridor), power[:, burnt.index].T)
    _write_ends(n, timeline, c, taken, forward)


def _write_ends(
    n: Network, timeline: Timeline, c: Corridors, taken: np.ndarray, forward: np.ndarray
) -> None:
    """Give both ends to the Link that runs the way of the gas, and let the other one rest."""
    has_twin = c.twins != ""
    own, twin = timeline.active(n, "Corridor", c.names), np.zeros(forward.shape, dtype=bool)
    twin[:, has_twin] = timeline.active(n, "Corridor", c.twins[has_twin])
    forward = np.where(own & twin, forward, ~twin)
    # Where linepack feeds both ends, each Link delivers at its bus1, and neither runs backwards.
    by_own = np.array([forward, forward])
    by_own = np.where(own & twin & (taken < 0).all(axis=0), [[[False]], [[True]]], by_own)
    links = c.names.append(c.twins[has_twin])
    for ports, end in ((("p", "p0"), 0), (("p1",), 1)):
        of_twins = (taken * ~by_own)[1 - end][:, has_twin]
        for port in ports:
            write_port(
                n, timeline, "Link", port, links, np.hstack([(taken * by_own)[end], of_twins])
            )


def placed_draws(n: Network, c: Corridors, timeline: Timeline) -> pd.DataFrame:
    """Return the `link` and `port` for each draw of fuel or CO2 that no Generator shows.

    It is `factor` times what its `corridor` draws at each fuel bus. The ports 0 and 1 are the
    corridor's ends. Where its Links have no port at the bus, one of them gets a spare one.
    """
    emits = np.flatnonzero((c["co2_bus"] != "") & (c["co2_intensity"] > 0))
    of_co2 = {"bus": c["co2_bus"], "factor": -c.fuel_buses * c["co2_intensity"]}
    draws = pd.concat(
        [
            c.drives.query("temporary")[["corridor", "bus"]].assign(factor=1.0),
            pd.DataFrame(of_co2).iloc[emits].assign(corridor=emits),
        ],
        ignore_index=True,
    ).astype({"bus": object})
    corridor_of = pd.Series(np.tile(np.arange(len(c)), 2), c.names.append(c.twins))
    corridor_of = corridor_of[corridor_of.index != ""]
    ports = further_ports(n, corridor_of.index)
    ports["corridor"] = corridor_of[ports.link].to_numpy()
    cancelled = (ports.most <= 0) & (c["flat_rate"] > 0)[ports.corridor]
    serving = timeline.active(n, "Corridor", pd.Index(ports.link)) >= c.active[:, ports.corridor]
    ports = ports[(cancelled | ((ports.least == 0) & (ports.most == 0))) & serving.all(axis=0)]
    ends = [
        pd.DataFrame({"corridor": range(len(c)), "bus": c[f"bus{end}"], "port": end}, dtype=object)
        for end in (0, 1)
    ]
    known = pd.concat([ports, *ends]).astype({"corridor": int, "bus": object})
    known = known.drop_duplicates(["corridor", "bus"])[["corridor", "bus", "link", "port"]]
    draws = draws.merge(known, how="left").astype({"link": object, "port": float})
    while (spare := draws[draws.port.isna()].drop_duplicates("corridor")).size:
        links = c.sizing_link[spare.corridor]
        draws.loc[spare.index, "link"] = links.to_numpy()
        draws.loc[spare.index, "port"] = open_ports(n, spare.bus.set_axis(links)).to_numpy()
    return draws.astype({"port": int})
