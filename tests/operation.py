"""Seeded models with storage, ramps, commitment, delays and budgets, and a check of their rows."""

import numpy as np
import pandas as pd
from networks import empty


def short_line(steps=4, demand=1000):
    """A pipe that holds next to nothing, so that each figure follows from the supplies."""
    n = empty(steps)
    n.gas.add("Node", ["field", "city"], pressure_min=59, pressure_max=60)
    n.gas.add("Pipe", "trunk", bus0="field", bus1="city", length=1, diameter=0.5, friction=0.01)
    n.add("Load", "homes", bus="city", p_set=demand)
    return n


def with_contract(steps=4, cost=10, **contract):
    n = short_line(steps)
    n.add("Generator", "contract", bus="field", p_nom=1000, marginal_cost=cost, **contract)
    n.add("Generator", "spot", bus="field", p_nom=1000, marginal_cost=20)
    return n


def operated(seed, steps=12):
    """Return a network and the user's rule on it. Dear backups keep every window feasible."""
    rng, n = np.random.default_rng(seed), empty(steps)

    def series(low, high):
        return pd.Series(rng.uniform(low, high, steps), n.snapshots)

    def flag():
        return bool(rng.integers(2))

    n.gas.add("Node", ["field", "city"], pressure_min=40, pressure_max=60)
    n.gas.add("Pipe", "trunk", bus0="field", bus1="city", length=30, diameter=0.5, friction=0.01)
    n.add("Carrier", ["coal", "fossil", "LNG"], co2_emissions=[0.3, 0.2, 0.0])
    n.add("Bus", ["grid", "overseas"], carrier=["AC", "LNG"])
    n.add("Load", "homes", bus="city", p_set=series(500, 1500))
    n.add("Load", "lights", bus="grid", p_set=series(300, 900))
    supplies = {
        "contract": {"marginal_cost": series(5, 15), "e_sum_max": rng.uniform(100, 500) * steps},
        "take or pay": {"marginal_cost": 35, "e_sum_min": rng.uniform(50, 200) * steps},
        "well": {"marginal_cost": series(15, 30), "ramp_limit_up": 0.2, "ramp_limit_down": 0.5},
        "spot": {"marginal_cost": 80, "p_nom": 5000},
        "reserve": {"marginal_cost": 900},
    }
    for name, given in supplies.items():
        n.add("Generator", name, bus="field", **{"p_nom": 600} | given)
    level = {"e_initial": rng.uniform(0, 900), "e_cyclic": flag(), "standing_loss": 0.01 * flag()}
    n.add("Store", "cavern", bus="city", carrier="fossil", e_nom=900, **level)
    cyclic = {"cyclic_state_of_charge": flag(), "state_of_charge_initial": 100}
    n.add(
        "StorageUnit", "battery", bus="grid", p_nom=100, max_hours=3, efficiency_store=0.9, **cyclic
    )
    n.add("Generator", "cargo", bus="overseas", p_nom=300, marginal_cost=series(5, 25))
    delay = {"delay": int(rng.integers(1, 4)), "cyclic_delay": flag()}
    n.add("Link", "ship", bus0="overseas", bus1="city", p_nom=300, efficiency=0.9, **delay)
    times = {"min_up_time": int(rng.integers(4)), "min_down_time": int(rng.integers(4))}
    unit = {"committable": True, "p_nom": 300, "p_min_pu": 0.4, "up_time_before": 0} | times
    n.add("Generator", "coal", bus="grid", carrier="coal", marginal_cost=series(20, 90), **unit)
    n.add("Generator", "ccgt", bus="grid", efficiency=0.5, start_up_cost=500, **unit)
    n.add("Generator", "oil", bus="grid", p_nom=1000, marginal_cost=300)
    n.gas.couple("ccgt", nodes="city", fuel_no_load=20, fuel_start_up=100)
    n.add("GlobalConstraint", "co2", sense="<=", constant=rng.uniform(40, 80) * steps)
    quota = rng.uniform(100, 400) * steps

    def rule(n, snapshots):
        n.model.add_constraints(
            n.model["Generator-p"].sel(name="well").sum() <= quota, name="quota"
        )

    return n, rule if flag() else None


def worst_breach(n, rule=None):
    """The most by which the tables break a row of PyPSA's own model of all snapshots."""
    fresh = n.copy()
    model = fresh.optimize.create_model(include_objective_constant=False)
    if rule:
        rule(fresh, fresh.snapshots)
    x = np.zeros(model.shape[1] + 1)
    for name, variable in model.variables.items():
        component, attribute = name.split("-")
        labels = variable.labels.transpose("snapshot", "name").to_pandas()
        table = n.components[component].dynamic["p0" if name == "Link-p" else attribute]
        x[labels.to_numpy()] = table[labels.columns].to_numpy()
    x[-1], worst = 0.0, {}
    for name, constraint in model.constraints.items():
        rows = constraint.mutable()
        excess = (rows.coeffs * rows.vars.copy(data=x[rows.vars])).sum("_term") - rows.rhs
        excess = np.fmax(excess.where(rows.sign != ">="), -excess.where(rows.sign != "<="))
        excess = excess.where(rows.labels >= 0).fillna(0)
        # The sizes of a pipe's Link and Store only stand in for its physics.
        if "name" in excess.dims:
            excess = excess.drop_sel(name=["trunk", "trunk linepack"], errors="ignore")
        worst[name] = float(np.max(excess.to_numpy(), initial=0.0))
    return max(worst.items(), key=lambda item: item[1])
