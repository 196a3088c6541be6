"""Pipes cut into segments, and the coefficients of each segment's equations."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pypsa_gas.physics.constants import GRAVITY, PASCAL_PER_BAR


@dataclass(frozen=True)
class Segments:
    """The segments of all elements, with one entry for each, in order along each element.

    An element is a pipe, or a resistor, which is one segment of no length. Points are the
    nodes followed by the inner points. With pressure in bar and flow in kg/s:

        linepack   h = capacity · p
        momentum   inertia · dm/dt + p_j − p_i + incline · p + resistance · m·|m| / p = 0
    """

    element: np.ndarray  # position of the element that the segment belongs to
    position: np.ndarray  # 0, 1, … along the element
    count: np.ndarray  # segments in that element
    i: np.ndarray  # point at the bus0 end
    j: np.ndarray  # point at the bus1 end
    length: np.ndarray  # m
    diameter: np.ndarray  # m
    parallel: np.ndarray
    friction_factor: np.ndarray  # Darcy
    local_loss: np.ndarray  # this segment's share of the drag factor
    speed_of_sound: np.ndarray  # m/s
    rise: np.ndarray  # m from i to j

    def __len__(self) -> int:
        return len(self.element)

    @cached_property
    def first(self) -> np.ndarray:
        return self.position == 0

    @cached_property
    def last(self) -> np.ndarray:
        return self.position == self.count - 1

    @cached_property
    def area(self) -> np.ndarray:
        return self.parallel * np.pi * self.diameter**2 / 4

    @cached_property
    def capacity(self) -> np.ndarray:
        """The linepack in kg for each bar of mean pressure: A·Δx / c², as in the paper's (9)."""
        return self.area * self.length / self.speed_of_sound**2 * PASCAL_PER_BAR

    @cached_property
    def inertia(self) -> np.ndarray:
        """The pressure that it takes to accelerate the flow: Δx / A, in bar per kg/s²."""
        return self.length / self.area / PASCAL_PER_BAR

    @cached_property
    def incline(self) -> np.ndarray:
        """The share of the mean pressure that is lost to climbing: g·(z_j − z_i) / c²."""
        return GRAVITY * self.rise / self.speed_of_sound**2

    @cached_property
    def resistance(self) -> np.ndarray:
        """The coefficient of friction in the momentum equation: λ·c²·Δx / (2·D·A²).

        It is in bar² per (kg/s)². The constant K² of the Weymouth equation, the paper's (11),
        is 1 / (2·resistance).
        """
        drag = self.friction_factor * self.length / self.diameter + self.local_loss
        return drag * self.speed_of_sound**2 / (2 * self.area**2) / PASCAL_PER_BAR**2

    def mean(self, at_points: np.ndarray) -> np.ndarray:
        """Return each segment's mean (v_i + v_j) / 2 of values whose last axis runs over points."""
        return (at_points[..., self.i] + at_points[..., self.j]) / 2

    def total(self, values: np.ndarray, reduce: np.ufunc = np.add) -> np.ndarray:
        """Sum, or otherwise reduce, values by segment (last axis) over each element."""
        if not len(self):
            return values
        return reduce.reduceat(values, np.flatnonzero(self.first), axis=-1)


def segment_counts(length: np.ndarray, segment_length: float | np.ndarray) -> np.ndarray:
    """Return how many segments each length needs: ceil(length / segment_length), at least 1.

    The counts are floats, so that none overflows.
    """
    return np.maximum(np.ceil(length / segment_length * (1 - 1e-12)), 1.0)


def segment_indices(
    counts: np.ndarray, node0: np.ndarray, node1: np.ndarray, nodes: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the element, the position in it, and the end points i and j of each segment.

    Inner points are numbered from `nodes` upwards.
    """
    element = np.repeat(np.arange(len(counts)), counts)
    position = np.arange(len(element)) - (np.cumsum(counts) - counts)[element]
    inner_after = nodes + np.arange(len(element)) - element
    i = np.where(position == 0, node0[element], inner_after - 1)
    j = np.where(position == counts[element] - 1, node1[element], inner_after)
    return element, position, i, j
