import pytest
from mutation import first_failure

from perilune.studies.deployment import host, outcomes


@pytest.mark.parametrize("factor", [-1, 2, 0.5])
def test_a_release_dv_of_the_wrong_sign_or_magnitude_is_noticed(monkeypatch, factor):
    kicked = host.kicked
    monkeypatch.setattr(host, "kicked", lambda states, dv: kicked(states, factor * dv))
    assert first_failure("Deployment")


def test_the_most_restoring_direction_in_place_of_the_most_stretching_is_noticed(monkeypatch):
    directions = host.stretching_directions

    def swapped(*given, **named):
        growth, found = directions(*given, **named)
        return growth, found[..., ::-1, :]

    monkeypatch.setattr(host, "stretching_directions", swapped)
    assert first_failure("Deployment")


def test_a_momentum_integral_without_its_half_is_noticed(monkeypatch):
    half_square = outcomes.half_square
    monkeypatch.setattr(outcomes, "half_square", lambda *given: 2 * half_square(*given))
    assert first_failure("Deployment")
