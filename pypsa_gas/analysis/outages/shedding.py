"""Shedding as the only cost of a model, so that every real option comes before it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.shedding import shedders
from pypsa_gas.model.linear import ABSENT
from pypsa_gas.model.pypsa_rows import balance_rows
from pypsa_gas.optimization.scaling import ModelSolution, Scaling
from pypsa_gas.solvers.program import QuadraticProgram

if TYPE_CHECKING:
    from pypsa import Network

# Each of these is so many times dearer than the one before: the user's own shedding, shedding any
# other load, curtailing what must run, and a balance that is broken in any other way.
PENALTY_FACTOR = 10.0
CURTAILED = "curtailed_mwh"
# Less than this, in scaled units, is a solver's way to say zero.
NOISE = 1e-5


def shed_column_names(n: Network) -> pd.Series:
    """Return, for each bus, the column in which the MWh that are shed there count."""
    buses = n.components["Bus"].static
    names = buses.carrier.astype(str).mask(frames.is_electric(n, buses.index.to_series()), "power")
    return names + "_shed_mwh"


@dataclass
class Shedding:
    """What may be shed: any Load, and as a `last_resort` what must run."""

    n: Network
    last_resort: bool = False
    penalties: pd.DataFrame = field(init=False)

    def as_only_cost(self, part: Scaling) -> Scaling:
        """Return the part with the shedding as its only cost, and note how to count that."""
        n, program = self.n, part.unmerged
        build, buses, own = part.gas.build, n.components["Bus"].static.index, shedders(n)
        hours = build.timeline.weights(n, "generators")[:, None]

        def read(component: str, attribute: str, names: pd.Index) -> np.ndarray:
            return build.timeline.of_component(n, component, attribute, names).to_numpy()

        # Each table has a row for each column that counts, with its MWh per unit and their price.
        column = part.columns(build.of_pypsa("Generator-p", own.index))
        sign = own.sign.to_numpy()
        price = read("Generator", "marginal_cost", own.index) / np.abs(sign)
        price = np.maximum(price, price.max(initial=1.0) / 1e4)
        at = (column != ABSENT) & (sign > 0)
        counted = [_penalised(at, column, hours * sign * part.unit[column], price, own.bus)]
        max_cost = price.max(initial=1.0)

        loads = n.components["Load"].static.query("active")
        drawn = (read("Load", "p_set", loads.index) * -loads.sign.to_numpy()).clip(min=0)
        demand = pd.DataFrame(drawn.T).groupby(loads.bus.to_numpy()).sum().reindex(buses).T
        demand, row = demand.fillna(0.0).to_numpy(), part.rows(balance_rows(build, buses))
        factor, identity = part.row_factor[row], sparse.eye_array(program.rows, format="csc")
        # The network's own shedding comes first, and this is for the demand that it leaves.
        most = np.where(at, program.high[column] * sign * part.unit[column], 0.0)
        covered = pd.DataFrame(most.T).groupby(own.bus.to_numpy()).sum().reindex(buses).T
        demand = (demand - covered.fillna(0.0).to_numpy()).clip(min=0)
        slacks = [(demand > 0, 1.0, demand * factor, 1, buses)]
        if self.last_resort:
            slacks += [(True, 1.0, np.inf, 3, buses), (True, -1.0, np.inf, 3, CURTAILED)]
        for wanted, direction, most, rank, where in slacks:
            at = wanted & (row != ABSENT)
            column = program.columns + np.cumsum(at).reshape(at.shape) - 1
            counted.append(
                _penalised(at, column, hours / factor, max_cost * PENALTY_FACTOR**rank, where)
            )
            most = np.broadcast_to(most, at.shape)[at]
            program = program.with_slacks(direction * identity[:, row[at]], 0.0, most)
        if self.last_resort:
            program, table = _with_curtailment(n, part.with_program(program), hours)
            counted.append(table.assign(price=max_cost * PENALTY_FACTOR**2))

        self.penalties = table = pd.concat(counted)
        cost = (table.energy * table.price).to_numpy()
        unit = float(np.median(cost[table.price == table.price.min()])) if len(cost) else 1.0
        c = np.bincount(table.column, cost / unit, program.columns)
        program = replace(program, c=c, Q=sparse.csr_array(program.Q.shape))
        return replace(part.with_program(program), cost_unit=unit)

    def sheds(self, answer: ModelSolution) -> np.ndarray:
        """Return the value of each column that sheds or curtails, with noise set to 0."""
        x = answer.x[self.penalties.column]
        return np.where(x > NOISE, x, 0.0)

    def totals(self, answer: ModelSolution) -> dict[str, float]:
        """Return the tonnes of gas and the MWh of each carrier that are shed or curtailed."""
        n, table, grid = self.n, self.penalties, answer.flows.grid
        mwh = (self.sheds(answer) * table.energy).groupby(table.place).sum()
        at_nodes = mwh.reindex(grid.nodes.index, fill_value=0.0)
        tonnes = grid.energy[: len(grid.nodes)].kg(at_nodes.to_numpy()).sum() / 1000
        names = pd.concat([shed_column_names(n), pd.Series({CURTAILED: CURTAILED})])
        # One fluid needs no column besides its tonnes.
        mwh = (
            mwh if grid.nodes.carrier.nunique() > 1 else mwh.drop(grid.nodes.index, errors="ignore")
        )
        by_carrier = mwh.groupby(names).sum().to_dict()
        return {"gas_shed_t": float(tonnes), "power_shed_mwh": 0.0, CURTAILED: 0.0} | by_carrier


def _penalised(
    at: np.ndarray, column: np.ndarray, energy: Any, price: Any, place: Any
) -> pd.DataFrame:
    """Return a row for each column that is penalised, with its MWh per unit, price and place."""
    values = {
        "column": column,
        "energy": energy,
        "price": price,
        "place": np.asarray(place, object),
    }
    return pd.DataFrame({key: np.broadcast_to(v, at.shape)[at] for key, v in values.items()})


def _with_curtailment(
    n: Network, part: Scaling, hours: np.ndarray
) -> tuple[QuadraticProgram, pd.DataFrame]:
    """Add slacks that curtail plants below their limits, and return them for the penalty.

    The buses see a plant's dispatch less its slack, while its own limits see all of it.
    """
    program, build, tables = part.unmerged, part.gas.build, []
    at_buses = sparse.diags_array(1.0 * part.constraints.marked("nodal_balance")[part.row_labels])
    for component in ("Generator", "Link", "Process"):
        static = n.components[component].static.drop(frames.labels(n, component))
        column = part.columns(build.of_pypsa(f"{component}-p", static.index))
        least = build.timeline.of_component(n, component, "p_min_pu", static.index).to_numpy()
        size = np.abs(static.get("sign", pd.Series(1.0, static.index)).to_numpy())
        at = (column != ABSENT) & (least >= 0)
        tables.append(_penalised(at, column, hours * size * part.unit[column], 0.0, CURTAILED))
    table = pd.concat(tables)
    identity = sparse.eye_array(program.columns, format="csr")[table.column.to_numpy()]
    wider = program.with_slacks(-(at_buses @ program.A @ identity.T), 0.0)
    wider = wider.with_rows(sparse.hstack([identity, -sparse.eye_array(len(table))]), 0.0, np.inf)
    return wider, table.assign(column=program.columns + np.arange(len(table)))
