"""A convex solve on another core.

PIQP holds Python's interpreter lock, so this takes a process. Only a forked one starts fast
enough to pay; where forking is not safe, the solve runs when its solution is asked for.
"""

from __future__ import annotations

import ctypes
import math
import multiprocessing
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess

from pypsa_gas.solvers.program import QuadraticProgram, Solution
from pypsa_gas.solvers.solver import Solver

PR_SET_PDEATHSIG = 1


def _can_fork() -> bool:
    # Workers of a pool leave the other cores to their siblings.
    return (
        sys.platform == "linux"
        and len(os.sched_getaffinity(0)) > 1
        and multiprocessing.parent_process() is None
    )


def _work(
    solver: Solver, program: QuadraticProgram, accuracy: float | None, pipe: Connection, parent: int
) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # A parent that is killed cannot clean up, so the kernel is asked to end this process with it.
    ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != parent:
        return
    # The first solver alone: the threads of HiGHS do not survive a fork.
    pipe.send(solver.convex(program, accuracy, thorough=False))


def _start(
    solver: Solver, program: QuadraticProgram, accuracy: float | None
) -> tuple[BaseProcess, Connection] | None:
    """Return the process and our end of its pipe, or None if the system has none to give."""
    context = multiprocessing.get_context("fork")
    try:
        ours, theirs = context.Pipe(duplex=False)
        arguments = solver, program, accuracy, theirs, os.getpid()
        process = context.Process(target=_work, args=arguments, daemon=True)
        with theirs, warnings.catch_warnings():
            # Python warns of idle threads in libraries that the child never calls.
            warnings.simplefilter("ignore")
            process.start()
    except OSError:
        return None
    return process, ours


@contextmanager
def in_background(
    solver: Solver, program: QuadraticProgram, accuracy: float | None = None
) -> Iterator[Callable[[], Solution]]:
    """Yield a function that waits for the solution of `program`."""
    started = _start(solver, program, accuracy) if solver.begins_with_piqp and _can_fork() else None
    if started is None:
        yield lambda: solver.convex(program, accuracy)
        return
    process, ours = started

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
