"""Adding variables and constraints, steps by elements, to PyPSA's linopy model."""

from __future__ import annotations

from typing import Any

import linopy
import numpy as np
import pandas as pd
import xarray as xr
from linopy.constants import TERM_DIM

from pypsa_gas.components.timeline import Timeline
from pypsa_gas.model.linear import ABSENT, Linear

STEP = "gas_step"
PREFIX = "gas_"

Numbers = np.ndarray | float


class Builder:
    def __init__(self, model: linopy.Model, timeline: Timeline) -> None:
        self.model, self.timeline = model, timeline
        self._time = ["snapshot"] if timeline.scenarios is None else ["scenario", "snapshot"]

    def variable(
        self, name: str, lower: Numbers, upper: Numbers, mask: np.ndarray, binary: bool = False
    ) -> Linear:
        """One variable wherever `mask` is true."""
        if not mask.any():
            return Linear.of(np.full(mask.shape, ABSENT))
        lower, upper, where = (self._labelled(name, a, mask.shape) for a in (lower, upper, mask))
        added = self.model.add_variables(
            lower, upper, name=PREFIX + name, mask=None if mask.all() else where, binary=binary
        )
        return Linear.of(added.labels.to_numpy())

    def node_variable(self, name: str, nodes: pd.Index, lower: Numbers, upper: Numbers) -> Linear:
        """A variable with PyPSA's own coordinates, for users to write constraints on."""
        like = next(v for _, v in self.model.variables.items() if set(self._time) <= set(v.dims))
        time = like.labels.isel({d: 0 for d in like.dims if d not in self._time}, drop=True)
        template = time.expand_dims(name=nodes.rename("name")).transpose(*self._time, "name")
        lower, upper = (template.copy(data=np.reshape(a, template.shape)) for a in (lower, upper))
        self.model.add_variables(lower, upper, name=name)
        return self.of_pypsa(name, nodes)

    def of_pypsa(self, name: str, elements: pd.Index) -> Linear:
        """One of PyPSA's variables, absent for those of `elements` that it does not cover."""
        return Linear.of(self._labels(self.model.variables, name, elements))

    def rows_of_pypsa(self, name: str, elements: pd.Index) -> np.ndarray:
        """The labels of one of PyPSA's constraints, likewise."""
        return self._labels(self.model.constraints, name, elements)

    def _labels(self, container: Any, name: str, elements: pd.Index) -> np.ndarray:
        labels = np.full((len(self.timeline), len(elements)), ABSENT)
        if len(elements) and name in container:
            stored = container[name].labels.transpose(*self._time, "name")
            columns = stored.indexes["name"].get_indexer(elements)
            by_step = stored.to_numpy().reshape(len(self.timeline), -1)
            labels[:, columns >= 0] = by_step[:, columns[columns >= 0]]
        return labels

    def capacity(self, links: pd.Index) -> Linear:
        """`Link-p_nom` in every step, absent for those of `links` that are not extendable."""
        labels = np.full(len(links), ABSENT)
        if "Link-p_nom" in self.model.variables:
            variable = self.model.variables["Link-p_nom"].labels
            columns = variable.indexes["name"].get_indexer(links)
            labels[columns >= 0] = variable.to_numpy()[columns[columns >= 0]]
        return Linear.of(np.tile(labels, (len(self.timeline), 1)))

    def remove(self, variable: str, constraints: list[str]) -> None:
        """Remove one of our variables and the constraints that it stands in, if they are there."""
        present = [PREFIX + name for name in constraints if PREFIX + name in self.model.constraints]
        self.model.remove_constraints(present)
        if PREFIX + variable in self.model.variables:
            self.model.remove_variables(PREFIX + variable)

    def constrain(
        self, name: str, left: Linear, sign: str, right: Any, mask: np.ndarray | bool = True
    ) -> np.ndarray:
        """`left sign right` wherever `mask` is true. Returns the constraints' labels."""
        with np.errstate(invalid="ignore"):
            row = left - right
        mask = np.broadcast_to(mask, row.shape)
        present = (row.labels != ABSENT) & (row.coefficients != 0) & mask[..., None]
        mask = mask & present.any(axis=-1)
        if not mask.any():
            return np.full(row.shape, ABSENT)
        terms = present.reshape(-1, present.shape[-1]).any(axis=0)
        rhs = self._labelled(name, np.where(mask, -row.constant, 0.0), row.shape)
        dims = (*rhs.dims, TERM_DIM)
        data = {
            "coeffs": (dims, np.where(present, row.coefficients, 0.0)[..., terms]),
            "vars": (dims, np.where(present, row.labels, ABSENT)[..., terms]),
            "sign": (rhs.dims, np.full(row.shape, sign)),
            "rhs": rhs,
        }
        self.model.add_constraints(
            linopy.Constraint(xr.Dataset(data), self.model, skip_broadcast=True),
            name=PREFIX + name,
            mask=None if mask.all() else rhs.copy(data=mask),
            freeze=False,
        )
        return self.model.constraints[PREFIX + name].labels.to_numpy()

    def lift(self, name: str, where: pd.DataFrame) -> None:
        """Empty the rows of one of PyPSA's constraints where `where` (steps by names) is true."""
        if name not in self.model.constraints:
            return
        stored = self.model.constraints[name]
        constraint = stored.mutable()
        rows = constraint.rhs.transpose(*self._time, "name")
        lifted = where.reindex(columns=rows.indexes["name"], fill_value=False).to_numpy(dtype=bool)
        kept = rows.copy(data=~lifted.reshape(rows.shape)).transpose(*constraint.rhs.dims)
        constraint.update(
            coeffs=constraint.coeffs.where(kept, 0.0), rhs=constraint.rhs.where(kept, 0.0)
        )
        if constraint is not stored:
            self.model.remove_constraints(name)
            self.model.constraints.add(constraint)

    @staticmethod
    def _labelled(name: str, values: Numbers, shape: tuple[int, ...]) -> xr.DataArray:
        dims = [STEP, *(f"{PREFIX}{name}_{axis}" for axis in range(1, len(shape)))]
        coords = [pd.RangeIndex(size, name=dim) for dim, size in zip(dims, shape, strict=True)]
        return xr.DataArray(np.array(np.broadcast_to(values, shape)), coords=coords)
