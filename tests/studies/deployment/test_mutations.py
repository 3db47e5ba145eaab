import pytest
from mutation import first_failure

from perilune.studies.deployment import host, outcomes


@pytest.mark.parametrize("factor", [-1, 2, 0.5])
def test_a_release_dv_of_the_wrong_sign_or_magnitude_is_noticed(monkeypatch, factor):
    with_impulse = host.with_impulse
    monkeypatch.setattr(host, "with_impulse", lambda states, dv: with_impulse(states, factor * dv))
    assert first_failure("Deployment")


def test_the_most_restoring_direction_in_place_of_the_most_stretching_is_noticed(monkeypatch):
    directions = host.stretching_directions

    def swapped(*given, **named):
        growth, found = directions(*given, **named)
        return growth, found[..., ::-1, :]

    monkeypatch.setattr(host, "stretching_directions", swapped)
    assert first_failure("Deployment")


def test_a_momentum_integral_without_its_half_is_noticed(monkeypatch):
    half_squared_distance = outcomes.half_squared_distance
    monkeypatch.setattr(
        outcomes, "half_squared_distance", lambda *given: 2 * half_squared_distance(*given)
    )
    assert first_failure("Deployment")
