"""Refusing what would lose track of a blend's gases, and limits that no mix can meet."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.components.attributes import inputs
from pypsa_gas.components.editing.checks import require_node
from pypsa_gas.components.editing.inputs import Elements
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.ports import holds_co2, port_gain, ports_at
from pypsa_gas.errors import GasError, listed
from pypsa_gas.features.blends.arrays import QUALITY_LIMITS, injected_fluids
from pypsa_gas.features.corridors.arrays import UNBUILT
from pypsa_gas.physics.fluids import preset

if TYPE_CHECKING:
    from pypsa import Network

# Methanation keeps at most 83 % of hydrogen's lower heating value.
NO_METHANATION = 0.9
HYDROGEN = r"(?i)(?:^|[^a-z])(?:h2|hydrogen)(?:[^a-z]|$)"


def refuse_untraceable_gas(n: Network, grid: Grid) -> None:
    blend, c = grid.blend, grid.corridors
    if not len(blend):
        return
    blended = grid.nodes.index[blend.blended]
    for name in c.names[blend.blended[c.node0] | blend.blended[c.node1]]:
        raise GasError(
            f"Corridor {name!r} meets a blend of {listed(blend.fluids.index)}, and a corridor "
            "carries one gas alone. Make the route a Pipe, as convert_links(friction=...) does, or "
            "methanate the gas with a Link."
        )
    source = frames.table(n, "Injection").bus0[blend.injections.index[blend.injections.gas >= 0]]
    for name, bus in source[source.isin(blended)].items():
        raise GasError(
            f"Injection {name!r}: bus0 is {bus!r}, which itself holds a blend. Inject each of its "
            "gases from a Bus of its own."
        )
    ports = ports_at(n, grid.timeline, blended)
    is_link = (ports.component == "Link").to_numpy()
    passing = is_link & ports.name.isin(blend.links.index) & ports.port.isin(["bus0", "bus1"])
    injecting = is_link & ports.name.isin(blend.injections.index) & (ports.port == "bus1")
    odd = (ports.delayed & (passing | injecting)) | (ports.curved & (passing | ports.feeds))
    for name, port in ports[odd].iterrows():
        raise GasError(
            f"{name} has a delay or a piecewise efficiency at Node {port.bus!r}, so its gas cannot "
            "be told in a blend. Put that on a Link of its own, with a Bus between the two."
        )
    for name, port in ports[ports.both & ~passing].iterrows():
        raise GasError(
            f"{name} can both feed Node {port.bus!r} and draw its blend, so the gas that it gives "
            "cannot be told. If it leads to storage or to more of the network, make its other bus "
            "a gas node with n.gas.add('Node', ...). Otherwise split it into one for each way."
        )
    _refuse_ways_back(n, grid, ports[ports.draws & ~passing])
    stores = pd.Index(blend.tanks.name[blend.tanks.component == "Store"])
    least = grid.timeline.of_component(n, "Store", "e_min_pu", stores).min()
    for name, value in least[least < 0].items():
        raise GasError(
            f"Store {name!r}: e_min_pu is {value:g}, and less than no gas has no mix. Give 0 or "
            "more, and make a Generator of what only supplies gas."
        )


def _refuse_ways_back(n: Network, grid: Grid, drawing: pd.DataFrame) -> None:
    """Refuse a blend that leaves the nodes and returns to one, without being converted."""
    carrier = frames.first_scenario(n.components["Bus"].static).carrier.astype(str)
    buses, is_node = carrier.index, carrier.index.isin(grid.nodes.index)
    converted = frames.is_electric(n, buses.to_series()) | holds_co2(n)
    converted |= carrier.str.contains(HYDROGEN) | carrier.str.contains("heat", case=False)
    converted |= carrier.isin(frames.names(n, "Fluid"))
    ports = ports_at(n, grid.timeline, buses).query("port in ['bus0', 'bus1']")
    ways = ports[ports.draws].join(ports[ports.feeds].bus.rename("to"), how="inner")
    tail, head = buses.get_indexer(ways.bus), buses.get_indexer(ways.to)
    for fluid in carrier[drawing.bus].unique():
        holds = (~converted | (carrier == fluid)).to_numpy()
        onward = holds[tail] & holds[head] & ~is_node[tail]
        # Searching backwards from one extra bus behind all nodes finds every bus that leads to one.
        targets = np.flatnonzero(is_node & (carrier == fluid))
        ends = (
            np.append(head[onward], np.full(len(targets), len(buses))),
            np.append(tail[onward], targets),
        )
        graph = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(len(buses) + 1,) * 2)
        returns = np.isin(head, breadth_first_order(graph, len(buses))[0])
        leaves = (
            ways.index.isin(drawing.index)
            & ways.bus.isin(drawing.bus)
            & (carrier.iloc[tail] == fluid).to_numpy()
        )
        for name, way in ways[returns & leaves & (tail != head)].iterrows():
            remedy = (
                "Use a Link or a gas element instead."
                if way.to in grid.nodes.index
                else f"Make that bus a gas node with n.gas.add('Node', {way.to!r}, "
                f"carrier={fluid!r}). Links and storage then pass the mix on."
            )
            raise GasError(
                f"{name} takes a blend from Node {way.bus!r} to {way.to!r}, from where it would "
                f"come back as pure {fluid!r}. {remedy}"
            )


def refuse_impossible_quality(grid: Grid) -> None:
    blend = grid.blend
    if not any(blend.is_limited(name).any() for name in QUALITY_LIMITS):
        return
    anything = np.broadcast_to(blend.reaches[:, None], grid.max_node_shares.shape) * 1.0
    quality, none = grid.quality, np.zeros(anything.shape)
    for name, (factor, limit) in quality.mole_fraction_limits(blend.limits, anything).items():
        best = (factor * anything).min(axis=0, initial=0.0) * blend.limits["admixture_max"]
        for step, node in np.argwhere(best > limit + 1e-9):
            own = (quality.wobbe_index if "wobbe" in name else quality.heating_value)(none)
            raise GasError(
                f"Node {grid.nodes.index[node]!r}: {name} is {blend.limits[name][step, node]:g} "
                f"{inputs('Node')[name].unit}, which no mix can meet: its own gas has "
                f"{np.broadcast_to(own, limit.shape)[step, node]:.4g}. These limits are on the "
                "gross heating value, at the Fluid's reference_temperature."
            )


def refuse_silent_conversion(n: Network, grid: Grid) -> None:
    """Refuse a plain Link that would turn hydrogen into a node's own gas without methanation."""
    links = frames.users_own(n, "Link")
    links = links[~links.index.isin(frames.names(n, "Injection"))]
    carrier = frames.first_scenario(n.components["Bus"].static).carrier.astype(str)
    is_hydrogen = carrier.str.contains(HYDROGEN)
    nodes = grid.nodes.index[~is_hydrogen[grid.nodes.index].to_numpy()]
    backwards = links.bus0.isin(nodes) & links.bus1.map(is_hydrogen).eq(True) & (links.p_min_pu < 0)
    links = links[backwards | links.bus1.isin(nodes)]
    if links.empty:
        return
    lossless = (
        port_gain(n, grid.timeline, "Link", "bus1", links.index).max(axis=0) >= NO_METHANATION
    )
    from_hydrogen = links.bus0.map(is_hydrogen).eq(True) | backwards[links.index]
    words = (links.index + links.carrier).str.lower()
    named = words.str.contains("electroly") & ~words.str.contains("methan|sabatier")
    if len(names := links.index[(from_hydrogen & lossless) | named]):
        raise GasError(
            f"Link {listed(names)} would turn hydrogen into the node's own gas. To blend hydrogen, "
            "feed it from a Bus with carrier='H2' through n.gas.add('Injection', ...). For "
            "methanation, call it that, and give it an efficiency near 0.8."
        )


def check_injection(n: Network, injections: Elements) -> None:
    source, buses = injections.static.bus0, frames.plain(n.components["Bus"].static.index)
    require_node(n, injections, "bus1")
    remedy = (
        "No such bus: add it with the gas as its carrier, as in n.add('Bus', ..., carrier='H2')."
    )
    injections.refuse(~source.isin(buses).to_numpy(), remedy, "bus0")
    same = (source == injections.static.bus1).to_numpy()
    injections.refuse(same, "Give the bus that the gas comes from as bus0.", "bus0", "bus1")
    remedy = (
        "That is a power bus. Give the electrolyser a Link to a Bus with carrier='H2', and inject "
        "from there."
    )
    injections.refuse(frames.is_electric(n, source).to_numpy(), remedy, "bus0")
    fluid = injected_fluids(n, source)
    _require_fluid(
        injections, fluid, fluid.isin(frames.names(n, "Fluid")) | fluid.map(preset).map(bool)
    )


def _require_fluid(injections: Elements, fluid: pd.Series, known: pd.Series) -> None:
    for name in fluid[~known.to_numpy(dtype=bool)]:
        remedy = (
            f"Its carrier {name!r} is no fluid. Add it with n.gas.add('Fluid', {name!r}, "
            "heating_value=..., speed_of_sound=...)."
        )
        injections.refuse((fluid == name).to_numpy(), remedy, "bus0")


_ONE_WAY = "Give 0 or more: gas that has mixed cannot be taken out again by itself."


_INJECTION_RANGES = {
    "p_nom": (-UNBUILT, np.inf, "Give 0 MW or more."),
    "p_min_pu": (0.0, np.inf, _ONE_WAY),
    "p_max_pu": (0.0, np.inf, _ONE_WAY),
    "efficiency": (0.0, 1.0, "Give the share of the gas that arrives, from 0 to 1."),
}


def check_injection_links(n: Network, injections: Elements) -> None:
    """Check what an injection takes from its Link, which PyPSA's tables hold."""
    fluid = injected_fluids(n, injections.static.bus0)
    _require_fluid(injections, fluid, fluid.isin(frames.names(n, "Fluid")))
    links = n.components["Link"]
    for attribute, (least, most, remedy) in _INJECTION_RANGES.items():
        constant = links.static[attribute][injections.static.index]
        varying = frames.series(n, "Injection", attribute)
        values = frames.over_time(constant, varying, len(n.snapshots))
        for step, column in np.argwhere(~((least <= values) & (values <= most))):
            name = constant.index[column]
            when = f" at snapshot {n.snapshots[step]}" * (name in varying)
            raise GasError(
                f"Injection {name!r}{when}: {attribute} is {values[step, column]:g}. {remedy}"
            )
