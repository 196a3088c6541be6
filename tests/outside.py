"""The cases of other programs, solved here. The tests, the benchmarks and the manual share them."""

import json
import math

import numpy as np
import pandas as pd
import pypsa

import pypsa_gas


def transient(folder, seconds, km):
    """Return GasTranSim.jl's outlet pressure and ours in bar, by second."""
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
    n.add(
        "Load", "offtake", bus="outlet", p_set=50 * np.interp(times, taken["time"], taken["value"])
    )
    assert n.gas.simulate(segment_length=km, start="steady").solved
    ours = np.interp(theirs.index, times, n.gas.nodes_t.pressure.outlet)
    return pd.DataFrame({"theirs": theirs, "ours": ours}).set_axis(theirs.index.values.round())


def yamal_error(data, seconds, km):
    """The line starts out of balance, so its first four hours do not count."""
    pressures = transient(data / "transient" / "yamal-europe", seconds, km).loc[4 * 3600 :]
    return (pressures.ours - pressures.theirs).abs().max()


def fast_errors(data, seconds=1, km=0.5):
    """Return the largest error in the two seconds at which the flow jumps, and in all others."""
    pressures = transient(data / "transient" / "1-pipe-fast-transients", seconds, km)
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
