"""GasLib's turbo compressors, read and evaluated by brute force with no code of the package."""

import zipfile
from xml.etree import ElementTree

import numpy as np
import pandas as pd


def single_machines(archive):
    """Return the numbers of each station that has one compressor, together with its drive's."""
    with zipfile.ZipFile(archive) as zipped:
        name = next(n for n in zipped.namelist() if n.endswith(".cs") and "__MACOSX" not in n)
        root = ElementTree.fromstring(zipped.read(name))
    return {
        station.get("id"): {
            number.tag.rpartition("}")[2]: float(number.get("value"))
            for part in [*station.find("{*}compressors"), *station.find("{*}drives")]
            for number in part
            if number.get("value")
        }
        for station in root.findall("{*}compressorStation")
        if len(station.find("{*}compressors")) == 1
    }


def curve(machine, name, x, first=1):
    return sum(machine[f"{name}_coeff_{first + k}"] * x**k for k in range(3))


def surface(machine, name, x, speed):
    return sum(curve(machine, name, speed, 1 + 3 * k) * x**k for k in range(3))


def points_of(machine):
    """Return m³/s, kJ/kg, efficiency and the drive's kW all over the map."""
    speeds = np.linspace(machine["speedMin"], machine["speedMax"], 300)
    flow, speed = np.meshgrid(np.geomspace(0.05, 20, 3000), speeds)
    head = surface(machine, "n_isoline", flow, speed)
    efficiency = surface(machine, "eta_ad_isoline", flow, speed)
    inside = (curve(machine, "chokeline", flow) <= head) & (
        head <= curve(machine, "surgeline", flow)
    )
    inside &= efficiency > 0.3
    return [v[inside] for v in (flow, head, efficiency, surface(machine, "power_fun", 15, speed))]


def checked(n, archive, slack=0.02):
    """Return each working point's reach within `slack`, and its least fuel and power."""
    fluid, t, rows = n.gas.fluids.iloc[0], n.gas.compressors_t, []
    e, reduced = (
        1 - 1 / fluid.isentropic_exponent,
        fluid.temperature / fluid.pseudocritical_temperature,
    )
    for name, machine in single_machines(archive).items():
        station, running = n.gas.compressors.loc[name], t.state_opt[name] == "active"
        if not running.any():
            continue
        flow, head, efficiency, most = points_of(machine)
        for step in n.snapshots[running]:
            inlet, outlet = n.gas.nodes_t.pressure.loc[step, [station.bus0, station.bus1]]
            p = inlet / fluid.pseudocritical_pressure
            z = 1 - 3.52 * p * np.exp(-2.26 * reduced) + 0.274 * p**2 * np.exp(-1.878 * reduced)
            density = inlet * 1e5 * fluid.molar_mass / (8314.46 * fluid.temperature * z)
            wanted = t.mass_flow.at[step, name] / density
            lift = inlet * 100 / density * ((outlet / inlet) ** e - 1) / e
            power = density * flow * head / efficiency
            near = (flow >= wanted * (1 - slack)) & (head >= lift * (1 - slack))
            serving = (flow >= wanted) & (head >= lift)
            least = power[serving if serving.any() else near].min(initial=np.inf)
            rows.append(
                {
                    "within_reach": (near & (power <= most * (1 + slack))).any(),
                    "true_power": least / 1000,
                    "true_fuel": curve(machine, "energy_rate_fun", least) / 1000,
                    "power": t.shaft_power.at[step, name],
                    "fuel": t.fuel.at[step, name],
                }
            )
    return pd.DataFrame(rows)
