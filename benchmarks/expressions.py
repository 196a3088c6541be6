"""The same pipe equations, written with linopy's expressions and with the package's `Linear`."""

import time

import linopy
import numpy as np
import pandas as pd
import xarray as xr

from pypsa_gas.model.linear import Linear


def equations(m, loss, p_i, p_j, before, coefficient):
    """Mass, momentum and six planes, which is about half of a small gas model."""
    p = (p_i + p_j) / 2
    charge = (p - before(p)) * coefficient
    rows = [m + charge / 2, m - charge / 2]
    rows.append((m - before(m)) * coefficient + p_j - p_i + p * coefficient + loss)
    return rows + [loss - m * (k * coefficient) - p * (k * coefficient) for k in range(6)]


def compare(steps, segments):
    model = linopy.Model()
    coords = [pd.RangeIndex(steps, name="snapshot"), pd.RangeIndex(segments, name="segment")]
    variables = [model.add_variables(coords=coords) for _ in range(4)]
    ways = {
        "linopy": (
            [1 * variable for variable in variables],
            lambda values: values.roll(snapshot=1),
            xr.DataArray(np.ones(segments), coords[1:]),
        ),
        "Linear": (
            [Linear.of(variable.labels.to_numpy()) for variable in variables],
            lambda values: values[np.arange(steps) - 1],
            np.ones(segments),
        ),
    }
    seconds = {}
    for name, (terms, before, coefficient) in ways.items():
        times = []
        for _ in range(5):
            started = time.process_time()
            equations(*terms, before, coefficient)
            times.append(time.process_time() - started)
        seconds[name] = min(times)
    return {"note": ", ".join(f"{name} {1000 * s:.1f} ms" for name, s in seconds.items())}
