"""The friction laws that a net can choose with its option `friction_model`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import wrightomega

from pypsa_gas.components.friction import FrictionFactors
from pypsa_gas.errors import GasError, suggest
from pypsa_gas.io.pandapipes.conventions import rough_wall_constant

# The two turbulent laws lose their meaning as the flow comes to rest.
_LOWEST_REYNOLDS = 100.0


def _nikuradse(reynolds: np.ndarray, roughness: np.ndarray) -> np.ndarray:
    """pandapipes adds the laminar factor to that of a rough wall, at any flow."""
    return 64 / reynolds + (rough_wall_constant() - 2 * np.log10(roughness)) ** -2.0


def _colebrook(reynolds: np.ndarray, roughness: np.ndarray) -> np.ndarray:
    """Unlike ours, pandapipes' Colebrook has no laminar range. This is its closed form."""
    scale = 2 / np.log(10) * 2.51 / np.maximum(reynolds, _LOWEST_REYNOLDS)
    inner = scale * wrightomega(roughness / 3.71 / scale - np.log(scale)).real
    return (2 * np.log10(inner)) ** -2.0


def _swamee_jain(reynolds: np.ndarray, roughness: np.ndarray) -> np.ndarray:
    viscous = 5.74 / np.maximum(reynolds, _LOWEST_REYNOLDS) ** 0.9
    return (2 * np.log10(roughness / 3.7 + viscous)) ** -2.0


LAWS = {"nikuradse": _nikuradse, "colebrook": _colebrook, "swamee-jain": _swamee_jain}
# Newer releases take an object in place of the name, and save it as its `repr`.
_CLASSES = {"Nikuradse": "nikuradse", "Colebrook": "colebrook", "SwameeJain": "swamee-jain"}


def friction_model(options: Mapping[str, Any]) -> str:
    model = options.get("friction_model", "nikuradse")
    kind, bracket, _ = str(model).partition("(")
    model = _CLASSES.get(kind, model) if bracket else model
    if not isinstance(model, str) or model not in LAWS:
        raise GasError(f"the option friction_model is {model!r}. {suggest(model, LAWS)}")
    return model


@dataclass(frozen=True)
class NetFriction(FrictionFactors):
    law: Callable[[np.ndarray, np.ndarray], np.ndarray]

    def at(self, flow: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        reynolds = np.maximum(np.abs(flow[..., self.varies]) * self.reynolds_per_flow, 1e-12)
        factor, nudge = self.law(reynolds, self.roughness), 1e-4
        elasticity = np.log(self.law(reynolds * np.exp(nudge), self.roughness) / factor) / nudge
        resistance = np.broadcast_to(self.constant, flow.shape).copy()
        marginal = resistance.copy()
        resistance[..., self.varies] += self.per_factor * factor
        marginal[..., self.varies] += self.per_factor * factor * (1 + elasticity / 2)
        return resistance, marginal
