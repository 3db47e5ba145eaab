"""Faults in the physics, each of which must fail the paper's quick checks.

They are injected at the study's own calls, so that a cached baseline neither hides a fault nor
stores one.
"""

import mutation
import pytest

from perilune import EphemerisModel
from perilune.dynamics.solar import SolarView
from perilune.studies.disposal import outcomes, reference_orbit, trials


def scale(monkeypatch, module, name, factor):
    original = getattr(module, name)
    monkeypatch.setattr(module, name, lambda *args: factor * original(*args))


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

    def without_sun(model, *args, original=outcomes.propagate_coasts, **named):
        return original(Sunless() if isinstance(model, EphemerisModel) else model, *args, **named)

    monkeypatch.setattr(outcomes, "propagate_coasts", without_sun)
    assert mutation.first_failure("Disposal")


def test_the_momentum_integral_without_its_half(monkeypatch):
    original = outcomes.MomentumIntegral
    monkeypatch.setattr(
        outcomes,
        "MomentumIntegral",
        lambda level, *args, **named: original(level / 2, *args, **named),
    )
    assert mutation.first_failure("Disposal")


def test_the_quadrants_counted_backwards(monkeypatch):
    original = SolarView.angle_deg.fget
    monkeypatch.setattr(SolarView, "angle_deg", property(lambda view: 360 - original(view)))
    assert "quadrant" in mutation.first_failure("Disposal")


def test_three_sigma_taken_for_one_at_the_burn(monkeypatch):
    scale(monkeypatch, trials, "navigation_errors", 3)
    assert "errors" in mutation.first_failure("Disposal")
