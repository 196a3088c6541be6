"""The commands and their flags."""

from __future__ import annotations

import argparse
import json
import re
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from pypsa_gas import __version__
from pypsa_gas.errors import suggest

PATH = "a case folder, a .nc network, GasLib (.zip, folder or .net), matgas or pandapipes JSON"
METHODS = "slp (default), nlp, nqp, pelp, milp, misocp or pwl"
MODELS = "dynamic (default), quasi-dynamic or steady"

DEFAULT_REPORT = Path("report.html")
# Flags that are passed on to `optimize` under the same name, if they are given.
SOLVE_OPTIONS = (
    "start",
    "solver_name",
    "solver_options",
    "time_limit",
    "mip_gap",
    "planes",
    "overestimator",
    "pwl_grid",
    "published",
    "keep_linepack",
    "tighten",
    "tolerance",
    "max_iterations",
    "max_segment_steps",
    "friction",
    "refine",
    "bound",
    "ray_gap",
)


class _Parser(argparse.ArgumentParser):
    """A parser that takes no abbreviations, and suggests a flag for a mistyped one."""

    flags: set[str] = set()

    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **settings)

    def add_argument(self, *names: str, **settings: Any) -> argparse.Action:
        self.flags.update(name for name in names if name.startswith("--"))
        return super().add_argument(*names, **settings)

    def error(self, message: str) -> NoReturn:
        if unknown := re.search(r"unrecognized arguments: (--[\w-]+)", message):
            message += f". {suggest(unknown[1], sorted(self.flags - {unknown[1]}))}"
        super().error(message)


class _KeyValueAction(argparse.Action):
    """An action that gathers NAME=VALUE arguments in a dict."""

    def __call__(self, parser: Any, namespace: Any, text: Any, flag: str | None = None) -> None:
        name, equals, value = text.partition("=")
        if not equals:
            parser.error(f"{flag} {text}: give NAME=VALUE")
        with suppress(ValueError):
            value = json.loads(value)
        setattr(namespace, self.dest, (getattr(namespace, self.dest) or {}) | {name: value})


def parser() -> argparse.ArgumentParser:
    """Return the parser of all commands."""
    top = _Parser(
        prog="pypsa-gas", description="Power and gas solved together, with exact physics."
    )
    top.add_argument("--version", action="version", version=f"pypsa-gas {__version__}")
    commands = top.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary)
        sub.add_argument("-q", "--quiet", action="store_true", help="show no progress")
        return sub

    demo = command("demo", "Show on a small system what linepack changes.")
    _add_outputs(demo)

    solve = command("solve", "Solve a network.")
    _add_input(solve)
    solve.add_argument("--method", default="slp", metavar="M", help=METHODS)
    solve.add_argument("--model", default="dynamic", metavar="M", help=MODELS)
    solve.add_argument("--step", help="the time step, such as 15min (a case folder's default)")
    solve.add_argument(
        "--segment-length", type=float, default=50.0, metavar="KM|inf", help="default 50"
    )
    _add_solve_options(solve)
    solve.add_argument("--verify", action="store_true", help="check it in a fine simulation")
    solve.add_argument("--json", action="store_true", help="print the result as one JSON object")
    _add_outputs(solve)

    compare = command("compare", "Solve every combination of methods, models and grids.")
    _add_input(compare)
    for name, default, meaning in (
        ("method", "slp pelp", "slp, nlp, nqp, pelp, milp, misocp, pwl or all"),
        ("model", "dynamic", "dynamic, quasi-dynamic, steady, all of these, or transport"),
        ("step", "the input's", "times such as 15min 1h"),
        ("segment-length", "50", "km or inf"),
    ):
        compare.add_argument(
            f"--{name}",
            f"--{name}s",
            nargs="+",
            action="extend",
            help=f"{meaning}; default {default}",
        )
    _add_solve_options(compare)
    compare.add_argument("--json", action="store_true", help="print the rows as a JSON list")
    compare.add_argument("-o", "--output", type=Path, metavar="OUT.csv", help="save the table")

    convert = command("convert", "Convert any input to netCDF or pandapipes JSON.")
    _add_input(convert)
    convert.add_argument("output", type=Path, metavar="OUT", help="ends in .nc or .json")
    convert.add_argument("--step", help="the time step, such as 15min")
    convert.add_argument(
        "--snapshot", type=int, metavar="K", help="for .json: its position, from 0"
    )

    report = command("report", "Write one offline page about a solved network.")
    report.add_argument("path", type=Path, metavar="SOLVED.nc")
    report.add_argument("-o", "--output", type=Path, default=DEFAULT_REPORT, metavar="PAGE.html")
    report.add_argument("--scenario", help="of a stochastic network")
    return top


def _add_input(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("path", type=Path, metavar="PATH", help=PATH)
    sub.add_argument("--scenario", help="GasLib: the nomination, by name or path")
    sub.add_argument("--max-size", type=float, metavar="MB", help="the largest input to accept")
    sub.add_argument("--encoding", metavar="NAME", help="of text files, such as cp1250")


def _add_outputs(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("-o", "--output", type=Path, metavar="OUT.nc", help="save the solved network")
    sub.add_argument(
        "--report",
        type=Path,
        nargs="?",
        const=DEFAULT_REPORT,
        metavar="PAGE.html",
        help="write a report, by default to report.html",
    )


def _add_solve_options(sub: argparse.ArgumentParser) -> None:
    add, switch = sub.add_argument, argparse.BooleanOptionalAction
    add(
        "--start",
        metavar="S",
        help="cyclic (default), steady, warmup, or a solved .nc to go on from",
    )
    add("--warmup-step", metavar="STEP", help="warm up at this step; the paper uses 15min")
    add("--keep-linepack", action=switch, help="end with at least the first linepack (default)")
    add("--solver", dest="solver_name", metavar="S", help="piqp, highs, gurobi, scip, ...")
    add("--solver-option", dest="solver_options", action=_KeyValueAction, metavar="NAME=VALUE")
    add("--time-limit", type=float, metavar="SECONDS", help="then return the best so far")
    add("--mip-gap", type=float, metavar="FRACTION", help="default 1e-4")
    add("--planes", type=int, metavar="N", help="planes a side, for pelp, milp and the bound (3)")
    add("--overestimator", action=switch, help="for milp and misocp (default on)")
    add("--pwl-grid", type=int, nargs=2, metavar=("FLOW", "PRESSURE"), help="points (9 2)")
    add("--published", action="store_true", default=None, help="SLP exactly as published")
    add("--refine", action=switch, help="correct slp and nlp by a fine simulation (default)")
    add("--friction", metavar="LAW", help="auto (default), colebrook or constant")
    add("--bound", action=switch, help="prove a lower bound on a large solve too (default)")
    add("--ray-gap", type=float, metavar="FRACTION", help="the gap that corridors may add (0.001)")
    add("--tighten", type=float, metavar="SECONDS", help="spend this long on a better bound")
    add("--tolerance", type=float, metavar="FRACTION", help="of the cost, at which SLP stops")
    add("--max-iterations", type=int, metavar="N", help="the most rounds of SLP (100)")
    add("--max-segment-steps", type=float, metavar="N", help="the largest grid to accept (1e6)")
