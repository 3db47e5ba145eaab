import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from perilune import CR3BP, Bicircular, EphemerisModel, Epoch, propagate_batch
from perilune.orbits.bicircular import bicircular_nrho
from perilune.propagation.batch import state_rates

MODEL = Bicircular(node_deg=40, sun_angle_deg=-70)
HALO = np.array([1.022028, 0, -0.182101, 0, -0.103271, 0])


def test_a_massless_sun_gives_the_cr3bp():
    ends = [propagate_batch(m, HALO, 5.0, stm=True) for m in (Bicircular(sun_mass=0.0), CR3BP())]
    assert np.array_equal(ends[0].states, ends[1].states) and np.array_equal(
        ends[0].stm, ends[1].stm
    )
    assert Bicircular(sun_mass=0.0).energy(3.0, HALO) == CR3BP().jacobi(HALO)


def test_against_newton_s_law_in_fixed_axes():
    mu, start, inclination, node = MODEL.mu, 500.0, np.radians(5.145), np.radians(40)

    def turn(angle):
        return np.array(
            [[np.cos(angle), -np.sin(angle), 0], [np.sin(angle), np.cos(angle), 0], [0, 0, 1]]
        )

    def rates(t, y):
        along = np.radians(-110) + np.sqrt((1 + MODEL.sun_mass) / MODEL.sun_distance**3) * t
        sun = (
            MODEL.sun_distance
            * turn(node)
            @ [
                np.cos(along),
                np.sin(along) * np.cos(inclination),
                np.sin(along) * np.sin(inclination),
            ]
        )
        bodies = (
            (1 - mu, -mu * turn(t)[:, 0]),
            (mu, (1 - mu) * turn(t)[:, 0]),
            (MODEL.sun_mass, sun),
        )
        gravity = sum(m * (p - y[:3]) / np.linalg.norm(p - y[:3]) ** 3 for m, p in bodies)
        return [*y[3:], *(gravity - MODEL.sun_mass * sun / MODEL.sun_distance**3)]

    fixed = np.concatenate(
        [turn(start) @ HALO[:3], turn(start) @ (HALO[3:] + np.cross([0, 0, 1], HALO[:3]))]
    )
    expected = solve_ivp(rates, (start, start + 3), fixed, "DOP853", rtol=1e-13, atol=1e-13).y[
        :3, -1
    ]
    ours = propagate_batch(MODEL, HALO, 3.0, start_times=start, tolerance=1e-13).states[0, :3]
    assert turn(start + 3) @ ours == pytest.approx(expected, abs=1e-8)


def test_the_stm_matches_finite_differences():
    perturbations = 1e-7 * np.eye(6)
    ends = propagate_batch(
        MODEL, HALO + np.vstack([perturbations, -perturbations]), 1.4, tolerance=1e-14
    ).states
    assert propagate_batch(MODEL, HALO, 1.4, stm=True).stm[0] == pytest.approx(
        (ends[:6] - ends[6:]).T / 2e-7, abs=2e-6
    )


@given(st.floats(-1000, 1000))
def test_an_instantaneous_libration_point_feels_no_force(time):
    for position, _ in MODEL.lunar_portals(np.array(time)).values():
        assert np.abs(state_rates(MODEL, np.append(position, [0, 0, 0]), time)).max() < 1e-11


def test_h_flattens_far_from_the_earth():
    arc = propagate_batch(MODEL, [1.3, 0, 0.05, 0.6, 0, 0], 70.0, dense=True).arc(0)
    view = MODEL.solar_view(arc.knots, arc(arc.knots))
    far = np.linalg.norm(view.states[:, :3], axis=1) > 5e6
    assert far.sum() > 50
    assert np.ptp(view.energy[far]) < 5e-3 * np.ptp(view.energy[~far])


def test_the_solar_portals_are_those_of_the_sun_earth_problem():
    portals = MODEL.solar_view(np.array(1.0), HALO).portals()
    assert [portals[name][0][0] for name in ("L1", "L2")] == pytest.approx(
        [-1.4976e6, 1.5077e6], rel=3e-3
    )
    assert [portals[name][1] for name in ("L1", "L2")] == pytest.approx(
        [3.000898, 3.000894], abs=1e-6
    )


def test_the_sun_at_an_epoch_is_near_the_real_one():
    epoch, real = Epoch.parse("2027-05-09"), EphemerisModel()
    toward = real.rotating_view(
        epoch.tdb_s, np.append(real.ephemeris.evaluate("sun", epoch.tdb_s)[0], [0, 0, 0])
    )[0][:3]
    ideal = Bicircular.at_epoch(epoch).sun_position(0.0)
    assert toward / np.linalg.norm(toward) == pytest.approx(ideal / np.linalg.norm(ideal), abs=0.15)
    assert toward[2] / np.linalg.norm(toward) == pytest.approx(
        ideal[2] / np.linalg.norm(ideal), abs=0.01
    )


def test_the_nrho_reconverges(nrho):
    arc, perilunes = bicircular_nrho(MODEL, nrho, 30)
    result = propagate_batch(MODEL, arc(1.0), 6.0, start_times=1.0, tolerance=1e-13)
    assert result.states[0] == pytest.approx(arc(7.0), abs=1e-7)
    assert len(perilunes) == 31 and np.diff(perilunes).mean() == pytest.approx(
        nrho.period, rel=2e-3
    )
