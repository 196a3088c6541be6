"""Results as text."""

from __future__ import annotations

import pandas as pd

from pypsa_gas.result import Result

# Each column of a comparison: its heading and its format.
_COMPARISON = {
    "method": ("method", "{}"),
    "model": ("model", "{}"),
    "step": ("step", "{}"),
    "segment_length": ("km", "{:g}"),
    "status": ("status", "{}"),
    "objective": ("cost", "{:,.1f}"),
    "vs_exact": ("vs exact", "{:+z.3%}"),
    "lower_bound": ("bound", "{:,.1f}"),
    "friction_error_max": ("friction error", "{:.2%}"),
    "linepack_swing_t": ("swing t", "{:,.0f}"),
    "power_shed_mwh": ("shed MWh", "{:,.1f}"),
    "gas_shed_t": ("shed t", "{:,.1f}"),
    "flow_reversals": ("reversals", "{:.0f}"),
    "seconds": ("s", "{:.1f}"),
}


def comparison_text(table: pd.DataFrame) -> str:
    shown = {
        heading: ["-" if pd.isna(value) else layout.format(value) for value in table[column]]
        for column, (heading, layout) in _COMPARISON.items()
    }
    notes = [
        f"{row.method}, {row.model}: {row.message}" for row in table.itertuples() if row.message
    ]
    return "\n".join([pd.DataFrame(shown).to_string(index=False), *notes])


def demo_text(steady: Result, dynamic: Result) -> str:
    rows = {
        "Power cuts (MWh)": "{0.power_shed_mwh:,.0f}",
        "Cost of the day (EUR)": "{0.objective:,.0f}",
        "Gas moved in and out of linepack (t)": "{0.linepack_swing_t:,.0f}",
        "Error in the friction law": "{0.friction_error_max:.4%}",
    }
    lines = [
        "A 120 km pipeline feeds a town and a gas-fired plant. On a winter evening the wind",
        "drops just as demand peaks. Can the plant keep the lights on?",
        "",
        f"{'':<38}{'steady':>14}{'dynamic':>16}",
        f"{'':<38}{'(no linepack)':>14}{'(with linepack)':>16}",
        *(
            f"{label:<38}{cell.format(steady):>14}{cell.format(dynamic):>16}"
            for label, cell in rows.items()
        ),
        "",
        "Linepack is the gas that a pipe holds. The dynamic model packs the pipe while it is windy",
        f"and draws on it in the evening. The steady model cannot, and predicts "
        f"{steady.power_shed_mwh - dynamic.power_shed_mwh:,.0f} MWh of",
        "power cuts that need not happen.",
    ]
    return "\n".join(lines)
