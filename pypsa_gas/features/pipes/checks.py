"""Refusing bad pipes."""

from __future__ import annotations

import pandas as pd

from pypsa_gas.components.editing.inputs import Elements


def check_rise(elements: Elements, height: pd.Series) -> None:
    pipes = elements.static
    rise = (pipes.bus1.map(height) - pipes.bus0.map(height)).abs()
    if (steep := (rise > 1000 * pipes.length).to_numpy()).any():
        remedy = (
            f"The heights of its ends differ by {rise[steep].iloc[0]:,g} m, which is more. Give "
            "the length in km, and the heights in m."
        )
        elements.refuse(steep, remedy, "length")


def check_pipe(elements: Elements) -> None:
    pipes = elements.static
    neither = (pipes.friction.isna() & pipes.roughness.isna()).to_numpy()
    elements.refuse(neither, "Give one, such as roughness=0.05 (mm).", "friction", "roughness")
    too_rough = (pipes.roughness / 1000 >= pipes.diameter).to_numpy()
    elements.refuse(too_rough, "Roughness must be far below the diameter.", "roughness", "diameter")
