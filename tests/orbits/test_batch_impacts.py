"""A batch that ends on the terrain, against LOLA's grid read without Perilune."""

import independent
import numpy as np
import pytest
from encounters import grazing_state

import perilune
from perilune.environment import frames
from perilune.orbits.batch_impacts import propagate_batch_to_impact
from perilune.propagation.events import Apoapsis
from perilune.propagation.status import Status


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("seconds", [30_000.0, -30_000.0])
def test_a_case_ends_on_a_mountain_and_has_no_event_after_it(seconds, dense):
    model, when = perilune.EphemerisModel(), perilune.Epoch.parse("2027-05-04").tdb_s
    perilunes = np.array([grazing_state(when, altitude_km, 1.9) for altitude_km in (3.0, 14.0)])
    start = when - np.sign(seconds) * 900.0
    states = perilune.propagate_batch(model, perilunes, start - when, start_times=when).states
    asked = {"start_times": start, "events": [Apoapsis()], "dense": dense}
    over_the_sphere = perilune.propagate_batch(model, states, seconds, **asked)
    assert set(over_the_sphere.hits.case) == {0, 1}

    propagated = propagate_batch_to_impact(model, states, seconds, **asked)
    assert propagated.status.tolist() == [Status.MOON_IMPACT.value, Status.COMPLETED.value]
    assert set(propagated.hits.case) == {1} and set(propagated.hits.event) == {0}
    assert 0.0 < propagated.elapsed[0] * np.sign(seconds) < 900.0
    x, y, z = frames.from_j2000(
        propagated.states[0], "moon-me", propagated.times[0], model.ephemeris
    )[:3]
    latitude, longitude = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])
    altitude_km = np.sqrt(x**2 + y**2 + z**2) - 1737.4
    assert altitude_km == pytest.approx(independent.lola_km(latitude, longitude), abs=0.02)
