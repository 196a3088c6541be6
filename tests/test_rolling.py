import numpy as np
import pytest
from networks import HEATING_VALUE, line

from pypsa_gas import GasError

DEMAND = 3000 + 2200 * np.sin(np.arange(12) * np.pi / 3)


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
    result = n.gas.optimize_with_rolling_horizon(5, overlap, start=start, segment_length=20)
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
