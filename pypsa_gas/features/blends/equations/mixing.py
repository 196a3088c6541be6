"""The one nonlinear equation of a blend: whatever moves or is held has the mix of its source.

    injected = whole⁺ · left − whole⁻ · right

`whole` is a flow from left to right, or something that is held. `injected` is each injected gas's
part of it, and `left` and `right` are that gas's shares. All balances are linear in the parts, so
every method conserves each gas. This equation is left open here, as friction is: two planes enclose
it, and exact methods use it as it stands.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.model.builder import Builder, Numbers
from pypsa_gas.model.linear import Linear
from pypsa_gas.model.units import FLOW_UNITS, PRESSURE_UNITS, Units

ByGas = Sequence[Linear]
# Shares are counted in a size of at least this, and may stray by so much of it on their way to a
# solution. A share of 0 that sat on a bound would leave interior-point solvers no interior.
MIN_SIZE, STRAY = 0.02, 0.1
# The highest share of an injected gas is about this many units.
SHARE_UNITS = 10.0


def whole_units(units: Units) -> dict[str, tuple[np.ndarray, float]]:
    """Return, by what a blend splits into gases, its unit at each point and its size in those."""
    return {
        "flow": (units.flow, FLOW_UNITS),
        "pressure": (units.pressure, PRESSURE_UNITS),
        "share": (np.full(len(units.flow), 1 / SHARE_UNITS), SHARE_UNITS),
    }


@dataclass(frozen=True)
class Side:
    """The shares of one side, and the most that each can be."""

    shares: ByGas
    most: np.ndarray  # gases by steps by columns, or ready to broadcast to that

    def __getitem__(self, columns: np.ndarray) -> Side:
        return Side([share[:, columns] for share in self.shares], self.most[..., columns])


@dataclass(frozen=True)
class Product:
    """The equation for some columns. What is not by gas is steps by columns."""

    injected: ByGas
    whole: Linear
    left: ByGas
    right: ByGas
    directions: tuple[Linear, Linear]  # above 0 where `whole` may be positive, and negative
    marker: ByGas  # a variable that exists wherever the equation does
    point: np.ndarray  # by column, a point with the same fluid and units
    measure: str  # what `whole` is: a flow, a pressure or a share
    planes: np.ndarray  # slope and offset of the plane below, then above, by gas


@dataclass(frozen=True)
class Exchange:
    """What some columns bring into their `node`."""

    node: np.ndarray
    energy: Linear  # MW
    injected: ByGas  # volume
    role: str = ""  # injection, tank, link_end or border, unless it is a gas element's own


@dataclass
class Mixing:
    """A builder for equations by gas, which collects what the parts of a blend add."""

    grid: Grid
    at_nodes: Side = field(init=False)
    products: list[Product] = field(default_factory=list)
    exchanges: list[Exchange] = field(default_factory=list)
    flows: list[Linear] = field(default_factory=list)  # from `named`
    corrections: dict[str, tuple[ByGas, Linear]] = field(default_factory=dict)  # with their flows
    variables: list[Linear] = field(default_factory=list)  # every one that is of a single gas

    def __len__(self) -> int:
        return len(self.grid.blend)

    @property
    def share_size(self) -> np.ndarray:
        """The size of each gas's share near each point."""
        return np.maximum(self.grid.max_held_shares, MIN_SIZE)

    def present(self, point: np.ndarray, where: np.ndarray | bool) -> np.ndarray:
        """Return `where` as steps by columns by gases, without the gases that cannot get there."""
        shape = len(self.grid.timeline), len(point)
        reaches = self.grid.blend.reaches[:, self.grid.node_of[point]]
        return np.broadcast_to(where, shape)[..., None] & reaches.T

    def parts(
        self, by: Builder, name: str, point: np.ndarray, where: np.ndarray | bool, measure: str
    ) -> ByGas:
        """Add a variable for each gas's part of a whole."""
        return self._variable(by, name, point, where, measure, -np.inf, np.inf)

    def shares(self, by: Builder, name: str, point: np.ndarray, where: np.ndarray | bool) -> Side:
        size = self.share_size[:, point].T
        high = np.minimum(2 * size, 1 + STRAY)
        shares = self._variable(by, name, point, where, "share", -STRAY * size, high)
        return Side(shares, self.grid.max_held_shares[:, None, point])

    def _variable(
        self,
        by: Builder,
        name: str,
        point: np.ndarray,
        where: np.ndarray | bool,
        measure: str,
        *limits: Numbers,
    ) -> ByGas:
        mask, unit = self.present(point, where), self._unit(by, measure, point)
        return self._by_gas(by.variable(name, limits[0], limits[1], mask, "fluid", unit=unit))

    def _unit(self, by: Builder, measure: str, point: np.ndarray) -> np.ndarray:
        return (whole_units(by.units)[measure][0] * self.share_size)[:, point].T

    def _by_gas(self, variable: Linear) -> ByGas:
        self.variables += (by_gas := [variable[:, :, k] for k in range(len(self))])
        return by_gas

    def well_mixed(
        self, by: Builder, name: str, injected: ByGas, flow: Linear, point: np.ndarray
    ) -> ByGas:
        """Return what a flow carries, less the τ by which a replay's fronts make that differ."""
        if not len(self):
            return injected
        mask, unit = Linear.stacked(injected).exists, self._unit(by, "flow", point)
        by_gas = self._by_gas(by.correction(name, mask, "fluid", unit=unit))
        self.corrections[name] = by_gas, flow
        return [part - own for part, own in zip(injected, by_gas, strict=True)]

    def named(
        self, by: Builder, name: str, flow: Linear, point: np.ndarray, where: np.ndarray
    ) -> Linear:
        """Return a variable that equals `flow` where a blend flows, and elsewhere `flow` itself."""
        if not (blended := np.asarray(self.present(point, where).any(axis=-1))).any():
            return flow
        variable = by.variable(name, -np.inf, np.inf, blended, unit=by.units.flow[point])
        by.constrain(name, variable, "=", flow, blended)
        self.flows.append(variable)
        return variable + flow * ~blended

    def constrain(
        self,
        by: Builder,
        name: str,
        rows: ByGas,
        sign: str,
        where: np.ndarray,
        relaxing: bool = False,
    ) -> None:
        """Add `row sign 0` for each gas. `where` is steps by columns by gases."""
        if where.any():
            by.constrain(name, Linear.stacked(rows), sign, 0.0, where, "fluid", relaxing=relaxing)

    def carry(
        self,
        by: Builder,
        name: str,
        injected: ByGas,
        whole: Linear,
        sides: tuple[Side, Side],
        point: np.ndarray,
        limits: tuple[Numbers, Numbers],
        measure: str = "flow",
        directions: tuple[Linear, Linear] | None = None,
        marker: ByGas | None = None,
    ) -> None:
        """State the equation, for a `whole` within `limits`, and add the planes around it."""
        marker = injected if marker is None else marker
        if not (present := np.array([w.exists for w in marker])).any():
            return
        low, high = (np.broadcast_to(limit, whole.shape) for limit in limits)
        directions = directions or (Linear.given(high > 0), Linear.given(low < 0))
        left, right = (np.broadcast_to(side.most, present.shape) for side in sides)
        below, above = _chord(right, -high, -low), _chord(left, low, high)
        planes = np.array([below[0], -below[1], *above])
        slopes, offsets = (np.moveaxis(planes[k::2], (0, 1), (-1, -2)) for k in (0, 1))
        bounded = np.isfinite(offsets) & np.moveaxis(present, 0, -1)[..., None]
        plane = whole[:, :, None, None] * slopes + np.where(bounded, offsets, 0.0)
        beyond = (Linear.stacked(injected)[:, :, :, None] - plane) * np.array([-1.0, 1.0])
        by.constrain(
            f"{name}_mix_planes", beyond, "<=", 0.0, bounded, "fluid", "plane", relaxing=True
        )
        shares = sides[0].shares, sides[1].shares
        self.products.append(
            Product(injected, whole, *shares, directions, marker, point, measure, planes)
        )


def _chord(most: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the slope and the offset of the lowest line above most·v⁺, for v within the limits."""
    back, forth = np.maximum(-low, 0.0), np.maximum(high, 0.0)
    with np.errstate(divide="ignore", invalid="ignore"):
        slope = np.nan_to_num(1 / (1 + back / forth))
        offset = np.where(most > 0, most / (1 / back + 1 / forth), 0.0)
    return most * slope, offset
