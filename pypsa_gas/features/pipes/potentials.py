"""Steady flow in potentials, on which a global solver can prove a schedule the best.

The potential ψ = 2·∫ p/Z dp is the squared pressure of an ideal gas. In it, a steady segment is

    ψ_i − ψ_j = 2·R(m)·m·|m| + 2·incline·mean((p/Z)²)

so only curves of one flow are left, and most conditions of switches stay linear. Whatever is not of
that form is enclosed, so every true schedule is a solution, and the bound holds.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from pypsa_gas.components.arrays.fluids import squared_speed_of_sound
from pypsa_gas.features.pipes.friction_factors import FrictionFactors
from pypsa_gas.model.linear import ABSENT
from pypsa_gas.model.units import PRESSURE_UNITS
from pypsa_gas.optimization.correction.equations import WIDEST
from pypsa_gas.optimization.scaled_problem import ScaledProblem
from pypsa_gas.physics.fluids import Compressibility
from pypsa_gas.physics.friction import friction_loss
from pypsa_gas.solvers.backends import scip
from pypsa_gas.solvers.laws import Formulas, Laws
from pypsa_gas.solvers.presolve import activity_range
from pypsa_gas.solvers.program import (
    QuadraticProgram,
    SearchLimits,
    Solution,
    padded_matrix,
    row_maxima,
    scaled_rows,
)

# The conditions of the switches' modes, and the rows that only say what a pipe's pressure is.
CONDITIONS = "^gas_.*_(?:fixed|above|below)$"
OF_PIPES = "^gas_(?:momentum|store_level|candidate_(?:inlet|pressure))"
# The curves are so smooth that their extremes are found at this many points, to the second share.
SAMPLES, MARGIN = 65, 0.01


def global_optimum(
    model: ScaledProblem, program: QuadraticProgram, known: float, seconds: float
) -> Solution:
    """Return a bound, and the best point that is found. `known` is the cost of a true schedule.

    `program` has no laws, and allows every true schedule but for the plain limits on pipes' flows.
    """
    potentials, others = Potentials.of(model, program), Laws(model.laws.parts[1:])
    rows = program.rows
    program = others.relaxed(_widened(model, program))
    program, is_restated = _with_conditions(model, potentials, program)
    needs_pressure = ~is_restated & ~model.scaling.rows_named(program, OF_PIPES)
    needs_pressure[rows:] = False
    linked = np.union1d(program.A[needs_pressure].indices, others.columns if others.parts else [])
    program = program.only_rows(~model.scaling.rows_named(program, "^gas_momentum$"))
    program, signed, squares = _with_segments(model, potentials, program)
    curves = [squares, potentials.link(np.isin(potentials.pressure, linked))]
    curves += [own for law in others.parts if (own := law.formulas()) is not None]
    limits = SearchLimits(model.options.mip_gap / 2, seconds)
    options = model.solver.options if model.solver.name == "scip" else {}
    with model.solver.timed():
        found = scip.solve_globally(program, curves, signed, limits, known, options)
    return replace(found, x=_in_pressures(model, potentials, found.x)) if found.solved else found


@dataclass(frozen=True)
class Potentials:
    """A column for ψ beside each column of pressure. They come after those of the model."""

    pressure: np.ndarray
    column: np.ndarray
    bar: np.ndarray  # the unit of the pressure
    limits: np.ndarray  # the least and the most bar
    gas: Compressibility  # 1 at a pressure of 0

    @classmethod
    def of(cls, model: ScaledProblem, program: QuadraticProgram) -> Potentials:
        scaling, grid = model.scaling, model.gas.grid
        columns = scaling.columns(model.gas.pressure[scaling.steps])
        point, pressure = np.nonzero(columns != ABSENT)[1], columns[columns != ABSENT]
        terms = squared_speed_of_sound(grid.fluids)[:, grid.node_of[point]]
        is_real = not grid.compressibility.is_constant
        gas = Compressibility(terms / terms[0] * np.array([[1], [is_real], [is_real]]))
        bar = scaling.unit[pressure]
        limits = bar * np.array([program.low[pressure], program.high[pressure]])
        return cls(pressure, program.columns + np.arange(len(pressure)), bar, limits, gas)

    def __getitem__(self, which: np.ndarray) -> Potentials:
        gas, limits = Compressibility(self.gas.terms[:, which]), self.limits[:, which]
        return Potentials(self.pressure[which], self.column[which], self.bar[which], limits, gas)

    def beside(self, pressure: np.ndarray) -> Potentials:
        """Return those that go with these columns of pressure."""
        order = np.argsort(self.pressure)
        return self[order[np.searchsorted(self.pressure, pressure, sorter=order)]]

    @property
    def unit(self) -> np.ndarray:
        return self.bar**2 * PRESSURE_UNITS

    def at(self, pressure: np.ndarray) -> np.ndarray:
        """Return ψ in bar², by Gauss's quadrature."""
        shares, weights = np.polynomial.legendre.leggauss(6)
        packings = [self.gas.packing(pressure * (share + 1) / 2) for share in shares]
        return pressure * np.tensordot(weights, packings, 1)

    def rows(self, factor: np.ndarray | float, columns: int) -> sparse.csr_array:
        """Return the matrix that turns x into `factor` times each ψ."""
        return _picking(self.column, factor * self.unit, columns)

    def link(self, which: np.ndarray) -> Formulas:
        """Return the equations that tie some potentials to their pressures: ψ = a·p² + b·p³ + …"""
        own, columns = self[which], self.column.max(initial=0) + 1
        p = _samples(own.limits) / own.bar
        degrees = [2] if self.gas.is_constant else [2, 3, 4]
        factors, miss = _fitted([p**k for k in degrees], own.at(p * own.bar) / own.unit)

        def polynomial(p: np.ndarray) -> Any:
            return sum(factor * p**k for factor, k in zip(factors, degrees, strict=True))

        value, pressure = (_picking(c, 1.0, columns) for c in (own.column, own.pressure))
        return Formulas(value, (pressure,), polynomial, miss * (len(degrees) > 1))


def _widened(model: ScaledProblem, program: QuadraticProgram) -> QuadraticProgram:
    """Return the program without the limits on flow and friction that the plain equations imply."""
    law, stated = model.friction, model.scaling.unmerged
    low, high, columns = program.low.copy(), program.high.copy(), law.flow.indices
    for limit, own, side in ((low, stated.low, -1), (high, stated.high, 1)):
        is_implied = np.isclose(limit[columns], own[columns]) & model.options.replays
        reach = (WIDEST - 1) * np.maximum(stated.high, -stated.low)[columns]
        limit[columns] += side * reach * is_implied
        limit[law.loss.indices] = side * np.inf
    return replace(program, low=low, high=high)


def _with_conditions(
    model: ScaledProblem, potentials: Potentials, program: QuadraticProgram
) -> tuple[QuadraticProgram, np.ndarray]:
    """Add the potentials, and the switches' conditions in them. Return which rows these equal.

    A limit on one pressure becomes that on its potential, and p_a ≤ r·p_b becomes ψ_a ≤ κ·ψ_b.
    """
    low, high = potentials.at(potentials.limits) / potentials.unit
    program = program.with_columns(np.zeros(len(low)), low, high)
    rows = np.flatnonzero(model.scaling.rows_named(program, CONDITIONS))
    A = sparse.vstack([program.A[rows], -program.A[rows]], format="csr")
    limit, rows = np.append(program.row_high[rows], -program.row_low[rows]), np.tile(rows, 2)
    is_fixed, is_restated = program.low == program.high, np.zeros(program.rows, dtype=bool)
    is_restated[rows] = True
    limit = limit - A @ np.where(is_fixed, program.low, 0.0)
    A, limit, rows = (own[np.isfinite(limit)] for own in (A, limit, rows))
    binaries, pressures = (_only(A, ~is_fixed & own) for own in (program.integer, ~program.integer))
    # The condition holds where the binaries, of which at most one is 1, make their row tightest.
    count, weight = np.diff(pressures.indptr), binaries.max(axis=1).toarray().ravel()
    limit, factors = limit - weight, np.append(pressures.data, [1.0, 1.0])
    is_ratio = (count == 2) & (np.abs(limit) < 1e-9)
    first = pressures.indptr[:-1]
    is_ratio &= factors[first] * factors[first + 1] < 0
    usable = (is_ratio | (count == 1)) & (np.abs(binaries).sum(axis=1) == binaries.sum(axis=1))
    usable &= (
        _only(pressures, ~np.isin(np.arange(program.columns), potentials.pressure)).sum(1) == 0
    )
    is_restated[rows[~usable]] = False
    first, is_ratio, limit, rows = (own[usable] for own in (first, is_ratio, limit, rows))

    # `one` has the positive factor of a ratio.
    own = first + (is_ratio & (factors[first] < 0))
    partner = np.where(is_ratio, 2 * first + 1 - own, own)
    one, other = (potentials.beside(pressures.indices[k]) for k in (own, partner))
    ratio = np.abs(factors[partner] / other.bar * one.bar / factors[own])
    p = _samples(np.maximum(other.limits, 1e-3))
    kappa = other.at(np.minimum(ratio * p, np.maximum(one.limits[1], p))) / other.at(p)
    is_exact = potentials.gas.is_constant | np.isclose(ratio, 1.0, rtol=1e-9)
    kappa = np.where(is_exact, ratio**2, kappa.max(axis=0) * (1 + MARGIN))
    is_restated[rows[is_ratio & ~is_exact]] = False
    sign = np.sign(factors[own])
    left = one.rows(sign, program.columns) - other.rows(kappa * is_ratio, program.columns)
    limit = sign * one.at(np.maximum(limit / factors[own] * one.bar, 0.0)) * ~is_ratio

    blank = program.only_rows(np.zeros(program.rows, dtype=bool))
    room = np.maximum(activity_range(blank.with_rows(left, -np.inf, limit))[1] - limit, 0.0)
    chosen = binaries[usable]
    room = room * (np.diff(chosen.indptr) > 0)
    left = left + scaled_rows(room / row_maxima(chosen), chosen)
    program = program.with_scaled_rows(left, -np.inf, limit + room)
    return program, np.pad(is_restated, (0, len(limit)))


def _with_segments(
    model: ScaledProblem, potentials: Potentials, program: QuadraticProgram
) -> tuple[QuadraticProgram, tuple[np.ndarray, np.ndarray], Formulas]:
    """Add each segment's equation, with columns for m·|m|, and for m² where that widens it."""
    scaling, gas, grid = model.scaling, model.gas, model.gas.grid
    holds = scaling.rows(gas.pipes.momentum_rows[scaling.steps]) != ABSENT
    law = model.friction.where(holds[model.friction.step, model.friction.segment])
    step, k, s, count = law.step + scaling.steps.start, law.segment, grid.segments, len(law)
    i, j = (
        potentials.beside(scaling.columns(gas.pressure)[step, point[k]]) for point in (s.i, s.j)
    )
    # All segments of a pipe carry the same flow.
    flow = scaling.columns(gas.pipes.flow)[step, np.flatnonzero(s.first)[s.element[k]]]
    kg_per_s = scaling.unit[flow]
    thinness = grid.compressibility.terms[0][k]
    lightest, heaviest = (density[s.i[k]] for density in grid.density_range)

    # Friction is a·m·|m| + b·m, give or take `miss`.
    limits = np.array([np.minimum(i.limits[0], j.limits[0]), np.maximum(i.limits[1], j.limits[1])])
    widest = np.diff(i.at(limits), axis=0)[0] + 2 * np.abs(s.incline[k]) * i.at(limits[1])
    top = np.sqrt(widest / (2 * thinness * law.resistance * lightest))
    top = np.minimum(WIDEST**0.5 * top, kg_per_s * np.maximum(program.high, -program.low)[flow])
    m, factors = np.linspace(0.0, np.maximum(top, 1e-6), SAMPLES), FrictionFactors.of(grid)
    (a, b), miss = _fitted([m**2, m], 2 * thinness * factors.of_segments(k).at(m)[0] * m**2)
    density, spread = (heaviest + lightest) / 2, (heaviest - lightest) / 2

    # Climbing is slope·(ψ_i + ψ_j) + level, give or take the rest.
    p, incline = _samples(limits), 2 * s.incline[k] / thinness
    weight = i.gas.packing(p) ** 2
    (slope, level), off = _fitted([i.at(p), np.ones_like(p)], weight)
    miss = heaviest * (miss + np.abs(incline) * off + incline**2 * (widest + weight[-1]))
    miss += spread * (np.abs(b) * top + np.abs(incline) * weight[-1])
    # One long segment climbs with its mean pressure, whose square is below the mean of the squares.
    by_square = np.abs(a) * (spread + np.abs(incline) / 4 * heaviest * (not model.options.refine))

    first, wide = program.columns, np.flatnonzero(by_square > 0)
    reach = top / kg_per_s
    low, high = program.low.copy(), program.high.copy()
    low[flow], high[flow] = np.maximum(low[flow], -reach), np.minimum(high[flow], reach)
    program = replace(program, low=low, high=high).with_columns(np.zeros(count), -np.inf, np.inf)
    program = program.with_columns(np.zeros(len(wide)), 0.0, np.inf)
    pick = partial(_picking, columns=program.columns)
    signed, squared = first + np.arange(count), np.full(count, first)
    squared[wide] = first + count + np.arange(len(wide))
    climbing = density * incline * slope / 2
    left = i.rows(1 - climbing, program.columns) - j.rows(1 + climbing, program.columns)
    left -= pick(signed, density * a * kg_per_s**2) + pick(flow, density * b * kg_per_s)
    give, level = pick(squared, by_square * kg_per_s**2), density * incline * level
    if gas.pipes.candidates is not None:
        # What is not built carries nothing, and its ends may differ by anything.
        built, room = gas.pipes.candidates.built[step, k], 2 * widest * grid.candidate[k]
        unbuilt = 1.0 - built.value(np.nan_to_num(scaling.values(np.zeros(len(scaling.unit)))))
        give -= scaled_rows(room, padded_matrix(scaling.operator(built), count, program.columns))
        miss = miss + room * unbuilt
    is_equation = abs(give).sum(axis=1) == 0
    program = program.with_scaled_rows(
        left - give, np.where(is_equation, level - miss, -np.inf), level + miss
    )
    program = program.with_scaled_rows(
        (left + give)[~is_equation], (level - miss)[~is_equation], np.inf
    )
    squares = Formulas(pick(squared[wide], 1.0), (pick(flow[wide], 1.0),), lambda m: m * m)
    return program, (signed, flow), squares


def _in_pressures(model: ScaledProblem, potentials: Potentials, x: np.ndarray) -> np.ndarray:
    """Return the model's own columns of x, with the pressures and friction of its potentials."""
    wanted, law = np.maximum(x[potentials.column], 1e-12) * potentials.unit, model.friction
    p, x = np.sqrt(wanted), x[: model.program.columns].copy()
    for _ in range(4):
        p -= (potentials.at(p) - wanted) / (2 * potentials.gas.packing(p))
    x[potentials.pressure] = p / potentials.bar
    loss = friction_loss(law.resistance, law.flow @ x, law.pressure_at(x))
    x[law.loss.indices] = loss / law.loss.data
    return np.clip(x, model.program.low, model.program.high)


def _samples(limits: np.ndarray) -> np.ndarray:
    return np.linspace(limits[0], limits[1], SAMPLES)


def _fitted(terms: list[np.ndarray], values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the terms' factors by least squares, and the largest miss. Samples are on axis 0."""
    basis = np.transpose(terms, (2, 1, 0))
    size = np.abs(basis).max(axis=1, keepdims=True, initial=1e-300)
    factors = np.linalg.pinv(basis / size) @ values.T[..., None] / size.transpose(0, 2, 1)
    miss = np.abs((basis @ factors)[..., 0] - values.T).max(axis=1)
    is_noise = miss < 1e-12 * np.abs(values).max(axis=0)
    return factors[..., 0].T, (1 + MARGIN) * miss * ~is_noise


def _picking(column: np.ndarray, factor: np.ndarray | float, columns: int) -> sparse.csr_array:
    entries = np.broadcast_to(factor, column.shape), (np.arange(len(column)), column)
    return sparse.csr_array(entries, shape=(len(column), columns))


def _only(A: sparse.csr_array, columns: np.ndarray) -> sparse.csr_array:
    A = sparse.csr_array(A @ sparse.diags_array(1.0 * columns))
    A.eliminate_zeros()
    return A
