"""The shared impact check, against dense sampling of SPICE's frames and SciPy's interpolation."""

import numpy as np
import pytest
from independent import lola_km

import perilune
from perilune import EphemerisModel, State, Status
from perilune.environment.terrain import Terrain
from perilune.orbits import impact

RADIUS, GM = 1737.4, 4902.800118
MODEL = EphemerisModel()
PERILUNE = perilune.Epoch.parse("2031-04-05T06:00:00")
LEAD_S = 900.0


def grazing_states(count, seed):
    """States 15 minutes before perilunes that lie between 4 km below the sphere and 9 km above it."""
    rng = np.random.default_rng(seed)
    up = rng.normal(size=(count, 3))
    along = np.cross(up, rng.normal(size=(count, 3)))
    up, along = (v / np.linalg.norm(v, axis=1, keepdims=True) for v in (up, along))
    radius = RADIUS + rng.uniform(-4, 9, (count, 1))
    speed = np.sqrt(GM / radius) * rng.uniform(1.05, 1.5, (count, 1))
    at_perilune = np.hstack([radius * up, speed * along])
    return perilune.propagate_batch(
        MODEL, at_perilune, -LEAD_S, start_times=PERILUNE.tdb_s, impacts=False
    ).states


def sampled_impact(spice, state):
    """The first of the samples, 0.05 s apart, that is under the grid."""
    start = PERILUNE.tdb_s - LEAD_S
    arc = perilune.propagate_batch(
        MODEL, state, 2 * LEAD_S, start_times=start, impacts=False, dense=True
    ).arc(0)
    seconds = np.arange(-450, 450, 0.05)
    turn = spice.sxform("J2000", "MOON_ME", PERILUNE.tdb_s)
    turns = turn[:3, :3] + turn[3:, :3] * seconds[:, None, None]
    x, y, z = np.einsum("nij,nj->in", turns, arc(PERILUNE.tdb_s + seconds)[:, :3])
    radius = np.sqrt(x * x + y * y + z * z)
    ground = lola_km(np.degrees(np.arcsin(z / radius)), np.degrees(np.arctan2(y, x)))
    under = np.flatnonzero(radius - RADIUS < ground)
    return PERILUNE.tdb_s + seconds[under[0]] if under.size else np.nan


def test_grazing_passes_end_where_dense_sampling_finds_the_terrain(spice):
    states = grazing_states(30, seed=5)
    start = perilune.Epoch(PERILUNE.tdb_s - LEAD_S)
    expected = np.array([sampled_impact(spice, state) for state in states])
    assert 5 < np.isnan(expected).sum() < 25

    found = []
    for state in states:
        path, hit = impact.propagate_to_impact(State(start, state), 2 * LEAD_S / 86400, MODEL)
        found.append(hit.tdb_s if hit else np.nan)
        assert path.status == (Status.MOON_IMPACT if hit else Status.COMPLETED)
        assert not hit or path.stop.tdb_s == pytest.approx(hit.tdb_s, abs=1e-6)
    np.testing.assert_allclose(found, expected, rtol=0, atol=0.06)

    batch = perilune.propagate_batch(
        MODEL, states, 2 * LEAD_S, start_times=start.tdb_s, events=[impact.terrain_event()]
    )
    on_sphere = np.where(batch.status == Status.MOON_IMPACT, batch.times, np.nan)
    assert np.any(np.isnan(on_sphere) & ~np.isnan(expected)), "no case hit only a mountain"
    np.testing.assert_allclose(
        impact.batch_impact_times(MODEL, batch, 0), np.fmin(expected, on_sphere), rtol=0, atol=0.06
    )


def test_going_backwards_a_trajectory_ends_where_it_left_the_ground():
    state = State(PERILUNE, [RADIUS + 300, 0, 0, 1.2, 0.3, 0])
    path, hit = impact.propagate_to_impact(state, -0.1, MODEL)
    assert path.start.tdb_s == pytest.approx(hit.tdb_s, abs=1e-6) and path.stop == PERILUNE
    altitude = np.linalg.norm(path.states(hit.tdb_s)[:3]) - RADIUS
    assert altitude == pytest.approx(lola_km(hit.latitude_deg, hit.longitude_deg), abs=1e-4)
    assert impact.first_impact(path) is None, "forwards, that is a lift-off"


def test_without_terrain_the_moon_is_its_mean_sphere():
    state = State(PERILUNE, [RADIUS + 300, 0, 0, -1.2, 0.3, 0])
    hit = impact.propagate_to_impact(state, 0.1, MODEL, Terrain())[1]
    assert hit.tdb_s == pytest.approx(perilune.propagate(state, 0.1).stop.tdb_s, abs=1e-3)


def test_a_tabulated_trajectory_through_the_earth_is_cut_at_the_surface():
    state = State(PERILUNE, [40000, 0, 0, -3.0, 1.5, 0], center="earth")
    arc = perilune.propagate_batch(
        MODEL,
        state.to(center="moon").vector,
        20000,
        start_times=PERILUNE.tdb_s,
        impacts=False,
        dense=True,
    ).arc(0)
    path, hit = impact.until_impact(perilune.Trajectory((arc,), MODEL.ephemeris))
    stopped = perilune.propagate(state, 1.0)
    assert path.status == stopped.status == Status.EARTH_IMPACT
    assert hit.tdb_s == pytest.approx(stopped.stop.tdb_s, abs=1e-3)
    assert impact.first_impact(stopped).tdb_s == pytest.approx(hit.tdb_s, abs=1e-3)


def test_a_state_under_a_mountain_is_refused():
    latitude, longitude = np.radians([5.4, -158.6])  # the Moon's highest ground
    up = [
        np.cos(latitude) * np.cos(longitude),
        np.cos(latitude) * np.sin(longitude),
        np.sin(latitude),
    ]
    state = State(PERILUNE, [*(RADIUS + 2) * np.array(up), 0, 0, 1.7], frame="moon-me")
    with pytest.raises(perilune.InputError, match="under the lunar terrain"):
        impact.propagate_to_impact(state, 0.1, MODEL)
