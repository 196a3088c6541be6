"""Compare and sweep."""

import contextlib
import json
import math
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import warnings
from functools import partial

import numpy as np
import psutil
import pypsa
import pytest
from networks import capacity, line, tables

import pypsa_gas
from pypsa_gas import GasError, GasWarning
from pypsa_gas.analysis.sweeping.batch import solve_batch
from pypsa_gas.analysis.sweeping.case import Job, pickled, solve_pickled
from pypsa_gas.analysis.sweeping.folder import SweepFolder
from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.integrate.resample import resampled
from pypsa_gas.optimization.options import Options
from pypsa_gas.optimization.problem import Problem


@pytest.mark.slow
def test_compare_has_a_row_for_each_run_and_leaves_the_network_alone():
    n = line([1500, 1500, 7000, 5000])
    before = tables(n)
    table = n.gas.compare(["slp", "pelp"], ["dynamic", "steady"], [None, "2h"], math.inf)
    assert tables(n) == before
    assert len(table) == 8 and set(table.status) == {"optimal"}
    assert (table.vs_exact[table.method == "slp"] == 0).all()
    assert table.vs_exact[table.method == "pelp"].max() < 1e-6
    steady = table[(table.method == "slp") & (table.model == "steady")]
    np.testing.assert_allclose(steady.gas_shed_t, (12_000 - 2 * capacity()) / 50 * 3.6, rtol=1e-5)


@pytest.mark.slow
def test_a_run_that_fails_is_a_row():
    n = line([1500, 7000])
    table = n.gas.compare("pelp", segment_lengths=[50, 1e-6])
    assert table.status.tolist() == ["optimal", "error"] and "limit" in table.message[1]
    assert table.vs_exact[0] < 0 and np.isnan(table.objective[1])
    assert n.gas.compare("slp", time_limit=1e-3).status.tolist() == ["not_converged"]
    with pytest.raises(GasError, match="Did you mean 'pelp'"):
        n.gas.compare(["slp", "plep"])


def test_resampling_keeps_energy_states_and_ramps_per_hour():
    n = line([1000, 2000, 4000])
    n.gas.add("Valve", "v", bus0="field", bus1="city", state=["open", "closed", "open"])
    n.generators.loc["well", "ramp_limit_up"] = 0.2
    new = resampled(n, "90min")
    np.testing.assert_allclose(new.loads_t.p_set.homes, [4000 / 3, 10_000 / 3])
    assert new.gas.valves_t.state.v.tolist() == ["open", "closed"]
    assert new.generators.ramp_limit_up["well"] == pytest.approx(0.3)
    assert (new.snapshot_weightings == 1.5).all().all()


def builder(folder):
    """Notes each attempt in `folder`. A case that says so kills its process: once, or always."""
    network = line(1000)

    def build(case):
        attempts = len(list(folder.glob(f"{case}.*")))
        (folder / f"{case}.{attempts}").touch()
        if case == "always dies" or (case == "dies once" and attempts == 0):
            os.kill(os.getpid(), signal.SIGKILL)
        if case == "raises":
            raise KeyError("no such year")
        n = network.copy()
        n.loads_t.p_set["homes"] = 1000.0 if isinstance(case, str) else float(case)
        return n

    return build


@pytest.mark.slow
def test_a_sweep_has_a_row_for_each_case(tmp_path):
    table = pypsa_gas.sweep([500, "raises"], builder(tmp_path), model="steady", workers=1)
    assert table.status.to_dict() == {500: "optimal", "raises": "error"}
    assert table.objective[500] == pytest.approx(1e4) and "no such year" in table.message["raises"]


@pytest.mark.slow
def test_a_local_sweep_survives_its_cases_and_resumes(tmp_path):
    build, output = builder(tmp_path), tmp_path / "out"
    cases = [500, "raises", "dies once", 2000, "always dies"]

    def measure(n):
        return {"flow": n.gas.pipes_t.mass_in.trunk[0]}

    options = {"output": output, "model": "steady", "measure": measure, "workers": 2}
    table = pypsa_gas.sweep(cases, build, **options)
    assert table.index.tolist() == cases
    assert table.status.tolist() == ["optimal", "error", "optimal", "optimal", "error"]
    np.testing.assert_allclose(table.objective, [1e4, np.nan, 2e4, 4e4, np.nan], rtol=1e-6)
    assert table.flow[2000] == pytest.approx(40) and "no such year" in table.message["raises"]

    again = pypsa_gas.sweep([500, "raises", 3000], build, **options)
    np.testing.assert_allclose(again.flow, [10, np.nan, 60], rtol=1e-6)
    assert [len(list(tmp_path.glob(f"{case}.*"))) for case in (500, "raises")] == [2, 2]
    assert again.seconds[500] == table.seconds[500], "it is built again, and not solved"
    with pytest.raises(GasError, match="another folder"):
        pypsa_gas.sweep(cases, build, output=output, model="dynamic")


@pytest.mark.slow
def test_a_sweep_on_a_cluster_survives_a_killed_worker(tmp_path):
    from dask.distributed import Client, LocalCluster

    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "dashboard_address": None,
        "host": "127.0.0.1",
    }
    with LocalCluster(**settings) as cluster, Client(cluster) as client:
        table = pypsa_gas.sweep(
            [500, "dies once", "raises", 2000], builder(tmp_path), client=client
        )
        of_networks = pypsa_gas.sweep({"a": line(700)}, client=client)
    np.testing.assert_allclose(table.objective, [1e4, 2e4, np.nan, 4e4], rtol=1e-6)
    assert (tmp_path / "dies once.1").exists()
    assert of_networks.objective["a"] == pytest.approx(14_000)


@pytest.mark.filterwarnings("ignore:This .* schedule:pypsa_gas.GasWarning")
@pytest.mark.slow
def test_no_case_ends_the_others_or_leaves_them_its_settings(tmp_path):
    network = line(1000)
    network.optimize(
        extra_functionality=pypsa_gas.extra_functionality("pelp"), log_to_console=False
    )

    def build(case):
        if case == "exits":
            sys.exit(3)
        if case == "interrupts":
            raise KeyboardInterrupt
        if case == "meddles":
            pypsa.options.params.statistics.round = 9
            os.chdir(tmp_path)
            warnings.warn("Mind this.", GasWarning, stacklevel=1)
        network.name = str(case)
        return network

    def measure(n):
        seen = {("options", "round"): pypsa.options.params.statistics.round, 7: os.getcwd()}
        return seen | ({"lock": threading.Lock()} if n.name == "unsendable row" else {})

    cases = {case: case for case in ("exits", "interrupts", "unsendable row", "meddles")}
    cases |= {"unsendable": threading.Lock(), "plain": 1, "also plain": 2}
    options = {"measure": measure, "workers": 1, "output": tmp_path / "out", "model": "steady"}
    with pypsa.option_context("params.statistics.round", 2):
        table = pypsa_gas.sweep(cases, build, **options)
        solved = table[table.status == "optimal"]
        again = pypsa_gas.sweep({name: cases[name] for name in solved.index}, build, **options)
    assert solved.index.tolist() == ["meddles", "plain", "also plain"]
    assert "SystemExit: 3" in table.message["exits"] and table.warning["meddles"] == "Mind this."
    for rows in (solved, again):
        assert rows["options", "round"].tolist() == [9, 2, 2] and rows[7]["plain"] == os.getcwd()
    assert again.seconds.tolist() == solved.seconds.tolist()


@pytest.mark.slow
def test_a_case_that_hangs_is_ended():
    cases = {"hangs": partial(time.sleep, 1e4), "fine": line(1000)}
    table = pypsa_gas.sweep(cases, workers=1, timeout=20, model="steady")
    assert table.status.tolist() == ["error", "optimal"] and "after 20 s" in table.message["hangs"]


def cap(mw, n, snapshots):
    n.model.add_constraints(n.model["Generator-p"].sel(name="well") <= mw, name="cap")


class Cap:
    def __init__(self, mw):
        self.mw = mw

    def __call__(self, n, snapshots):
        cap(self.mw, n, snapshots)


HOOKS = {
    "partial": lambda mw: partial(cap, mw),
    "closure": lambda mw: lambda n, snapshots: cap(mw, n, snapshots),
    "default": lambda mw: lambda n, snapshots, mw=mw: cap(mw, n, snapshots),
    "global": lambda mw: eval("lambda n, s: [cap(MW, n, s) for _ in 'x']", {"cap": cap, "MW": mw}),
    "constant": lambda mw: eval(f"lambda n, s: cap({mw}, n, s)", {"cap": cap}),
    "object": Cap,
    "method": lambda mw: Cap(mw).__call__,
    "array": lambda mw: partial(cap, np.append(np.ones(5000), [mw] + [1] * 5000)),
}


@pytest.mark.parametrize("kind", HOOKS)
def test_a_folder_tells_hooks_apart(kind, tmp_path):
    def shared(mw):
        job = Job(None, None, {"extra_functionality": HOOKS[kind](mw)})
        return SweepFolder(tmp_path, job, ["x"]).job.shared

    assert shared(5) == shared(5) != shared(6)


@pytest.mark.slow
def test_a_sweep_solves_again_what_has_changed_and_nothing_else(tmp_path):
    def build(name):
        return line(float((tmp_path / name).read_text()))

    def run():
        return pypsa_gas.sweep(["winter", "summer"], build, output=tmp_path / "rows", workers=1)

    (tmp_path / "winter").write_text("1000")
    (tmp_path / "summer").write_text("500")
    first = run()
    (tmp_path / "winter").write_text("2000")
    second = run()
    assert second.objective.tolist() == pytest.approx([40_000, 10_000])
    assert second.seconds.summer == first.seconds.summer


@pytest.mark.slow
def test_a_row_of_format_version_1_is_solved_again_since_it_has_no_digest(tmp_path):
    options = {"model": "steady"}
    (tmp_path / "sweep.json").write_text(json.dumps({"format_version": 1, "options": options}))
    row = {"case": "x", "row": {"status": "optimal", "objective": 12.5}}
    (tmp_path / "case-ba2df4903a2c14e86dc3.json").write_text(json.dumps(row))
    table = pypsa_gas.sweep({"x": line(1000)}, output=tmp_path, **options)
    assert table.objective["x"] == pytest.approx(20_000)


@pytest.mark.slow
def test_a_worker_dies_with_its_parent(tmp_path):
    mark = tmp_path / "pid"
    script = (
        "import os, pathlib, time, pypsa_gas\n"
        f"mark = pathlib.Path({str(mark)!r})\n"
        "wait = lambda _: (mark.write_text(str(os.getpid())), time.sleep(99))\n"
        "pypsa_gas.sweep([1], wait, workers=1, progress=False)"
    )
    with subprocess.Popen([sys.executable, "-c", script]) as parent:
        while parent.poll() is None and not (mark.exists() and mark.read_text()):
            time.sleep(0.1)
        worker = psutil.Process(int(mark.read_text()))
        parent.kill()
    with contextlib.suppress(psutil.NoSuchProcess):
        for _ in range(300):
            if worker.status() == psutil.STATUS_ZOMBIE:
                return
            time.sleep(0.1)
        worker.kill()
        pytest.fail("the worker still runs")


def demanding(peak, **well):
    n = line([peak / 4, peak, peak / 2])
    n.generators.loc["well", ["p_nom", "e_sum_max", *well]] = [peak, 1.6 * peak, *well.values()]
    return n


@pytest.mark.slow
def test_cases_that_share_a_model_give_what_each_does_alone():
    cases = [demanding(2000), demanding(9000, marginal_cost=30), demanding(4000, p_min_pu=0.9)]
    cases += [demanding(3000), line([900] * 3, length=60), demanding(1000)]
    job = pickled(Job(None, None, {"start": "steady"}))
    rows, _ = solve_pickled(job, [pickled(n) for n in cases], in_caller=True)
    assert len(rows) == 5, "the other pipe ends the group"
    for n, row in zip(cases, map(pickle.loads, rows), strict=False):
        alone = n.gas.optimize(start="steady").to_dict()
        assert row.keys() == alone.keys() and row["status"] == alone["status"]
        for key in ("objective", "lower_bound", "gas_shed_t", "segments"):
            assert (row[key] or 0) == pytest.approx(alone[key] or 0, rel=1e-5, abs=1e-4)
    shared = [Problem.checked(n, Timeline.of(n), Options()) for n in cases[:3]]
    assert [result is not None for result in solve_batch(shared)] == [True, True, False]
