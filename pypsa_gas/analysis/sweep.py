"""Many independent cases, in parallel, into one table."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import pandas as pd
import pypsa
from tqdm.auto import tqdm

from pypsa_gas.analysis.sweeping.case import DIGEST, Job, Row
from pypsa_gas.analysis.sweeping.folder import SweepFolder
from pypsa_gas.analysis.sweeping.workers import on_cluster, on_processes
from pypsa_gas.errors import GasError, listed, require_count, require_number
from pypsa_gas.optimization.problem import checked_options


def sweep(
    cases: Mapping[Any, Any] | Iterable[Any],
    build: Callable[[Any], pypsa.Network] | None = None,
    *,
    measure: Callable[[pypsa.Network], Mapping[str, Any]] | None = None,
    workers: int | None = None,
    client: Any = None,
    output: str | os.PathLike[str] | None = None,
    progress: bool = True,
    timeout: float | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Solve independent cases in parallel, and return a row for each, in their order.

    Args:
        cases: A mapping from names to cases, or cases that are their own names. Without `build`,
            each is a network, a path, or a function that returns a network.
        build: Makes the network of a case, in the worker.
        measure: Given a solved network, returns more numbers for its row.
        workers: Local processes; by default one for each core.
        client: A `dask.distributed.Client`, to use instead of local processes.
        output: A folder in which each row is kept as it arrives. Run again with the same folder
            and options, each case is built, but solved only if it is missing, has changed or raised
            an error.
        progress: Whether to show a progress bar.
        timeout: Seconds after which a case is ended as an error, whatever it is doing. Not with
            `client`.
        **options: As for `n.gas.optimize`.

    Returns:
        The scalars of each result. A case that raises, or whose worker dies again and again, has
        the status `"error"` and a `message`. The column `warning` holds any `GasWarning`.
    """
    named = _cases_by_name(cases)
    solve_options = {
        k: v for k, v in options.items() if k not in ("snapshots", "extra_functionality")
    }
    checked_options(extra_functionality=options.get("extra_functionality"), **solve_options)
    job = Job(build, measure, options)
    rows = run_cases(job, named, progress, workers, client, output, timeout)
    table = pd.DataFrame(rows, index=pd.Index(list(named), name="case", tupleize_cols=False))
    table = table.reindex(
        columns=pd.Index(["status", "objective"]).union(table.columns, sort=False)
    )
    return table.astype({name: float for name in table if table[name].isna().all()})


def run_cases(
    job: Job,
    named: dict[Any, Any],
    progress: bool,
    workers: int | None = None,
    client: Any = None,
    output: str | os.PathLike[str] | None = None,
    timeout: float | None = None,
) -> list[Row]:
    """Return the row of each case, in their order."""
    if workers is not None:
        require_count("workers", workers, 1)
    if timeout is not None:
        require_number("timeout", timeout, "seconds above 0, or None")
        if client is not None:
            raise GasError(
                f"timeout is {timeout!r}, but a client's workers cannot be stopped from here. "
                "Give time_limit instead, or leave out client."
            )
    folder = None if output is None else SweepFolder(Path(output), job, named)
    job, rows = job if folder is None else folder.job, {}
    arriving = (
        on_processes(job, named, workers, timeout)
        if client is None
        else on_cluster(job, named, client)
    )
    with tqdm(total=len(named), unit="case", disable=not progress) as bar, closing(arriving):
        for name, row in arriving:
            digest, rows[name] = row.pop(DIGEST, None), row
            if folder is not None:
                rows[name] = folder.saved_row(name, digest) or row
                folder.save(name, digest, rows[name])
            bar.update()
    return [rows[name] for name in named]


def _cases_by_name(cases: Mapping[Any, Any] | Iterable[Any]) -> dict[Any, Any]:
    """Return the cases by name: their own if they are plain values, and else their position."""
    if isinstance(cases, Mapping):
        return dict(cases)
    if isinstance(cases, str | os.PathLike | pypsa.Network) or not isinstance(cases, Iterable):
        raise GasError(f"cases is a {type(cases).__name__}. Give a list or a dict of cases.")
    cases = list(cases)
    plain = all(
        pd.api.types.is_scalar(case) or isinstance(case, tuple | os.PathLike) for case in cases
    )
    names: list[Any] = (
        [str(case) if isinstance(case, os.PathLike) else case for case in cases]
        if plain
        else list(range(len(cases)))
    )
    if len(set(names)) < len(names):
        twice = {name for name in names if names.count(name) > 1}
        raise GasError(f"cases has {listed(twice)} more than once. Give each once, or give a dict.")
    return dict(zip(names, cases, strict=True))
