"""Adding variables and constraints to PyPSA's linopy model, under its snapshots and names.

The equations are written on arrays of steps by elements, or steps by segments. In the model they
have PyPSA's dimensions `snapshot` and `name`, with `scenario` before and `segment` after them
where those apply. Pipes with fewer segments than the longest are masked there.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import linopy
import numpy as np
import pandas as pd
import xarray as xr
from linopy.constants import TERM_DIM

from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.errors import GasError
from pypsa_gas.model.linear import ABSENT, Linear
from pypsa_gas.model.units import Units

PREFIX = "gas_"

Numbers = np.ndarray | float
Unit = Numbers | Callable[[float], Numbers]


class Parts(Protocol):
    """The parts of some elements, such as the segments of pipes."""

    @property
    def element(self) -> np.ndarray: ...

    @property
    def position(self) -> np.ndarray: ...


@dataclass
class _Stated:
    """What we have put into the model, by name, so that a user's changes to it can be told."""

    limits: dict[str, list[xr.DataArray]] = field(default_factory=dict)
    rows: dict[str, xr.Dataset] = field(default_factory=dict)
    # What the user has added to a constraint's right-hand side, or None if they removed it.
    shifts: dict[str, np.ndarray | None] = field(default_factory=dict)
    idle: set[str] = field(default_factory=set)  # variables that the equations no longer use


@dataclass(frozen=True)
class Limit:
    """Constraints whose duals, summed in magnitude for each element, are an output."""

    attribute: str
    names: pd.Index
    element: np.ndarray  # the position in `names` of each column of `rows`
    rows: np.ndarray
    # Gives a factor on each row's dual, from the value of every variable.
    factor: Callable[[np.ndarray], np.ndarray] | None


@dataclass
class Declarations:
    """What the equations say of themselves, for scaling, prices, states and the search."""

    # A unit may depend on that of PyPSA's own variables, in MW.
    units: list[tuple[np.ndarray, Unit]] = field(default_factory=list)
    limits: list[Limit] = field(default_factory=list)
    states: dict[str, tuple[pd.Index, Linear]] = field(default_factory=dict)
    # Each array has the labels of binaries, of which exactly one in each row is 1.
    disjunctions: list[np.ndarray] = field(default_factory=list)
    relaxing_rows: list[np.ndarray] = field(default_factory=list)  # exact methods leave these out


@dataclass(frozen=True)
class Builder:
    """A helper that adds variables and constraints to the model from plain arrays.

    Their second axis runs over the elements or the segments given to `along`.
    """

    model: linopy.Model
    timeline: Timeline
    time: xr.DataArray  # has PyPSA's own coordinates of time
    axes: dict[str, pd.Index] = field(default_factory=dict)
    cells: tuple[np.ndarray, ...] = ()  # each column's position on those axes
    again: bool = False  # whether PyPSA's own constraints already have our changes
    corrected: bool = False  # whether a replay is to correct the equations
    stated: _Stated = field(default_factory=_Stated)
    declared: Declarations = field(default_factory=Declarations)
    units: Units = field(default_factory=Units)

    @classmethod
    def of(cls, model: linopy.Model, timeline: Timeline) -> Builder:
        dims = ["snapshot"] if timeline.scenarios is None else ["scenario", "snapshot"]
        like = next(v.labels for _, v in model.variables.items() if set(dims) <= set(v.dims))
        time = like.isel({d: 0 for d in like.dims if d not in dims}, drop=True)
        return cls(model, timeline, time.transpose(*dims))

    def anew(self) -> Builder:
        """Take our constraints out, and return a builder that states them again.

        Our variables stay, and with them every constraint that the user has built on them.
        """
        stated, constraints = self.stated, self.model.constraints
        for name, ours in stated.rows.items():
            if name not in constraints:
                stated.shifts[name] = None
                continue
            now = constraints[name].mutable().data
            if not all(np.array_equal(now[key], ours[key]) for key in ("vars", "coeffs", "sign")):
                raise GasError(
                    f"extra_functionality changed the terms of {name!r}, which a warm-up "
                    "must state anew. Change only its right-hand side, or "
                    "remove it and add a constraint of your own."
                )
            stated.shifts[name] = np.nan_to_num(now.rhs.to_numpy() - ours.rhs.to_numpy())
            self.model.remove_constraints(name)
        stated.rows, stated.idle = {}, set(stated.limits)
        return replace(self, again=True, declared=Declarations())

    @property
    def idle_variables(self) -> np.ndarray:
        """The labels of the variables of another method, which stand in no constraint of ours."""
        labels = [self.model.variables[name].labels.to_numpy().ravel() for name in self.stated.idle]
        every = np.concatenate([np.empty(0, dtype=int), *labels])
        return every[every != ABSENT]

    def along(
        self,
        names: pd.Index,
        segments: Parts | None = None,
        dim: str = "segment",
        where: np.ndarray | slice = slice(None),
    ) -> Builder:
        """Return a builder for arrays over `names`, or over their parts in `where`."""
        axes = {"name": pd.Index(names, name="name", dtype=object)}
        if segments is None:
            return replace(self, axes=axes, cells=(np.arange(len(names)),))
        element, position = segments.element[where], segments.position[where]
        axes[dim] = pd.RangeIndex(position.max(initial=-1) + 1, name=dim)
        return replace(self, axes=axes, cells=(element, position))

    def variable(
        self,
        name: str,
        lower: Numbers,
        upper: Numbers,
        mask: np.ndarray,
        *dims: str,
        binary: bool = False,
        unit: Unit | None = None,
        state: bool = False,
    ) -> Linear:
        """Add a variable wherever `mask` is true. `dims` name any axes after the second.

        Solvers count it in its `unit`, which by default is that of PyPSA's own variables. With
        `state`, its last values are part of the `State`: see `History.change_of`.
        """
        variable = self._variable(name, lower, upper, mask, dims, binary)
        if unit is not None:
            self.set_unit(variable, unit)
        if state:
            self.declared.states[name] = self.axes["name"], variable
        return variable

    def set_unit(self, variable: Linear, unit: Unit) -> None:
        """Record the unit in which solvers count a variable."""
        self.declared.units.append((variable.label, unit))

    def _variable(
        self,
        name: str,
        lower: Numbers,
        upper: Numbers,
        mask: np.ndarray,
        dims: tuple[str, ...],
        binary: bool,
    ) -> Linear:
        if not mask.any():
            return Linear.of(np.full(mask.shape, ABSENT))
        where = self._labelled(mask, False, dims)
        name = name if "-" in name else PREFIX + name
        # linopy 0.8 takes no limits for a binary.
        limits = [
            where.copy(data=self._spread(np.broadcast_to(limit, mask.shape), 0.0))
            for limit in (() if binary else (lower, upper))
        ]
        if name not in self.stated.limits:
            self.model.add_variables(
                *limits,
                coords=where.coords if binary else None,
                name=name,
                mask=None if where.all() else where,
                binary=binary,
            )
        variable = self.model.variables[name]
        for side, old, new in zip(
            ("lower", "upper"), self.stated.limits.get(name, []), limits, strict=False
        ):
            now = getattr(variable, side)
            variable.data[side] = now.copy(data=np.where(now.values == old.values, new, now))
        self.stated.limits[name] = limits
        self.stated.idle.discard(name)
        return Linear.of(self._gathered(variable.labels))

    def correction(self, name: str, mask: np.ndarray, *dims: str, unit: Unit) -> Linear:
        """Add a term that a replay will set. It is a variable, which is fixed at 0 until then."""
        mask = mask & self.corrected
        return self.variable(f"{name}_correction", 0.0, 0.0, mask, *dims, unit=unit)

    def constrain(
        self,
        name: str,
        left: Linear,
        sign: str,
        right: Any,
        mask: Any = True,
        *dims: str,
        dual: str = "",
        relaxing: bool = False,
    ) -> np.ndarray:
        """Add `left sign right` wherever `mask` is true, and return the constraints' labels.

        The output `dual` of the elements' Links gets their duals. `relaxing` rows enclose a
        nonlinear law, and give way to it in the exact methods.
        """
        rows = self._constraint(name, left, sign, right, mask, dims)
        if dual:
            self.price(dual, rows)
        if relaxing:
            self.declared.relaxing_rows.append(rows)
        return rows

    def price(
        self,
        attribute: str,
        rows: np.ndarray,
        factor: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> None:
        """Record that the duals of `rows`, times any `factor`, count in an output of the Links."""
        limit = Limit(attribute, self.axes["name"], self.cells[0], rows, factor)
        self.declared.limits.append(limit)

    def disjunction(self, name: str, binaries: Linear, mask: Any = True) -> None:
        """Require each sum of `binaries` to be 1, and record them for the search."""
        rows = self.constrain(name, binaries, "=", 1.0, mask)
        labels = np.where(binaries.coefficients != 0, binaries.labels, ABSENT)
        self.declared.disjunctions.append(labels[rows != ABSENT])

    def _constraint(
        self, name: str, left: Linear, sign: str, right: Any, mask: Any, dims: tuple[str, ...]
    ) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            row = left - right
        mask = np.broadcast_to(mask, row.shape)
        present = (row.labels != ABSENT) & (row.coefficients != 0) & mask[..., None]
        mask = mask & present.any(axis=-1)
        shift = self.stated.shifts.get(name := PREFIX + name, np.zeros(()))
        if not mask.any() or shift is None:
            return np.full(row.shape, ABSENT)
        terms = present.reshape(-1, present.shape[-1]).any(axis=0)
        where = self._labelled(mask, False, dims)
        by_term = (*where.dims, TERM_DIM)
        data = {
            "coeffs": (
                by_term,
                self._spread(np.where(present, row.coefficients, 0)[..., terms], 0),
            ),
            "vars": (
                by_term,
                self._spread(np.where(present, row.labels, ABSENT)[..., terms], ABSENT),
            ),
            "sign": (where.dims, np.full(where.shape, sign)),
            "rhs": where.copy(data=self._spread(np.where(mask, -row.constant, 0.0), 0.0)),
        }
        self.stated.rows[name] = ours = xr.Dataset(data)
        if shift.any() and shift.shape == where.shape:
            ours = ours.assign(rhs=ours.rhs + shift)
        self.model.add_constraints(
            linopy.Constraint(ours, self.model, skip_broadcast=True),
            name=name,
            mask=None if where.all() else where,
            freeze=False,
        )
        return self._gathered(self.model.constraints[name].labels)

    def of_pypsa(self, name: str, elements: pd.Index) -> Linear:
        """Return one of PyPSA's variables, absent for the `elements` that it does not cover."""
        return Linear.of(self._labels(self.model.variables, name, elements))

    def rows_of_pypsa(self, name: str, elements: pd.Index) -> np.ndarray:
        """Return the labels of one of PyPSA's constraints, absent for `elements` that it lacks."""
        return self._labels(self.model.constraints, name, elements)

    def _labels(self, container: Any, name: str, elements: pd.Index) -> np.ndarray:
        labels = np.full((len(self.timeline), len(elements)), ABSENT)
        if len(elements) and name in container:
            stored = container[name].labels.transpose(*self.time.dims, "name")
            columns = stored.indexes["name"].get_indexer(elements)
            by_step = stored.to_numpy().reshape(len(self.timeline), -1)
            labels[:, columns >= 0] = by_step[:, columns[columns >= 0]]
        return labels

    def decision(self, name: str, links: pd.Index) -> Linear:
        """Return a variable of investment in every step, absent for the `links` that lack it."""
        labels = np.full(len(links), ABSENT)
        if name in self.model.variables:
            variable = self.model.variables[name].labels
            columns = variable.indexes["name"].get_indexer(links)
            labels[columns >= 0] = variable.to_numpy()[columns[columns >= 0]]
        return Linear.of(np.tile(labels, (len(self.timeline), 1)))

    def remove(self, variable: str, constraints: list[str]) -> None:
        """Remove one of our variables and the constraints that it stands in, if they are there."""
        present = [PREFIX + name for name in constraints if PREFIX + name in self.model.constraints]
        self.model.remove_constraints(present)
        self.stated.rows = {
            key: rows for key, rows in self.stated.rows.items() if key not in present
        }
        self.stated.idle.discard(PREFIX + variable)
        if self.stated.limits.pop(PREFIX + variable, None) is not None:
            # linopy 0.8 would take each empty term of any constraint for a masked one of these.
            data = self.model.variables[PREFIX + variable].data
            data["labels"] = data.labels.where(data.labels != ABSENT, data.labels.max().item())
            self.model.remove_variables(PREFIX + variable)

    @property
    def _where(self) -> Any:
        return (slice(None), *self.cells)

    def _spread(self, values: np.ndarray, fill: Any) -> np.ndarray:
        """Move the steps onto the axes of time, and the columns onto those of `along`."""
        sizes = [len(index) for index in self.axes.values()]
        spread = np.full(
            (len(values), *sizes, *values.shape[2:]), fill, np.result_type(values, fill)
        )
        spread[self._where] = values
        return spread.reshape(*self.time.shape, *spread.shape[1:])

    def _gathered(self, labels: xr.DataArray) -> np.ndarray:
        by_step = labels.to_numpy().reshape(self.time.size, *labels.shape[self.time.ndim :])
        return by_step[self._where]

    def _labelled(self, values: np.ndarray, fill: Any, dims: tuple[str, ...]) -> xr.DataArray:
        further = zip(dims, values.shape[2:], strict=True)
        axes = self.axes | {dim: pd.RangeIndex(size, name=dim) for dim, size in further}
        coords = self.time.coords.assign(axes)
        return xr.DataArray(self._spread(values, fill), coords, (*self.time.dims, *axes))
