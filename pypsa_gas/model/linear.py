"""Arrays of linear expressions over linopy's variable labels, steps by elements.

Each operation on a linopy expression aligns coordinates. Mass, momentum and six planes take 350 ms
that way and 1 ms this way for 3 segments over 24 steps, and 410 ms against 9 ms for 90 segments
over 96 steps (`python -m benchmarks expressions`). A rolling horizon or a sweep would pay that for
each window and case. So the equations are assembled by position, and `Builder` labels them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pypsa_gas.physics.segments import Segments

ABSENT = -1  # linopy's label for a variable that does not exist


@dataclass(frozen=True)
class Linear:
    """An array of expressions Σ coefficient · variable + constant, with terms on the last axis."""

    coefficients: np.ndarray
    labels: np.ndarray
    constant: np.ndarray

    # Makes `array * linear` ours to evaluate.
    __array_ufunc__ = None

    @classmethod
    def of(cls, labels: np.ndarray) -> Linear:
        return cls(np.ones((*labels.shape, 1)), labels[..., None], np.zeros(labels.shape))

    @classmethod
    def given(cls, values: np.ndarray) -> Linear:
        """Return expressions without a variable."""
        shape = (*values.shape, 0)
        return cls(np.empty(shape), np.empty(shape, dtype=int), values.astype(float))

    @classmethod
    def stacked(cls, parts: Sequence[Linear]) -> Linear:
        """Return arrays of steps by elements as one, along a new third axis."""
        steps, columns = parts[0].shape
        position = np.arange(len(parts) * columns).reshape(len(parts), columns).T
        return cls.side_by_side(parts)[np.arange(steps)[:, None, None], position]

    @classmethod
    def side_by_side(cls, parts: Sequence[Linear]) -> Linear:
        terms = max(part.labels.shape[-1] for part in parts)

        def padded(array: np.ndarray, fill: int) -> np.ndarray:
            return np.pad(
                array, [(0, 0), (0, 0), (0, terms - array.shape[-1])], constant_values=fill
            )

        return cls(
            np.hstack([padded(part.coefficients, 0) for part in parts]),
            np.hstack([padded(part.labels, ABSENT) for part in parts]),
            np.hstack([part.constant for part in parts]),
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.constant.shape

    @property
    def label(self) -> np.ndarray:
        """The variables' labels, if each expression is a plain variable."""
        return self.labels[..., 0]

    @property
    def exists(self) -> np.ndarray:
        """Whether each expression has a variable."""
        return np.asarray((self.labels != ABSENT).any(axis=-1))

    def __getitem__(self, key: Any) -> Linear:
        return Linear(self.coefficients[key], self.labels[key], self.constant[key])

    def _spread(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        full = (*shape, self.labels.shape[-1])
        return np.broadcast_to(self.coefficients, full), np.broadcast_to(self.labels, full)

    def __add__(self, other: Linear | np.ndarray | float) -> Linear:
        if not isinstance(other, Linear):
            constant = self.constant + other
            return Linear(*self._spread(constant.shape), constant)
        constant = self.constant + other.constant
        ours, theirs = self._spread(constant.shape), other._spread(constant.shape)
        return Linear(
            np.concatenate([ours[0], theirs[0]], axis=-1),
            np.concatenate([ours[1], theirs[1]], axis=-1),
            constant,
        )

    def __mul__(self, factor: np.ndarray | float) -> Linear:
        constant = self.constant * factor
        coefficients, labels = self._spread(constant.shape)
        return Linear(coefficients * np.asarray(factor)[..., None], labels, constant)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Linear:
        return self * -1.0

    def __sub__(self, other: Linear | np.ndarray | float) -> Linear:
        return self + other * -1.0

    def __rsub__(self, other: np.ndarray | float) -> Linear:
        return -self + other

    def __truediv__(self, divisor: np.ndarray | float) -> Linear:
        return self * (1 / divisor)

    def sum(self) -> Linear:
        """Return the sum over the last axis."""
        shape = (*self.shape[:-1], self.shape[-1] * self.labels.shape[-1])
        return Linear(
            self.coefficients.reshape(shape), self.labels.reshape(shape), self.constant.sum(axis=-1)
        )

    def total(self, segments: Segments) -> Linear:
        """Return the sum over the segments of each element, from an array of steps by segments."""
        first, count = np.flatnonzero(segments.first)[:, None], segments.count[segments.first, None]
        along = np.arange(count.max(initial=1))
        return (self[:, first + np.minimum(along, count - 1)] * (along < count)).sum()

    def sum_by(self, group: np.ndarray, groups: int) -> Linear:
        """Return the sum of the columns in each group, from an array of steps by columns."""
        count = np.bincount(group, minlength=groups)[:, None]
        along = np.arange(count.max(initial=0))
        position = np.minimum(np.cumsum(count)[:, None] - count + along, len(group) - 1)
        return (self[:, np.argsort(group, kind="stable")[position]] * (along < count)).sum()

    def only(self, terms: np.ndarray) -> Linear:
        """Return the chosen terms alone, without the constant, in as few places as they need."""
        terms = terms & (self.labels != ABSENT) & (self.coefficients != 0)
        order = np.argsort(~terms, axis=-1, kind="stable")[..., : terms.sum(axis=-1).max(initial=0)]
        coefficients, labels = (
            np.take_along_axis(np.where(terms, values, none), order, axis=-1)
            for values, none in ((self.coefficients, 0.0), (self.labels, ABSENT))
        )
        return Linear(coefficients, labels, np.zeros(self.shape))

    def merged(self) -> Linear:
        """Return the same expressions with one term for each variable, and none that is 0."""
        same = self.labels[..., :, None] == self.labels[..., None, :]
        total = (same * self.coefficients[..., None, :]).sum(axis=-1)
        is_first = ~np.tril(same, -1).any(axis=-1)
        return Linear(total, self.labels, self.constant).only(is_first) + self.constant

    def value(self, solution: np.ndarray) -> np.ndarray:
        """Return the expressions' values, given the value of every variable by its label."""
        # A variable that does not count may be unsolved, as those beyond a window are.
        counts = (self.labels != ABSENT) & (self.coefficients != 0)
        values = np.where(counts, solution[self.labels], 0.0)
        return (self.coefficients * values).sum(axis=-1) + self.constant
