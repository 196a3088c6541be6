"""Booking what storage draws, where no Generator shows it.

A Store has no port for its drive, and a solve with `corridors=` adds no component. So the draw goes
to a port of a Link at the Store's bus, and best to that of a pipeline.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.components.attributes import DRIVE, EXHAUST
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.columns import add_rows
from pypsa_gas.components.stored.outputs import write_port
from pypsa_gas.components.stored.ports import further_ports, open_ports

if TYPE_CHECKING:
    from pypsa import Network


def placed_draws(n: Network, grid: Grid) -> pd.DataFrame:
    """Return the `component`, `element` and `port` for each draw of a `storage` at a `bus`.

    It is `factor` times that one's fuel. At a bus without any Link, a Generator shows it.
    """
    s, c = grid.storages, grid.corridors
    own = {"storage": np.arange(len(s)), "at": s["bus"]}
    draws = (
        pd.concat(
            pd.DataFrame({**own, "bus": s[column], "factor": factor, "meter": s.names + suffix})[
                s.temporary & s.has_pressures
            ]
            for column, factor, suffix in (
                ("fuel_bus", 1.0, DRIVE),
                ("co2_bus", -s.emitted, EXHAUST),
            )
        )
        .query("factor != 0")
        .astype({"at": object, "bus": object})
        .reset_index(drop=True)
    )
    if draws.empty:
        return draws.assign(component="", element="", port="")
    links = frames.users_own(n, "Link")
    serving = grid.timeline.active(n, "Corridor", links.index).all(axis=0)
    ends = links.loc[serving, ["bus0", "bus1"]].melt(value_name="at", ignore_index=False)
    ends = ends.rename_axis("link").reset_index().astype(object)
    ends["is_pipeline"] = ends.link.isin(c.names.append(c.twins))
    options = draws.reset_index().merge(ends, on="at")
    ports = further_ports(n, pd.Index(options.link.unique()))
    # The port of a flat rate is ours already, and so is a spare one.
    ports = ports[
        ports.link.isin(ends.link[ends.is_pipeline]) | ((ports.least == 0) & (ports.most == 0))
    ]
    options = options.merge(ports[["link", "bus", "port"]], how="left").astype({"port": float})
    best = options.sort_values(["is_pipeline", "port"], ascending=[False, True], kind="stable")
    draws = draws.join(best.drop_duplicates("index").set_index("index")[["link", "port"]])
    while (spare := draws[draws.link.notna() & draws.port.isna()].drop_duplicates("link")).size:
        draws.loc[spare.index, "port"] = open_ports(n, spare.bus.set_axis(spare.link)).to_numpy()
    if (lone := draws[draws.link.isna()]).size:
        carrier = frames.first_scenario(n.components["Store"].static).carrier[s.names[lone.storage]]
        add_rows(
            n,
            "Generator",
            pd.DataFrame(
                {"bus": lone.bus.to_numpy(), "carrier": carrier.to_numpy(), "sign": -1.0},
                pd.Index(lone.meter),
            ),
        )
    return draws.assign(
        component=np.where(draws.link.isna(), "Generator", "Link"),
        element=draws.link.where(draws.link.notna(), draws.meter),
        port=draws.port.map(lambda number: "p" if np.isnan(number) else f"p{number:.0f}"),
    )


def write_storage_ports(n: Network, grid: Grid, fuel: np.ndarray) -> None:
    """Add the draws to what PyPSA has assigned. `fuel` is in MW, as steps by storages."""
    for (component, port), at in placed_draws(n, grid).groupby(["component", "port"]):
        drawn = (
            pd.DataFrame((fuel[:, at.storage] * at.factor.to_numpy()).T)
            .groupby(at.element.to_numpy())
            .sum()
        )
        before = grid.timeline.of_component(n, component, port, drawn.index).fillna(0.0).to_numpy()
        write_port(n, grid.timeline, component, port, drawn.index, before + drawn.to_numpy().T)
