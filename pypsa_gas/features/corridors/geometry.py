"""The diameters and ratings of the pipes that pipeline Links stand for.

A natural gas pipeline has the same geometry whether it is fixed, open to retrofit, or retrofitted
for hydrogen. One that the model builds keeps its geometry when a later solve fixes its size.
"""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_gas.components.attributes import inputs
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.record import last_solve
from pypsa_gas.errors import GasError, listed
from pypsa_gas.features.corridors import arrays as corridors
from pypsa_gas.features.corridors.pipeline_links import TWIN, lengths, without_year
from pypsa_gas.files.limits import MAX_SIZE
from pypsa_gas.files.text import read_table
from pypsa_gas.physics import ratings

if TYPE_CHECKING:
    from pypsa import Network

NEW_DIAMETER, NEW_DIAMETER_FOR_CO2 = 0.9, 0.4  # m, of the pipes that a model builds
RETROFIT_SHARE = 0.6  # MW of hydrogen for each MW of natural gas, as in PyPSA-Eur
# Unless it is given its own, a retrofitted pipeline has these of the one that it was.
KEPT_BY_RETROFITS = ("diameter", "roughness", "friction", "pressure_min", "pressure_max")


class PipelineGeometry:
    """The pipes behind a network's Links, inferred from their names, carriers and sizes.

    Series are by Link, without twins.
    """

    def __init__(self, n: Network, retrofit_share: float | None, twin: pd.Series) -> None:
        links = frames.first_scenario(n.components["Link"].static)
        names = links.index.astype(str)
        links = links[~(names.str.contains(TWIN) & names.str.replace(TWIN, "").isin(names))]
        links = links.drop(twin[twin != twin.index], errors="ignore")
        self._links = links = links.assign(carrier=links.carrier.astype(str))
        self._new_routes = last_solve(n).get("new_routes", [])
        # PyPSA-Eur names each pipeline by its carrier and its route.
        named = zip(without_year(links.index), links.carrier, strict=True)
        routes = [name.replace(carrier, "").strip() for name, carrier in named]
        self._route = pd.Series(routes, links.index, object)
        self._retrofitted = links.carrier.str.contains("retrofit", case=False)
        of_gas = links.carrier.str.contains("pipe", case=False)
        of_gas &= ~links.carrier.str.contains("retrofit|new|H2|hydrogen|CO2", case=False)
        gas = pd.Series(links.index[of_gas], self._route[of_gas], object)
        gas = gas[~gas.index.duplicated()]
        # A retrofit of another name is known by its places and its length.
        way = _ways(n, links[self._retrofitted | links.index.isin(gas)])
        lone = way[gas][~way[gas].duplicated(keep=False)]
        unnamed = way[links.index[self._retrofitted & ~self._route.isin(gas.index)]]
        self._route.update(unnamed.map(self._route[lone.index].set_axis(lone)).dropna())
        self._predecessor = self._route[self._retrofitted].map(gas).dropna()
        self._share, of_routes = self._retrofits(gas, retrofit_share)
        involved = self._retrofitted | links.index.isin(self._predecessor)
        self._first_capacity = self._route[involved].map(of_routes).astype(float)

    def _retrofits(self, gas: pd.Series, share: float | None) -> tuple[float, pd.Series]:
        """Return the share of a retrofit, and the MW of gas that each route had before any.

        `gas` names the gas pipeline of each route.
        """
        links = self._links
        whole = links.p_nom_max.where(np.isfinite(links.p_nom_max), links.p_nom)
        # Of the vintages of a retrofit, the latest may take whatever the others have left.
        route = self._route[links[self._retrofitted].sort_values("build_year").index]
        taken = links.p_nom[route.index].where(route.duplicated(keep="last"), whole[route.index])
        hydrogen, vintages = taken.groupby(route).sum(), taken.groupby(route).size()
        left = whole[gas].set_axis(gas.index).reindex(hydrogen.index)
        shares = (hydrogen / left)[(vintages == 1) & (hydrogen > 0) & (hydrogen <= left)]
        share = share or (float(shares.median()) if len(shares) else RETROFIT_SHARE)
        # A myopic run may have taken the earlier retrofits off the gas pipeline.
        is_fixed = (~links.p_nom_extendable[route.index].astype(bool)).groupby(route).all()
        restored = (hydrogen / share).where(
            (vintages > 1) | left.isna() | (is_fixed & (hydrogen > left))
        )
        return share, np.fmax(left, restored)

    @property
    def is_new(self) -> pd.Series:
        """Whether the model builds the Link's pipes, or has built them in an earlier solve."""
        links = self._links
        shrinks = (links.p_nom > 0) & (links.p_nom >= links.p_nom_max)
        years = "-" + links.build_year.fillna(0).astype(int).astype(str)
        # With pyarrow, pandas cannot add an empty index of objects to text.
        with_year = without_year(links.index).astype(str) + years
        inherited = np.isfinite(links.lifetime) & (with_year == links.index)
        built = inherited | links.index.isin(self._new_routes)
        new = built | (links.p_nom_extendable & ~shrinks)
        return new & ~links.index.isin(self._first_capacity.index)

    def with_diameters(self, n: Network, table: pd.DataFrame, size: pd.Series) -> pd.DataFrame:
        """Return the corridors of these `size`s in MW with a diameter and a rating.

        `n` must have the corridors' nodes.
        """
        relative = corridors.relative_capacity(n, table)
        retrofitted = self._retrofitted.reindex(table.index, fill_value=False)
        relative = np.where(retrofitted, self._share, relative)
        existing = size.where(~self.is_new.reindex(table.index, fill_value=False)) / relative
        existing = self._first_capacity.reindex(table.index).fillna(existing)
        existing = existing.where(np.isfinite(existing) & (existing * relative >= 1))
        one_pipe = (table.rating / relative).fillna(existing / ratings.parallel_pipes(existing))
        diameter = pd.Series(ratings.diameter_for(one_pipe)).fillna(NEW_DIAMETER)
        # The rating of a pipe for a liquid goes with D^2.5.
        size, of_a_metre = existing * relative, corridors.liquid_rating(n, table, 1.0)
        pipes = np.ceil(size / (of_a_metre * ratings.DIAMETERS[-1] ** 2.5))
        of_liquid = ((table.rating.fillna(size / pipes) / of_a_metre) ** 0.4).fillna(
            NEW_DIAMETER_FOR_CO2
        )
        is_known = table.diameter.notna()
        table = table.assign(
            diameter=table.diameter.fillna(diameter.where(np.isnan(of_a_metre), of_liquid))
        )

        # A pipe of a known diameter is a whole one, however low it is rated.
        nominal = pd.Series(
            corridors.liquid_rating(n, table, table.diameter.to_numpy()), table.index
        )
        nominal = nominal.fillna(ratings.capacity_of(table.diameter) * relative)
        nominal = np.fmin(nominal, size.where(is_known))
        rated = table.rating.reindex(self._predecessor).set_axis(self._predecessor.index)
        same = table.diameter.reindex(self._predecessor).set_axis(self._predecessor.index)
        rated = rated.reindex(table.index).where(same.reindex(table.index) == table.diameter)
        return self._with_shared_steel(
            table.assign(rating=table.rating.fillna((self._share * rated).fillna(nominal)))
        )

    def _with_shared_steel(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the corridors with the one that each retrofits, and the pipes that they share.

        Without a `p_nom_max`, nothing tells whether the earlier retrofits are taken off already.
        """
        old = self._predecessor[
            self._predecessor.isin(table.index) & self._predecessor.index.isin(table.index)
        ]
        is_limited = np.isfinite(self._links.p_nom_max)
        known = pd.Index(old[is_limited[old.index] | is_limited[old].to_numpy()].unique())
        pipes = self._first_capacity[known] / table.rating[known]
        return table.assign(
            retrofit_of=old.astype(object).reindex(table.index, fill_value=""),
            parallel_max=pipes.reindex(table.index, fill_value=np.inf),
        )

    def with_retrofits_filled(self, given: pd.Series) -> pd.Series:
        """Return values by Link, in which a retrofit without one has that of its gas pipeline."""
        return given.fillna(given.reindex(self._predecessor).set_axis(self._predecessor.index))

    def from_file(self, source: Any) -> pd.DataFrame:
        """Return the diameters and pressure limits that PyPSA-Eur's clustered gas file gives."""
        given = _read_clustered(source)
        # A retrofit has the name of its row with another carrier, with or without a gas network.
        routes = given.index.astype(str).str.replace("gas pipeline", "").str.strip()
        ours = self._retrofitted | without_year(self._links.index).isin(given.index)
        found = given.set_axis(routes)[~routes.duplicated()].reindex(self._route[ours])
        found = found.set_axis(self._links.index[ours]).where(lambda values: values > 0)
        if (
            len(given)
            and (self._links.carrier == "gas pipeline").any()
            and found.isna().all(axis=None)
        ):
            raise GasError(
                f"clustered_gas_network has the pipelines {listed(given.index, 2)}, and the "
                "network none of them. Give the file that was clustered to the same regions."
            )
        # Our usual minimum would leave a pipeline of low pressure no range to work in.
        least = (found.max_pressure_bar / 2).clip(1.0, inputs("Corridor")["pressure_min"].default)
        return pd.DataFrame(
            {
                "diameter": found.diameter_mm / 1000,
                "pressure_max": found.max_pressure_bar,
                "pressure_min": least,
            }
        )


def _ways(n: Network, links: pd.DataFrame) -> pd.Series:
    """Return text for the two places that each Link joins and its length, whatever its gas."""
    buses = frames.first_scenario(n.components["Bus"].static)
    bare = [name.replace(str(carrier), "").strip() for name, carrier in buses.carrier.items()]
    place = buses.location.astype(object).where(buses.location.fillna("") != "", bare)
    ends = zip(links.bus0.map(place), links.bus1.map(place), lengths(links), strict=True)
    return pd.Series(
        [f"{sorted([str(a), str(b)])} {km:.1f}" for a, b, km in ends], links.index, object
    )


def _read_clustered(source: Any) -> pd.DataFrame:
    """Return the diameters and pressures in PyPSA-Eur's clustered gas file or its table."""
    columns = ["diameter_mm", "max_pressure_bar"]
    if isinstance(source, str | os.PathLike):
        file = read_table(Path(source), columns, MAX_SIZE, [])
        if all(column in file for column in columns):
            numbers = {column: file.numbers(column, needed=False) for column in columns}
            # The column of names has no header.
            at = file.header.index("") if "" in file.header else 0
            source = pd.DataFrame(numbers, [" ".join(row[at].split()) for row in file.rows])
    if not isinstance(source, pd.DataFrame) or not set(columns) <= set(source.columns):
        raise GasError(
            f"clustered_gas_network needs the columns {listed(columns)}. Give the CSV file that "
            "PyPSA-Eur's rule cluster_gas_network wrote, or its table as a DataFrame."
        )
    table = source[columns].apply(pd.to_numeric, errors="coerce").astype(float)
    for row, column in np.argwhere(table.isna() & source[columns].notna()):
        raise GasError(
            f"clustered_gas_network, row {source.index[row]!r}: {columns[column]} is "
            f"{source[columns].iloc[row, column]!r}. Give a number."
        )
    return table
