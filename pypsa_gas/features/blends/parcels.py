"""The gas in pipes as parcels, which keep their mix while the flow pushes them along."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

# Neighbours whose shares differ by less than this become one parcel.
MERGE_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Parcels:
    """The parcels of gas in all pipes, each with its volume and its shares of injected gases.

    They lie in order: pipe after pipe, and in each from `bus0` to `bus1`.
    """

    pipe: np.ndarray
    volume: np.ndarray
    shares: np.ndarray  # parcels by gases

    def content(self, pipes: int) -> np.ndarray:
        """Return the volume in each of so many pipes."""
        return np.bincount(self.pipe, self.volume, pipes)

    def injected_before(self, pipe: np.ndarray, along: np.ndarray) -> np.ndarray:
        """Return each gas's volume in all that lies before the volume `along` a `pipe`.

        That counts the earlier pipes too, so only differences have a meaning.
        """
        content = self.content(pipe.max(initial=0) + 1)
        at = (np.cumsum(content) - content)[pipe] + np.minimum(
            np.maximum(along, 0.0), content[pipe]
        )
        ends, sums = self._running_sums
        found = [np.interp(at, ends, of_one_gas) for of_one_gas in sums.T]
        return np.moveaxis(np.reshape(found, (len(found), *at.shape)), 0, -1)

    @cached_property
    def _running_sums(self) -> tuple[np.ndarray, np.ndarray]:
        """The volume before each parcel and after the last, and each gas's part of that."""
        injected = np.vstack([np.zeros(self.shares.shape[1]), self.volume[:, None] * self.shares])
        return np.append(0.0, np.cumsum(self.volume)), np.cumsum(injected, axis=0)

    def divided(self, pipe: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Return the shares in pieces that fill each `pipe` in turn, in proportion to `size`."""
        whole = np.bincount(pipe, size)[pipe]
        content = self.content(pipe.max(initial=0) + 1)[pipe]
        volume = content * size / np.where(whole > 0, whole, 1.0)
        end = _cumsum_by_group(pipe, volume)
        before, after = self.injected_before(pipe, np.array([end - volume, end]))
        return ((after - before) / np.where(volume > 0, volume, 1.0)[:, None]).clip(0.0, 1.0)

    def scaled_to(self, content: np.ndarray) -> Parcels:
        """Return the parcels stretched or squeezed, so that each pipe has this content."""
        volume = self.volume * content[self.pipe] / self.content(len(content))[self.pipe]
        return Parcels(self.pipe[volume > 0], volume[volume > 0], self.shares[volume > 0])

    def advected(
        self, front: Parcels, back: Parcels, left: np.ndarray, kept: np.ndarray
    ) -> Parcels:
        """Return the parcels after `front` has entered at `bus0`, and `back` at `bus1`.

        Each pipe loses the volume that has `left` at `bus0`, and keeps what follows, up to the
        volume `kept`.
        """
        every = [front, self, back]
        pipe = np.concatenate([parcels.pipe for parcels in every])
        order = np.argsort(pipe, kind="stable")
        pipe, volume = pipe[order], np.concatenate([p.volume for p in every])[order]
        shares = np.concatenate([parcels.shares for parcels in every])[order]
        end = _cumsum_by_group(pipe, volume) - left[pipe]
        volume = np.clip(end, 0.0, kept[pipe]) - np.clip(end - volume, 0.0, kept[pipe])
        return Parcels(pipe[volume > 0], volume[volume > 0], shares[volume > 0])._merged()

    def fully_mixed(self, pipes: np.ndarray) -> Parcels:
        """Return the parcels with the gas in each chosen pipe mixed evenly."""
        if not pipes.any():
            return self
        mean = self.divided(np.arange(len(pipes)), np.ones(len(pipes)))[self.pipe]
        return Parcels(self.pipe, self.volume, np.where(pipes[self.pipe, None], mean, self.shares))

    def _merged(self) -> Parcels:
        """Return the parcels with neighbours of the same mix merged."""
        if not len(self.pipe):
            return self
        differs = (np.abs(np.diff(self.shares, axis=0)) > MERGE_TOLERANCE).any(axis=1)
        first = np.flatnonzero(np.append(True, differs | (np.diff(self.pipe) != 0)))
        volume = np.add.reduceat(self.volume, first)
        shares = np.add.reduceat(self.volume[:, None] * self.shares, first) / volume[:, None]
        return Parcels(self.pipe[first], volume, shares)


def _cumsum_by_group(group: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the running sum within each run of equal `group`."""
    total, first = np.cumsum(values), np.diff(group, prepend=-1) != 0
    return total - (total - values)[first][np.cumsum(first) - 1]
