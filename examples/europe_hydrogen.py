"""What linepack is worth to a planned hydrogen network, over a day and over a year.

The 181 regions with their demand, electrolysers and caverns, and the 418 candidate routes, are
those of Neumann et al. (2023), "The potential role of a hydrogen network in Europe". The costs are
made up, and every region has Germany's weather of 2015, shifted by longitude. What is minimised
is the cost of pipelines, storage and compression. The study takes Poland and Czechia.

    python europe_hydrogen.py DATA_FOLDER [MAP.png]
"""

import logging
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa

import pypsa_gas  # noqa: F401  (gives every Network its `gas`)

DAY, YEAR, STEP = "2015-04-15", "2015", 3
MW_PER_TWH = 1e6 / 8760
PIPELINE_COST = 30  # € per MW, km and year
FLAT_RATE = 0.018  # MW of power for each MW of hydrogen and 1,000 km, as in PyPSA-Eur
SWING = 0.3  # bar per hour, or about a tenth of the highest pressure in a day
# A salt cavern works between these pressures, and may swing by ten bar in a day.
CAVERN = {"pressure_min": 60, "pressure_max": 180, "pressure_rate_max": 10 / 24, "fuel_bus": "grid"}
# With the usual seven, the proven gap would be wider than what linepack saves over the year.
RAYS = 21


def transport_model(
    folder: Path, countries: list[str] | None = None, period: str = DAY
) -> pypsa.Network:
    regions = pd.read_csv(folder / "regions_181.csv", index_col=0).rename_axis(None)
    regions = regions[regions.country.isin(countries)] if countries else regions
    routes = pd.read_csv(folder / "h2_network_181.csv", index_col=0).rename_axis(None)
    routes = routes[routes.bus0.isin(regions.index) & routes.bus1.isin(regions.index)]
    weather = pd.read_csv(folder / "de_2015_timeseries.csv", index_col=0, parse_dates=True)
    weather = weather.interpolate() / weather.mean()

    def profile(column: str, hours_per_degree: float) -> pd.DataFrame:
        shifts = (hours_per_degree * (regions.x - 10)).round().astype(int)
        hourly = pd.DataFrame(
            {name: np.roll(weather[column], k) for name, k in shifts.items()}, weather.index
        )
        return hourly.loc[period].resample(f"{STEP}h").mean()

    n = pypsa.Network(snapshots=profile("solar", 0).index)
    n.snapshot_weightings *= STEP
    years = years_of(n)
    names, h2 = regions.index, (regions.index + " H2").to_numpy()
    n.add("Carrier", ["AC", "H2", "H2 Electrolysis", "H2 pipeline", "tank", "cavern"])
    n.add("Bus", names, " H2", carrier="H2", x=regions.x, y=regions.y)
    demand = regions.demand_H2_TWh * MW_PER_TWH + 500 * regions["power-to-liquid_GW"]
    n.add("Load", names, " H2", bus=h2, carrier="H2", p_set=demand.clip(lower=0))

    # The electrolysers run on local wind and sun, and could make a tenth more than is needed.
    wind = profile("onwind", 1) * regions["cf_onshore wind"]
    output = (wind + profile("solar", -1 / 15) * 2 * regions["cf_solar PV"]) * regions[
        "H2 Electrolysis_GW"
    ]
    output *= 1.1 * n.loads.p_set.sum() / output.sum(axis=1).mean()
    peak = output.max().clip(lower=1.0)
    n.add(
        "Generator",
        names,
        " H2 Electrolysis",
        bus=h2,
        carrier="H2 Electrolysis",
        p_nom=peak,
        p_max_pu=output / peak,
    )
    has_caverns = (regions.caverns_TWh > 2).to_numpy()
    n.add(
        "Store",
        names,
        " H2 Store",
        bus=h2,
        carrier=np.where(has_caverns, "cavern", "tank"),
        e_nom_extendable=True,
        e_cyclic=True,
        capital_cost=np.where(has_caverns, 150, 4500) * years,
    )
    # The compressors buy their power from a grid that the model leaves out.
    n.add("Bus", "grid", carrier="AC")
    n.add("Generator", "grid", bus="grid", carrier="AC", p_nom=1e5, marginal_cost=70)
    for suffix, start, end in (("", "bus0", "bus1"), ("-reversed", "bus1", "bus0")):
        n.add(
            "Link",
            routes.index,
            suffix,
            bus0=routes[start] + " H2",
            bus1=routes[end] + " H2",
            bus2="grid",
            efficiency2=-FLAT_RATE * routes.length / 1000,
            carrier="H2 pipeline",
            length=routes.length * (not suffix),
            p_nom_extendable=True,
            capital_cost=PIPELINE_COST * routes.length * years * (not suffix),
        )
    return n


def years_of(n: pypsa.Network) -> float:
    return n.snapshot_weightings.objective.sum() / 8760


def twins_have_one_size(n: pypsa.Network, snapshots: pd.Index) -> None:
    size, back = n.model["Link-p_nom"], n.links.index[n.links.index.str.endswith("-reversed")]
    forth = size.loc[back.str.removesuffix("-reversed")].assign_coords(name=back)
    n.model.add_constraints(size.loc[back] == forth, name="twins")


def outcome(n: pypsa.Network) -> dict[str, float]:
    routes = n.links[(n.links.carrier == "H2 pipeline") & (n.links.length > 0)]
    stored = n.stores.e_nom_opt.groupby(n.stores.carrier).sum() / 1e3
    return {
        "cost (M€/a)": n.objective / years_of(n) / 1e6,
        "capacity built (TW·km)": routes.length @ routes.p_nom_opt / 1e6,
        "tanks (GWh)": stored.get("tank", 0.0),
        "caverns (GWh)": stored.get("cavern", 0.0),
        "compression, mean (MW)": n.generators_t.p["grid"].mean(),
    }


def main(data: Path, picture: Path | None = None, countries=("PL", "CZ"), periods=(DAY, YEAR)):
    caverns = {"storage": {"cavern": CAVERN}}
    cases = {
        "no physics": {"model": "transport"},
        "no linepack": {"corridors": caverns, "model": "steady"},
        "limited swing": {"corridors": caverns | {"pressure_rate_max": SWING}},
        "free swing": {"corridors": caverns},
    }
    outcomes = {}
    for period in periods:
        n = transport_model(Path(data) / "europe", list(countries), period)
        for label, options in cases.items():
            result = n.gas.optimize(extra_functionality=twins_have_one_size, rays=RAYS, **options)
            if result.status != "optimal":
                raise RuntimeError(result)
            outcomes[period, label] = outcome(n) | {"proven gap (%)": 100 * result.optimality_gap}

    table = pd.DataFrame(outcomes)
    print(result, table.round(3).to_string(), sep="\n\n")
    if picture is not None:
        n.gas.plot.map().figure.savefig(picture, dpi=110)
    return table


if __name__ == "__main__":
    logging.disable(logging.INFO)
    main(*map(Path, sys.argv[1:3]))
