"""Refusing bad pipes."""

from __future__ import annotations

from pypsa_gas.components.editing.inputs import Elements


def check_pipe(elements: Elements) -> None:
    pipes = elements.static
    neither = (pipes.friction.isna() & pipes.roughness.isna()).to_numpy()
    elements.refuse(neither, "Give one, such as roughness=0.05 (mm).", "friction", "roughness")
    too_rough = (pipes.roughness / 1000 >= pipes.diameter).to_numpy()
    elements.refuse(too_rough, "Roughness must be far below the diameter.", "roughness", "diameter")
