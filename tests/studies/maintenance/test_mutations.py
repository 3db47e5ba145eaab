"""Faults in the physics, each of which must fail the avoidance paper's quick checks."""

from dataclasses import replace

import mutation
import pytest

from perilune.operations import simulation, uncertainty
from perilune.studies.debris import maneuver
from perilune.studies.maintenance.phasing import PhasePlan


@pytest.fixture(autouse=True)
def no_cached_simulations(monkeypatch):
    monkeypatch.setattr(simulation, "_latest_routine", {})


@pytest.mark.parametrize(
    ("name", "factor"), [("desaturation", 0), ("desaturation", 2), ("executed", -1)]
)
def test_a_disturbance_dropped_or_doubled_and_burns_reversed(monkeypatch, name, factor):
    sound = getattr(uncertainty, name)
    monkeypatch.setattr(uncertainty, name, lambda *args: factor * sound(*args))
    assert mutation.first_failure("Avoidance")


def test_the_most_stretching_direction_for_the_most_restoring(monkeypatch):
    monkeypatch.setattr(maneuver, "MOST_RESTORING", 0)
    assert mutation.first_failure("Avoidance")


def test_a_shift_the_wrong_way(monkeypatch):
    sound = PhasePlan.targets

    def backwards(plan, *targets):
        return sound(replace(plan, shift_s=-plan.shift_s), *targets)

    monkeypatch.setattr(PhasePlan, "targets", backwards)
    assert mutation.first_failure("Avoidance").startswith("Shift")
