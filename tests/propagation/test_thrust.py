import independent
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from perilune import (
    EphemerisModel,
    Epoch,
    InputError,
    PoweredModel,
    State,
    propagate,
    propagate_batch,
)

START = Epoch.parse("2028-01-01").tdb_s
STEERING = {"vnc": [-0.8, 0.5, 0.3], "inertial": [0.2, -0.7, 0.4], "surface": [1e-6, 0.0, 2e-6]}


def powered(steering):
    model = PoweredModel(
        degree=0, cr_area_mass_m2_kg=0, thrust_n=0.05, isp_s=1000, steering=steering
    )
    return model, np.array([5000.0, 0, 2000, 0.1, 0.9, 0.2, 14.0, *STEERING[steering]])


@pytest.mark.parametrize("steering", STEERING)
def test_thrust_agrees_with_scipy_and_spice(steering, spice):
    model, state = powered(steering)
    u = state[7:]

    def rates(t, y):
        r, v = y[:3], y[3:6]
        along, normal = v / np.linalg.norm(v), np.cross(r, v) / np.linalg.norm(np.cross(r, v))
        direction = {
            "vnc": u @ [along, normal, np.cross(along, normal)],
            "inertial": u,
            "surface": np.cross(u, r) - v,
        }[steering]
        thrust = 0.05e-3 / y[6] * direction / np.linalg.norm(direction)
        return [*v, *(independent.acceleration(spice, START + t, r) + thrust), -0.05 / 9806.65]

    expected = solve_ivp(rates, (0, 4e4), state[:7], "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    result = propagate_batch(model, state, 4e4, start_times=START, tolerance=1e-13)
    assert result.states[0, :7] == pytest.approx(expected, abs=1e-5)
    back = propagate_batch(model, result.states, -4e4, start_times=result.times, tolerance=1e-13)
    assert back.states[0] == pytest.approx(state, abs=1e-6)


@pytest.mark.parametrize("steering", STEERING)
def test_sensitivities_match_finite_differences(steering):
    model, state = powered(steering)
    steps = np.array([1e-2] * 3 + [1e-5] * 3 + [1e-3] + [1e-4 * np.abs(state[7:]).max()] * 3)
    cases = np.vstack([state, state + np.diag(steps), state - np.diag(steps)])
    result = propagate_batch(model, cases, 3e4, start_times=START, stm=True, tolerance=1e-13)
    change = (result.states[1:11] - result.states[11:]).T / 2
    assert result.stm[0] * steps == pytest.approx(change, rel=1e-4, abs=2e-8)


def test_no_thrust_is_a_coast_and_keeps_the_mass():
    model, state = powered("vnc")
    off = propagate_batch(model, state, 1e5, start_times=START, parameters={"thrust_n": 0.0})
    coast = propagate_batch(
        EphemerisModel(degree=0, cr_area_mass_m2_kg=0), state[:6], 1e5, start_times=START
    )
    assert off.states[0, :7] == pytest.approx([*coast.states[0], 14.0], abs=1e-5)


def test_bad_engines_and_the_wrong_entry_are_refused():
    for wrong in ({"thrust_n": 0}, {"isp_s": -1}, {"steering": "lvlh"}):
        with pytest.raises(InputError):
            PoweredModel(**wrong)
    with pytest.raises(InputError, match="propagate_batch"):
        propagate(State(Epoch(START), powered("vnc")[1][:6]), 1.0, PoweredModel())
