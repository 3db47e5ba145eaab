import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from perilune import (
    CR3BP,
    EphemerisModel,
    InputError,
    Periapsis,
    Status,
    TrueAnomaly,
    propagate_batch,
)

START = 823434931.0
APOLUNE = np.array([-10240.70486, 35957.919972, -60266.99954, 0.02348015, 0.05541602, 0.03979695])
HALO = np.array([1.022028, 0, -0.182101, 0, -0.103271, 0])
EVERYTHING = EphemerisModel(cr_area_mass_m2_kg=0.05, planets=True, earth_j2=True)
NEAR_EARTH = np.array(
    [*(EVERYTHING.ephemeris.evaluate("earth", START)[0] + [7000, 0, 900]), 0, 7.5, 4]
)
LOW_LUNAR = np.array([1800.0, 100, 200, 0, 0.5, 1.62])


def test_cr3bp_against_scipy():
    mu = CR3BP().mu

    def rates(_, s):
        earth, moon = s[:3] + np.array([mu, 0, 0]), s[:3] - np.array([1 - mu, 0, 0])
        gravity = (
            -(1 - mu) * earth / np.linalg.norm(earth) ** 3 - mu * moon / np.linalg.norm(moon) ** 3
        )
        return [*s[3:], *(gravity + np.array([s[0] + 2 * s[4], s[1] - 2 * s[3], 0]))]

    expected = solve_ivp(rates, (0, 3), HALO, "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
    assert propagate_batch(CR3BP(), HALO, 3, tolerance=1e-13).states[0] == pytest.approx(
        expected, abs=1e-10
    )


@given(st.lists(st.floats(-0.02, 0.02), min_size=6, max_size=6), st.floats(-3, 3))
def test_the_jacobi_constant_is_conserved(perturbation, duration):
    start, model = HALO + perturbation, CR3BP()
    end = propagate_batch(model, start, duration).states[0]
    assert model.jacobi(end) == pytest.approx(model.jacobi(start), abs=1e-9)


def test_error_falls_with_the_eighth_power_of_the_steps():
    exact = propagate_batch(CR3BP(), HALO, 1.5, tolerance=1e-15).states[0]
    runs = [propagate_batch(CR3BP(), HALO, 1.5, tolerance=t, dense=True) for t in (1e-8, 1e-12)]
    errors = [np.linalg.norm(run.states[0] - exact) for run in runs]
    steps = [len(run.arc(0).knots) for run in runs]
    assert 7.0 < np.log(errors[0] / errors[1]) / np.log(steps[1] / steps[0]) < 11.5


def test_backwards_undoes_forwards():
    there = propagate_batch(EVERYTHING, APOLUNE, 9e5, start_times=START)
    back = propagate_batch(EVERYTHING, there.states, -9e5, start_times=there.times)
    assert back.states[0, :3] == pytest.approx(APOLUNE[:3], abs=1e-4)


@pytest.mark.parametrize(
    ("model", "state", "duration", "steps"),
    [
        (CR3BP(), HALO, 1.4, (1e-7, 1e-7)),
        (EVERYTHING, APOLUNE, 5e5, (1e-1, 1e-6)),
        (EVERYTHING, NEAR_EARTH, 9e3, (1e-2, 1e-5)),
        (EphemerisModel(degree=30), LOW_LUNAR, 9e3, (1e-2, 1e-5)),
    ],
)
def test_the_stm_matches_finite_differences(model, state, duration, steps):
    perturbations = np.diag(np.repeat(steps, 3))
    options = {
        "start_times": START if model.parameters else 0,
        "tolerance": 1e-14,
        "impacts": False,
    }
    ends = propagate_batch(
        model, state + np.vstack([perturbations, -perturbations]), duration, **options
    ).states
    expected = (ends[:6] - ends[6:]).T / (2 * np.diag(perturbations))
    stm = propagate_batch(model, state, duration, stm=True, **options).stm[0]
    for rows in (slice(0, 3), slice(3, 6)):
        assert (
            np.abs(stm[rows] - expected[rows]) < 2e-6 * np.abs(expected[rows]).max(axis=0)
        ).all()


def test_columns_are_those_of_the_whole_matrix_and_leave_the_state_alone():
    none, some, whole = (
        propagate_batch(EVERYTHING, APOLUNE, 5e5, start_times=START, stm=s)
        for s in (False, [5, 3], True)
    )
    assert np.array_equal(some.stm, whole.stm[:, :, [5, 3]])
    assert np.array_equal(none.states, whole.states)


@pytest.mark.parametrize("model", [EphemerisModel(), EphemerisModel(shadow=True)])
def test_a_case_does_not_depend_on_its_batch_bit_for_bit(model):
    rng = np.random.default_rng(3)
    states = APOLUNE * rng.normal(1, 0.05, (45, 6))
    starts, durations = START + rng.uniform(0, 2e6, 45), rng.uniform(-1e6, 1e6, 45)
    areas = rng.uniform(0, 0.1, 45)

    def run(rows, workers):
        result = propagate_batch(
            model,
            states[rows],
            durations[rows],
            start_times=starts[rows],
            parameters={"cr_area_mass_m2_kg": areas[rows]},
            events=[TrueAnomaly(200), Periapsis(stop_at=2)],
            stm=[4],
            workers=workers,
        )
        return np.column_stack([result.states, result.stm[..., 0], result.times, result.status])

    together, order = run(slice(None), 1), rng.permutation(45)
    assert np.array_equal(run(order, 3), together[order])
    assert np.array_equal(np.vstack([run([row], 1) for row in range(45)]), together)


def test_one_failure_never_spoils_the_batch():
    model = EphemerisModel()
    last = model.time_span()[1]
    states = [
        APOLUNE,
        APOLUNE * np.nan,
        [100, 0, 0, 0, 0, 0],
        [5000, 0, 0, -1, 0, 0],
        *[APOLUNE] * 3,
    ]
    starts = [START] * 4 + [last + 1e6, last - 1e4, START]
    result = propagate_batch(model, states, 1e5, start_times=starts)
    assert [Status(code).name for code in result.status] == [
        "COMPLETED",
        "INVALID_INPUT",
        "STARTED_INSIDE",
        "MOON_IMPACT",
        "OUTSIDE_KERNELS",
        "OUTSIDE_KERNELS",
        "COMPLETED",
    ]
    assert np.array_equal(result.states[0], result.states[6])
    assert np.linalg.norm(result.states[3, :3]) == pytest.approx(1737.4, abs=1e-6)
    assert result.times[5] == last
    assert "inside the Moon" in result.message(2)


def test_singularities_and_runaways_end():
    states = [[1 - CR3BP().mu, 0, 0, 0, 0, 0], [1 - CR3BP().mu, 0, 1e-3, 0, 0, 0], HALO]
    result = propagate_batch(CR3BP(), states, 100, impacts=False, max_steps=3000)
    assert result.status[0] == Status.STEP_TOO_SMALL
    assert result.status[1] in (Status.STEP_TOO_SMALL, Status.TOO_MANY_STEPS)
    assert propagate_batch(CR3BP(), HALO, 100, max_steps=50).status[0] == Status.TOO_MANY_STEPS


@pytest.mark.parametrize("duration", [2e6, -2e6])
def test_dense_output_matches_propagating_to_each_time(duration):
    model, offsets = EphemerisModel(), np.linspace(0, duration, 57)
    arc = propagate_batch(model, APOLUNE, duration, start_times=START, dense=True).arc(0)
    direct = propagate_batch(model, [APOLUNE] * 57, offsets, start_times=START).states
    assert np.abs(arc(START + offsets) - direct)[:, :3].max() < 2e-5
    with pytest.raises(InputError, match="runs from"):
        arc(START - duration)


def test_an_empty_batch_is_an_empty_result():
    assert propagate_batch(CR3BP(), np.empty((0, 6)), 1.0, stm=True).stm.shape == (0, 6, 6)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"states": [1, 2, 3]}, "shape"),
        ({"durations": [1, 2]}, "durations"),
        ({"start_times": None}, "start_times"),
        ({"stm": [6]}, "column"),
        ({"tolerance": 0}, "tolerance"),
        ({"workers": 0}, "workers"),
        ({"parameters": {"mass": 1}}, "no parameter"),
        ({"events": [Periapsis(body="mars")]}, "no body"),
        ({"events": [Periapsis(stop_at=0)]}, "from 1"),
        ({"events": [TrueAnomaly(np.inf)]}, "not finite"),
    ],
)
def test_refusals(options, cause):
    arguments = {"states": APOLUNE, "durations": 1.0, "start_times": START} | options
    with pytest.raises(InputError, match=cause):
        propagate_batch(EphemerisModel(), **arguments)
