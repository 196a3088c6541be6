import numpy as np
import pandas as pd
import pytest
from marks import slow_except
from networks import HEATING_VALUE, empty, line
from operation import operated, with_contract, worst_breach

from pypsa_gas import GasError
from pypsa_gas.optimization.rolling import run

DEMAND = 3000 + 2200 * np.sin(np.arange(12) * np.pi / 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overlap", "start", "cyclic"),
    [pytest.param(0, "steady", False, marks=pytest.mark.slow), (2, "cyclic", True)],
)
def test_no_gas_is_gained_or_lost_at_the_seams(overlap, start, cyclic):
    n = line(DEMAND)
    n.generators.loc["well", ["marginal_cost_quadratic", "p_nom", "ramp_limit_up"]] = (
        1e-3,
        5000,
        0.1,
    )
    n.add(
        "Store",
        "cavern",
        bus="city",
        carrier="gas",
        e_nom=900,
        e_initial=0 if cyclic else 500,
        e_cyclic=cyclic,
    )
    inputs = n.stores.drop(columns="e_nom_opt")
    result = n.gas.optimize_with_rolling_horizon(
        5, overlap, start=start, segment_length=20, refine=False
    )
    assert result.status == "optimal" and result.friction_error_max < 1e-6
    assert np.isnan(result.lower_bound)

    pipe, output = n.gas.pipes_t, n.generators_t.p
    first = (
        result.initial_state.pressure.mean()
        / result.state.pressure.mean()
        * pipe.linepack.trunk.iloc[-1]
    )
    change = np.diff(pipe.linepack.trunk, prepend=first)
    np.testing.assert_allclose(change, 3600 * (pipe.mass_in - pipe.mass_out).trunk, atol=0.1)
    assert pipe.linepack.trunk.iloc[-1] >= first - 0.1
    np.testing.assert_allclose(n.stores_t.e.cavern.diff()[1:], -n.stores_t.p.cavern[1:], atol=1e-4)
    kept = change.sum() * HEATING_VALUE / 3600 - n.stores_t.p.cavern.sum()
    assert output.sum().sum() == pytest.approx(DEMAND.sum() + kept, rel=1e-7)
    assert not cyclic or n.stores_t.p.cavern.sum() <= 1e-4
    assert output.well.diff().max() <= 500 + 1e-4
    cost = (20 * output.well + 1e-3 * output.well**2 + 1000 * output["city shedding"]).sum()
    assert result.objective == n.objective == pytest.approx(cost, rel=1e-7)
    assert n.stores.drop(columns="e_nom_opt").equals(inputs)


@pytest.mark.slow
def test_commitment_is_carried_between_windows():
    n = line([0, 0, 2000, 0, 0, 0])
    n.generators.loc["well", ["committable", "min_up_time", "up_time_before", "stand_by_cost"]] = (
        True,
        3,
        0,
        7.0,
    )
    n.generators.loc["well", "p_min_pu"] = 0.0
    n.gas.optimize_with_rolling_horizon(3, model="steady")
    status = n.generators_t.status.well.round().tolist()
    assert status == [0, 0, 1, 1, 1, 0]


@pytest.mark.slow
def test_a_failed_window_keeps_the_earlier_ones():
    n = line([1000, 2000, 1000, 2000, 50_000, 1000], shedding=False)
    result = n.gas.optimize_with_rolling_horizon(2)
    assert result.status == "infeasible" and "window from 4" in result.message
    assert n.gas.nodes_t.pressure.city.notna().tolist() == [True] * 4 + [False] * 2
    assert n.generators_t.p.well[:4].sum() >= 6000 - 1e-3


def test_what_windows_cannot_share_is_refused():
    n = line(DEMAND)
    with pytest.raises(GasError, match="overlap"):
        n.gas.optimize_with_rolling_horizon(3, 3)
    n.generators.loc["well", "p_nom_extendable"] = True
    with pytest.raises(GasError, match="'well' is extendable"):
        n.gas.optimize_with_rolling_horizon(3)


@pytest.fixture
def short_stretches(monkeypatch):
    """Each window gets a model of its own, as they do in a year of a large network."""
    monkeypatch.setattr(run, "STRETCH_VARIABLES", 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pace", "expected"),
    slow_except(
        [
            ("even", (1000, 1000, 1000)),
            ("greedy", (2000, 1000, 0)),
            ((0, 0, 1, 0, 1, 1), (0, 1000, 2000)),
        ],
        ("even", (1000, 1000, 1000)),
    ),
)
def test_a_contract_is_paced_and_holds_in_total(pace, expected, short_stretches):
    n = with_contract(6, e_sum_max=3000)
    result = n.gas.optimize_with_rolling_horizon(2, model="steady", pace=pace)
    taken = n.generators_t.p.contract.to_numpy().reshape(3, 2).sum(axis=1)
    assert taken == pytest.approx(expected, abs=0.01) and result.objective == pytest.approx(90_000)
    assert ("e_sum_max" in result.message) == (pace != "greedy")


@pytest.mark.slow
def test_a_take_or_pay_is_taken_while_it_can_be():
    n = with_contract(cost=30, e_sum_min=1800, p_max_pu=[1, 1, 0.1, 0.1])
    n.gas.optimize_with_rolling_horizon(2, model="steady")
    assert n.generators_t.p.contract.cumsum()[[1, 3]].tolist() == pytest.approx([1600, 1800])


@pytest.mark.slow
def test_the_pace_gives_way_where_nothing_else_is_feasible():
    n = with_contract(e_sum_max=2000)
    n.generators_t.p_max_pu["spot"] = [0.2, 0.2, 1, 1]
    result = n.gas.optimize_with_rolling_horizon(2, model="steady")
    assert result.status == "optimal" and "departed" in result.message
    assert n.generators_t.p.contract.cumsum()[[1, 3]].tolist() == pytest.approx([1600, 2000], abs=1)
    assert n.buses_t.marginal_price.max(axis=None) == pytest.approx(20)


@pytest.mark.parametrize(
    ("pace", "message"),
    [
        ("evn", "Did you mean 'even'"),
        ([1, 2], "each of the 4"),
        (pd.Series([1, 1, 1]), "snapshot 3"),
    ],
)
def test_a_wrong_pace_is_refused(pace, message):
    with pytest.raises(GasError, match=message):
        with_contract().gas.optimize_with_rolling_horizon(2, pace=pace)


@pytest.mark.slow
def test_a_peak_of_the_users_own_is_paid_once(short_stretches):
    def charge(n, snapshots):
        peak = n.model.add_variables(0, name="peak")
        n.model.add_constraints(n.model["Generator-p"].sel(name="well") <= peak, name="below")
        n.model.objective += 7 * peak

    n = line([100, 100, 900, 100, 100, 100, 100, 300])
    result = n.gas.optimize_with_rolling_horizon(2, model="steady", extra_functionality=charge)
    assert result.objective == pytest.approx(20 * 1800 + 7 * 900)


@pytest.mark.slow
def test_the_messages_of_later_windows_are_kept():
    n = empty(4)
    n.gas.add("Node", "a", pressure_set=[45, 45, 30, 30])
    n.gas.add("Node", ["b", "c"])
    gates = {"bus0": "a", "bus1": ["b", "c"], "state": "auto", "pressure_out_set": [46, 40]}
    n.gas.add("Regulator", ["north", "south"], **gates)
    n.add("Generator", "well", bus="a", p_nom=500, marginal_cost=20)
    n.add("Load", ["b", "c"], bus=["b", "c"], p_set=100)
    assert "From '2': Regulator 'north', 'south'" in n.gas.optimize_with_rolling_horizon(2).message


@pytest.mark.slow
@pytest.mark.skipif("maintainable" not in empty().generators, reason="needs PyPSA's maintenance")
def test_maintenance_is_done_once(short_stretches):
    n = with_contract(12, maintainable=True, maintenance_duration=3)
    assert n.gas.optimize_with_rolling_horizon(2, model="steady").objective == pytest.approx(
        150_000
    )
    assert worst_breach(n)[1] < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("seed", slow_except(range(4), 1))
def test_a_rolling_schedule_meets_every_constraint_of_the_whole_model(seed, monkeypatch):
    n, rule = operated(seed, 18 if seed % 2 else 11)
    monkeypatch.setattr(run, "STRETCH_VARIABLES", 300 if seed % 2 else 10**5)
    horizon, overlap = [(4, 0), (6, 2), (3, 1)][seed % 3]
    result = n.gas.optimize_with_rolling_horizon(horizon, overlap, extra_functionality=rule)
    assert result.solved, result
    name, excess = worst_breach(n, rule)
    assert excess < 0.01, name
    cost = n.get_switchable_as_dense("Generator", "marginal_cost") * n.generators_t.p
    starts = 500 * n.generators_t.start_up.ccgt.sum()
    assert result.objective == pytest.approx(cost.sum(axis=None) + starts)
