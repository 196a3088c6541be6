"""Running the cases of a sweep on local processes or on a Dask cluster."""

from __future__ import annotations

import math
import multiprocessing
import os
import pickle
import queue
import threading
from collections import deque
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import loky

from pypsa_gas.analysis.sweeping.case import (
    Job,
    Row,
    clear_job_cache,
    error_row,
    pickled,
    solve_pickled,
)
from pypsa_gas.errors import GasError, require_package
from pypsa_gas.solvers.background import die_with_parent

Rows = Generator[tuple[Any, Row], None, None]

# A case whose process dies is tried this many times in all.
MAX_ATTEMPTS = 2
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "POLARS_MAX_THREADS"), "1")


class _Worker:
    """One worker process, which is replaced when it dies or runs out of time.

    It has a pool of its own, since a pool fails all its work when one process dies.
    """

    def __init__(self, job: bytes, timeout: float | None) -> None:
        self._job, self._timeout = job, None if timeout == math.inf else timeout
        self._pool: Any = None
        self.batch_size = 1  # cases at a time
        self._lock, self._stopped = threading.Lock(), False

    def solve(self, cases: list[bytes]) -> list[bytes]:
        """Return the rows of the first cases."""
        for tries_left in reversed(range(MAX_ATTEMPTS + (len(cases) > 1))):
            try:
                rows, together = self._attempt(cases)
                break
            except loky.BrokenProcessPool:
                if not tries_left:
                    raise
                cases = cases[:1]
        # Each case has its own timeout, so each needs its own turn.
        self.batch_size = together if self._timeout is None else 1
        return rows

    def _attempt(self, cases: list[bytes]) -> tuple[list[bytes], int]:
        """Solve the first cases once, starting the process if there is none."""
        with self._lock:
            if self._stopped:
                raise GasError("The sweep was stopped.")
            new = self._pool is None
            if new:
                self._pool = loky.ProcessPoolExecutor(
                    1, initializer=die_with_parent, initargs=(os.getpid(),), env=ONE_THREAD
                )
            pool = self._pool
        try:
            if new and self._timeout is not None:
                # The time that a process takes to import PyPSA is not the case's.
                pool.submit(pickled, None).result()
            return pool.submit(solve_pickled, self._job, cases).result(self._timeout)
        except TimeoutError:
            self._end_process()
            raise TimeoutError(f"The case was ended after {self._timeout:g} s.") from None
        except loky.BrokenProcessPool:
            self._end_process()
            raise

    def _end_process(self) -> None:
        with self._lock:
            pool, self._pool = self._pool, None
        if pool is not None:
            pool.shutdown(kill_workers=True)

    def stop(self) -> None:
        """End the process, and refuse further cases."""
        self._stopped = True
        self._end_process()


def on_processes(job: Job, cases: dict[Any, Any], count: int | None, timeout: float | None) -> Rows:
    """Solve the cases on local processes, and yield each name and row as it arrives."""
    try:
        shared = pickled(job)
    except Exception as error:
        yield from ((name, error_row(error)) for name in cases)
        return
    if multiprocessing.current_process().daemon:
        yield from _in_this_process(shared, cases, timeout)
        return
    count = max(min(count or loky.cpu_count(), len(cases)), 1)
    workers = [_Worker(shared, timeout) for _ in range(count)]
    left, lock, stopped = deque(cases), threading.Lock(), threading.Event()
    arrived: queue.SimpleQueue[tuple[Any, Row]] = queue.SimpleQueue()

    def take(worker: _Worker) -> list[Any]:
        with lock:
            return [
                left.popleft() for _ in range(min(worker.batch_size, math.ceil(len(left) / count)))
            ]

    def run(worker: _Worker) -> None:
        while not stopped.is_set() and (names := take(worker)):
            sent = []
            try:
                for name in names:
                    sent.append(pickled(cases[name]))
            except BaseException as error:
                arrived.put((names.pop(len(sent)), error_row(error)))
            rows = _solve_on_worker(worker, sent) if sent else []
            with lock:
                left.extendleft(reversed(names[len(rows) :]))
            for pair in zip(names, rows, strict=False):
                arrived.put(pair)

    threads = ThreadPoolExecutor(count)
    try:
        for worker in workers:
            threads.submit(run, worker)
        for _ in cases:
            yield arrived.get()
    finally:
        stopped.set()
        threads.shutdown(wait=False)
        for worker in workers:
            worker.stop()


def _solve_on_worker(worker: _Worker, cases: list[bytes]) -> list[Row]:
    """Return the rows of the first cases, with an error row for whatever is raised."""
    # Ctrl-C never arrives in this thread, so whatever is raised is the first case's own.
    try:
        answers = worker.solve(cases)
    except BaseException as error:
        return [error_row(error)]
    rows = []
    for answer in answers:
        try:
            rows.append(pickle.loads(answer))
        except BaseException as error:
            rows.append(error_row(error))
    return rows


def _in_this_process(job: bytes, cases: dict[Any, Any], timeout: float | None) -> Rows:
    """Solve the cases in this process, which as the worker of a pool may have no children."""
    if timeout is not None and timeout < math.inf:
        raise GasError(
            f"timeout is {timeout!r}, but this process is a daemon, and may not start one that "
            "could be ended. Give time_limit instead."
        )
    try:
        for name, case in cases.items():
            try:
                row = pickle.loads(solve_pickled(job, [pickled(case)], in_caller=True)[0][0])
            except Exception as error:
                row = error_row(error)
            yield name, row
    finally:
        clear_job_cache()


def on_cluster(job: Job, cases: dict[Any, Any], client: Any) -> Rows:
    """Solve the cases on a Dask cluster, and yield each name and row as it arrives.

    Dask itself gives a dead worker's cases to another.
    """
    distributed = require_package("distributed", '"dask[distributed]"', "A sweep with a client")
    futures, shared = {}, b""
    try:
        for name, case in cases.items():
            try:
                shared, sent = shared or pickled(job), pickled(case)
            except Exception as error:
                yield name, error_row(error)
            else:
                futures[client.submit(_solve_with_lock, shared, sent, pure=False)] = name
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                row = pickle.loads(future.result())
            except Exception as error:
                row = error_row(error)
            yield futures[future], row
    finally:
        client.cancel(list(futures))


_BUILDING = threading.Lock()


def _solve_with_lock(job: bytes, case: bytes) -> bytes:
    """Solve one case on a Dask worker, while its other threads wait."""
    # A worker's threads share PyPSA's options, the warning filters and HiGHS's scheduler.
    with _BUILDING:
        return solve_pickled(job, [case])[0][0]
