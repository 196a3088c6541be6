"""`to_pandapipes`: a snapshot as pandapipes' JSON, which needs no pandapipes to write."""

from __future__ import annotations

import json
import logging
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from pypsa_gas.errors import require_package
from pypsa_gas.io.pandapipes.snapshot import read_snapshot
from pypsa_gas.io.pandapipes.tables import Gas, net_tables
from pypsa_gas.io.save import replacing

if TYPE_CHECKING:
    from pypsa import Network

logger = logging.getLogger(__name__)

FORMAT_VERSION = "0.14.0"
# The module and class by which pandapipes computes each table, in the order that it expects.
_COMPONENTS = {
    "junction": ("junction", "Junction"),
    "pipe": ("pipe", "Pipe"),
    "valve": ("valve", "Valve"),
    "sink": ("sink", "Sink"),
    "source": ("source", "Source"),
    "compressor": ("compressor", "Compressor"),
    "flow_control": ("flow_control", "FlowControlComponent"),
    "press_control": ("pressure_control", "PressureControlComponent"),
    "ext_grid": ("ext_grid", "ExtGrid"),
}
# Its Newton method starts from almost no flow, and its default of 10 rounds is few for a mesh.
_OPTIONS = {"max_iter_hyd": 200}


def to_pandapipes(n: Network, snapshot: Any = None) -> Any:
    """Return one snapshot as a pandapipes net, on which `pandapipes.pipeflow` runs.

    The junctions are the nodes, in their order. A solved snapshot brings its injections and
    settings; what has to be assumed for an unsolved one is logged.

    Args:
        n: A network with one fluid and no scenarios.
        snapshot: By default the first that is solved, or else the first.

    Returns:
        A `pandapipesNet`.
    """
    pandapipes = require_package("pandapipes", "'pypsa-gas[pandapipes]'", "to_pandapipes")
    return pandapipes.from_json_string(_as_json(n, snapshot), convert=True)


def write_pandapipes(n: Network, path: str | os.PathLike[str], snapshot: Any = None) -> None:
    """Save what `to_pandapipes` returns, for `pandapipes.from_json`. Needs no pandapipes.

    Args:
        n: A network with one fluid and no scenarios.
        path: The JSON file to write.
        snapshot: By default the first that is solved, or else the first.
    """
    text = _as_json(n, snapshot)
    with replacing(Path(path)) as draft:
        draft.write_text(text, encoding="ascii")


def _as_json(n: Network, snapshot: Any) -> str:
    """Return a snapshot as pandapipes' JSON, and log what was assumed."""
    notes: list[str] = []
    chosen = read_snapshot(n, snapshot, notes)
    gas = Gas.of(chosen)
    tables = net_tables(chosen, gas, notes)
    net = {
        "name": n.name,
        "version": FORMAT_VERSION,
        "format_version": FORMAT_VERSION,
        "converged": False,
        "fluid": _saved_fluid(gas),
        "user_pf_options": _OPTIONS,
        "component_list": [
            _saved_object(f"pandapipes.component_models.{module}_component", name, "{}")
            for module, name in _COMPONENTS.values()
        ],
    } | {name: _saved_frame(table) for name, table in tables.items()}
    if notes:
        logger.warning("For pandapipes:%s", "".join(f"\n  {note}" for note in notes))
    return json.dumps(_saved_object("pandapipes.pandapipes_net", "pandapipesNet", net), indent=2)


def _saved_object(module: str, name: str, content: Any) -> dict[str, Any]:
    """Return an object in the form in which pandapipes saves it."""
    return {"_module": module, "_class": name, "_object": content}


def _saved_frame(table: pd.DataFrame) -> dict[str, Any]:
    types = {"b": "bool", "i": "int64", "u": "int64", "f": "float64"}
    # DataFrame.to_json would round away the digits of a small flow or roughness.
    content = json.dumps(table.to_dict(orient="split"))
    return _saved_object("pandas.core.frame", "DataFrame", content) | {
        "orient": "split",
        "dtype": {name: types.get(column.dtype.kind, "object") for name, column in table.items()},
        "is_multiindex": False,
        "is_multicolumn": False,
    }


def _saved_fluid(gas: Gas) -> dict[str, Any]:
    def saved(name: str, /, **content: Any) -> dict[str, Any]:
        return _saved_object("pandapipes.properties.fluids", name, json.dumps(content))

    properties = {
        key: saved("FluidPropertyLinear", offset=value[0], slope=value[1])
        if isinstance(value, tuple)
        else saved("FluidPropertyConstant", value=float(value))
        for key, value in gas.properties().items()
    }
    return saved(
        "Fluid", name=gas.fluid.name, fluid_type="gas", is_gas=True, all_properties=properties
    )
