import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import perilune
from perilune import (
    CR3BP,
    Apoapsis,
    Burn,
    EphemerisModel,
    Epoch,
    Periapsis,
    PlaneCrossing,
    SphereCrossing,
    State,
    Status,
    TrueAnomaly,
    propagate_batch,
)

MODEL = EphemerisModel()
START = State(
    Epoch(823434931), [-10240.70486, 35957.919972, -60266.99954, 0.02348015, 0.05541602, 0.03979695]
)


def propagate_from_start(seconds, *events, state=START.vector, **options):
    return propagate_batch(
        MODEL, state, seconds, start_times=START.epoch.tdb_s, events=events, **options
    )


def hit_states(result):
    return [State(Epoch(t), s) for t, s in zip(result.hits.times, result.hits.states, strict=True)]


@pytest.mark.parametrize("way", [1, -1])
def test_the_nth_apse_either_way_in_time(nrho, way):
    events = [Periapsis(stop_at=3), Apoapsis()]
    result = propagate_batch(CR3BP(), nrho.state, way * 10, events=events)
    assert (result.status[0], result.stopped_by[0]) == (Status.EVENT, 0)
    assert result.hits.event.tolist() == [0, 1, 0, 1, 0]  # the apolune at the start is not counted
    assert result.hits.times == pytest.approx(way * nrho.period * np.arange(1, 6) / 2, abs=1e-8)


@given(st.floats(1, 359))
def test_a_true_anomaly_is_met_once_a_revolution(degrees):
    (state,) = hit_states(propagate_from_start(9e5, TrueAnomaly(degrees, stop_at=1)))
    assert state.elements().true_anomaly_deg == pytest.approx(degrees, abs=1e-6)


def test_apses_about_the_earth():
    states = [
        s.to(center="earth")
        for s in hit_states(
            propagate_from_start(2e6, Periapsis(body="earth"), Apoapsis(body="earth"))
        )
    ]
    assert len(states) >= 2
    assert [s.position_km @ s.velocity_km_s for s in states] == pytest.approx(
        [0] * len(states), abs=1e-3
    )


@pytest.mark.parametrize(("rotating", "frame"), [(True, "earth-moon-rotating"), (False, "j2000")])
@pytest.mark.parametrize("direction", [1, -1])
def test_plane_crossings(rotating, frame, direction):
    states = hit_states(
        propagate_from_start(1.2e6, PlaneCrossing((0, 2, 0), 500.0, direction, rotating))
    )
    assert len(states) in (2, 3)  # in a little over two revolutions
    for state in states:
        assert state.to(frame=frame).position_km[1] == pytest.approx(500.0, abs=1e-5)
        assert np.sign(state.to(frame=frame).velocity_km_s[1]) == direction


@pytest.mark.parametrize("depth_km", [1.0, 1e-3])
@pytest.mark.parametrize("way", [1, -1])
def test_two_roots_inside_one_step_are_both_found(depth_km, way):
    lowest = propagate_from_start(way * 6e5, Periapsis(stop_at=1), tolerance=1e-7)
    radius = np.linalg.norm(lowest.states[0, :3]) + depth_km
    result = propagate_from_start(
        way * 5e5, SphereCrossing(radius, -1), SphereCrossing(radius, 1), tolerance=1e-7, dense=True
    )
    assert result.hits.event.tolist() == [0, 1][::way]
    assert np.linalg.norm(result.hits.states[:, :3], axis=1) == pytest.approx(radius, abs=1e-7)
    if depth_km < 1.0:
        assert len(set(np.searchsorted(result.arc(0).knots, result.hits.times))) == 1


@pytest.mark.parametrize(
    ("altitude_km", "status"), [(-0.01, Status.MOON_IMPACT), (0.01, Status.COMPLETED)]
)
def test_a_graze_of_ten_metres_decides_an_impact(altitude_km, status):
    before = propagate_from_start(
        -4e4, state=[1737.4 + altitude_km, 0, 0, 0, 0, 2.3], impacts=False
    )
    after = propagate_batch(MODEL, before.states, 8e4, start_times=before.times, tolerance=1e-9)
    assert after.status[0] == status


def test_the_earth_can_be_hit():
    falling = State(START.epoch, [2e4, 0, 0, 0, 0, 0], "earth")
    path = perilune.propagate(falling, 1)
    assert path.status == Status.EARTH_IMPACT
    assert np.linalg.norm(path.state_at(path.stop, "earth").position_km) == pytest.approx(
        6378.1366, abs=1e-4
    )


def test_no_hit_is_dropped_however_many_there_are():
    result = propagate_from_start(2e5, Periapsis(), state=[2000, 0, 0, 0, 0, 1.7])
    assert np.all(np.abs(np.diff(result.hits.times) / 10800 - 1) < 0.05)
    assert len(result.hits.times) == 18


def test_a_hit_carries_the_stm():
    result = propagate_from_start(6e5, Periapsis(), stm=True)
    direct = propagate_from_start(result.hits.times[0] - START.epoch.tdb_s, stm=True)
    assert result.hits.stm[0] == pytest.approx(direct.stm[0], rel=1e-5, abs=1e-9)


@pytest.mark.parametrize(("axes", "dv"), [("vnb", (0, 2, 0)), ("rtn", (0, 0, 2))])
def test_a_burn_starts_a_new_segment(axes, dv):
    when = START.epoch.plus(days=1)
    first, second = perilune.propagate(START, 2, burns=[Burn(when, dv, axes)]).segments
    before, after = first(when.tdb_s), second(when.tdb_s)
    normal = State(when, before).vnb_axes()[1]
    assert after - before == pytest.approx([0, 0, 0, *(0.002 * normal)], abs=1e-7)
