"""The tables of docs/performance.md. Each follows a comment that names its jobs and its columns.

In `<!-- growth; planning/plain | seconds, peak MB -->`, a slash narrows a suite to the jobs whose
name has that text.
"""

import re
from pathlib import Path

from benchmarks.jobs import SUITES

PAGE = Path(__file__).parents[1] / "docs" / "performance.md"
TABLE = re.compile(r"^(<!-- (.*) \| (.*) -->\n\n)(?:\|.*\n)*", re.MULTILINE)


def percent(share):
    return "below 0.001 %" if share < 1e-5 else f"{float(f'{100 * share:.2g}'):g} %"


# Each column's key in a job's row, and how it is written.
CELLS = {
    "seconds": ("seconds", lambda seconds: f"{seconds:,.{int(seconds < 10)}f}"),
    "peak MB": ("peak MB", lambda mb: f"{round(mb, -1):,.0f}"),
    "proven gap": ("optimality_gap", percent),
    "cost": ("objective", "{:,.0f}".format),
    "delivered": ("delivered", lambda share: f"{100 * share:.1f} %"),
    "times one solve": ("ratio", "{:.1f}".format),
}


def jobs_of(choice):
    for part in choice.split("; "):
        suite, _, text = part.partition("/")
        yield from ((suite, name) for name in SUITES[suite] if text in name)


def table(choice, columns, run):
    lines = [["job", *columns], ["---"] * (len(columns) + 1)]
    for suite, name in jobs_of(choice):
        if (row := run(suite, name)).get("status") in ("error", "infeasible", "not_converged"):
            raise SystemExit(f"{name} ended {row['status']}: {row['note']}")
        cells = (CELLS[column] for column in columns)
        lines.append(
            [name, *("" if row.get(key) is None else form(row[key]) for key, form in cells)]
        )
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def write(suites, run):
    """Measure the tables that have any of the suites, or else all, and save after each."""
    for head, choice, columns in TABLE.findall(PAGE.read_text(encoding="utf-8")):
        if suites and not {suite for suite, _ in jobs_of(choice)} & {*suites}:
            continue
        measured = head + table(choice, columns.split(", "), run)
        text = PAGE.read_text(encoding="utf-8")
        old = next(found[0] for found in TABLE.finditer(text) if found[1] == head)
        PAGE.write_text(text.replace(old, measured), encoding="utf-8")
