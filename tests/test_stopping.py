"""Ctrl-C, a killed process and a system that cannot fork."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from networks import corridor, meshed, tables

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
    result = corridor([5000, 7000] * 24).gas.optimize()
    assert attempts and result.status == "optimal" and result.optimality_gap < 1e-3


@only_on_linux
@pytest.mark.slow
def test_the_process_for_the_bound_dies_with_its_parent():
    program = """
import multiprocessing, time
from pypsa_gas.solvers.background import in_background
from pypsa_gas.solvers.solver import Solver

Solver.convex = lambda *args, **kwargs: time.sleep(120)
with in_background(Solver(), None):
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
