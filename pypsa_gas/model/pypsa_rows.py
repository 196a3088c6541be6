"""Every change that gas physics makes to the constraints and the objective that PyPSA built."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import linopy
import numpy as np
import pandas as pd
import pypsa
import xarray as xr
from linopy.constants import TERM_DIM

from pypsa_gas.errors import GasError, listed
from pypsa_gas.model.builder import PREFIX, Builder
from pypsa_gas.model.linear import ABSENT, Linear

if TYPE_CHECKING:
    from pypsa_gas.solvers.program import QuadraticProgram


def missing_in_pypsa(what: str, name: str) -> GasError:
    return GasError(
        f"The model of PyPSA {pypsa.__version__} has no {what} {name!r}, which gas physics must "
        "change. If you removed it, do so after the gas equations are added. Otherwise upgrade "
        "pypsa-gas, or go back to an earlier PyPSA."
    )


def lift(build: Builder, name: str, variable: str, where: pd.DataFrame) -> None:
    """Empty the rows of PyPSA's constraint on `variable` where `where` (steps by names) is true."""
    if build.again or (build.of_pypsa(variable, where.columns).label == ABSENT).all():
        return
    if name not in build.model.constraints:
        raise missing_in_pypsa("constraint", name)
    constraint = build.model.constraints[name].mutable()
    rows = constraint.rhs.transpose(*build.time.dims, "name")
    lifted = where.reindex(columns=rows.indexes["name"], fill_value=False).to_numpy(dtype=bool)
    kept = rows.copy(data=~lifted.reshape(rows.shape))
    # Bare variables spare xarray the aligning of coordinates, which takes most of the time.
    data = constraint.data
    emptied = {key: data[key].variable.where(kept.variable, 0.0) for key in ("coeffs", "rhs")}
    _put_back(build.model, name, data.assign(emptied))


def add_to_total(build: Builder, name: str, terms: Linear, sign: str, limit: np.ndarray) -> None:
    """Add the sum of `terms` to one of PyPSA's totals, which has a row for each scenario."""
    if build.again:
        return
    model, rows = build.model, build.time.isel(snapshot=0, drop=True)
    data = {
        key: ((*rows.dims, TERM_DIM), values.reshape(*rows.shape, -1))
        for key, values in (("coeffs", terms.coefficients), ("vars", terms.labels))
    }
    total = linopy.LinearExpression(xr.Dataset(data, rows.coords), model)
    right = rows.copy(data=limit.reshape(rows.shape))
    if name in model.constraints:
        old = model.constraints[name].mutable()
        total, sign, right = total + old.lhs, old.sign, old.rhs
        model.remove_constraints(name)
    elif any(other.endswith(name.partition("-")[2]) for other in model.constraints):
        # PyPSA leaves out a total that has no terms, but this one seems to have another name.
        raise missing_in_pypsa("constraint", name)
    model.add_constraints(total, sign, right, name=name)


def drop_from_total(model: linopy.Model, name: str, labels: np.ndarray) -> None:
    """Take the variables with these labels out of one of PyPSA's totals, if the model has it."""
    if name in model.constraints:
        data = model.constraints[name].mutable().data
        _put_back(model, name, data.assign(vars=data.vars.where(~data.vars.isin(labels), ABSENT)))


def balance_rows(build: Builder, buses: pd.Index) -> np.ndarray:
    """Return the labels of the nodal balances, as steps by `buses`."""
    rows = [build.rows_of_pypsa(name, buses) for name in _balances(build.model)]
    return np.max([np.full((len(build.timeline), len(buses)), ABSENT), *rows], axis=0)


def terms_of(build: Builder, name: str, elements: pd.Index) -> Linear:
    """Return left side less right side of one of PyPSA's constraints, as steps by `elements`."""
    if name not in build.model.constraints:
        raise missing_in_pypsa("constraint", name)
    data, terms = _terms(build, name)
    column = data.indexes["name"].get_indexer(elements)
    sizes = {dim: data.sizes[dim] for dim in (*build.time.dims, "name")}
    right = data.rhs.variable.set_dims(sizes).values.reshape(len(build.timeline), -1)[:, column]
    here = build.rows_of_pypsa(name, elements) != ABSENT
    row = Linear(np.nan_to_num(terms["coeffs"][:, column]), terms["vars"][:, column], right)
    return row.only(here[..., None]) - np.where(here, right, 0.0)


def balance_terms(build: Builder, buses: pd.Index) -> Linear:
    """Return the MW that enter each bus less those that leave it, as PyPSA's balances have them."""
    first, *rest = (terms_of(build, name, buses) for name in _balances(build.model))
    return sum(rest, first)


def _balances(model: linopy.Model) -> list[str]:
    """Return the names of the constraints over which PyPSA splits its nodal balance."""
    if not (names := [name for name in model.constraints if "nodal_balance" in name]):
        raise missing_in_pypsa("constraint", "Bus-nodal_balance")
    return names


def add_to_balances(build: Builder, buses: pd.Index, inflow: Linear) -> None:
    """Add `inflow`, in MW as steps by `buses` and without a constant, to their nodal balances."""
    if build.again or not len(buses):
        return
    present = (inflow.labels != ABSENT) & (inflow.coefficients != 0)
    if (lone := present.any(axis=(0, 2)) & (balance_rows(build, buses) == ABSENT).any(0)).any():
        raise GasError(
            f"Bus {listed(buses[lone].unique())} has no balance in PyPSA's model, since nothing "
            "is attached to it. Add a Generator or a Store there, or name another bus."
        )
    column, term = np.nonzero(present.any(axis=0))
    added = {"vars": np.where(present, inflow.labels, ABSENT), "coeffs": inflow.coefficients}
    for name in _balances(build.model):
        row = build.model.constraints[name].labels.indexes["name"].get_indexer(buses)[column]
        if not (here := row >= 0).any():
            continue
        data, terms = _terms(build, name)
        # Each new term takes the next place in its row that is free in every step.
        free = (terms["vars"] == ABSENT).all(axis=0)
        rank = pd.Series(row[here]).groupby(row[here]).cumcount().to_numpy()
        more = max((rank + 1 - free.sum(axis=1)[row[here]]).max(), 0)
        free = np.pad(free, [(0, 0), (0, more)], constant_values=True)
        place = np.argsort(~free, axis=1, kind="stable")[row[here], rank]
        for key, fill in (("vars", ABSENT), ("coeffs", 0)):
            terms[key] = np.pad(terms[key], [(0, 0), (0, 0), (0, more)], constant_values=fill)
            terms[key][:, row[here], place] = added[key][:, column[here], term[here]]
        _put_terms(build, name, data, terms)


def cancel_in_balances(build: Builder, buses: pd.Index, inflow: Linear) -> None:
    """Take `inflow` out of the balances of `buses`. Each of its variables may occur only once."""
    if build.again:
        return
    rows, labels = balance_rows(build, buses), inflow.label
    row_of, share = np.full(build.model.shape[1] + 1, ABSENT), np.zeros(build.model.shape[1] + 1)
    row_of[labels], share[labels] = rows, inflow.coefficients[..., 0]
    row_of[ABSENT] = ABSENT
    for name in _balances(build.model):
        if not buses.isin(names := build.model.constraints[name].labels.indexes["name"]).any():
            continue
        (data, terms), own = _terms(build, name), build.rows_of_pypsa(name, names)[..., None]
        found = (row_of[terms["vars"]] == own) & (own != ABSENT)
        # A Link may have two ports at one bus, and so two terms in its row.
        step, bus, term = np.nonzero(found)
        variable, first = np.unique(terms["vars"][found], return_index=True)
        coefficients = terms["coeffs"].copy()
        coefficients[step[first], bus[first], term[first]] -= share[variable]
        left = np.where(found & (coefficients == 0), ABSENT, terms["vars"])
        _put_terms(build, name, data, {"vars": left, "coeffs": coefficients})


def _terms(build: Builder, name: str) -> tuple[xr.Dataset, dict[str, np.ndarray]]:
    """Return a constraint's data, and its `vars` and `coeffs` as steps by names by terms."""
    data = build.model.constraints[name].mutable().data
    shape = len(build.timeline), data.sizes["name"], -1
    sizes = {dim: data.sizes[dim] for dim in (*build.time.dims, "name", TERM_DIM)}
    terms = {key: data[key].variable.set_dims(sizes).values for key in ("vars", "coeffs")}
    return data, {key: values.reshape(shape) for key, values in terms.items()}


def _put_terms(build: Builder, name: str, data: xr.Dataset, terms: dict[str, np.ndarray]) -> None:
    order = [*data.labels.dims, TERM_DIM]
    dims = *build.time.dims, "name", TERM_DIM
    new = {
        key: xr.Variable(dims, values.reshape(*build.time.shape, *values.shape[1:])).transpose(
            *order
        )
        for key, values in terms.items()
    }
    _put_back(build.model, name, data.drop_dims(TERM_DIM).assign(new))


def _put_back(model: linopy.Model, name: str, data: xr.Dataset) -> None:
    model.remove_constraints(name)
    model.constraints.add(linopy.Constraint(data, model, name, skip_broadcast=True))


def rules_on_drives(model: linopy.Model, drives: np.ndarray) -> list[str]:
    """Return the constraints in which these labels of `Generator-p` are the only ones."""
    is_drive, is_other = np.zeros((2, model.shape[1] + 1), dtype=bool)
    is_other[model.variables["Generator-p"].labels.to_numpy()] = True
    is_drive[drives], is_other[drives] = True, False
    is_drive[ABSENT] = is_other[ABSENT] = False
    return [
        name
        for name, constraint in model.constraints.items()
        if not name.startswith((PREFIX, "Generator-fix-p-")) and "nodal_balance" not in name
        for labels in [constraint.vars.to_numpy()]
        if is_drive[labels].any() and not is_other[labels].any()
    ]


def stand_for_drives(model: linopy.Model, drives: np.ndarray, fuel: np.ndarray) -> None:
    """Put the variables `fuel` in the place of `drives`, wherever drives are really meant.

    That is in the cost, in global constraints, and in rules on drives alone. A rule on all
    Generators, such as one for reserve, goes on seeing Generators that rest.
    """
    new = np.append(np.arange(model.shape[1]), ABSENT)
    new[drives[drives != ABSENT]] = fuel[drives != ABSENT]

    def relabelled(data: Any) -> xr.Dataset:
        return data.assign(vars=data.vars.copy(data=new[data.vars.to_numpy()]))

    totals = [name for name in model.constraints if name.startswith("GlobalConstraint-")]
    for name in dict.fromkeys(totals + rules_on_drives(model, drives)):
        _put_back(model, name, relabelled(model.constraints[name].mutable().data))
    cost = model.objective.expression
    if np.isin(cost.vars, drives[drives != ABSENT]).any():
        model.objective.expression = type(cost)(relabelled(cost.data), model)


def replace_squares(model: linopy.Model, linear: QuadraticProgram) -> None:
    """Give the model the cost and the rows of a program that has a further column for each square.

    Each of those rows has two terms.
    """
    labels, dims = model.matrices.vlabels, ("gas_piece", TERM_DIM)
    squares = xr.DataArray(np.zeros(linear.columns - len(labels)), dims="gas_square")
    labels = np.append(labels, model.add_variables(squares, name="gas_cost").labels)

    def expression(coefficients: np.ndarray, columns: np.ndarray) -> linopy.LinearExpression:
        own = dims[-coefficients.ndim :]
        data = {"coeffs": (own, coefficients), "vars": (own, labels[columns])}
        return linopy.LinearExpression(xr.Dataset(data), model)

    tangents = expression(linear.A.data.reshape(-1, 2), linear.A.indices.reshape(-1, 2))
    offsets = xr.DataArray(linear.row_low, dims=dims[0])
    model.add_constraints(tangents, ">=", offsets, name="gas_cost_pieces")
    paid = np.flatnonzero(linear.c)
    model.add_objective(expression(linear.c[paid], paid), overwrite=True)
