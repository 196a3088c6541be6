"""The cases of other programs, solved here. The tests, the benchmarks and the manual share them."""

import json
import math

import numpy as np
import pandas as pd
import pypsa

import pypsa_gas


def transient(folder, seconds, **options):
    """Return GasTranSim.jl's outlet pressure and ours in bar, at the seconds that both have."""
    pipe, boundary, parameters = (
        json.loads((folder / f"{name}.json").read_text()) for name in ("network", "bc", "params")
    )
    pipe, taken = pipe["pipes"]["1"], boundary["boundary_nonslack_flow"]["2"]
    temperature, gravity, *_ = parameters["simulation_params"].values()
    theirs = pd.read_csv(folder / "solution.csv", index_col="time_s").outlet_pressure_pa / 1e5
    # The first step is the steady start, and each other ends at its time.
    times = np.arange(round(theirs.index[-1] / seconds) + 1) * seconds
    n = pypsa.Network(snapshots=times)
    n.snapshot_weightings *= seconds / 3600
    speed = math.sqrt(8.314 * temperature / (0.02896 * gravity))
    n.gas.add("Fluid", "gas", speed_of_sound=speed, heating_value=50)
    inlet = boundary["boundary_pslack"]["1"]["value"][0] / 1e5
    n.gas.add("Node", ["inlet", "outlet"], pressure_set=[inlet, np.nan])
    sizes = {"length": pipe["length"] / 1000, "diameter": pipe["diameter"]}
    n.gas.add(
        "Pipe", "line", bus0="inlet", bus1="outlet", friction=pipe["friction_factor"], **sizes
    )
    n.add("Generator", "supply", bus="inlet", p_nom=1e6)
    mean = np.interp(times - seconds / 2, taken["time"], taken["value"])
    n.add("Load", "offtake", bus="outlet", p_set=50 * mean)
    assert n.gas.simulate(start="steady", **options).solved
    theirs = theirs.groupby(theirs.index.values.round().astype(int)).first()
    return pd.DataFrame({"theirs": theirs, "ours": n.gas.nodes_t.pressure.outlet}).dropna()


def yamal_error(data, seconds, refine=True):
    """The line starts out of balance, so its first four hours do not count."""
    pressures = transient(data / "transient" / "yamal-europe", seconds, refine=refine)
    return (pressures.ours - pressures.theirs).abs().loc[4 * 3600 :].max()


def fast_errors(data):
    """Return the largest error in the two seconds at which the flow jumps, and in all others."""
    pressures = transient(data / "transient" / "1-pipe-fast-transients", 1, segment_length=0.5)
    errors = (pressures.ours - pressures.theirs).abs()
    return errors[[600, 1800]].max(), errors.drop([600, 1800]).max()


def cost_less_worth(path, **compressors):
    """Return GasModels' objective, which counts per second."""
    n = pypsa_gas.read_matgas(path)
    shedding = n.generators[n.generators.carrier == "load shedding"]
    worth = (
        shedding.marginal_cost @ n.loads.p_set[shedding.index.str.removesuffix(" shedding")].values
    )
    n.gas.set("Compressor", n.gas.compressors.index, **compressors)
    return (n.gas.optimize(model="steady", segment_length=math.inf).objective - worth) / 3600


def delivered(path):
    """Return the kg/s that the dispatchable deliveries get."""
    n = pypsa_gas.read_matgas(path)
    shed = n.gas.optimize(model="steady", segment_length=math.inf).gas_shed_t / 3.6
    return n.generators.p_nom[n.generators.carrier == "load shedding"].sum() / 50 - shed


def blendpath(folder, **options):
    """Return the line with 20 % of hydrogen at BlendPATH's flows, and its bar and shaft MW."""
    design = folder / "AC_0.2_b_network_design.xlsx"
    n = pypsa_gas.read_tables(design)
    critical = {"pseudocritical_pressure": 45.99, "pseudocritical_temperature": 190.56}
    n.gas.set(
        "Fluid", "gas", molar_mass=16.043, heating_value=50.03, temperature=288.15, **critical
    )
    n.gas.add("Fluid", "H2", temperature=288.15)
    n.gas.set("Node", "N01", pressure_set=88.01325)
    hydrogen = 0.2 * 2.01588 / (0.2 * 2.01588 + 0.8 * 16.043)  # by mass
    lower = hydrogen * 120 + (1 - hydrogen) * 50.03
    theirs = pd.read_excel(folder / "AC_0.2_b.xlsx", None)
    # It counts the gross heating value, of which its turbines need a tenth more.
    gross = theirs["Demand error"]["Higher heating value (MJ/kg)"].iloc[0]
    stations = n.gas.compressors
    n.gas.set(
        "Compressor", stations.index, drive_efficiency=stations.drive_efficiency * gross / lower
    )
    demand = pd.read_excel(design, "DEMAND", index_col=0)
    n.add("Load", demand.index, bus=demand.node_name, p_set=demand.flowrate_MW * lower / gross)
    fed = theirs["Modified network design"]["Flow rate (kg/s)"].iloc[0] * hydrogen * 120
    n.add("Generator", "well", bus="N01", p_nom=10_000, marginal_cost=20)
    n.add("Bus", "hydrogen", carrier="H2")
    n.add("Generator", "electrolyser", bus="hydrogen", p_nom=fed, p_min_pu=1)
    n.gas.add("Injection", "feed", bus0="hydrogen", bus1="N01", p_nom=fed)
    n.gas.optimize(model="steady", **options)
    pressure = theirs["Pressure profile"].set_index("Node").iloc[:, 0] / 1e5 + 1.01325
    return n, pressure, theirs["Compressor design"].set_index("Name")["Shaft power (MW)"]


def capped(data, size, entry, hours=1, maps=True):
    """GasLib with its entries' pressure capped, so that stations must run."""
    profile = 1 + 0.15 * np.sin(np.arange(hours) * np.pi / 12)
    archive = data / "gaslib" / f"GasLib-{size}.zip"
    n = pypsa_gas.read_gaslib(archive, profile=profile, drives=maps, maps=maps)
    supplies = n.generators.index[n.generators.carrier == "gas"]
    n.generators.loc[supplies, "p_nom"] *= 1.05
    if entry:
        n.gas.set("Node", n.generators.bus[supplies].to_numpy(), pressure_max=entry)
    return n
