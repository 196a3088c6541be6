"""Ctrl-C, a killed process and a system that cannot fork."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
from networks import corridor, meshed, tables

from pypsa_gas import GasError
from pypsa_gas.solvers.backends import ipopt

only_on_linux = pytest.mark.skipif(
    sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2, reason="nothing is forked here"
)


def test_ctrl_c_inside_the_interior_point_solver_ends_the_run(monkeypatch):
    n, gradient = meshed(7, nodes=4, steps=3, load=3), ipopt.Callbacks.gradient
    before = tables(n)

    def interrupted(self, x):
        if self.iterations == 2:
            signal.raise_signal(signal.SIGINT)
        return gradient(self, x)

    monkeypatch.setattr(ipopt.Callbacks, "gradient", interrupted)
    with pytest.raises(KeyboardInterrupt):
        n.gas.optimize(method="nlp")
    assert tables(n) == before and signal.getsignal(signal.SIGINT) is signal.default_int_handler


@only_on_linux
def test_one_process_does_it_all_if_no_second_can_start(monkeypatch):
    attempts = []

    def no_memory():
        attempts.append("fork")
        raise OSError(12, "Cannot allocate memory")

    monkeypatch.setattr(os, "fork", no_memory)
    result = corridor([5000, 7000] * 96).gas.optimize()
    assert attempts and result.status == "optimal" and result.optimality_gap < 1e-3


@only_on_linux
@pytest.mark.slow
def test_the_process_for_the_bound_dies_with_its_parent():
    program = """
import multiprocessing, time
from pypsa_gas.solvers.background import in_background

with in_background(lambda: time.sleep(120)):
    print(multiprocessing.active_children()[0].pid, flush=True)
    time.sleep(120)
"""
    with subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE) as parent:
        status = Path(f"/proc/{int(parent.stdout.readline())}/status")
        parent.terminate()

    def running():
        try:
            return "zombie" not in status.read_text()
        except OSError:
            return False

    deadline = time.monotonic() + 60
    while running() and time.monotonic() < deadline:
        time.sleep(0.1)
    assert not running()


@pytest.mark.parametrize("solver", ["clarabel", "highs"])
def test_a_solve_says_its_iteration_and_gap(monkeypatch, caplog, solver):
    monkeypatch.setattr("pypsa_gas.solvers.background.PROGRESS_EVERY", 0.0)
    with caplog.at_level("INFO", "pypsa_gas"):
        corridor([5000, 7000]).gas.optimize(solver_name=solver, rays=9)
    assert f"{solver}: iteration 3, gap" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["clarabel", "highs"])
def test_ctrl_c_ends_a_convex_solve_within_an_iteration_or_two(monkeypatch, solver):
    n, seen = corridor([5000, 7000]), []
    before = tables(n)

    def progress(self, iteration, gap):
        seen.append(iteration)
        if iteration == 2:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            time.sleep(1.0)  # HiGHS's thread must give the main one time to hear it.

    monkeypatch.setattr("pypsa_gas.solvers.background.Progress.__call__", progress)
    with pytest.raises(KeyboardInterrupt):
        n.gas.optimize(solver_name=solver, rays=9)
    assert max(seen) <= 4 and tables(n) == before


@only_on_linux
def test_the_time_limit_stops_piqp_too(monkeypatch):
    monkeypatch.setattr("pypsa_gas.solvers.solver.STOPPABLE", 0)
    monkeypatch.setattr("pypsa_gas.solvers.backends.piqp.solve", lambda *args: time.sleep(3600))
    result = corridor([5000, 7000]).gas.optimize(time_limit=3)
    assert result.status == "not_converged" and "time limit" in result.message
    assert not [child for child in multiprocessing.active_children() if "Fork" in child.name]


def test_a_model_that_cannot_fit_is_refused_before_it_is_built(monkeypatch):
    n = corridor([5000, 7000] * 24)
    before = tables(n)
    monkeypatch.setattr("pypsa_gas.optimization.problem._free_memory", lambda: 1e6)
    with pytest.raises(GasError, match="GB of memory.*of its 48 steps.*rolling horizon"):
        n.gas.optimize()
    assert tables(n) == before
