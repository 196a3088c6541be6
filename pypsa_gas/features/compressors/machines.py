"""The configurations of all compressors with an envelope, and the points at which they work."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache

import numpy as np

from pypsa_gas.components.arrays.arcs import Arcs
from pypsa_gas.components.arrays.fluids import squared_speed_of_sound
from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.features.compressors.compression import RealGas
from pypsa_gas.features.compressors.drives import has_envelope
from pypsa_gas.features.compressors.envelopes import Configuration, configurations
from pypsa_gas.features.compressors.map_fits import enclosing
from pypsa_gas.features.compressors.maps import (
    MAX_DEGREE,
    MapPower,
    edges_of,
    overshoot,
    serving_points,
)

# A point this close to a limit meets it.
AT_THE_LIMIT = 1e-6


@dataclass(frozen=True)
class WorkingPoints:
    """Where the machines run on their maps.

    Arrays end in an axis of compressors, and are NaN for those without an envelope.
    """

    configuration: np.ndarray
    flow: np.ndarray  # m³/s into the machines
    ratio: np.ndarray  # across them
    shaft_power: np.ndarray
    fuel: np.ndarray  # MW, without fuel_fraction of the station's own flow
    overshoot: np.ndarray  # above 1 beyond the reach of the map
    load: np.ndarray  # above 1 beyond the power of the drives


@dataclass(frozen=True)
class Machines:
    """The configurations of all stations with an envelope, station after station.

    A map sees a flow V and an inlet pressure R with Q = V·c²_ref/R, and a lift L with y = 1 + L/R.
    With κ = c²(p_in)/c²_ref, either V = m·κ and R = p_in, which takes the map's ratios as they
    stand, or V = m and R = p_in/κ, which keeps its head. A lighter blend lowers R in proportion.
    """

    compressors: Arcs
    element: np.ndarray  # the position of its station among them
    position: np.ndarray  # within that station
    parts: tuple[Configuration, ...]
    # These are by station.
    reference: np.ndarray  # c²_ref
    real_gas: RealGas
    exponent: np.ndarray
    per_recycled: np.ndarray  # MW that fuel_fraction draws for each kg/s

    @classmethod
    def of(cls, grid: Grid) -> Machines:
        c = grid.switches["Compressor"]
        given = zip(c["envelope"], c["isentropic_efficiency"], strict=True)
        of_each = [configurations(text, efficiency) if text else () for text, efficiency in given]
        element = np.repeat(np.arange(len(c)), [len(own) for own in of_each]).astype(int)
        fluids = grid.fluids.iloc[c.node0]
        middle = np.mean(grid.pressure_range, axis=(0, 1))[c.node0]
        at = np.where(np.isnan(c["envelope_pressure"]), middle, c["envelope_pressure"])
        squares = squared_speed_of_sound(fluids)
        reference = squares[0] + at * (squares[1] + at * squares[2])
        exponent = 1 - 1 / fluids.isentropic_exponent.to_numpy()
        for k in np.flatnonzero(~np.isnan(c["envelope_sound"])):
            heavier = c["envelope_sound"][k] ** 2 / reference[k]
            exponents = 1 - 1 / c["envelope_exponent"][k], exponent[k]
            of_each[k] = tuple(_at_the_same_head(part, heavier, *exponents) for part in of_each[k])
        return cls(
            c,
            element,
            np.arange(len(element)) - np.searchsorted(element, element),
            tuple(part for own in of_each for part in own),
            reference,
            RealGas(squares / reference, np.where(np.isnan(c["envelope_pressure"]), 1.0, -1.0)),
            exponent,
            grid.energy[c.node0].mw(c["fuel_fraction"]),
        )

    def __len__(self) -> int:
        return len(self.element)

    @property
    def count(self) -> np.ndarray:
        """The number of each station's configurations."""
        return np.bincount(self.element, minlength=len(self.compressors))

    @property
    def keeps_head(self) -> np.ndarray:
        return self.real_gas.exponent < 0

    def _each(self, name: str, *shape: int) -> np.ndarray:
        return np.reshape([getattr(part, name) for part in self.parts], (len(self), *shape))

    @cached_property
    def corners(self) -> np.ndarray:
        return _padded([part.corners for part in self.parts], "edge")

    @cached_property
    def edges(self) -> np.ndarray:
        return _padded([edges_of(part.corners) for part in self.parts], "constant")

    @cached_property
    def extent(self) -> np.ndarray:
        return self._each("extent", 2)

    def _surface(self, name: str) -> MapPower:
        flow, lift = self.extent.T
        # A bar times a m³/s is a tenth of a MW.
        scaled = self._each(name, MAX_DEGREE + 1, MAX_DEGREE + 1) * flow[:, None, None] / 10
        centre = np.array([part.corners.mean(axis=0) for part in self.parts])
        per_bar = flow * 1e5 / self.reference[self.element]
        return MapPower(scaled, self.exponent[self.element], per_bar, lift, centre)

    @cached_property
    def power(self) -> MapPower:
        return self._surface("loss")

    @cached_property
    def load(self) -> MapPower:
        return self._surface("load")

    @property
    def limited(self) -> np.ndarray:
        """Whether each configuration has its own limit on power."""
        return np.array([part.load.any() for part in self.parts], dtype=bool)

    @cached_property
    def no_load(self) -> np.ndarray:
        return self._each("no_load") * self.compressors["fuel_no_load"][self.element]

    @cached_property
    def heat_rate(self) -> np.ndarray:
        """The MW of fuel for each MW of shaft power."""
        of_stations = np.nan_to_num(1 / self.compressors["drive_efficiency"])
        return self._each("heat_rate") * of_stations[self.element]

    def planes(self, surface: MapPower) -> np.ndarray:
        """Return those that enclose `power` or `load`, as from `Compression.planes`."""
        of_each = [
            _enclosing(_Surface(surface[k], part.corners))
            if surface.coefficients[k].any()
            else np.zeros((1, 4))
            for k, part in enumerate(self.parts)
        ]
        sign, a, b, c = _padded(of_each, "constant").T
        by_lift = b / surface.lift_max
        return np.stack([sign, -a / surface.flow_max, by_lift - c, -by_lift, 0 * c], axis=1)

    def seen(
        self, volume: np.ndarray, inlet: np.ndarray, density: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return V and R of each station, for a gas of this density relative to its own."""
        factor = self.real_gas.power(1.0, inlet)
        return (
            volume * np.where(self.keeps_head, density, factor),
            inlet * np.where(self.keeps_head, factor * density, 1.0),
        )

    def working(
        self,
        flow: np.ndarray,
        inlet: np.ndarray,
        outlet: np.ndarray,
        known: np.ndarray,
        density: np.ndarray | float = 1.0,
    ) -> WorkingPoints:
        """Return the points that serve the stations' flows and pressures with the least fuel.

        `known` holds the configuration, u and v on its first axis. What is not NaN there is kept.
        """
        (V, R), k = self.seen(np.maximum(flow, 0.0), inlet, density), self.element
        V, R, lift = V[..., k], R[..., k], np.maximum(outlet - inlet, 0.0)[..., k]
        wanted = np.stack([V / R / self.power.flow_max, lift / R / self.power.lift_max], axis=-1)
        beyond = overshoot(self.edges, wanted[..., 0], wanted[..., 1])
        stretch = np.maximum(beyond, 1.0)
        points = serving_points(self.corners, self.edges, wanted / stretch[..., None])
        given = np.moveaxis(known[1:, ..., k], 0, -1)
        u, v = np.moveaxis(np.where(np.isnan(given), points, given), -1, 0)
        # Beyond its reach, a map is taken as stretched.
        power, load = (R * stretch**2 * law.per_bar(u, v) for law in (self.power, self.load))
        u, v = u * stretch, v * stretch
        recycled = np.maximum(u * R * self.power.flow_max - V, 0.0)
        fuel = self.no_load + self.heat_rate * power + self.per_recycled[k] * recycled
        breach = np.maximum(np.maximum(load, beyond) - 1 - AT_THE_LIMIT, 0.0)
        other = np.abs(known[0][..., k] - self.position) > 0.5
        rank = np.nan_to_num(1e12 * other + 1e6 * breach + fuel + 1e-3 * power, nan=np.inf)
        ratio = 1 + v * self.power.lift_max * R / inlet[..., k]
        values = np.broadcast_arrays(
            rank, self.position, u * self.extent[:, 0], ratio, power, fuel, beyond, load
        )
        best = np.take_along_axis(np.array(values), rank.argmin(axis=0)[None, None], axis=1)[:, 0]
        first = np.searchsorted(k, np.arange(len(self.compressors)))[:, None]
        own = (first + np.minimum(np.arange(self.count.max()), self.count[:, None] - 1)).clip(
            0, len(k) - 1
        )
        by_station = best[..., own]
        chosen = by_station[0].argmin(axis=-1)[None, ..., None]
        found = np.take_along_axis(by_station[1:], chosen, axis=-1)[..., 0]
        return WorkingPoints(*np.where(has_envelope(self.compressors), found, np.nan))


def _at_the_same_head(
    part: Configuration, heavier: float, given: float, exponent: float
) -> Configuration:
    """Return the map in a gas of this density, relative to that with the `given` exponent e.

    The head is c²·(ratio^e − 1)/e.
    """
    head = ((1 + part.corners[:, 1] * part.extent[1]) ** given - 1) / given
    lift = (1 + exponent * heavier * head) ** (1 / exponent) - 1
    corners = np.column_stack([part.corners[:, 0], lift / lift.max()])
    return replace(part, extent=np.array([part.extent[0], lift.max()]), corners=corners)


def _padded(arrays: list[np.ndarray], mode: str) -> np.ndarray:
    longest = max(map(len, arrays))
    return np.array([np.pad(a, [(0, longest - len(a)), (0, 0)], mode) for a in arrays])  # type: ignore[call-overload]


class _Surface:
    """One map's surface as a key, since many stations and many solves share it."""

    def __init__(self, law: MapPower, corners: np.ndarray) -> None:
        self.law, self.corners = law, corners
        arrays = corners, *(getattr(law, f.name) for f in fields(law) if f.name != "flow_max")
        self._key = b"".join(array.tobytes() for array in arrays)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Surface) and self._key == other._key


@lru_cache(maxsize=4096)
def _enclosing(surface: _Surface) -> np.ndarray:
    return enclosing(surface.law, surface.corners)
