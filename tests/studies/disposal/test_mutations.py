"""Faults in the physics, each of which must fail the paper's quick checks.

They are put in at the study's own calls, so that no cached baseline can hide or keep one.
"""

import mutation
import pytest

from perilune import EphemerisModel
from perilune.dynamics.solar import SolarView
from perilune.studies.disposal import outcomes, reference_orbit, trials


def scale(monkeypatch, module, name, factor):
    sound = getattr(module, name)
    monkeypatch.setattr(module, name, lambda *args: factor * sound(*args))


@pytest.mark.parametrize("factor", [-1, 2, 0.5])
def test_every_burn_reversed_doubled_or_halved(monkeypatch, factor):
    scale(monkeypatch, reference_orbit, "from_vnb", factor)
    assert mutation.first_failure("Disposal")


def test_no_sun_after_the_burn(monkeypatch):
    class Sunless(EphemerisModel):
        def kernel_terms(self, start, stop):
            terms, rows = super().kernel_terms(start, stop)
            table = terms.table.copy()
            table[:, 3:6] *= 1e3
            return terms._replace(table=table), rows

    def fly(model, *args, sound=outcomes.fly_far, **named):
        return sound(Sunless() if isinstance(model, EphemerisModel) else model, *args, **named)

    monkeypatch.setattr(outcomes, "fly_far", fly)
    assert mutation.first_failure("Disposal")


def test_the_momentum_integral_without_its_half(monkeypatch):
    sound = outcomes.MomentumIntegral
    monkeypatch.setattr(
        outcomes, "MomentumIntegral", lambda level, *args, **named: sound(level / 2, *args, **named)
    )
    assert mutation.first_failure("Disposal")


def test_the_quadrants_counted_backwards(monkeypatch):
    sound = SolarView.angle_deg.fget
    monkeypatch.setattr(SolarView, "angle_deg", property(lambda view: 360 - sound(view)))
    assert "quadrant" in mutation.first_failure("Disposal")


def test_three_sigma_taken_for_one_at_the_burn(monkeypatch):
    scale(monkeypatch, trials, "navigation_errors", 3)
    assert "errors" in mutation.first_failure("Disposal")
