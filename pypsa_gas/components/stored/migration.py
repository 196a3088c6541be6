"""Bringing a network that an earlier release saved up to today's meaning."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.grid import Grid, build_grid
from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.attributes import STATED_CO2, inputs
from pypsa_gas.components.editing.edit import note_envelope_fluids
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.columns import set_columns, set_series
from pypsa_gas.components.stored.record import FORMAT_COLUMN, FORMAT_VERSION
from pypsa_gas.features.blends.arrays import QUALITY_LIMITS
from pypsa_gas.features.blends.gases import Quality
from pypsa_gas.features.plants.links import note_plants

if TYPE_CHECKING:
    from pypsa import Network

_SHARES = np.linspace(0.0, 1.0, 2001)


def migrate(n: Network) -> None:
    fluids = n.components["Carrier"].static.loc[frames.labels(n, "Carrier", "Fluid")]
    if not (fluids.reindex(columns=[FORMAT_COLUMN]).fillna(1) < 4).any(axis=None):
        return
    note_plants(n)
    note_envelope_fluids(n)
    limits, series = frames.static(n, "Node")[list(QUALITY_LIMITS)], frames.input_series(n, "Node")
    defaults = [inputs("Node")[name].default for name in QUALITY_LIMITS]
    if (limits != defaults).any(axis=None) or series.keys() & QUALITY_LIMITS.keys():
        _restate_limits(n, build_grid(n, Timeline.of(n), math.inf, math.inf))
    now = {FORMAT_COLUMN: float(FORMAT_VERSION), STATED_CO2: 1.0}
    set_columns(n, "Carrier", fluids[[]].assign(**now))


def _restate_limits(n: Network, grid: Grid) -> None:
    """Convert the limits on a blend to moles and gross values.

    Format 3 has shares by volume in the line, and limits on the lower heating value.

    Each limit gets the value at which it admits as much of the node's first injected gas as it did.
    """
    new, reaches = grid.quality, grid.blend.reaches
    first = reaches & (np.cumsum(reaches, axis=0) == 1)
    shares = first[:, None] * _SHARES[:, None]
    lower, gross = new.lower[0], new.own_heating_value
    old = replace(
        new,
        own_heating_value=lower,
        own_wobbe_index=new.own_wobbe_index * lower / gross,
        richer=(new.lower[1:] / lower - 1)[:, None],
        moles=np.ones(new.moles.shape),
    )
    static, series = frames.static(n, "Node"), frames.input_series(n, "Node")
    for name in QUALITY_LIMITS:
        curves = [_along(quality, name, shares) for quality in (old, new)]

        def restated(values: pd.DataFrame, name: str = name, curves: list = curves) -> pd.DataFrame:
            nodes = grid.nodes.index.get_indexer(values.columns.get_level_values(-1))
            columns = [
                _same_share(own, name, curves[0][:, node], curves[1][:, node])
                for own, node in zip(values.to_numpy().T, nodes, strict=True)
            ]
            return pd.DataFrame(np.transpose(columns), values.index, values.columns)

        set_columns(n, "Bus", restated(static[[name]].T).T)
        if name in series:
            set_series(n, "Bus", name, restated(series[name]))


def _along(quality: Quality, name: str, shares: np.ndarray) -> np.ndarray:
    of = {"admixture_max": quality.admixture, "heating_value_min": quality.heating_value}
    return of.get(name, quality.wobbe_index)(shares)


def _same_share(limits: np.ndarray, name: str, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Return the limits on the `new` curve that admit the same share as on the `old` one.

    A limit that no share reaches keeps its distance from the own gas.
    """
    sign = 1 if name.endswith("max") else -1
    worst = np.maximum.accumulate(sign * old)
    end = int(worst.argmax()) + 1
    is_reached = (worst[0] <= sign * limits) & (sign * limits < worst[-1])
    scaled = limits * (new[0] / old[0] if old[0] else 1.0)
    return np.where(is_reached, np.interp(sign * limits, worst[:end], new[:end]), scaled)
