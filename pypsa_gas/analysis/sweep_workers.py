"""Running the cases of a sweep on local processes or on a Dask cluster."""

from __future__ import annotations

import queue
import threading
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any

import loky

from pypsa_gas.errors import require_package

Row = dict[str, Any]
Rows = Generator[tuple[Any, Row], None, None]

# A case whose process dies is tried this many times in all.
TRIES = 2
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "POLARS_MAX_THREADS"), "1")


def failed(error: BaseException) -> Row:
    return {"status": "error", "message": f"{type(error).__name__}: {error}"}


def on_processes(solve: Callable[[Any], Row], cases: dict[Any, Any], workers: int | None) -> Rows:
    """Solve the cases on local processes, and yield each name and row as it arrives.

    Each process is a pool of its own, since a pool fails all its work when one process dies.
    """
    count = max(min(workers or loky.cpu_count(), len(cases)), 1)
    idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
    pools, stopping = [], threading.Event()

    def new_pool() -> Any:
        pools.append(loky.ProcessPoolExecutor(max_workers=1, env=ONE_THREAD))
        return pools[-1]

    def run(case: Any) -> Row:
        pool, row = idle.get(), {}
        for _ in range(TRIES):
            try:
                row = pool.submit(solve, case).result()
                break
            except Exception as error:
                row = failed(error)
                if stopping.is_set() or not isinstance(error, loky.BrokenProcessPool):
                    break
                pool = new_pool()
        idle.put(pool)
        return row

    for _ in range(count):
        idle.put(new_pool())
    threads = ThreadPoolExecutor(count)
    try:
        futures = {threads.submit(run, case): name for name, case in cases.items()}
        for future in as_completed(futures):
            yield futures[future], future.result()
    finally:
        stopping.set()
        threads.shutdown(wait=False, cancel_futures=True)
        for pool in pools:
            pool.shutdown(kill_workers=True)


def on_cluster(solve: Callable[[Any], Row], cases: dict[Any, Any], client: Any) -> Rows:
    """Solve the cases on a Dask cluster, and yield each name and row as it arrives.

    Dask itself gives a dead worker's cases to another.
    """
    distributed = require_package("distributed", '"dask[distributed]"', "A sweep with a client")
    futures = {
        client.submit(_one_at_a_time, solve, [case], pure=False): name
        for name, case in cases.items()
    }
    try:
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                row = future.result()
            except Exception as error:
                row = failed(error)
            yield futures[future], row
    finally:
        client.cancel(list(futures))


_BUILDING = threading.Lock()


def _one_at_a_time(solve: Callable[[Any], Row], case: list[Any]) -> Row:
    # A worker's threads share PyPSA's options, the warning filters and HiGHS's scheduler.
    with _BUILDING:
        return solve(case[0])
