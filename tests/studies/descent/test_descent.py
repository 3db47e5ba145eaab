import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import perilune
from perilune import DescendOrbitSettings, DescendSurveySettings
from perilune.studies.descent import low_orbits
from perilune.studies.descent.gravity_turn import gravity_turns, highest_perilune_km

GM, RADIUS = 4902.800118, 1737.4


@pytest.fixture(scope="module")
def survey():
    return perilune.descend_survey()


def cheapest(rows, column):
    rows = rows[rows[column].notna()]
    return rows.nsmallest(len(rows) // 10, "total_dv_m_s")


def test_the_survey_has_the_papers_figures(survey):
    found = survey.summary
    assert found["departures"] == 92_000
    assert 0.05 < found["approach_fraction"] < 0.10
    assert found["landings"] + found["stable_orbits"] + found["neither"] == found["approaches"]
    assert found["approach_speed_km_s"]["mean"] == pytest.approx(2.19, abs=0.05)
    assert 5 < found["descent_minutes"]["mean"] < 6
    assert 300 < found["downrange_km"]["max"] < 360
    polar = cheapest(survey.tables["approaches"], "stabilizing_dv_m_s")
    assert (polar.inclination_deg - 90).abs().median() < 15


@pytest.mark.parametrize(
    ("orbit", "north", "east"),
    [
        ({}, True, True),
        ({"branch": "north"}, False, True),
        ({"resonance": "11:3", "point": "L1"}, True, False),
    ],
)
def test_the_cheap_hemisphere_flips_with_the_branch_and_the_point(orbit, north, east):
    short = perilune.build_baseline("2028-01-01 TDB", revolutions=1, exact_epoch=True, **orbit)
    settings = DescendSurveySettings(points=25)
    rows = perilune.descend_survey(settings, baseline=short).tables["approaches"]
    best = cheapest(rows, "landing_dv_m_s")
    assert (best.latitude_deg.median() > 0, best.longitude_deg.median() > 0) == (north, east)


@given(st.floats(-1000, -50), st.floats(0.9, 1.1))
def test_the_analytic_turn_ends_near_the_surface_when_integrated(perilune_altitude_km, e):
    p = (RADIUS + perilune_altitude_km) * (1 + e)
    turn = gravity_turns(np.array([p]), np.array([e]), 5.0)
    anomaly, speed_scale = turn.ignition_anomaly[0], np.sqrt(GM / p)
    start = [
        RADIUS + turn.ignition_altitude_km[0],
        0,
        speed_scale * e * np.sin(anomaly),
        speed_scale * (1 + e * np.cos(anomaly)),
    ]

    def rates(t, y):
        r, v = y[:2], y[2:]
        return [
            *v,
            *(-GM * r / np.linalg.norm(r) ** 3 - 5 * GM / RADIUS**2 * v / np.linalg.norm(v)),
        ]

    def stopped(t, y):
        return np.linalg.norm(y[2:]) - 0.02

    stopped.terminal = True
    integrated = solve_ivp(rates, (0, 600), start, events=stopped, max_step=1)
    x, y = integrated.y[:2, -1]
    assert abs(np.hypot(x, y) - RADIUS) < 0.04 * turn.ignition_altitude_km[0]
    assert integrated.t[-1] == pytest.approx(turn.duration_s[0], rel=0.03)
    # The closed form always falls short downrange: by 4.6 to 15.3% over these conics.
    assert 1.04 < RADIUS * np.arctan2(y, x) / turn.downrange_km[0] < 1.16


def test_no_turn_exists_from_above_the_highest_perilune():
    radii = RADIUS + highest_perilune_km(5.0) * np.array([0.9, 1.1])
    assert gravity_turns(2 * radii, np.ones(2), 5.0).possible.tolist() == [True, False]


def test_the_stabilising_burn_is_stable_and_no_smaller_step_is():
    model, time = perilune.EphemerisModel(), np.array([8.85e8])
    state = np.array([[300.0, 0, 1890.0, 0, 2.22, 0]])
    burn = low_orbits.stabilising_m_s(model, time, state, 10.0)[0]
    burns = np.arange(burn, 30, -10.0)
    stable = low_orbits.is_stable(
        model, time.repeat(len(burns)), low_orbits.braked(state.repeat(len(burns), 0), burns)
    )
    assert len(burns) > 3
    assert stable.tolist() == [True] + [False] * (len(burns) - 1)


def test_the_optimised_orbit_is_reached_and_beats_the_survey(survey):
    rows = survey.tables["approaches"]
    rows = rows[rows.inclination_deg.between(70, 80) & rows.perilune_altitude_km.between(50, 200)]
    best = rows.loc[rows.departure_dv_m_s.idxmin()]
    target = {"altitude_km": best.perilune_altitude_km, "inclination_deg": best.inclination_deg}
    found = perilune.descend_orbit(DescendOrbitSettings(**target)).summary
    assert (found["perilune_altitude_km"], found["inclination_deg"]) == pytest.approx(
        tuple(target.values()), abs=0.01
    )
    assert found["stabilizing_dv_m_s"] < found["circularizing_dv_m_s"]
    assert found["departure_dv_m_s"] < best.departure_dv_m_s


@pytest.mark.slow
def test_a_stable_insertion_is_chosen_by_its_own_cost(survey):
    rows = survey.tables["approaches"].dropna(subset="stabilizing_dv_m_s")
    best = rows.loc[rows.total_dv_m_s.idxmin()]
    target = {"altitude_km": best.perilune_altitude_km, "inclination_deg": best.inclination_deg}
    found = perilune.descend_orbit(DescendOrbitSettings(**target, insertion="stable")).summary
    assert found["stable"] and found["total_dv_m_s"] < 1.1 * best.total_dv_m_s


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("site --lat 91", "lat"),
        ("site --thrust-to-weight 1", "cannot overcome lunar gravity"),
        ("site --max-days 0.01", "not reachable"),
        ("site --perilune-altitude-km 50", "no gravity turn"),
        ("orbit --inclination-deg 5 --max-days 0.001", "not reachable"),
    ],
)
def test_bad_input_is_refused(refusal, words, cause):
    assert cause in refusal("descend", *words.split())
