from dataclasses import astuple
from typing import get_args

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from perilune import Elements, Epoch, InputError, State
from perilune.environment import frames
from perilune.environment.constants import GM_MOON_KM3_S2
from perilune.environment.ephemeris import load_ephemeris

EPOCH = Epoch.parse("2027-07-07T07:07:07")
VECTOR = np.array([-10240.7, 35957.9, -60267.0, 0.0235, 0.0554, 0.0398])
FRAMES, CENTERS = get_args(frames.Frame), get_args(frames.Center)


@given(st.sampled_from(FRAMES), st.sampled_from(CENTERS), st.floats(0, 1.5e9))
def test_conversions_go_there_and_back(frame, center, seconds):
    there = State(Epoch(seconds), VECTOR).to(center=center, frame=frame)
    assert there.to(center="moon", frame="j2000").vector == pytest.approx(
        VECTOR, abs=1e-4 if center == "sun" else 1e-6
    )


@pytest.mark.parametrize("frame", FRAMES)
def test_velocity_is_the_rate_of_position_in_every_frame(frame):
    def seen(seconds):
        moved = np.append(VECTOR[:3] + seconds * VECTOR[3:], VECTOR[3:])
        return State(EPOCH.plus(seconds=seconds), moved).to(center="earth", frame=frame)

    near, far = (seen(step).position_km - seen(-step).position_km for step in (20.0, 40.0))
    rate = (8.0 * near - far) / 240.0
    assert seen(0.0).velocity_km_s == pytest.approx(rate, abs=1e-8)


@pytest.mark.parametrize(
    ("body", "center", "frame"),
    [("earth", "moon", "earth-moon-rotating"), ("sun", "barycenter", "sun-barycenter-rotating")],
)
def test_the_primary_stays_on_the_negative_x_axis(body, center, frame):
    vector = State(EPOCH, np.zeros(6), body).to(center=center, frame=frame).vector
    assert vector[0] < -3e5
    assert vector[[1, 2, 4, 5]] == pytest.approx(0, abs=1e-6)


def test_vnb_axes_are_right_handed():
    axes = State(EPOCH, [7000, 0, 0, 0, 1, 0]).vnb_axes()
    assert axes == pytest.approx(np.array([[0, 1, 0], [0, 0, 1], [1, 0, 0]]))


angles = st.floats(1.0, 359.0)


@given(
    st.floats(2000, 1e5),
    st.floats(0.01, 0.95),
    st.floats(1, 179),
    angles,
    angles,
    angles,
    st.sampled_from(FRAMES),
)
def test_elements_go_there_and_back(axis, e, tilt, node, argument, anomaly, frame):
    elements = Elements(axis, e, tilt, node, argument, anomaly)
    back = State.from_elements(EPOCH, elements, frame=frame).elements()
    assert astuple(back) == pytest.approx(astuple(elements), rel=1e-7)


@pytest.mark.parametrize("speed", [1.0, 9.0])
def test_elements_agree_with_spice_on_an_ellipse_and_a_hyperbola(spice, speed):
    vector = VECTOR * [1, 1, 1, speed, speed, speed]
    _, e, tilt, node, argument, _, _, _, anomaly, axis, _ = spice.oscltx(
        vector, 0.0, GM_MOON_KM3_S2
    )
    expected = (axis, e, *np.degrees([tilt, node, argument, anomaly]))
    assert astuple(State(EPOCH, vector).elements()) == pytest.approx(expected)


def test_a_circular_equatorial_orbit_has_defined_angles():
    elements = Elements(2000.0, 0.0, 0.0, 0.0, 0.0, 30.0)
    back = State.from_elements(EPOCH, elements).elements()
    assert astuple(back) == pytest.approx(astuple(elements), abs=1e-9)


def test_a_table_does_not_depend_on_what_was_asked_before():
    default = load_ephemeris()
    fresh = type(default)(default.spk_path, default.orientation_path)
    default.evaluate("earth", [EPOCH.tdb_s - 4e7, EPOCH.tdb_s + 9e7])
    assert np.array_equal(
        fresh.evaluate("earth", EPOCH.tdb_s, 2), default.evaluate("earth", EPOCH.tdb_s, 2)
    )


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: State(EPOCH, [1, 2, 3]), "six finite"),
        (lambda: State(EPOCH, VECTOR * np.nan), "six finite"),
        (lambda: State(EPOCH, VECTOR, "mars"), "unknown center"),
        (lambda: State(EPOCH, VECTOR).to(frame="b1950"), "unknown frame"),
        (lambda: State("2060-01-01", VECTOR).to(frame="moon-pa"), "outside moon_pa"),
        (lambda: State.from_elements(EPOCH, Elements(2000, 1.5, 0, 0, 0, 0)), "no orbit"),
    ],
)
def test_refusals(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
