"""A short pipe has no resistance and no volume: p_in = p_out."""

from __future__ import annotations

from pypsa_gas.components.elements.modes import Switch, open_mode

SHORT_PIPE = Switch(lambda short_pipes: [open_mode(short_pipes)])
