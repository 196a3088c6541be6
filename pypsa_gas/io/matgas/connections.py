"""The connections of a matgas file as our elements."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pypsa_gas.errors import listed
from pypsa_gas.io.matgas.tables import CANDIDATES, Elements, Units

KINDS = {
    "pipe": "Pipe",
    "short_pipe": "ShortPipe",
    "resistor": "Resistor",
    "loss_resistor": "Resistor",
    "valve": "Valve",
    "regulator": "Regulator",
    "compressor": "Compressor",
    "ne_pipe": "Pipe",
    "ne_compressor": "Compressor",
}
# A power limit from this many MW stands for none.
_UNLIMITED_POWER = 1e3
# So does a least ratio of 0, and no two pressures of a network are further apart than this.
_UNLIMITED_RATIO = 1e-3
_ON_RESISTORS = (
    "A resistor's drag acts at the density in the line. GasModels takes that at one atmosphere, "
    "so its resistors lose many times as much pressure."
)


def connections(
    tables: dict[str, Elements], units: Units, efficiency: float, notes: list[str]
) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield our kind and the attributes of each table's elements."""
    for name, kind in KINDS.items():
        if name not in tables or not len(arcs := tables[name]):
            continue
        common = _common_attributes(arcs, tables["junction"], units)
        if name in CANDIDATES:
            common = common.assign(candidate=True, build_cost=arcs.numbers("construction_cost"))
        if kind == "Compressor":
            ratio = arcs.numbers("c_ratio_min")
            common = common.assign(ratio_min=np.where(ratio == 0, _UNLIMITED_RATIO, ratio))
            limited = _with_power_limits(arcs, common, units, efficiency, notes)
            # GasModels' compressors burn nothing.
            yield kind, _compressors(arcs, limited, notes).assign(fuel_fraction=0.0)
        elif name == "regulator":
            yield kind, _regulators(arcs, common, notes)
        else:
            notes += [_ON_RESISTORS] * (name == "resistor")
            yield kind, common.assign(**_specific_attributes(arcs, units))


def _common_attributes(arcs: Elements, junctions: Elements, units: Units) -> pd.DataFrame:
    """Return the ends, status and flow limits that every connection has."""
    start, end = (arcs.positions(column, junctions) for column in ("fr_junction", "to_junction"))
    direction = arcs.choice("flow_direction", (-1, 0, 1), 0)
    forward = (direction == 1) | (arcs.choice("is_bidirectional", (0, 1), 1) == 0)
    lower, upper = arcs.numbers("flow_min", -np.inf), arcs.numbers("flow_max", np.inf)
    columns = {
        "bus0": junctions.names[start],
        "bus1": junctions.names[end],
        "active": arcs.active & junctions.active[start] & junctions.active[end],
        "flow_min": np.where(forward, np.maximum(lower, 0.0), lower) * units.flow,
        "flow_max": np.where(direction == -1, np.minimum(upper, 0.0), upper) * units.flow,
    }
    return pd.DataFrame(columns, index=arcs.names)


def _specific_attributes(arcs: Elements, units: Units) -> dict[str, np.ndarray | str]:
    """Return the attributes that are particular to a pipe, a resistor or a valve."""
    if KINDS[arcs.kind] == "Pipe":
        return {
            "length": arcs.numbers("length") * units.length,
            "diameter": arcs.numbers("diameter") * units.diameter,
            "friction": arcs.numbers("friction_factor"),
        }
    if arcs.kind == "resistor":
        diameter = arcs.numbers("diameter") * units.diameter
        return {"drag_factor": arcs.numbers("drag"), "diameter": diameter}
    if arcs.kind == "loss_resistor":
        return {"pressure_loss": arcs.numbers("p_loss") * units.pressure}
    return {"state": "free"} if arcs.kind == "valve" else {}


def _regulators(arcs: Elements, common: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Return the regulators, and note the reduction factors that are not modelled."""
    lower, upper = (arcs.numbers(f"reduction_factor_{side}") for side in ("min", "max"))
    if (limited := ((lower > 0) | (upper < 1)) & common.active).any():
        notes.append(
            f"Not modelled: the reduction factors of {listed(arcs.names[limited])}, which may "
            "lower the pressure by any amount. Set drop_min and drop_max to limit that."
        )
    return common.assign(state="free", can_bypass=common.flow_min < 0)


def _with_power_limits(
    arcs: Elements, common: pd.DataFrame, units: Units, efficiency: float, notes: list[str]
) -> pd.DataFrame:
    """Return the compressors with those of their power limits that can be modelled."""
    upper = arcs.numbers("power_max") * units.power
    limited = (upper < _UNLIMITED_POWER) & common.active.to_numpy()
    if (lowering := limited & (common.ratio_min < 1)).any():
        notes.append(
            f"{listed(arcs.names[lowering])} have a power_max, and so cannot lower the pressure."
        )
    if not limited.any():
        return common
    notes.append(
        f"With an isentropic_efficiency of {efficiency:.3f}, the shaft power that power_max limits "
        "is that of GasModels" + ", less what a real gas saves" * (efficiency == 1) + "."
    )
    return common.assign(
        power_max=np.where(limited, upper, np.inf),
        isentropic_efficiency=efficiency,
        ratio_min=common.ratio_min.mask(lowering, 1.0),
    )


def _compressors(arcs: Elements, common: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Return the compressors, and a reversed twin for each that compresses both ways."""
    # 0 compresses both ways, 1 passes gas forwards only, and 2 lets it back uncompressed.
    ways = arcs.choice("directionality", (0, 1, 2), 0)
    back = (common.flow_min < 0).to_numpy() & (ways != 1)
    table = common.assign(
        flow_min=np.where(back, common.flow_min, common.flow_min.clip(lower=0.0)),
        ratio_max=arcs.numbers("c_ratio_max"),
        state=np.where(back, "free", "active"),
        can_bypass=back & (ways == 2),
    )
    notes.append(
        "Compressors burn no fuel and cost nothing. Those that can pass gas back may also close."
    )
    both = table[back & (ways == 0)]
    if both.empty:
        return table
    notes.append(f"{listed(both.index)} compress both ways, so each has a twin named '… reversed'.")
    twins = both.assign(
        bus0=both.bus1, bus1=both.bus0, flow_min=-both.flow_max, flow_max=-both.flow_min
    )
    if "candidate" in table:
        table = table.assign(build_group=np.where(table.index.isin(both.index), table.index, ""))
        twins = twins.assign(build_group=twins.index, build_cost=0.0)
    table = pd.concat([table, twins.set_axis(twins.index + " reversed")])
    # Where all flow runs the other way, one of the two can only stay closed.
    never = (table.flow_max < 0) & ~table.can_bypass
    return table.assign(state=table.state.mask(never, "closed"))
