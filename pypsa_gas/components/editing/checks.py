"""Refusing bad attributes, with the place, the value and the remedy."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.fluids import is_liquid
from pypsa_gas.components.attributes import ARCS, KINDS, LINKS, STATE_CODES, inputs
from pypsa_gas.components.editing.inputs import Elements
from pypsa_gas.components.editing.scenario_checks import refuse_scenario_differences
from pypsa_gas.components.modes import switch_kinds
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.record import check_format
from pypsa_gas.errors import suggest
from pypsa_gas.features import all_features
from pypsa_gas.physics.fluids import LIQUID_TEMPERATURES

if TYPE_CHECKING:
    from pypsa import Network

Rule = tuple[Callable[[np.ndarray], np.ndarray], str]
POSITIVE: Rule = (lambda v: (v <= 0) | np.isinf(v), "Give a finite number above 0.")
NOT_PER_VOLUME = (
    "Give MJ per norm m³: natural gas has a heating value near 38 and an index near 50."
)

# Each rule is a list of (what is wrong, remedy).
RULES: dict[str, list[Rule]] = {
    "positive": [POSITIVE],
    "finite": [(np.isinf, "Give a finite number.")],
    "not_negative": [(lambda v: v < 0, "Give 0 or more.")],
    "amount": [(lambda v: (v < 0) | np.isinf(v), "Give a finite number, 0 or more.")],
    "cost": [(lambda v: (v < 0) | np.isinf(v), "Give a finite cost, 0 or more.")],
    "above_one": [(lambda v: (v <= 1) | np.isinf(v), "Give a finite number above 1.")],
    "fraction": [(lambda v: (v < 0) | (v >= 1), "Give a fraction from 0 to below 1.")],
    "share": [(lambda v: (v < 0) | (v > 1), "Give a share from 0 to 1: 10 % is 0.1.")],
    "per_volume": [(lambda v: (v < 0) | (v > 150), NOT_PER_VOLUME)],
    "per_volume_max": [(lambda v: (v <= 0) | ((v > 150) & np.isfinite(v)), NOT_PER_VOLUME)],
    "efficiency": [(lambda v: (v <= 0) | (v > 1), "Give a fraction above 0 and up to 1.")],
    "kelvin": [(lambda v: (v < 150) | (v > 1000), "Give kelvin: 10 °C is 283.15 K.")],
    "height": [(lambda v: np.abs(v) > 9000, "Give metres above sea level.")],
    "pressure": [
        (lambda v: (v < 0) | np.isinf(v), "Give a finite absolute pressure in bar, 0 or more."),
        (lambda v: v > 1000, "That looks like pascals: divide by 100,000 to give bar."),
    ],
    "length": [
        (lambda v: v == 0, "Give a length above 0, or add a ShortPipe instead."),
        POSITIVE,
        (lambda v: v > 12_000, "That looks like metres: divide by 1,000 to give km."),
    ],
    "spacing": [
        (lambda v: v < 1, "Give 1 km or more, or inf for one station."),
    ],
    "diameter": [
        POSITIVE,
        (lambda v: v > 10, "That looks like millimetres: divide by 1,000 to give m."),
    ],
}

# Pairs in which the first may not exceed the second.
ORDERED = [
    ("pressure_min", "pressure_max"),
    ("pressure_min", "pressure_set"),
    ("pressure_set", "pressure_max"),
    ("wobbe_min", "wobbe_max"),
    ("flow_min", "flow_max"),
    ("ratio_min", "ratio_max"),
    ("ratio_min", "ratio_set"),
    ("ratio_set", "ratio_max"),
    ("drop_min", "drop_max"),
    ("pressure_out_set", "pressure_out_max"),
]


def check_network(n: Network) -> None:
    """Check every gas element, since tables may have been edited after they were added."""
    check_format(n)
    for kind in KINDS:
        if len(frames.names(n, kind)):
            elements = Elements.of(n, kind)
            check_elements(n, elements)
            _check_same_in_all_scenarios(elements)
    refuse_scenario_differences(n)
    for feature in all_features():
        feature.check_network(n)
    nodes = Elements.of(n, "Node")
    nodes.refuse(
        ~nodes.static.carrier.isin(frames.names(n, "Fluid")).to_numpy(),
        "No such fluid: add it with n.gas.add('Fluid', ...).",
        "carrier",
    )


def check_elements(n: Network, elements: Elements) -> None:
    _check_each_attribute(elements)
    for low, high in ORDERED:
        if low in elements.static and high in elements.static:
            crossed = elements.values(low) > elements.values(high)
            elements.refuse(crossed, f"Keep {low} at or below {high}.", low, high)
    if elements.kind in LINKS:
        _check_ends(n, elements)
    _check_buses(n, elements)
    if elements.kind == "Fluid":
        _check_fluid(elements)
    if elements.kind == "Node":
        _check_node(elements)
    if (switch := switch_kinds().get(elements.kind)) and switch.check:
        switch.check(elements)
    for feature in all_features():
        feature.check(n, elements)


def _check_each_attribute(elements: Elements) -> None:
    for name, attribute in inputs(elements.kind).items():
        column = elements.static[name]
        if attribute.type in ("text", "state"):
            if attribute.role == "required":
                elements.refuse((column == "").to_numpy(), "Give it.", name)
            if attribute.rule:
                choices = attribute.rule.split("|")
                unknown = ~column.isin(choices).to_numpy()
                if unknown.any():
                    elements.refuse(unknown, suggest(column[unknown].iloc[0], choices), name)
                if name in elements.series:
                    unknown = ~np.isin(elements.values(name), [STATE_CODES[c] for c in choices])
                    elements.refuse(unknown, suggest("", choices), name)
        elif attribute.type == "number":
            values = elements.values(name)
            if attribute.role == "required" or not pd.isna(attribute.default):
                elements.refuse(np.isnan(values), f"Give it in {attribute.unit or 'full'}.", name)
            for is_wrong, remedy in RULES.get(attribute.rule, []):
                elements.refuse(is_wrong(values), remedy, name)


def require_node(n: Network, elements: Elements, end: str) -> None:
    nodes = frames.names(n, "Node")
    if (unknown := nodes.get_indexer(elements.static[end]) < 0).any():
        bus = elements.static[end][unknown].iloc[0]
        how = "convert_to_corridors()" if elements.kind == "Corridor" else "add('Node', ...)"
        remedy = (
            f"That bus is not a gas node: make it one with n.gas.{how}."
            if bus in frames.plain(n.components["Bus"].static.index)
            else "No such node: add it with n.gas.add('Node', ...). " + suggest(bus, nodes)
        )
        elements.refuse(unknown, remedy.rstrip(), end)


def _check_ends(n: Network, elements: Elements) -> None:
    fluid = frames.table(n, "Node").carrier
    static = elements.static
    for end in ("bus0", "bus1"):
        require_node(n, elements, end)
    elements.refuse(
        (static.bus0 == static.bus1).to_numpy(), "Join two different nodes.", "bus0", "bus1"
    )
    fluid0, fluid1 = fluid[static.bus0].to_numpy(), fluid[static.bus1].to_numpy()
    if (mixed := fluid0 != fluid1).any():
        remedy = (
            f"These nodes hold different fluids, {fluid0[mixed][0]!r} and {fluid1[mixed][0]!r}. "
            "Join nodes of one fluid. An Injection blends one into the other, and a PyPSA Link "
            "converts between them."
        )
        elements.refuse(mixed, remedy, "bus0", "bus1")
    liquid = is_liquid(frames.table(n, "Fluid").reindex(fluid0)) & (elements.kind in ARCS)
    elements.refuse(liquid, "That node holds dense CO2, which is no gas. Use a Corridor.", "bus0")


def _check_buses(n: Network, elements: Elements) -> None:
    static, buses = elements.static, frames.plain(n.components["Bus"].static.index)
    for column in static.filter(like="_bus"):
        unknown = (buses.get_indexer(static[column]) < 0) & (static[column] != "").to_numpy()
        wanted = "the bus of the atmosphere" if column == "co2_bus" else "a gas node or a power bus"
        elements.refuse(unknown, f"No such bus: name {wanted}.", column)


def _check_fluid(elements: Elements) -> None:
    fluid = elements.static
    constant = fluid.compressibility == "constant"
    elements.refuse(
        (constant & fluid.speed_of_sound.isna()).to_numpy(),
        "Give it in m/s, or give molar_mass and pseudocritical data.",
        "speed_of_sound",
    )
    elements.refuse(
        (~constant & fluid.molar_mass.isna()).to_numpy(), "Give it in kg/kmol.", "molar_mass"
    )
    elements.refuse(
        (fluid.molar_mass < 1).to_numpy(), "Give kg/kmol: methane is 16.04.", "molar_mass"
    )
    elements.refuse(
        (fluid.heating_value > 1000).to_numpy(), "Give MJ/kg: methane is 50.", "heating_value"
    )
    elements.refuse(
        is_liquid(fluid) & ~fluid.temperature.between(*LIQUID_TEMPERATURES).to_numpy(),
        "Dense CO2 is known from {:g} to {:g} K. Give a temperature in that range.".format(
            *LIQUID_TEMPERATURES
        ),
        "temperature",
    )
    for name in ("pseudocritical_pressure", "pseudocritical_temperature"):
        lacking = fluid.compressibility.isin(["papay", "aga"]) & ~(fluid[name] > 0)
        elements.refuse(lacking.to_numpy(), "The correlation needs it.", name, "compressibility")


def _check_node(elements: Elements) -> None:
    for name in ("pressure_max", "pressure_set"):
        elements.refuse(elements.values(name) < 0.02, "Give bar absolute, not gauge.", name)


def _check_same_in_all_scenarios(elements: Elements) -> None:
    if not isinstance(elements.static.index, pd.MultiIndex):
        return
    by_name = elements.static.groupby(level="name", sort=False)
    for name, attribute in inputs(elements.kind).items():
        if not attribute.varies:
            differs = by_name[name].transform("nunique").to_numpy() > 1
            elements.refuse(differs, "Keep it the same in all scenarios.", name)
