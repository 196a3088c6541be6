"""Replays of solved schedules, and simulations that take their inputs from a solve."""

import json
import math

import pypsa
import pytest
from networks import HEATING_VALUE, line, meshed, weymouth_constant

from pypsa_gas import GasError, read_case

pytestmark = pytest.mark.filterwarnings("ignore::pypsa_gas.GasWarning")

K = weymouth_constant(75, 0.5, 0.01)
PEAKED = [1500, 1500, 5200, 5200, 1500, 1500]


@pytest.mark.slow
def test_case_a_exact_schedule_holds_and_pelp_does_not(data):
    n = read_case(data / "cases" / "case_a", step="15min")
    n.gas.optimize()
    exact = n.gas.verify()
    assert exact.ok and exact.violations.empty and exact.advice == ""
    assert exact.pressure_violation_bar < 0.03 and abs(exact.linepack_drift_t) < 0.01

    n.gas.optimize(method="pelp", segment_length=25)
    relaxed = n.gas.verify(segment_length=25)
    assert not relaxed.ok and "method='slp'" in relaxed.advice
    assert relaxed.pressure_violation_bar == pytest.approx(4, abs=1)
    assert relaxed.violations.violation_bar[0] == relaxed.pressure_violation_bar


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "model", "start"),
    [
        (0, "dynamic", "cyclic"),
        pytest.param(1, "quasi-dynamic", "steady", marks=pytest.mark.slow),
        pytest.param(2, "steady", "cyclic", marks=pytest.mark.slow),
    ],
)
def test_simulating_a_solve_gives_its_pressures(seed, model, start):
    n = meshed(seed, heights=True)
    n.gas.set("Compressor", "booster", state="free")
    assert n.gas.optimize(model=model, start=start).solved
    solved, links = n.gas.nodes_t.pressure.to_numpy(), n.links_t.p0.copy()
    assert n.gas.verify().ok
    for _ in range(2):
        assert n.gas.simulate(model=model).status == "optimal"
        assert n.gas.nodes_t.pressure.to_numpy() == pytest.approx(solved, abs=0.1)
    flows = pytest.approx(links.to_numpy(), abs=0.005 * links.abs().max(axis=None))
    assert n.links_t.p0[links.columns].to_numpy() == flows


@pytest.mark.slow
def test_the_plain_equations_are_named_and_the_advice_works(tmp_path):
    n = line(PEAKED)
    assert "plain equations" in repr(n.gas.optimize(refine=False))
    n.export_to_netcdf(tmp_path / "solved.nc")
    before = pypsa.Network(tmp_path / "solved.nc")
    verdict = before.gas.verify()
    assert before.equals(pypsa.Network(tmp_path / "solved.nc"))
    assert json.loads(json.dumps(verdict.to_dict())) == pytest.approx(n.gas.verify().to_dict())
    assert not verdict.ok and "does not hold" in repr(verdict)
    assert "plain equations" in verdict.advice
    n.gas.optimize()
    assert n.gas.verify().ok


def test_shorter_steps_give_the_same_verdict():
    n = line(PEAKED)
    n.gas.optimize(refine=False)
    usual, fine = n.gas.verify(), n.gas.verify(segment_length=2, step="1min")
    assert fine.step_minutes == pytest.approx(1) and not usual.ok and not fine.ok
    assert usual.pressure_violation_bar == pytest.approx(fine.pressure_violation_bar, abs=0.05)


def test_violations_have_their_closed_form_and_a_collapse_is_a_verdict():
    n = line([1000, 2000, 2500])
    n.gas.set("Node", "field", pressure_set=60)
    n.gas.optimize([1, 2], model="steady")
    assert n.gas.verify().ok

    def overdraw(pressure):
        n.loads_t.p.loc[2, "homes"] = K * math.sqrt(60**2 - pressure**2) * HEATING_VALUE
        n.generators_t.p.loc[2, "well"] = n.loads_t.p.loc[2, "homes"]

    overdraw(22)
    table = n.gas.verify().violations
    assert table[["node", "snapshot", "side"]].to_numpy().tolist() == [["city", 2, "min"]]
    assert table.violation_bar[0] == pytest.approx(8, abs=1e-3)
    n.loads_t.p.loc[2, "homes"] *= 2
    verdict = n.gas.verify()
    assert not verdict.ok and "collapses at Node 'city' at snapshot 2" in verdict.message
    assert verdict.pressure_violation_bar == 30 and verdict.to_dict()["linepack_drift_t"] is None
    assert n.gas.result.solved


def test_a_flow_that_fixed_pressures_do_not_give_fails():
    n = line([1000, 1000])
    n.gas.set("Node", ["field", "city"], pressure_set=[60, 50])
    n.add("Generator", "export", bus="city", p_nom=1e4, p_min_pu=-1, p_max_pu=0, marginal_cost=30)
    n.gas.optimize(model="steady", method="pelp", segment_length=math.inf)
    excess = n.generators_t.p.well.sum() / HEATING_VALUE - 2 * K * math.sqrt(60**2 - 50**2)
    verdict = n.gas.verify()
    assert verdict.unscheduled_t == pytest.approx(2 * abs(excess) * 3.6, rel=1e-4)
    assert verdict.pressure_violation_bar == 0


@pytest.mark.slow
def test_rolling_horizon():
    n = line(PEAKED)
    result = n.gas.optimize_with_rolling_horizon(horizon=3, overlap=1)
    verdict, swing = n.gas.verify(), (n.gas.pipes_t.mass_in - n.gas.pipes_t.mass_out).abs().sum()
    assert result.status == "optimal" and verdict.ok and abs(verdict.linepack_drift_t) < 1e-2
    assert swing.item() * 3.6 <= result.linepack_swing_t  # which counts each segment


@pytest.mark.slow
def test_periods_and_scenarios():
    n = line(PEAKED[1:4])
    n.set_investment_periods([2030, 2040])
    n.gas.add(
        "Pipe",
        "loop",
        bus0="field",
        bus1="city",
        length=75,
        diameter=0.3,
        friction=0.01,
        build_year=2035,
    )
    assert n.gas.optimize().status == "optimal" and n.gas.verify(step="2min").ok
    n.gas.optimize(refine=False)
    assert 2030 in n.gas.verify().violations.period.tolist()

    n = line(PEAKED[1:4])
    n.set_scenarios({"mild": 0.5, "cold": 0.5})
    n.loads_t.p_set[("mild", "homes")] = 500.0
    assert n.gas.optimize().status == "optimal" and n.gas.verify(step="2min").ok
    n.gas.optimize(refine=False)
    assert set(n.gas.verify().violations.scenario) == {"cold"}


def test_bad_calls_are_refused():
    n = line([1000])
    with pytest.raises(GasError, match="no gas solution"):
        n.gas.verify()
    n.gas.optimize()
    for name, value in (("step", 15), ("segment_length", -1), ("tolerance", "tight")):
        with pytest.raises(GasError, match=name):
            n.gas.verify(**{name: value})


@pytest.mark.slow
def test_refining_ends_with_a_schedule_that_holds():
    n = line([2000, 2000, 5000, 5000], length=60)
    n.gas.set("Node", "city", pressure_min=45)
    n.gas.optimize(segment_length=60, refine=False)
    coarse = n.gas.verify(30)
    worst = coarse.violations.iloc[0]
    assert worst.share == pytest.approx(worst.violation_bar / {"city": 25, "field": 40}[worst.node])
    result = n.gas.optimize_and_refine(segment_length=60, finest=2)
    assert result.status == "optimal" and len(result.state.pipes) >= 30 and n.gas.verify(2).ok
