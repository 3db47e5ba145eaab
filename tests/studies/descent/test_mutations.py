from mutation import first_failure

from perilune.studies.descent import gravity_turn, lander, survey


def test_twice_the_surface_gravity_is_noticed(monkeypatch):
    doubled = 2 * gravity_turn.SURFACE_GRAVITY_KM_S2
    monkeypatch.setattr(gravity_turn, "SURFACE_GRAVITY_KM_S2", doubled)
    assert first_failure("Descent") == "Mean time of descent, min"


def test_longitude_counted_westwards_is_noticed(monkeypatch):
    angles = lander.to_yaw_pitch
    monkeypatch.setattr(lander, "to_yaw_pitch", lambda vector: angles(vector * [1, -1, 1]))
    assert first_failure("Descent") == "Eastern share of cheap sites"


def test_twice_the_departure_burn_is_noticed(monkeypatch):
    with_impulse = survey.with_impulse
    monkeypatch.setattr(survey, "with_impulse", lambda states, dv: with_impulse(states, 2 * dv))
    assert first_failure("Descent")
