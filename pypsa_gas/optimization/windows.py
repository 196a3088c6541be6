"""A small network that stands for one window of a long one after another.

PyPSA builds and writes back over all of a network's snapshots, however few are solved, so
windows of the network itself would get slower the longer it is.
"""

from __future__ import annotations

from collections import defaultdict
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components import record
from pypsa_gas.optimization.carry import STORAGE, own_storage, start_storage
from pypsa_gas.patches import copy_without_model, quiet_pypsa

if TYPE_CHECKING:
    from pypsa import Network

_COMMITTABLE = ("Generator", "Link", "Process")
# Ramps and commitment look back on these series.
_LOOKED_BACK_ON = set(product(_COMMITTABLE, ("p", "p0", "status", "start_up", "shut_down")))


def output_series(n: Network) -> list[tuple[str, str]]:
    """Return the component and name of every time series that a solve may write."""
    ours = record.output_series(n)
    for c in n.components:
        written = c.defaults.status.str.startswith("Output") & c.defaults.varying
        ours |= {(c.name, name) for name in c.defaults.index[written]}
    return sorted(ours)


class Windows:
    def __init__(self, n: Network, view: Network) -> None:
        """`view` is `n` itself, or its view with borrowed corridors."""
        self._whole, self.network = n, copy_without_model(view)
        self._outputs = output_series(n)
        self._kept: dict[tuple[str, str], list[pd.DataFrame]] = defaultdict(list)
        self._levels: dict[str, pd.Series] = {}
        self._final_levels: dict[str, pd.Series] = {}
        # Ramps and commitment look back on the snapshots before a window.
        times = [
            n.components[c].static.filter(like="min_").filter(like="_time") for c in _COMMITTABLE
        ]
        self._lookback = 1 + int(max(t.to_numpy().max(initial=0) for t in times))

    def move_to(self, rows: np.ndarray, solved_before: np.ndarray) -> pd.Index:
        """Hold the inputs of `rows` and the results just before them. Returns their snapshots."""
        n, whole = self.network, self._whole
        held = np.append(solved_before[-self._lookback :], rows).astype(int)
        for c in n.components:
            c.dynamic.update(
                {name: frame.iloc[:, :0].iloc[:0] for name, frame in c.dynamic.items()}
            )
        with quiet_pypsa():
            n.set_snapshots(whole.snapshots[held])
        n.snapshot_weightings = whole.snapshot_weightings.iloc[held]
        for c in whole.components:
            for name, frame in c.dynamic.items():
                if (c.name, name) in self._outputs:
                    continue
                if not frame.empty:
                    n.components[c.name].dynamic[name] = frame.iloc[held].copy()
        for component, name in self._kept.keys() & _LOOKED_BACK_ON:
            earlier = pd.concat(self._kept[component, name][-self._lookback :])
            n.components[component].dynamic[name] = earlier.reindex(n.snapshots, fill_value=0.0)
        for component, levels in self._levels.items():
            start_storage(n, component, levels, whole.snapshots[rows[0]])
        return whole.snapshots[rows]

    def drop_earlier_results(self) -> None:
        """PyPSA writes an empty series at once, but merges into any other column by column."""
        for component, name in self._kept.keys() & _LOOKED_BACK_ON:
            series = self.network.components[component].dynamic
            series[name] = series[name].iloc[:, :0]

    def keep(self, snapshots: pd.Index) -> None:
        """Keep the results of `snapshots`, and start storage from the last of them next time."""
        n = self.network
        for component, name in output_series(n):
            frame = n.components[component].dynamic.get(name)
            if frame is not None and not frame.empty:
                self._kept[component, name].append(frame.loc[snapshots])
        for component, (level, _, cyclic) in STORAGE.items():
            c = n.components[component]
            own = own_storage(n, component)
            if own.empty:
                continue
            levels = c.dynamic[level][own]
            if component not in self._final_levels:
                self._final_levels[component] = levels.iloc[-1][c.static.loc[own, cyclic]]
            self._levels[component] = levels.loc[snapshots[-1]]

    def refill_cyclic_storage(self, n: Network, snapshots: pd.Index) -> None:
        """Make what was cyclic end every window at least as full as it began the first."""
        for component, levels in self._final_levels.items():
            if len(levels):
                name = f"{component}-{STORAGE[component][0]}"
                final = n.model[name].sel(name=levels.index).isel(snapshot=-1, drop=True)
                n.model.add_constraints(
                    final >= levels.rename_axis("name"), name=f"gas_refill_{component}"
                )

    def write_back(self) -> None:
        """Put everything kept into the long network; other snapshots get NaN."""
        whole = self._whole
        for (component, name), parts in self._kept.items():
            whole.components[component].dynamic[name] = pd.concat(parts).reindex(whole.snapshots)
        for c in whole.components if self._kept else ():
            for column in c.static.columns[c.static.columns.str.endswith("_nom_opt")]:
                c.static[column] = self.network.components[c.name].static[column]
