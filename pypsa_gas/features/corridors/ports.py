"""Writing what corridors really draw and deliver into PyPSA's ports.

In the model a Link carries the flow that leaves its corridor, and the rest goes straight into the
nodal balances. Here it all comes back into PyPSA's tables, so that every bus balances in them.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.outputs import write_port
from pypsa_gas.components.stored.ports import further_ports, open_ports
from pypsa_gas.features.corridors.arrays import Corridors
from pypsa_gas.features.corridors.equations import CorridorModel
from pypsa_gas.features.corridors.lifts import Lifts

if TYPE_CHECKING:
    from pypsa import Network


def write_corridor_ports(
    n: Network, lifts: Lifts, model: CorridorModel, values: np.ndarray, lift_fuel: np.ndarray
) -> None:
    """Correct the flows that PyPSA has assigned.

    `values` are the variables', by label, and `lift_fuel` is in MW, as steps by ends.
    """
    grid = lifts.grid
    c, timeline = grid.corridors, grid.timeline
    draws, fuel = (
        placed_draws(n, lifts),
        np.hstack([model.fuel_at_each_bus.value(values), lift_fuel]),
    )
    power = fuel[:, draws.source] * draws.factor.to_numpy()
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


def _draws(n: Network, lifts: Lifts) -> pd.DataFrame:
    """Return the `corridor` and `bus` of each draw of fuel or CO2 that no Generator shows.

    It is `factor` times its `source`: what a corridor draws at each fuel bus, or after those, the
    lift at an end.
    """
    c, own = lifts.grid.corridors, np.arange(len(lifts.grid.corridors))
    drive = lifts.drives.iloc[lifts["drive"][lifts.members.lift]]
    of_lifts = pd.DataFrame(
        {"source": len(c) + lifts.members.end.to_numpy(), "bus": drive.bus.to_numpy()}
    )
    of_lifts["corridor"] = of_lifts.source % len(c)
    is_shown = drive.index.isin(frames.plain(frames.meters(n)))
    of_co2 = {"bus": c["co2_bus"], "factor": -c.fuel_buses * c.emitted}
    draws = [
        c.drives.query("temporary")
        .eval("source = corridor")[["corridor", "source", "bus"]]
        .assign(factor=1.0),
        pd.DataFrame({"corridor": own, "source": own, **of_co2}),
        of_lifts[~is_shown].assign(factor=1.0),
        of_lifts.assign(bus=c["co2_bus"][drive.corridor], factor=-c.emitted[drive.corridor]),
    ]
    every = pd.concat(draws).astype({"bus": object}).query("factor != 0")
    return every.drop_duplicates(ignore_index=True)


def placed_draws(n: Network, lifts: Lifts) -> pd.DataFrame:
    """Return the draws that no Generator shows, each with its `link` and `port`.

    The ports 0 and 1 are the corridor's ends. Where its Links have no port at the bus, one of them
    gets a spare one.
    """
    c, timeline, draws = lifts.grid.corridors, lifts.grid.timeline, _draws(n, lifts)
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
    places = draws[["corridor", "bus"]].drop_duplicates().merge(known, how="left")
    places = places.astype({"link": object, "port": float})
    while (spare := places[places.port.isna()].drop_duplicates("corridor")).size:
        links = c.sizing_link[spare.corridor]
        places.loc[spare.index, "link"] = links.to_numpy()
        places.loc[spare.index, "port"] = open_ports(n, spare.bus.set_axis(links)).to_numpy()
    return draws.merge(places.astype({"port": int}), how="left")
