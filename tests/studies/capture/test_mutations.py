from dataclasses import replace

import numpy as np
from mutation import first_failure

from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment import frames
from perilune.studies.capture import spiral
from perilune.studies.capture.scenario import Scenario
from perilune.studies.capture.science_orbit import ScienceOrbit


def test_thrust_along_the_velocity_is_noticed(monkeypatch):
    monkeypatch.setattr(spiral, "ANTI_VELOCITY", (1.0, 0.0, 0.0))
    assert first_failure("Capture")


def test_twice_the_thrust_is_noticed(monkeypatch):
    engine = Scenario.engine
    monkeypatch.setattr(
        Scenario, "engine", lambda self: replace(engine(self), thrust_n=2 * engine(self).thrust_n)
    )
    assert first_failure("Capture")


def test_the_wrong_equator_is_noticed(monkeypatch):
    axes = ScienceOrbit._axes
    monkeypatch.setattr(ScienceOrbit, "_axes", lambda o, t: axes(replace(o, equator="moon"), t))
    assert first_failure("Capture")


def test_a_rotating_frame_without_its_rate_is_noticed(monkeypatch):
    def view(self, times, states):
        matrix, rate = frames.axes("earth-moon-rotating", times, self.ephemeris)
        return frames.transform(matrix, np.zeros_like(rate), states), matrix

    monkeypatch.setattr(EphemerisModel, "rotating_view", view)
    assert first_failure("Capture")
