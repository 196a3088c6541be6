"""Where linopy's labels lie: in which variable or constraint, in which step, and of what element.

Labels change when a model is built or stated anew. Names and positions do not.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

NO_STEP = -1


@dataclass(frozen=True)
class Block:
    """The labels of one variable or constraint, those that are masked included."""

    first: int
    sizes: dict[str, int]
    elements: pd.Index | None  # along its dimension `name`

    @property
    def size(self) -> int:
        return math.prod(self.sizes.values())

    @property
    def timed(self) -> bool:
        return "snapshot" in self.sizes

    @property
    def labels(self) -> np.ndarray:
        """The labels, as steps by everything else. Without snapshots there is one row."""
        time = [dim for dim in ("scenario", "snapshot") if dim in self.sizes and self.timed]
        steps = math.prod(self.sizes[dim] for dim in time)
        return self._leading(time).reshape(steps, self.size // max(steps, 1))

    def of_elements(self, names: pd.Index) -> np.ndarray:
        """Return the labels that belong to these elements, flat."""
        if self.elements is None:
            return np.empty(0, dtype=int)
        return self._leading(["name"])[self.elements.isin(names)].ravel()

    def _leading(self, dims: Sequence[str]) -> np.ndarray:
        labels = self.first + np.arange(self.size).reshape(tuple(self.sizes.values()))
        return np.moveaxis(labels, [[*self.sizes].index(dim) for dim in dims], range(len(dims)))


@dataclass(frozen=True)
class Labels:
    """All variables of a model, or all its constraints."""

    blocks: dict[str, Block]
    size: int

    @classmethod
    def of(cls, container: Any, size: int) -> Labels:
        blocks = {}
        for name, item in container.items():
            labels = item.labels
            blocks[name] = Block(item.range[0], dict(labels.sizes), labels.indexes.get("name"))
        return cls(blocks, size)

    def __iter__(self) -> Iterator[tuple[str, Block]]:
        return iter(self.blocks.items())

    def marked(self, pattern: str, elements: pd.Index | None = None) -> np.ndarray:
        """Return, by label, whether its name matches, and it belongs to any `elements` given.

        A last entry stands for an absent label, as in every array by label here.
        """
        found, names = np.zeros(self.size + 1, dtype=bool), pd.Index([*self.blocks], dtype=object)
        for block in (self.blocks[name] for name in names[names.str.contains(pattern)]):
            whole = slice(block.first, block.first + block.size)
            found[whole if elements is None else block.of_elements(elements)] = True
        return found

    def names_of(self, labels: np.ndarray) -> list[str]:
        """Return the names of the variables or constraints that have any of these labels."""
        labels = np.sort(labels)
        return [
            name for name, b in self if np.ptp(labels.searchsorted([b.first, b.first + b.size]))
        ]

    @cached_property
    def in_time(self) -> tuple[np.ndarray, np.ndarray]:
        """The step of each label or `NO_STEP`, and the first label of its series through time."""
        step, series = np.full(self.size + 1, NO_STEP, np.int32), np.arange(self.size + 1)
        for labels in (block.labels for _, block in self if block.timed):
            step[labels], series[labels] = np.arange(len(labels))[:, None], labels[:1]
        return step, series


@dataclass
class ValuesByName:
    """Values by name, each as steps by everything else, so that they outlive their labels."""

    arrays: dict[str, np.ndarray] = field(default_factory=dict)

    def take(self, known: Labels, by_label: np.ndarray, steps: slice | None) -> None:
        """Take the values of these steps, and those that have no step."""
        for name, block in known:
            if steps is None and block.timed:
                continue
            labels, at = block.labels, steps if block.timed else slice(None)
            if name not in self.arrays or self.arrays[name].shape != labels.shape:
                self.arrays[name] = np.full(labels.shape, np.nan)
            self.arrays[name][at] = by_label[labels[at]]

    def by_label(self, known: Labels) -> np.ndarray:
        values = np.full(known.size, np.nan)
        for name, block in known:
            if name in self.arrays and self.arrays[name].size == block.size:
                values[block.labels] = self.arrays[name]
        return values

    def moved(self, old: np.ndarray, new: np.ndarray) -> ValuesByName:
        """Return the values of the steps at the `old` positions, for a model of the `new` ones."""
        row = pd.Index(old).get_indexer(new)
        timed = ((name, values) for name, values in self.arrays.items() if len(values) == len(old))
        return ValuesByName({name: np.where(row[:, None] < 0, np.nan, v[row]) for name, v in timed})
