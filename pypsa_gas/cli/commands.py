"""What each command does. Each says its answer through `say`, and returns the exit status."""

from __future__ import annotations

import json
import logging
from argparse import Namespace
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

import pypsa_gas
from pypsa_gas.analysis.compare import compare_on
from pypsa_gas.cli.arguments import DEFAULT_REPORT, SOLVE_OPTIONS
from pypsa_gas.components.state import State
from pypsa_gas.errors import GasError
from pypsa_gas.integrate.resample import resampled
from pypsa_gas.io.open import is_case_folder, open_network
from pypsa_gas.io.save import check_target, save_network, save_table
from pypsa_gas.model.history import FLOW_MODELS
from pypsa_gas.optimization.methods.catalogue import METHODS
from pypsa_gas.optimization.problem import checked_options
from pypsa_gas.result import Result

if TYPE_CHECKING:
    from pypsa import Network

Say = Callable[[str], None]

logger = logging.getLogger(__name__)


def demo(arguments: Namespace, say: Say) -> int:
    """Solve the demo network with and without linepack, and print both."""
    _check_outputs(arguments)
    logging.getLogger("pypsa_gas").setLevel(logging.WARNING)
    n = pypsa_gas.demo_network()
    results = {model: n.gas.optimize(model=model) for model in ("steady", "dynamic")}
    say(demo_text(results["steady"], results["dynamic"]))
    _write_outputs(n, arguments)
    return 0 if all(result.solved for result in results.values()) else 1


def solve(arguments: Namespace, say: Say) -> int:
    """Solve a network, print the result, and write the files that are asked for."""
    _check_outputs(arguments)
    n, length = _open(arguments, arguments.step), arguments.segment_length
    options = _options(arguments, arguments.method, length)
    result = n.gas.optimize(
        method=arguments.method, model=arguments.model, segment_length=length, **options
    )
    scalars, notes, verdict = result.to_dict(), [repr(result)], True
    if result.solved and arguments.verify:
        verdict = n.gas.verify()
        scalars["verify"] = verdict.to_dict()
        notes.append(repr(verdict))
    if result.status == "infeasible" and not n.has_scenarios:
        logger.info("looking for the limits that conflict")
        scalars["explanation"] = n.gas.explain().text
        notes.append(scalars["explanation"])
    say(json.dumps(scalars) if arguments.json else "\n".join(notes))
    if result.solved:
        _write_outputs(n, arguments, verdict)
    return 0 if result.solved else 1


def compare(arguments: Namespace, say: Say) -> int:
    """Solve every combination of the given options, and print them as a table."""
    _check_output(arguments, arguments.output, ".csv")
    methods = _list_argument(arguments.method, ["slp", "pelp"], METHODS)
    models = _list_argument(arguments.model, ["dynamic"], tuple(FLOW_MODELS))
    steps = _list_argument(arguments.step, [None])
    try:
        lengths = [float(length) for length in _list_argument(arguments.segment_length, [50.0])]
    except ValueError as error:
        raise GasError(f"--segment-length: {error}. Give km, or inf.") from None
    networks = {step: _open(arguments, step) for step in steps}
    options = _options(arguments, "slp", min(lengths))
    table = compare_on(networks.__getitem__, methods, models, steps, lengths, options)
    say(
        table.to_json(orient="records", double_precision=15)
        if arguments.json
        else comparison_text(table)
    )
    if arguments.output:
        save_table(table, arguments.output)
    return 0 if table.status.isin(["optimal", "feasible"]).any() else 1


def convert(arguments: Namespace, say: Say) -> int:
    """Write any input as netCDF or as pandapipes JSON."""
    from pypsa_gas.io.pandapipes import write_pandapipes

    _check_output(arguments, arguments.output, ".nc", ".json")
    n, position = _open(arguments, arguments.step), arguments.snapshot
    if arguments.output.suffix.lower() == ".nc":
        if position is not None:
            raise GasError("--snapshot applies to .json; a .nc file holds all. Leave it out.")
        save_network(n, arguments.output)
    elif position is None or 0 <= position < len(n.snapshots):
        write_pandapipes(n, arguments.output, None if position is None else n.snapshots[position])
    else:
        raise GasError(f"--snapshot is {position}. Give 0 to {len(n.snapshots) - 1}.")
    say(f"Wrote {arguments.output}")
    return 0


def report(arguments: Namespace, say: Say) -> int:
    """Write the report on a solved network."""
    _check_output(arguments, arguments.output, ".html", ".htm")
    open_network(arguments.path).gas.report(arguments.output, scenario=arguments.scenario)
    say(f"Wrote {arguments.output}")
    return 0


def _open(arguments: Namespace, step: str | None) -> Network:
    """Open the input. A case folder is read at `step`, and anything else is resampled to it."""
    given = {name: getattr(arguments, name) for name in ("scenario", "max_size", "encoding")}
    if step is None or is_case_folder(arguments.path):
        return open_network(arguments.path, step=step, **given)
    return resampled(open_network(arguments.path, **given), step)


def _options(arguments: Namespace, method: str, segment_length: float) -> dict[str, Any]:
    """Return the options for `optimize` that the flags give, with the state to start from."""
    given = {name: getattr(arguments, name) for name in SOLVE_OPTIONS}
    options = {name: value for name, value in given.items() if value is not None}
    if arguments.warmup_step is not None:
        if arguments.start != "warmup":
            raise GasError("--warmup-step needs --start warmup.")
        refine = checked_options(method=method, **options).refine
        n = _open(arguments, arguments.warmup_step)
        options["start"] = _warmup_state(n, segment_length, refine)
    elif str(arguments.start).lower().endswith(".nc"):
        result = open_network(arguments.start).gas.result
        if result is None or result.state is None:
            raise GasError(f"--start: {arguments.start} is not solved. Save one with solve -o.")
        options["start"] = result.state
    return options


def _warmup_state(n: Network, segment_length: float, refine: bool) -> State:
    """Return the initial state that a warm-up of this network gives."""
    result = n.gas.optimize(segment_length=segment_length, start="warmup", refine=refine)
    if result.initial_state is None:
        raise GasError(f"--start warmup: {result.message} Choose another start.")
    return result.initial_state


def _list_argument(
    given: list[str] | None, default: list[Any], everything: Iterable[str] = ()
) -> list[Any]:
    """Return the values of a flag, split at commas. "all" stands for `everything`."""
    words = [word for text in given or () for word in text.split(",") if word]
    return list(everything) if everything and words == ["all"] else words or default


def _check_outputs(arguments: Namespace) -> None:
    """Check the output paths before the solve, so that no answer is lost to a mistyped one."""
    _check_output(arguments, arguments.output, ".nc")
    _check_output(arguments, arguments.report, ".html", ".htm")


def _check_output(arguments: Namespace, path: Path | None, *suffixes: str) -> None:
    """Refuse a path that cannot be written, or that would replace an input or an unnamed file."""
    if path is None or not (target := check_target(path, *suffixes)).exists():
        return
    if path is DEFAULT_REPORT:
        raise GasError(f"{path} is there already. Give that name to replace it, or another one.")
    inputs = (Path(str(vars(arguments).get(name))).expanduser() for name in ("path", "start"))
    for given in (given for given in inputs if given.exists()):
        if any(given.samefile(own) for own in (target, target.resolve().parent)):
            raise GasError(f"Writing {path} would replace an input. Choose another name.")


def _write_outputs(n: Network, arguments: Namespace, verdict: Any = True) -> None:
    if arguments.output:
        save_network(n, arguments.output)
    if arguments.report:
        n.gas.report(arguments.report, verify=verdict)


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
    """Return a comparison as a table of text, with the messages of its runs below."""
    shown = {
        heading: ["-" if pd.isna(value) else layout.format(value) for value in table[column]]
        for column, (heading, layout) in _COMPARISON.items()
    }
    notes = [
        f"{row.method}, {row.model}: {row.message}" for row in table.itertuples() if row.message
    ]
    return "\n".join([pd.DataFrame(shown).to_string(index=False), *notes])


def demo_text(steady: Result, dynamic: Result) -> str:
    """Return the demo's two results side by side, with an explanation."""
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
