"""Solving many linear systems that share one pattern of entries."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgbsv
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

# Up to this distance from the diagonal, LAPACK's banded solver is quicker than SuperLU.
MAX_BANDWIDTH = 40


class SparsityPattern:
    """The sparsity pattern of a square matrix, for solving with many sets of entries.

    Entries with the same row and column add up.
    """

    def __init__(self, row: np.ndarray, column: np.ndarray, size: int) -> None:
        graph = sparse.csr_array((np.ones(len(row)), (row, column)), shape=(size, size))
        self._order = reverse_cuthill_mckee(graph)
        self._position = position = np.argsort(self._order)
        below = position[row] - position[column]
        self._band = band = int(np.abs(below).max(initial=0))
        if band <= MAX_BANDWIDTH:
            self._place = position[column] * (3 * band + 1) + 2 * band + below
            return
        # Making a sparse matrix takes longer than factorising a small one, so this one is refilled.
        places, self._place = np.unique(column * size + row, return_inverse=True)
        pointers = np.searchsorted(places, size * np.arange(size + 1))
        self._matrix = sparse.csc_array(
            (np.zeros(len(places)), places % size, pointers), graph.shape
        )

    def solve(self, entries: np.ndarray, right: np.ndarray) -> np.ndarray | None:
        """Return the solution, or None if the matrix is singular."""
        band, size = self._band, len(right)
        if band <= MAX_BANDWIDTH:
            banded = np.bincount(self._place, entries, size * (3 * band + 1)).reshape(size, -1).T
            *_, x, failed = dgbsv(band, band, banded, right[self._order], True, True)
            return None if failed else x[self._position]
        self._matrix.data[:] = np.bincount(self._place, entries)
        try:
            return np.asarray(splu(self._matrix).solve(right))
        except RuntimeError:
            return None
