"""Checks against Folta, Bosanac, Cox and Howell, "The Lunar IceCube Mission Challenge".

`perilune validate` runs these checks. Each compares a number from the paper with Perilune's. A spiral is a
low-thrust descent into the final lunar orbit (the science orbit), propagated backwards from that orbit. The
section is a plane normal to the Earth-Moon line, just beyond L2. The capture map lists the crossings of
that section from which a coast and then anti-velocity thrust reach the science orbit, and an arc is the
trajectory from one such crossing.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from perilune.arrays import Floats
from perilune.environment.constants import DAY_S
from perilune.environment.epoch import Epoch
from perilune.runs.chunks import Execution
from perilune.runs.result import Columns, Result
from perilune.studies.capture import section
from perilune.studies.capture.correct import capture_correct
from perilune.studies.capture.map import PERILUNE_MAP_JACOBI
from perilune.studies.capture.scenario import Scenario
from perilune.studies.capture.settings import (
    CaptureCorrectSettings,
    CaptureMapSettings,
    CaptureSpiralSettings,
)
from perilune.studies.capture.spiral import capture_spiral
from perilune.studies.common.checks import (
    EXACT,
    Check,
    KnownDifference,
    Tolerance,
    in_range,
    rounding,
)

_NO_APOGEE = "The paper states no apogee test for its map, so we apply none (--no-apogee-test)."

_HISTORY_DAYS = 90  # the span of the paper's Fig. 9b
_TREND_DEGREE = 4  # follows the growth of a spiral, but not a fortnightly oscillation
_FFT_LENGTH = 2**16  # zero padding, which locates a two-week period to 0.1 day
_MIN_PERIOD_DAYS = 3.0  # excludes the oscillation with each revolution

_SAMPLE_JACOBI = 3.13  # of the arc in the paper's Fig. 18
_SAMPLE_JACOBI_ROUNDING = 0.005
_SAMPLE_FLIGHT_DAYS = np.arange(120, 141)  # the flight times that are tried, about the paper's 130


def checks(quick: bool, **run: Any) -> Iterator[Check]:
    """Every comparison with the paper. `quick` uses a smaller map, and skips the corrector."""
    yield Check(
        "Jacobi constant of L2",
        "Fig. 12",
        published=3.172,
        computed=section.libration_jacobi("L2"),
        tolerance=rounding(0.001),
    )
    yield from _spiral_checks(run)
    yield from _sample_arc_checks(quick, run)
    yield from _map_checks(quick, run)


def _spiral_checks(run: dict[str, Any]) -> Iterator[Check]:
    """The single spirals of Figs. 9, 10 and 13."""

    def spiral(node_deg: float, ta: float, **more: Any) -> Result:
        return capture_spiral(CaptureSpiralSettings(node_deg=node_deg, ta=ta, **more), **run)

    coast = spiral(0, 0, coast=True).summary
    why = (
        "Our value varies from 4.01 to 4.10 over a month, and is 4.09 at the epoch of Fig. 13; "
        "the paper names no epoch."
    )
    yield Check(
        "Jacobi constant of the science orbit",
        "the text on Fig. 12",
        published=4.1,
        computed=coast["final_jacobi"],
        tolerance=rounding(0.1),
        known=KnownDifference(4.04, 4.047, why),
        reading="We take the epoch of Fig. 9, and the instantaneous Earth-Moon distance as the unit.",
    )
    yield Check(
        "Backward coast from the science orbit to an impact, days",
        "Fig. 9a",
        published=88.0,
        computed=coast["flight_days"],
        tolerance=Tolerance(3.0, "a grazing impact, with another ephemeris", judged=True),
        inferred="The elements refer to the Earth's J2000 equator; the Moon's equator gives 102 days.",
    )
    inclinations = _hourly(spiral(0, 0, days=_HISTORY_DAYS).columns["path"], "inclination_deg")
    yield Check(
        "Mean inclination of a spiral, deg",
        "Fig. 9b",
        published=89.0,
        computed=inclinations.mean(),
        tolerance=rounding(1.0),
    )

    impacting, departing = spiral(160, 40), spiral(180, 40)
    yield Check(
        "Impacts of the spiral with its node at 160°",
        "Fig. 10a",
        published=1,
        computed=impacting.summary["status"] == "moon_impact",
        tolerance=EXACT,
    )
    yield Check(
        "Impacts in 180 days of the spiral with its node at 180°",
        "Fig. 10b",
        published=0,
        computed=departing.summary["status"] == "moon_impact",
        tolerance=EXACT,
    )
    why = (
        "We have not found the cause. The paper's own Fig. 18 takes only 130 days from L2 to the "
        "science orbit."
    )
    yield in_range(
        "Time back to the impact of the spiral with its node at 160°, days",
        'Fig. 10a: "nearly six months"',
        published=(165, 183),
        computed=impacting.summary["flight_days"],
        known=KnownDifference(121.0, 124.0, why),
    )
    yield in_range(
        "Period of the oscillation in semi-major axis, days",
        "Fig. 10",
        published=(13, 14),
        computed=_dominant_period_days(_hourly(departing.columns["path"], "semi_major_axis_km")),
    )
    yield Check(
        "Captures through L2 on the sample spiral",
        "Fig. 13",
        published=1,
        computed=spiral(150, 135, epoch="GMATMJD 28601 TAI").summary["crossings"],
        tolerance=EXACT,
    )


def _hourly(path: Columns, key: str) -> Floats:
    """One column of a spiral's table, at each hour of its last `_HISTORY_DAYS`."""
    days = np.arange(-_HISTORY_DAYS * 24, 0) / 24.0
    return np.interp(days, path["days"] - path["days"][-1], path[key])


def _dominant_period_days(hourly: Floats) -> float:
    """The period of the spectrum's highest peak, after a polynomial trend is taken from the logarithm."""
    days = np.arange(len(hourly)) / 24.0
    logarithm = np.log(hourly)
    detrended = logarithm - np.polynomial.Polynomial.fit(days, logarithm, _TREND_DEGREE)(days)
    per_day = np.fft.rfftfreq(_FFT_LENGTH, 1.0 / 24.0)
    spectrum = np.abs(np.fft.rfft(detrended, _FFT_LENGTH)) * (per_day < 1.0 / _MIN_PERIOD_DAYS)
    return float(1.0 / per_day[np.argmax(spectrum)])


def _sample_arc_checks(quick: bool, run: dict[str, Any]) -> Iterator[Check]:
    """The arc of Fig. 18. The paper gives the epoch of its crossing, but not that of its end."""
    scenario = Scenario(CaptureMapSettings(apogee_test=False), Execution(**run))
    crossing = Epoch.parse("GMATMJD 28433 TAI").tdb_s
    ends = crossing + _SAMPLE_FLIGHT_DAYS * DAY_S
    rows, _ = scenario.crossings_of(
        ends, nodes_deg=np.full(len(ends), 20.0), anomalies_deg=np.full(len(ends), 180.0)
    )
    similar = np.flatnonzero(np.abs(rows["jacobi"] - _SAMPLE_JACOBI) <= _SAMPLE_JACOBI_ROUNDING)
    arc = similar[np.argsort(np.abs(rows["tdb_s"][similar] - crossing))[:1]]
    days, mass_kg = (
        rows[key][arc[0]] if arc.size else np.nan for key in ("flight_days", "mass_kg")
    )
    why = (
        "Our arc coasts for 7 days from our section, and then thrusts for 132; "
        "the paper does not say where its section lies."
    )
    yield Check(
        "Flight time of the sample capture, days",
        "Fig. 18",
        published=130.0,
        computed=days,
        tolerance=rounding(10.0),
        known=KnownDifference(138.0, 139.5, why),
        reading="Among the arcs with C = 3.13 that end at apolune with the node at 20°, we take the "
        f"one that crosses the section nearest to MJD 28433. {_NO_APOGEE}",
    )
    why = "The paper's engine uses 0.41 kg in 130 days, so its own figures give 13.9 kg too."
    yield Check(
        "Initial mass of the sample capture, kg",
        "Fig. 18",
        published=13.7,
        computed=mass_kg,
        tolerance=rounding(0.1),
        known=KnownDifference(13.91, 13.925, why),
    )
    if quick or not arc.size:
        return
    grid = CaptureMapSettings(
        apogee_test=False, epoch=str(Epoch(ends[rows["spiral"][arc[0]]])), epochs=1, anomalies=2
    )
    mapped = Scenario(grid, Execution(**run)).crossings["tdb_s"]
    same_arc = int(np.argmin(np.abs(mapped - rows["tdb_s"][arc[0]])))
    shifted = capture_correct(CaptureCorrectSettings(**grid.stated(), arc=same_arc), **run).summary
    why = (
        "The velocity at the crossing is free, so it depends on the corrector: "
        "the paper's corrects 80 days of the arc, and ours all of it, into the science orbit."
    )
    yield Check(
        "Change of crossing velocity for a two-day shift, m/s",
        "Fig. 18",
        published=33.0,
        computed=shifted["velocity_change_m_s"],
        tolerance=rounding(1.0),
        known=KnownDifference(21.0, 24.0, why),
    )


def _map_checks(quick: bool, run: dict[str, Any]) -> Iterator[Check]:
    """The first perilunes of Fig. 14, and the trends in the maps of Figs. 16 and 17."""
    grid = CaptureMapSettings(epochs=1 if quick else 21, anomalies=6, apogee_test=False)
    x, y, _ = section.first_perilunes(PERILUNE_MAP_JACOBI, grid.section_km).T
    quadrants = (np.degrees(np.arctan2(y, x)) // 90.0).astype(int) % 4 + 1
    yield Check(
        "Quadrant that holds the most first perilunes",
        "Fig. 14a: top left",
        published=2,
        computed=int(np.bincount(quadrants).argmax()),
        tolerance=EXACT,
    )
    rows = Scenario(grid, Execution(**run)).computed_map[0]
    yield Check(
        "Share of crossings that move towards −y",
        "Fig. 16",
        published=1.0,
        computed=float(np.mean(rows["vy_km_s"] < 0.0)),
        tolerance=Tolerance(0.1, '"tends to", taken as nine in ten', judged=True),
        inferred=_NO_APOGEE,
    )
    yield Check(
        "Sign of the correlation of flight time with the Jacobi constant",
        "Figs. 16 and 17",
        published=-1,
        computed=np.sign(np.corrcoef(rows["jacobi"], rows["flight_days"])[0, 1]),
        tolerance=EXACT,
        inferred=_NO_APOGEE,
    )
