"""The elements of one kind that join two nodes, as NumPy arrays."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Arcs:
    """The elements of one kind that join two nodes. Arrays are steps by elements."""

    kind: str
    table: pd.DataFrame
    node0: np.ndarray
    node1: np.ndarray
    active: np.ndarray
    varying: dict[str, np.ndarray]

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, attribute: str) -> np.ndarray:
        """Return an attribute's values, ready to broadcast over steps. States come as codes."""
        if attribute in self.varying:
            return self.varying[attribute]
        return self.table[attribute].to_numpy()

    @property
    def names(self) -> pd.Index:
        return self.table.index

    @property
    def candidate(self) -> np.ndarray:
        """Whether it is still open if each element is built."""
        return self["candidate"] if "candidate" in self.table else np.zeros(len(self), dtype=bool)

    def where(self, chosen: np.ndarray | np.bool_) -> Arcs:
        return Arcs(
            self.kind,
            self.table[chosen],
            self.node0[chosen],
            self.node1[chosen],
            self.active[:, chosen],
            {name: values[:, chosen] for name, values in self.varying.items()},
        )

    def over(self, steps: slice) -> Arcs:
        varying = {name: values[steps] for name, values in self.varying.items()}
        return replace(self, active=self.active[steps], varying=varying)
