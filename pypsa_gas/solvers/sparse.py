"""Quick operations on the rows of sparse matrices."""

from __future__ import annotations

import numpy as np
from scipy import sparse


def widened(matrix: sparse.sparray, rows: int, columns: int) -> sparse.csr_array:
    """Return `matrix` with empty rows and columns added."""
    matrix = sparse.csr_array(matrix)
    pointers = np.pad(matrix.indptr, (0, rows - matrix.shape[0]), mode="edge")
    return sparse.csr_array((matrix.data, matrix.indices, pointers), shape=(rows, columns))


def scaled_rows(factor: np.ndarray, matrix: sparse.csr_array) -> sparse.csr_array:
    data = matrix.data * np.repeat(factor, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices.copy(), matrix.indptr.copy()), shape=matrix.shape)


def row_maxima(matrix: sparse.csr_array) -> np.ndarray:
    """Return the largest magnitude in each row, and 1 for an empty one."""
    filled = np.diff(matrix.indptr) > 0
    largest = np.ones(matrix.shape[0])
    if filled.any():
        largest[filled] = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1][filled])
    return np.where(largest > 0, largest, 1.0)
