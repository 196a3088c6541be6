"""How far a round of SLP may step, and what it pays for missing a tangent."""

from __future__ import annotations

import numpy as np

# The damping that every equation gets at least, as a share of the cost per equation.
FIRST_DAMPING, LEAST_DAMPING, MOST_DAMPING = 3e-5, 1e-7, 1e3


class Damping:
    """How strongly each law's step is held back."""

    def __init__(self) -> None:
        self.level, self._least = FIRST_DAMPING, LEAST_DAMPING
        self._failures = 0
        self._memory = 0.0
        self._weights: np.ndarray | float = 0.0

    def weights(self, curvature: np.ndarray) -> np.ndarray:
        """Return the Lagrangian's curvature, or a share of its size where it is negative."""
        concave = min(0.3 * self.level / FIRST_DAMPING, 1.0)
        now = np.maximum(curvature, -concave * curvature)
        self._weights = weights = np.maximum(now, self._memory * self._weights)
        return weights

    def after_round(self, improved: bool) -> None:
        if improved:
            self.level, self._least = (
                max(self.level / 4, self._least),
                max(self._least / 1.5, LEAST_DAMPING),
            )
            return
        # Rounds can cycle as limits bind and let go. So remember the laws that mattered, and do
        # not soon return to a level that has failed.
        self._memory = min(self._memory + 0.3, 0.8)
        self._least = min(max(3 * self.level, FIRST_DAMPING), MOST_DAMPING)
        self.level = min(max(10 * self.level, self._least), MOST_DAMPING)

    def after_failure(self) -> bool:
        """More curvature makes a round easier to solve. Return whether to try that."""
        self._failures += 1
        self.level = min(100 * self.level, MOST_DAMPING)
        return self._failures < 4


class Penalty:
    """The cost of missing a tangent by one unit."""

    def __init__(self, first: float) -> None:
        self.level, self._highest, self._missed = first, first * 1e4, np.inf

    def after_miss(self, missed: float, settled: bool) -> bool:
        """Rise unless the misses are shrinking. Return False if even the highest fails."""
        before, self._missed = self._missed, missed
        if settled or missed > before / 2:
            if self.level >= self._highest and missed > 0.999 * before:
                return False
            self.level = min(10 * self.level, self._highest)
        return True
