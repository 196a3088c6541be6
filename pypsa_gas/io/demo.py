"""A made-up region in which linepack keeps the lights on."""

from __future__ import annotations

import numpy as np
import pandas as pd
import pypsa

from pypsa_gas.components.editing import edit
from pypsa_gas.components.stored.shedding import SHEDDING
from pypsa_gas.patches import quiet_pypsa


def demo_network() -> pypsa.Network:
    """Return a network for one winter day, on which the wind drops as evening demand peaks.

    A terminal feeds a town and a gas-fired plant through one long pipe. In steady flow the pipe
    cannot carry both peaks, but it holds enough gas to bridge them.
    """
    with quiet_pypsa():
        n = pypsa.Network(name="A calm winter evening")
        n.set_snapshots(pd.date_range("2030-01-15", periods=24, freq="h"))
        n.add(
            "Carrier",
            ["AC", "wind", "gas plant", SHEDDING],
            color=["#999999", "#009E73", "#E69F00", "#000000"],
        )
        _add_gas(n)
        _add_power(n)
    return n


def _daily_peak(n: pypsa.Network, hour: float, width: float) -> pd.Series:
    """Return a bell curve of height 1 around an hour of the day."""
    return pd.Series(np.exp(-(((n.snapshots.hour - hour) / width) ** 2)), index=n.snapshots)


def _add_gas(n: pypsa.Network) -> None:
    edit.add(
        n,
        "Node",
        ["terminal", "station", "junction", "town", "plant"],
        pressure_min=[45, 45, 35, 35, 38],
        pressure_max=[55, 70, 70, 70, 70],
        x=[7.0, 7.2, 8.8, 9.3, 9.1],
        y=[53.5, 53.45, 53.0, 53.2, 52.8],
    )
    edit.add(
        n,
        "Compressor",
        "booster",
        bus0="terminal",
        bus1="station",
        ratio_max=1.5,
        fuel_fraction=0.005,
    )
    edit.add(
        n,
        "Pipe",
        ["trunk", "town spur", "plant spur"],
        bus0=["station", "junction", "junction"],
        bus1=["junction", "town", "plant"],
        length=[120, 40, 30],
        diameter=[0.6, 0.6, 0.55],
        friction=0.01,
    )
    n.add(
        "Generator",
        "imports",
        bus="terminal",
        carrier="gas",
        p_nom=6000,
        marginal_cost=30,
        marginal_cost_quadratic=2e-4,
    )
    n.add(
        "Load",
        "heating",
        bus="town",
        carrier="gas",
        p_set=1700 + 700 * _daily_peak(n, 7, 2) + 1000 * _daily_peak(n, 18, 3),
    )


def _add_power(n: pypsa.Network) -> None:
    n.add("Bus", "grid", carrier="AC", x=9.2, y=52.9)
    n.add(
        "Load",
        "power",
        bus="grid",
        carrier="AC",
        p_set=1000 + 350 * _daily_peak(n, 9, 3) + 750 * _daily_peak(n, 18.5, 3),
    )
    n.add(
        "Generator",
        "wind farm",
        bus="grid",
        carrier="wind",
        p_nom=1200,
        p_max_pu=0.8 - 0.77 * _daily_peak(n, 18.5, 3),
    )
    n.add(
        "Link",
        "gas plant",
        bus0="plant",
        bus1="grid",
        carrier="gas plant",
        p_nom=3300,
        efficiency=0.55,
    )
    n.add("Generator", "power cuts", bus="grid", carrier=SHEDDING, p_nom=2000, marginal_cost=1000)
