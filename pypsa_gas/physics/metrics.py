"""Measures of a solution: its friction error, its flow reversals and the weight of inertia."""

from __future__ import annotations

import numpy as np

from pypsa_gas.physics.friction import friction_loss

# Below this friction error, physics counts as exact.
EXACT = 1e-6

# Inertia matters where its term exceeds both this gradient and this share of friction.
INERTIA_GRADIENT = 50.0  # Pa/km
INERTIA_SHARE = 0.01


def friction_error(
    resistance: np.ndarray,
    flow: np.ndarray,
    pressure: np.ndarray,
    loss: np.ndarray,
    scales: tuple[np.ndarray, np.ndarray],
) -> np.ndarray:
    """Return the relative friction error Φ = (γ − m·|m|/p) / Γ, the paper's (21).

    Γ is Γ⁺ or Γ⁻, by the direction of flow.
    """
    scale = np.where(flow >= 0, scales[0], -scales[1])
    return (loss - friction_loss(resistance, flow, pressure)) / scale


def flow_reversals(flow: np.ndarray, starts: np.ndarray) -> int:
    """Count the changes of sign between steps (first axis), except into a step in `starts`."""
    if not flow.size:
        return 0
    sign = np.where(np.abs(flow) > 1e-4 * np.abs(flow).max() + 1e-9, np.sign(flow), 0.0)
    # A pause in the noise keeps the direction that came before it.
    steps = np.arange(len(flow))[:, None]
    latest = np.maximum.accumulate(np.where((sign != 0) | starts[:, None], steps, 0), axis=0)
    held = np.take_along_axis(sign, latest, axis=0)
    return int(((held[1:] * held[:-1] < 0) & ~starts[1:, None]).sum())


def inertia_matters(inertia: np.ndarray, loss: np.ndarray, length: np.ndarray) -> np.ndarray:
    """Return where the inertia term (bar) exceeds both 50 Pa/km and 1 % of friction.

    `length` is in m.
    """
    return (np.abs(inertia) * 1e5 > INERTIA_GRADIENT * length / 1000) & (
        np.abs(inertia) > INERTIA_SHARE * np.abs(loss)
    )
