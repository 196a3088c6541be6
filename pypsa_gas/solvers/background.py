"""Long solves: their progress, and a second process in which they can run and be stopped.

PIQP holds Python's interpreter lock and has no time limit, so that takes a process. Only a forked
one starts fast enough to pay; where forking is not safe, the work is done when it is asked for.
"""

from __future__ import annotations

import ctypes
import logging
import math
import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess

import psutil

from pypsa_gas.solvers.program import Solution

logger = logging.getLogger(__name__)

PR_SET_PDEATHSIG = 1
# A solve says where it stands this often, in seconds.
PROGRESS_EVERY = 10.0
TIME_IS_UP = Solution("not_converged", message="the time limit was reached")


class Progress:
    """A callback that logs a solver's progress, at most once in `PROGRESS_EVERY` seconds."""

    def __init__(self, solver: str) -> None:
        self._solver = solver
        self._started = self._said = time.perf_counter()

    def __call__(self, iteration: int | None = None, gap: float = math.nan) -> None:
        if (now := time.perf_counter()) - self._said >= PROGRESS_EVERY:
            self._said = now
            where = "running" if iteration is None else f"iteration {iteration}, gap {gap:.1e}"
            logger.info("%s: %s, after %.0f s", self._solver, where, now - self._started)


@contextmanager
def deferring_ctrl_c() -> Iterator[list[int]]:
    """Record Ctrl-C in the yielded list, and raise KeyboardInterrupt after the enclosed code.

    Solvers swallow one that is raised in a callback.
    """
    interrupts: list[int] = []
    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not usual or threading.current_thread() is not threading.main_thread():
        yield interrupts
        return
    signal.signal(signal.SIGINT, lambda number, _: interrupts.append(number))
    try:
        yield interrupts
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if interrupts:
            raise KeyboardInterrupt


def _can_fork() -> bool:
    """Return whether it is safe to fork, and there is a second core to gain by it."""
    # Workers of a pool leave the other cores to their siblings.
    return (
        sys.platform == "linux"
        and len(os.sched_getaffinity(0)) > 1
        and multiprocessing.parent_process() is None
    )


def die_with_parent(parent: int) -> None:
    """Make this process end when the process `parent` does.

    A parent that is killed cannot clean up after its children.
    """

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            psutil.Process(parent).wait()
        os._exit(1)

    if sys.platform != "linux":
        threading.Thread(target=watch, daemon=True).start()
        return
    # The kernel can end it even while a solver holds Python's interpreter lock.
    ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != parent:
        os._exit(1)


def _solve_in_child(solve: Callable[[], Solution], pipe: Connection, parent: int) -> None:
    """Solve in the child process, and send the solution to the parent."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    die_with_parent(parent)
    # After an error the parent solves for itself, and so raises it.
    with suppress(Exception):
        pipe.send(solve())


def _start(solve: Callable[[], Solution]) -> tuple[BaseProcess, Connection] | None:
    """Fork a child that solves, and return it and our end of its pipe, or None if that fails."""
    context = multiprocessing.get_context("fork")
    try:
        ours, theirs = context.Pipe(duplex=False)
        process = context.Process(
            target=_solve_in_child, args=(solve, theirs, os.getpid()), daemon=True
        )
        with theirs, warnings.catch_warnings():
            # Python warns of idle threads in libraries that the child never calls.
            warnings.simplefilter("ignore")
            process.start()
    except OSError:
        return None
    return process, ours


@contextmanager
def in_background(solve: Callable[[], Solution]) -> Iterator[Callable[[float], Solution]]:
    """Start `solve` in another process, and yield a function that waits for its solution.

    That function takes the most seconds to wait. `solve` may use no threads.
    """
    if (started := _start(solve) if _can_fork() else None) is None:
        yield lambda seconds: solve()
        return
    process, ours = started

    def wait(seconds: float) -> Solution:
        deadline, progress = time.perf_counter() + seconds, Progress("piqp")
        while not ours.poll(min(max(deadline - time.perf_counter(), 0), 1.0)):
            if time.perf_counter() >= deadline:
                return TIME_IS_UP
            progress()
        try:
            return ours.recv()
        except EOFError:
            return solve()

    try:
        yield wait
    finally:
        process.kill()
        process.join()
        ours.close()
