"""Nonlinear equality constraints on the columns of a program, for the local methods."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pypsa_gas.solvers.program import QuadraticProgram


@dataclass(frozen=True)
class Formulas:
    """Equations value·x = function(argument·x, …), each give or take its `slack`.

    The function uses only arithmetic and `abs`, so that a global solver can give it symbols.
    """

    value: sparse.csr_array
    arguments: tuple[sparse.csr_array, ...]
    function: Callable[..., np.ndarray]
    slack: np.ndarray | float = 0.0


class NonlinearLaw(ABC):
    """Many equations residual(x) = 0 of one kind, scaled like the rows of the program."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def residual(self, x: np.ndarray) -> np.ndarray:
        """Return by how much x misses each equation."""

    @abstractmethod
    def error(self, x: np.ndarray) -> float:
        """Return the largest residual, as a share of the range of its quantity."""

    def load(self, x: np.ndarray) -> float:
        """Return the largest share of its range that the law's quantity takes at x."""
        return 1.0

    @abstractmethod
    def jacobian(self, x: np.ndarray) -> sparse.csr_array:
        """Return the derivative of `residual`."""

    def slopes(self, x: np.ndarray, before: np.ndarray | None = None) -> sparse.csr_array:
        """Return the derivative to take steps with. Override this where the true one vanishes.

        `before` is the point from which the last step led to x.
        """
        return self.jacobian(x)

    @abstractmethod
    def hessian(self, x: np.ndarray, weight: np.ndarray) -> sparse.csr_array:
        """Return Σ weight · (the second derivative of each residual)."""

    @abstractmethod
    def curvature(self, x: np.ndarray, weight: np.ndarray) -> sparse.csr_array:
        """Return `hessian` with each equation's part made positive semidefinite, for damping."""

    def concavity(self, x: np.ndarray) -> np.ndarray:
        """Return 1 where a residual is concave, −1 where it is convex, and 0 for a saddle."""
        return np.ones(len(self))

    @property
    def is_nonsmooth(self) -> bool:
        """Whether any equation is nonsmooth."""
        return False

    def start(self, x: np.ndarray) -> np.ndarray:
        """Return the point to begin at, given a solution x of the relaxation."""
        return x

    def smoothed(self, smoothing: float) -> NonlinearLaw:
        """Return the law with any kinks smoothed, over this share of their quantity's size."""
        return self

    def on_its_kinks(
        self, program: QuadraticProgram, x: np.ndarray, duals: np.ndarray, worth: float
    ) -> tuple[QuadraticProgram, NonlinearLaw]:
        """Hold what rests on a kink there without smoothing, if that may save more than `worth`."""
        return program, self

    @abstractmethod
    def sparsity(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Return, as equations by columns, where each can be non-zero and where it is nonlinear."""

    @property
    def columns(self) -> np.ndarray:
        """The columns that the equations depend on."""
        return np.unique(self.sparsity()[0].indices)

    @abstractmethod
    def relaxed(self, program: QuadraticProgram) -> QuadraticProgram:
        """Return `program` with linear rows that every solution of the equations meets."""

    def formulas(self) -> Formulas | None:
        """Return the equations for a global solver, or None if it gets only `relaxed`."""
        return None

    @abstractmethod
    def coarsened(
        self, spread: sparse.csr_array, mean_over: MeanOver
    ) -> tuple[NonlinearLaw, sparse.csr_array]:
        """Return the law on longer steps, where x = spread · x_coarse, and its `mean_over`."""


# From each equation's step and series, the matrix that averages the equations of a longer step.
MeanOver = Callable[[np.ndarray, np.ndarray], sparse.csr_array]


@dataclass(frozen=True)
class Laws(NonlinearLaw):
    """Several laws as one, with their equations one after the other."""

    parts: tuple[NonlinearLaw, ...]

    def __len__(self) -> int:
        return sum(map(len, self.parts))

    def residual(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([law.residual(x) for law in self.parts])

    def error(self, x: np.ndarray) -> float:
        return float(np.max([law.error(x) for law in self.parts]))

    def load(self, x: np.ndarray) -> float:
        return min(law.load(x) for law in self.parts)

    def jacobian(self, x: np.ndarray) -> sparse.csr_array:
        return sparse.vstack([law.jacobian(x) for law in self.parts], format="csr")

    def slopes(self, x: np.ndarray, before: np.ndarray | None = None) -> sparse.csr_array:
        return sparse.vstack([law.slopes(x, before) for law in self.parts], format="csr")

    def hessian(self, x: np.ndarray, weight: np.ndarray) -> sparse.csr_array:
        return sum(law.hessian(x, own) for law, own in self._split(weight))

    def curvature(self, x: np.ndarray, weight: np.ndarray) -> sparse.csr_array:
        return sum(law.curvature(x, own) for law, own in self._split(weight))

    def concavity(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([law.concavity(x) for law in self.parts])

    @property
    def is_nonsmooth(self) -> bool:
        return any(law.is_nonsmooth for law in self.parts)

    def start(self, x: np.ndarray) -> np.ndarray:
        for law in self.parts:
            x = law.start(x)
        return x

    def smoothed(self, smoothing: float) -> Laws:
        return Laws(tuple(law.smoothed(smoothing) for law in self.parts))

    def on_its_kinks(
        self, program: QuadraticProgram, x: np.ndarray, duals: np.ndarray, worth: float
    ) -> tuple[QuadraticProgram, Laws]:
        parts = []
        for law, own in self._split(duals):
            program, law = law.on_its_kinks(program, x, own, worth)
            parts.append(law)
        return program, Laws(tuple(parts))

    def sparsity(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        every, nonlinear = zip(*(law.sparsity() for law in self.parts), strict=True)
        return sparse.vstack(every, format="csr"), sparse.vstack(nonlinear, format="csr")

    def relaxed(self, program: QuadraticProgram) -> QuadraticProgram:
        for law in self.parts:
            program = law.relaxed(program)
        return program

    def coarsened(
        self, spread: sparse.csr_array, mean_over: MeanOver
    ) -> tuple[Laws, sparse.csr_array]:
        laws, means = zip(*(law.coarsened(spread, mean_over) for law in self.parts), strict=True)
        return Laws(laws), sparse.csr_array(sparse.block_diag(means))

    def _split(self, values: np.ndarray) -> list[tuple[NonlinearLaw, np.ndarray]]:
        """Pair each law with its part of `values`, which has one entry for each equation."""
        ends = np.cumsum([len(law) for law in self.parts])[:-1]
        return list(zip(self.parts, np.split(values, ends), strict=True))


@dataclass(frozen=True)
class Cones:
    """Rotated second-order cones, (root·x)² ≤ (first·x)·(second·x) in each row.

    They hold with equality if `exact`.
    """

    root: sparse.csr_array
    second: sparse.csr_array
    first: sparse.csr_array
    exact: bool
