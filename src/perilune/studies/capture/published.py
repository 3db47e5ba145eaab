"""Folta, Bosanac, Cox and Howell: low-thrust capture."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from perilune.environment.constants import DAY_S
from perilune.environment.epoch import Epoch
from perilune.propagation.batch import propagate_batch
from perilune.runs.chunks import Execution
from perilune.studies.capture import section
from perilune.studies.capture.correct import capture_correct
from perilune.studies.capture.scenario import POINT_MASSES, Scenario
from perilune.studies.capture.settings import CaptureCorrectSettings, CaptureMapSettings
from perilune.studies.common.checks import Check, Tolerance, rounding


def checks(quick: bool, **run: Any) -> Iterator[Check]:
    yield Check(
        "Jacobi constant of L2",
        "the gateway analysis",
        3.172,
        section.gate_jacobi("L2"),
        rounding(0.001),
    )
    scenario = Scenario(CaptureMapSettings(epochs=2 if quick else 21), Execution(**run))
    times = np.array([Epoch.parse(scenario.settings.epoch).tdb_s])
    states = scenario.orbit.states(times, np.zeros(1), np.zeros(1))
    constant = section.jacobi(POINT_MASSES, times, states)[0]
    why = (
        "It swings from 4.0 to 4.1 with the Earth-Moon distance, if that of the moment is the unit; "
        "the paper does not say which it takes."
    )
    yield Check(
        "Jacobi constant of the science orbit",
        "the gateway analysis",
        4.1,
        constant,
        rounding(0.1),
        why,
    )
    days = (
        -propagate_batch(POINT_MASSES, states, -200.0 * DAY_S, start_times=times).elapsed[0] / DAY_S
    )
    yield Check(
        "Days of coasting backwards to an impact",
        "Fig. 9a",
        88.0,
        days,
        Tolerance(3.0, "a graze, on another ephemeris"),
    )
    rows = scenario.crossings
    quickest = np.argmin(rows["flight_days"])
    yield Check(
        "Days of a quick capture",
        "Fig. 18",
        130.0,
        rows["flight_days"][quickest],
        Tolerance(5.0, "rounding to 10"),
    )
    why = "The paper's engine burns 0.4 kg in that time, so its own figures give 13.9 too."
    yield Check(
        "Its mass at the crossing, kg",
        "Fig. 18",
        13.7,
        rows["mass_kg"][quickest],
        rounding(0.1),
        why,
    )
    if not quick:
        moved = capture_correct(CaptureCorrectSettings(), **run).summary
        why = "It is another arc, corrected to its end; the change differs from arc to arc by tens of m/s."
        yield Check(
            "Change of velocity for a two-day shift, m/s",
            "Fig. 18",
            33.0,
            moved["velocity_change_m_s"],
            rounding(1.0),
            why,
        )
