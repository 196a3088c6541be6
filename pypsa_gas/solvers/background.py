"""A convex solve on another core.

PIQP holds Python's interpreter lock, so this takes a process. Only a forked one starts fast
enough to pay; where forking is not safe, the solve runs when its solution is asked for.
"""

from __future__ import annotations

import math
import multiprocessing
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from multiprocessing.connection import Connection

from pypsa_gas.solvers.program import QuadraticProgram, Solution
from pypsa_gas.solvers.solver import Solver


def _can_fork() -> bool:
    # Workers of a pool leave the other cores to their siblings.
    return (
        sys.platform == "linux"
        and len(os.sched_getaffinity(0)) > 1
        and multiprocessing.parent_process() is None
    )


def _work(
    solver: Solver, program: QuadraticProgram, accuracy: float | None, pipe: Connection
) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # PIQP alone: the threads of HiGHS do not survive a fork.
    pipe.send(solver.convex(program, accuracy, thorough=False))


@contextmanager
def in_background(
    solver: Solver, program: QuadraticProgram, accuracy: float | None = None
) -> Iterator[Callable[[], Solution]]:
    """Yield a function that waits for the solution of `program`."""
    if not solver.begins_with_piqp or not _can_fork():
        yield lambda: solver.convex(program, accuracy)
        return
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_work, args=(solver, program, accuracy, theirs), daemon=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of idle threads in libraries that the child never calls
        process.start()
    theirs.close()

    def wait() -> Solution:
        try:
            with solver.timed():
                if not ours.poll(
                    max(solver.remaining, 0) if math.isfinite(solver.remaining) else None
                ):
                    return Solution("not_converged", message="the time limit was reached")
                solution = ours.recv()
        except EOFError:
            return solver.convex(program, accuracy)
        return solution if solution.solved else solver.convex(program, accuracy)

    try:
        yield wait
    finally:
        process.kill()
        process.join()
        ours.close()
