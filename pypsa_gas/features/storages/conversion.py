"""The setting `storage`, which makes Storage of a model's own Stores, and a drive's defaults."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from pypsa_gas.components.attributes import IN_JSON, KIND_COLUMN, TEMPORARY_COLUMN, inputs
from pypsa_gas.components.drives import default_drive_efficiency
from pypsa_gas.components.editing import edit
from pypsa_gas.components.editing.checks import check_elements
from pypsa_gas.components.editing.inputs import Elements
from pypsa_gas.components.stored import frames, ports
from pypsa_gas.components.stored.columns import set_columns
from pypsa_gas.errors import GasError, suggest
from pypsa_gas.features.storages.curves import curve_as_text
from pypsa_gas.integrate.rows import per_name

if TYPE_CHECKING:
    from pypsa import Network

SETTINGS = [name for name in inputs("Storage") if name not in ("bus", "active")]
_EXAMPLE = "{'H2 Store': {'pressure_min': 60, 'pressure_max': 180}}"


def with_drive(n: Network, static: pd.DataFrame, finds_co2_bus: Any) -> pd.DataFrame:
    """Return the inputs with the efficiency and the CO2 that go with their `fuel_bus`."""
    co2_bus = static.co2_bus.mask(
        (static.co2_bus == "") & finds_co2_bus, ports.co2_bus(n, static.fuel_bus)
    )
    intensity = ports.co2_intensity(n, static.fuel_bus).where(co2_bus != "", 0.0)
    return static.assign(
        drive_efficiency=static.drive_efficiency.fillna(
            default_drive_efficiency(n, static.fuel_bus)
        ),
        co2_bus=co2_bus,
        co2_intensity=static.co2_intensity.fillna(intensity),
    )


def storages_from(n: Network, setting: Any) -> pd.DataFrame:
    """Return the checked inputs of the Stores that `setting` names, by their carrier or name."""
    if not isinstance(setting, Mapping) or not all(
        isinstance(v, Mapping) for v in setting.values()
    ):
        raise GasError(f"storage is {setting!r}. Give attributes by carrier, such as {_EXAMPLE}.")
    stores = frames.first_scenario(n.components["Store"].static.drop(frames.labels(n, "Store")))
    given = pd.DataFrame(index=stores.index, columns=SETTINGS, dtype=object)
    chosen = pd.Series(False, stores.index)
    # What is given for one Store comes last, and so wins over its carrier's.
    for key in sorted(setting, key=lambda key: key in stores.index):
        if not (own := (stores.carrier == key) | (stores.index == key)).any():
            raise GasError(
                f"storage names {key!r}, which is no Store's carrier or name. "
                + suggest(key, stores.carrier.unique())
            )
        chosen |= own
        for name, value in setting[key].items():
            if name not in SETTINGS:
                raise GasError(
                    f"storage, {key!r}: {name} is not an attribute of a Storage. "
                    + suggest(name, SETTINGS)
                )
            names = stores.index[own]
            values = per_name(
                name, curve_as_text(value, names) if name in IN_JSON else value, names
            )
            given.loc[values.dropna().index, name] = values.dropna()
    chosen &= ~stores.index.isin(frames.names(n, "Storage"))
    given = given[chosen].assign(bus=stores.bus[chosen])
    given["fuel_bus"] = given.fuel_bus.where(
        given.fuel_bus.notna(), ports.power_bus_beside(n, given.bus)
    )
    static = edit.completed("Storage", given).drop(columns="active")
    check_elements(n, Elements("Storage", static.assign(active=True), {}, n.snapshots))
    return with_drive(n, static, given.co2_bus.isna())


def mark_storages(n: Network, static: pd.DataFrame, temporary: bool) -> None:
    """Give existing Stores the inputs of Storage, unchecked."""
    if len(static):
        marks = {KIND_COLUMN: "Storage"} | ({TEMPORARY_COLUMN: 1.0} if temporary else {})
        edit.add_preset_fluids(
            n, static.bus.map(frames.first_scenario(n.components["Bus"].static).carrier)
        )
        set_columns(n, "Store", static.assign(**marks))
