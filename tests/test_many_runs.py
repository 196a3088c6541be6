"""Compare and sweep."""

import math
import os
import signal

import numpy as np
import pytest
from networks import capacity, line, tables

import pypsa_gas
from pypsa_gas import GasError
from pypsa_gas.integrate.resample import resampled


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
    assert [len(list(tmp_path.glob(f"{case}.*"))) for case in (500, "raises")] == [1, 2]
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
