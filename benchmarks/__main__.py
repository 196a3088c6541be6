"""Speed, memory and accuracy. From the checkout: python -m benchmarks [SUITE ...]

Each job runs in a fresh process, one after the other, so that its peak memory is its own.
"""

import argparse
import json
import os
import platform
import resource
import subprocess
import sys

from benchmarks import page
from benchmarks.jobs import SUITES

COLUMNS = {
    "status": "{}",
    "seconds": "{:.1f}",
    "build": "{:.1f}",
    "solve": "{:.1f}",
    "write": "{:.1f}",
    "outside solver": "{:.1f}",
    "peak MB": "{:.0f}",
    "iterations": "{}",
    "objective": "{:,.1f}",
    "vs reference": "{:+.4%}",
    "optimality_gap": "{:.3%}",
    "friction_error_max": "{:.0e}",
    "note": "{}",
}


def run_here(suite, name, checkout):
    if checkout:
        sys.path.insert(0, checkout)
    row = SUITES[suite][name]()
    # The bound's process shares most of its pages with this one, so the sum is an upper limit.
    peak = sum(
        resource.getrusage(who).ru_maxrss
        for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    row["peak MB"] = peak / (2**20 if sys.platform == "darwin" else 2**10)
    print(json.dumps(row))


def run_apart(suite, name, checkout):
    command = [sys.executable, "-m", "benchmarks", suite, "--here", name, "--against", checkout]
    run = subprocess.run(command, capture_output=True, text=True)
    if run.returncode:
        return {"status": "error", "note": run.stderr.strip().rsplit("\n", 1)[-1]}
    return json.loads(run.stdout.splitlines()[-1])


def print_row(label, row):
    cells = ["" if row.get(key) is None else form.format(row[key]) for key, form in COLUMNS.items()]
    print(f"| {label} | {' | '.join(cells)} |", flush=True)


def measured(suite, name):
    print_row(name, row := run_apart(suite, name, ""))
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", help=", ".join(SUITES))
    parser.add_argument("--only", default="", help="run the jobs whose name has this text")
    parser.add_argument(
        "--against", default="", metavar="FOLDER", help="also run each job on this other checkout"
    )
    parser.add_argument(
        "--write", action="store_true", help="write the suites' tables in the manual, or else all"
    )
    parser.add_argument("--here", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(SUITES):
        parser.error(f"unknown suite {unknown.pop()!r}; choose from {', '.join(SUITES)}")
    if not os.path.isdir(os.environ.get("PYPSA_GAS_DATA", "")):
        parser.error("set PYPSA_GAS_DATA to the data folder; see docs/development.md")
    if arguments.against and not os.path.isdir(os.path.join(arguments.against, "pypsa_gas")):
        parser.error(f"--against: {arguments.against!r} has no folder pypsa_gas; name a checkout")
    if arguments.here:
        return run_here(arguments.suites[0], arguments.here, arguments.against)
    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    if arguments.write:
        return page.write(arguments.suites, measured)
    for suite in arguments.suites or ["speed"]:
        print(f"\n| {suite} | {' | '.join(COLUMNS)} |\n|{' --- |' * (len(COLUMNS) + 1)}")
        for name in (name for name in SUITES[suite] if arguments.only in name):
            print_row(name, run_apart(suite, name, ""))
            if arguments.against:
                print_row(f"{name}, other checkout", run_apart(suite, name, arguments.against))


if __name__ == "__main__":
    main()
