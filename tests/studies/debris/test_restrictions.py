"""A restriction never makes the cheapest avoidance maneuver more than 1% cheaper."""

import numpy as np
import pytest
from encounters import object_before, random_direction

import perilune
from perilune import AvoidSettings, Epoch


def drawn_object(baseline, seed, path):
    """It passes within 60 km, at 20 to 100 m/s, at any time of any of four years' revolutions."""
    generator = np.random.default_rng(seed)
    when = baseline.perilunes.tdb_s[generator.integers(3, 200)] + generator.uniform(20, 140) * 3600
    offset_km = generator.uniform(0, 60) * random_direction(generator)
    velocity_km_s = generator.uniform(0.02, 0.1) * random_direction(generator)
    perilune.write_state(object_before(baseline, when, offset_km, velocity_km_s, 4.0), path)
    return Epoch(when)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "restrictions"),
    [
        (11, [{"notice_hours": 57}]),
        (12, [{"hours_before": 45.5}, {"direction": "restoring"}, {"miss_km": 104}]),
    ],
)
def test_a_restriction_is_not_cheaper(baseline, tmp_path, seed, restrictions):
    when = drawn_object(baseline, seed, tmp_path / "a.opm")
    asked = AvoidSettings(debris=tmp_path / "a.opm", debris_days=8, trials=8, revs=8)
    free = perilune.avoid(asked).summary
    assert free["safe"]
    assert free["ranked_dv_m_s"] == pytest.approx(free["avoidance_dv_m_s"], rel=0.01)
    for restriction in map(dict, restrictions):
        longest_h = restriction.pop("hours_before", None)
        if longest_h:
            restriction["after"] = when.plus(seconds=-3600 * longest_h)
        found = perilune.avoid(asked.changed(**restriction)).summary
        assert found["safe"] and found["avoidance_dv_m_s"] > 0.99 * free["avoidance_dv_m_s"]
        assert found["lead_time_h"] <= restriction.get("notice_hours", 72)
        assert not longest_h or Epoch.parse(found["maneuver_epoch"]) >= restriction["after"]
