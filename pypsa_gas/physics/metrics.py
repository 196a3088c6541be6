"""How physical a solution is, and how much it uses the pipes."""

from __future__ import annotations

import numpy as np

from pypsa_gas.physics.bounds import Bounds
from pypsa_gas.physics.friction import friction_loss

EXACT = 1e-6  # the friction error below which physics counts as exact

INERTIA_GRADIENT = 50.0  # Pa/km
INERTIA_SHARE = 0.01  # of friction


def error_scales(bounds: Bounds, pressure: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Γ⁺ and |Γ⁻|. A barred direction borrows from the other, and two from `pressure`."""
    widest = np.maximum(bounds.loss_max, -bounds.loss_min)
    tiny = 1e-6 * pressure
    fallback = np.where(widest > tiny, widest, 1e-3 * pressure)
    return (
        np.where(bounds.loss_max > tiny, bounds.loss_max, fallback),
        np.where(-bounds.loss_min > tiny, -bounds.loss_min, fallback),
    )


def friction_error(
    resistance: np.ndarray,
    flow: np.ndarray,
    pressure: np.ndarray,
    loss: np.ndarray,
    scales: tuple[np.ndarray, np.ndarray],
) -> np.ndarray:
    """(γ − m·|m|/p) / Γ, with Γ⁺ or Γ⁻ by the direction of flow: the paper's Φ."""
    scale = np.where(flow >= 0, scales[0], -scales[1])
    return (loss - friction_loss(resistance, flow, pressure)) / scale


def flow_reversals(flow: np.ndarray, starts: np.ndarray) -> int:
    """Changes of sign between steps (first axis), never counted into a step in `starts`."""
    if not flow.size:
        return 0
    sign = np.where(np.abs(flow) > 1e-4 * np.abs(flow).max() + 1e-9, np.sign(flow), 0.0)
    # A pause in the noise keeps the direction that came before it.
    steps = np.arange(len(flow))[:, None]
    latest = np.maximum.accumulate(np.where((sign != 0) | starts[:, None], steps, 0), axis=0)
    held = np.take_along_axis(sign, latest, axis=0)
    return int(((held[1:] * held[:-1] < 0) & ~starts[1:, None]).sum())


def inertia_matters(inertia: np.ndarray, loss: np.ndarray, length: np.ndarray) -> np.ndarray:
    """Where the inertia term (bar) exceeds both 50 Pa/km and 1 % of friction; length in m."""
    return (np.abs(inertia) * 1e5 > INERTIA_GRADIENT * length / 1000) & (
        np.abs(inertia) > INERTIA_SHARE * np.abs(loss)
    )
