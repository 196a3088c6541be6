"""Lifting the limits of the Links and Stores that stand for gas elements in a transport model."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.components.attributes import BYPASS, DRIVE, LINEPACK
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.transport import bypassed, limited_by_user
from pypsa_gas.errors import GasError, listed
from pypsa_gas.features.compressors.drives import driven
from pypsa_gas.model.builder import Builder
from pypsa_gas.model.pypsa_rows import lift, missing_in_pypsa

if TYPE_CHECKING:
    from pypsa import Network


def lift_transport_limits(n: Network, build: Builder, grid: Grid) -> None:
    """Empty PyPSA's limits on our Links and Stores, whose sizes only stand in for physics."""
    links = frames.plain(frames.pressure_driven(n, "Link"))
    stores = frames.plain(frames.labels(n, "Store", "Linepack"))
    bypasses = pd.Index([]).append([arcs.names + BYPASS for arcs in bypassed(grid)])
    c = grid.corridors
    drives = c.drives.index[~c.drives.temporary].append(driven(grid).names + DRIVE)
    needed = {
        "Store": (grid.pipes.names.append(c.names[~c.temporary]) + LINEPACK, stores),
        "Generator": (drives, frames.plain(frames.labels(n, "Generator"))),
        "Link": (bypasses, links),
    }
    for component, (wanted, present) in needed.items():
        if len(missing := wanted.difference(present)):
            raise GasError(
                f"{component} {listed(missing)} belongs to a gas element, and is missing. "
                "n.gas.optimize and n.gas.set put it back."
            )
    if len(links):
        # PyPSA limits a committable Link in other rows, which hold as they are.
        static = frames.first_scenario(n.components["Link"].static).loc[links]
        plain = static[~static.committable.astype(bool)]
        for side, by_user in zip(
            ("lower", "upper"), limited_by_user(n, grid.timeline), strict=True
        ):
            for extendable, own in plain.groupby("p_nom_extendable"):
                name = f"Link-{'ext' if extendable else 'fix'}-p-{side}"
                lift(build, name, "Link-p", ~by_user[own.index])
    if len(stores):
        everywhere = pd.DataFrame(True, index=range(len(grid.timeline)), columns=stores)
        for name in ("Store-fix-e-lower", "Store-fix-e-upper", "Store-energy_balance"):
            lift(build, name, "Store-e", everywhere)
    # Whatever outlived its element, or belongs to one that is never active, must stay idle.
    owners = pd.Index([]).append([arcs.names + BYPASS for arcs in grid.switches.values()])
    orphans = frames.plain(frames.labels(n, "Link", "Bypass")).difference(owners)
    unused = stores.difference(needed["Store"][0])
    if (any(map(len, grid.arcs)) or c.active.any()) and "Link-p" not in build.model.variables:
        raise missing_in_pypsa("variable", "Link-p")
    for variable, names in (("Link-p", orphans), ("Store-p", unused), ("Store-e", unused)):
        name = f"idle_{variable.lower().replace('-', '_')}"
        build.along(names).constrain(name, build.of_pypsa(variable, names), "=", 0.0)
