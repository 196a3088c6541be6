"""Finding the transport Links of a model, and pairing each with its reversed twin."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_gas.components.stored import frames
from pypsa_gas.errors import GasError, GasWarning, listed, suggest
from pypsa_gas.features.corridors.arrays import UNBUILT
from pypsa_gas.integrate.rows import dense_series, refuse
from pypsa_gas.physics.fluids import LIQUID, PRESET_ALIASES, preset

if TYPE_CHECKING:
    from pypsa import Network

TWIN = "-reversed"
# Converted Links get this roughness of the wall by default.
ROUGHNESS = 0.02  # mm

# These act on the signed flow of a Link, which a pipe with linepack does not have just one of.
_UNSUPPORTED: tuple[str, ...] = (
    "committable",
    "p_set",
    "ramp_limit_up",
    "ramp_limit_down",
    "delay",
)
_UNSUPPORTED += ("maintainable",)


def choose_links(
    n: Network, carrier: Any, required: bool = True, liquids: bool = False
) -> pd.DataFrame:
    """Return the pipeline Links that are not yet gas elements, and with `liquids` those for CO2.

    If they are `required`, refuse a network that has none.
    """
    links, buses = _plain_links(n), frames.first_scenario(n.components["Bus"].static)
    fluid0, fluid1 = links.bus0.map(buses.carrier), links.bus1.map(buses.carrier)
    fluids = [
        name
        for name in buses.carrier.unique()
        if name.lower() in PRESET_ALIASES or name in frames.names(n, "Fluid")
    ]
    chosen = _are_named_as_pipelines(links, fluid0) & fluid0.isin(fluids) & (fluid0 == fluid1)
    chosen &= liquids | ~holds_liquid(n, links.bus0)
    if carrier is not None:
        carriers = list(carrier) if pd.api.types.is_list_like(carrier) else [carrier]
        for name in carriers if required or chosen.any() else ():
            if name not in set(links.carrier):
                raise GasError(
                    f"No Link with the carrier {name!r} is left to convert. "
                    + suggest(name, links.carrier.unique())
                )
        chosen = links.carrier.isin(carriers)
    if required and not chosen.any():
        raise GasError(
            "No Link between gas or H2 buses with 'pipe' in its carrier is left to convert. "
            f"Give carrier. {suggest('', links.carrier.unique())}"
        )
    for end, fluid in (("bus0", fluid0), ("bus1", fluid1)):
        refuse("Link", chosen & fluid.isna(), links[end], end + " is {}. Add that bus.")
        refuse(
            "Link",
            chosen & ~fluid.isin(fluids),
            fluid,
            f"the carrier of its {end} is {{}}. Give the bus 'gas' or 'H2', or add that carrier "
            "with n.gas.add('Fluid', ...).",
        )
    refuse("Link", chosen & (fluid0 != fluid1), fluid1, "it converts to {}. Leave its carrier out.")
    return links[chosen]


def _plain_links(n: Network) -> pd.DataFrame:
    ours = frames.plain(frames.labels(n, "Link")).append(
        [frames.twins(n), frames.names(n, "Injection")]
    )
    return frames.first_scenario(n.components["Link"].static).drop(ours, errors="ignore")


def _are_named_as_pipelines(links: pd.DataFrame, fluid: pd.Series) -> pd.Series:
    """Return whether each has "pipe" in its carrier, or has a length and is named after its gas."""
    carrier, fluid = (names.astype(str).str.lower() for names in (links.carrier, fluid))
    same = (carrier == fluid) | (
        carrier.map(PRESET_ALIASES).fillna("") == fluid.map(PRESET_ALIASES)
    )
    return carrier.str.contains("pipe") | (same & (lengths(links) > 0))


def holds_liquid(n: Network, buses: pd.Series) -> np.ndarray:
    """Return whether each bus holds dense CO2, by its Fluid or else by its carrier's preset."""
    carrier = buses.map(frames.first_scenario(n.components["Bus"].static).carrier).astype(str)
    known = frames.table(n, "Fluid").compressibility.to_dict()
    kinds = {
        name: known.get(name, preset(name).get("compressibility"))
        for name in carrier.dropna().unique()
    }
    return carrier.map(kinds).to_numpy(dtype=object) == LIQUID


def warn_of_unknown_pipelines(n: Network, carrier: Any) -> None:
    """Warn of the plain Links that look like pipelines, unless the user has named the carriers."""
    links, buses = _plain_links(n), frames.first_scenario(n.components["Bus"].static)
    fluid0, fluid1 = (links[end].map(buses.carrier).astype(str) for end in ("bus0", "bus1"))
    is_fluid = fluid0.str.lower().isin(PRESET_ALIASES) | fluid0.isin(frames.names(n, "Fluid"))
    is_named = links.carrier.astype(str).str.contains("pipe", case=False)
    left = links[(fluid0 == fluid1) & (is_named | (is_fluid & (lengths(links) > 0)))]
    if carrier is None and len(left):
        warnings.warn(
            f"Link {listed(left.index)} may be a pipeline, but stays a plain Link. To give it "
            f"physics, name its carrier, {listed(left.carrier.unique())}, under carrier. Its buses "
            "need a carrier that is a Fluid.",
            GasWarning,
            stacklevel=4,
        )


def refuse_unsupported_attributes(n: Network, links: pd.DataFrame) -> None:
    """Refuse Links with an attribute that a pipe cannot have, such as a ramp limit."""
    for attribute in links.columns.intersection(_UNSUPPORTED):
        values = dense_series(n, "Link", attribute, links.index)
        given = values.notna() if attribute == "p_set" else values.fillna(0.0) != 0
        refuse("Link", given.any(), values, attribute + " is {}, which a pipe lacks. Unset it.")
    for attribute, curves in getattr(n.components["Link"], "piecewise", {}).items():
        curved = pd.Series(links.index.isin(curves.columns.get_level_values(0)), links.index)
        refuse("Link", curved, links.carrier, f"{attribute} is piecewise. Give one value.")
    efficiency = dense_series(n, "Link", "efficiency", links.index)
    wrong = ~((efficiency > 0) & (efficiency <= 1)).all()
    refuse("Link", wrong, efficiency, "efficiency is {}. Give a fraction above 0 and up to 1.")


def pair_twins(links: pd.DataFrame) -> pd.Series:
    """Return, for each corridor, its twin's name, or its own if it has none."""
    # A year may follow the mark, as in "H2 pipeline A -> B-reversed-2030".
    partner = pd.Series([name.replace(TWIN, "") for name in links.index], index=links.index)
    partner = partner[(partner != partner.index) & partner.isin(links.index)]
    opposite = links.loc[partner, ["bus1", "bus0"]].to_numpy()
    wrong = (links.loc[partner.index, ["bus0", "bus1"]] != opposite).any(axis=1)
    refuse("Link", wrong, partner, "its buses are not those of {} reversed. Correct or rename it.")
    unnamed = _opposite_links(links, ~links.index.isin([*partner.index, *partner]))
    partner = pd.concat([partner.astype(object), unnamed])
    names = links.index.difference(partner.index, sort=False).astype(object)
    twins = dict(zip(partner, partner.index, strict=True))
    return pd.Series([twins.get(name, name) for name in names], index=names, dtype=object)


def _opposite_links(links: pd.DataFrame, unpaired: np.ndarray) -> pd.Series:
    """Return, by the second of two opposite one-way Links that are alike in all else, the first.

    A carrier with two-way Links has no need to write one pipe as two, so its Links stay apart.
    """
    writes_two = ~links.carrier.isin(links.carrier[links.p_min_pu < 0])
    own = links[unpaired & writes_two].assign(
        length=lengths(links).round(6), p_nom=links.p_nom.round(6)
    )
    alike = ["carrier", "length", "p_nom", "p_nom_extendable", "build_year"]
    own = own[["bus0", "bus1", *alike]].assign(
        link=own.index.astype(object), position=range(len(own))
    )
    own = own.assign(
        rank=own.groupby(["bus0", "bus1", *alike], dropna=False).cumcount()
    ).reset_index(drop=True)
    pairs = own.merge(
        own.rename(columns={"bus0": "bus1", "bus1": "bus0"}), on=["bus0", "bus1", *alike, "rank"]
    )
    pairs = pairs[pairs.position_x < pairs.position_y]
    return pd.Series(pairs.link_x.to_numpy(), pairs.link_y.to_numpy(), dtype=object)


def capacities(n: Network, links: pd.DataFrame, given: pd.Series) -> pd.Series:
    """Return the capacity of each Link in MW: as given, else as optimised or fixed."""
    extendable = links.p_nom_extendable & given.isna()
    if not (n.is_solved or (n.c.links.static.p_nom_opt > 0).any()):
        refuse(
            "Link",
            extendable,
            links.p_nom,
            "it is extendable, but a pipe needs a size. Run n.optimize() first, give capacity, "
            "or set p_nom_extendable to False to keep its p_nom of {} MW.",
        )
    capacity = given.fillna(links.p_nom_opt.clip(lower=0.0).where(extendable, links.p_nom))
    wrong = ~(np.isfinite(capacity) & (capacity >= -UNBUILT))
    refuse("Link", wrong, capacity, "its capacity is {} MW. Give a finite one, 0 or more.")
    return capacity.where(capacity > UNBUILT, 0.0)


def capital_costs(n: Network, links: pd.DataFrame, size: pd.Series) -> pd.Series:
    """Return what each Link of this size adds to the objective of a plain solve."""
    chosen = links.index[links.p_nom_extendable & links.active]
    if chosen.empty:
        return size[chosen]
    cost = n.components["Link"].periodized_cost.to_pandas()[chosen] * (size - links.p_nom)[chosen]
    if not n.has_periods:
        return cost
    in_periods = _exists(n, links.loc[chosen]).groupby(level=0).any()
    return cost * (n.investment_period_weightings.objective @ in_periods)


def joint_lifetime(links: pd.DataFrame, twin: pd.Series) -> pd.DataFrame:
    """Return `active`, `build_year` and `lifetime` of the pipe that serves either direction."""
    life = links[["active", "build_year"]].assign(end=links.build_year + links.lifetime)
    own, other = life.loc[twin.index], life.loc[twin].set_axis(twin.index)
    first = own.where(own.active | ~other.active, other, axis=0)
    second = other.where(other.active | ~own.active, own, axis=0)
    built = np.minimum(first.build_year, second.build_year)
    lifetime = np.maximum(first.end, second.end) - built
    return pd.DataFrame({"active": first.active, "build_year": built, "lifetime": lifetime})


def in_service(n: Network, links: pd.DataFrame, twin: pd.Series) -> pd.DataFrame:
    """Return whether each Link's limits count for its pipe, as snapshots by Links.

    Where neither direction is in service, the pipe is not either, and keeps the limits of both.
    """
    serving, absent = _exists(n, links), ~_exists(n, joint_lifetime(links, twin)).to_numpy(bool)
    for names in (twin.index, twin.to_numpy()):
        serving[names] = serving[names] | absent
    return serving


def _exists(n: Network, life: pd.DataFrame) -> pd.DataFrame:
    """Return whether each Link is active and within its lifetime, as snapshots by Links."""
    exists = np.tile(life.active.to_numpy(dtype=bool), (len(n.snapshots), 1))
    if n.has_periods:
        year, built = (
            n.snapshots.get_level_values(0).to_numpy()[:, None],
            life.build_year.to_numpy(),
        )
        exists = exists & (built <= year) & (year < built + life.lifetime.to_numpy())
    return pd.DataFrame(exists, n.snapshots, life.index)


def lengths(links: pd.DataFrame) -> pd.Series:
    """Return each Link's length in km, or its `length_original` where that is 0."""
    if "length_original" not in links:
        return links.length
    return links.length.mask(
        (links.length == 0) & (links.length_original > 0), links.length_original
    )


def without_year(names: pd.Index) -> pd.Index:
    """Return the names without the year of building that a myopic run appends."""
    return names.astype(str).str.replace(r"-\d{4}$", "", regex=True).astype(object)
