"""Bounds, envelopes and correlations against their definitions."""

import numpy as np
import pytest

from pypsa_gas.features.pipes.planes import lower_planes, one_way, upper_planes
from pypsa_gas.physics.fluids import compressibility_factor, shaft_power
from pypsa_gas.physics.friction import nikuradse
from pypsa_gas.physics.metrics import flow_reversals
from pypsa_gas.physics.segments import segment_counts


@pytest.mark.parametrize("planes", [1, 2, 3, 7])
def test_no_plane_cuts_off_a_point_of_the_curve(planes):
    rng = np.random.default_rng(planes)
    a, b = np.sort(rng.normal(size=(2, 3000)) * 10.0 ** rng.integers(-2, 2, (2, 3000)), axis=0)
    a[:100], b[100:200], b[200:220] = np.minimum(b[:100], 0), np.maximum(a[100:200], 0), a[200:220]
    r = (a[:, None] + (b - a)[:, None] * np.linspace(0, 1, 101))[:, :, None]
    for side, sign in ((lower_planes, 1), (upper_planes, -1)):
        slope, offset, used = (part[:, None] for part in side(a, b, planes))
        room = sign * (r * abs(r) - slope * r - offset)
        assert np.where(used, room, 0).min() > -1e-11
        assert np.where(used, room, np.inf).min(axis=(1, 2)).max() < 1e-3 * (b - a).max() ** 2


def test_even_limits_give_the_papers_planes():
    slope, offset, used = lower_planes(np.array([-2.0]), np.array([2.0]), 3)
    points = 2 * np.array([np.sqrt(2) - 1, np.sqrt(2) / 2, 1])
    assert used.all()
    np.testing.assert_allclose([slope[0], offset[0]], [2 * points, -(points**2)])


def test_bounds_hold_for_every_steady_state_on_a_slope():
    rng = np.random.default_rng(0)
    low, high = np.sort(10 ** rng.uniform(-1, 2, (2, 2, 400)), axis=0)
    incline, resistance = rng.uniform(-0.15, 0.15, 400), rng.uniform(0.01, 1, 400)
    flow, loss, ratio = one_way(resistance, incline, (low[0], high[0]), (low[1], high[1]))
    share = np.linspace(0, 1, 201)
    p_i = low[0] + (high[0] - low[0]) * share[::20, None, None]
    p_j = low[1] + (high[1] - low[1]) * share[:, None]
    mean = (p_i + p_j) / 2
    drop = np.maximum(p_i - p_j - incline * mean, 0)
    np.testing.assert_allclose(drop.max(axis=(0, 1)), loss)
    np.testing.assert_allclose(np.sqrt(drop / mean / resistance).max(axis=(0, 1)), ratio)
    reached = np.sqrt(drop * mean / resistance).max(axis=(0, 1))
    assert (reached <= flow * (1 + 1e-12)).all()
    np.testing.assert_allclose(reached, flow, rtol=1e-3)


def test_rough_pipe_friction_is_that_of_the_moody_chart():
    np.testing.assert_allclose(nikuradse(1.0, np.array([0.1, 1.0])), [0.0120, 0.0196], rtol=5e-3)


@pytest.mark.parametrize(
    ("correlation", "pressure", "temperature", "measured", "tolerance"),
    [
        ("papay", 50.0, 300.0, 0.920, 0.02),  # methane
        ("aga", 50.0, 300.0, 0.920, 0.02),
        ("hydrogen", 100.0, 300.0, 1.060, 0.003),
        ("ideal", 100.0, 300.0, 1.0, 0.0),
    ],
)
def test_compressibility(correlation, pressure, temperature, measured, tolerance):
    z = compressibility_factor(
        np.array([correlation]), np.array([pressure]), temperature, 46.0, 190.6, 0.0
    )
    assert z[0] == pytest.approx(measured, abs=tolerance)


def test_shaft_power_is_the_integral_of_v_dp():
    pressure = np.linspace(40e5, 60e5, 2001)
    volume = 350**2 / pressure[0] * (pressure[0] / pressure) ** (1 / 1.3)
    work = 100 * np.trapezoid(volume, pressure) / 0.8 / 1e6
    assert shaft_power(100, 1.5, 350, 1.3, 0.8) == pytest.approx(work, rel=1e-6)


def test_reversals_skip_noise_and_the_edges_of_periods():
    flow = np.array([[5, 1e-9, -1e-9, 4, 0, -3, 2, -2.0]]).T
    assert flow_reversals(flow, np.arange(8) == 0) == 3
    assert flow_reversals(flow, np.isin(np.arange(8), [0, 6])) == 2


def test_segment_counts_are_not_raised_by_rounding():
    assert segment_counts(np.array([0.1 + 0.2, 0.31, 1e-3]), 0.1).tolist() == [3, 4, 1]
    assert segment_counts(np.array([75.0]), np.inf).tolist() == [1]
