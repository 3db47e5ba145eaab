"""Folta, Bosanac, Cox and Howell: low-thrust capture."""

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
from perilune.studies.capture.scenario import Scenario
from perilune.studies.capture.settings import (
    CaptureCorrectSettings,
    CaptureMapSettings,
    CaptureSpiralSettings,
)
from perilune.studies.capture.spiral import capture_spiral
from perilune.studies.common.checks import EXACT, Check, Known, Tolerance, in_range, rounding

_NO_APOGEE = "As in the paper's account of its map, an arc needs no apogee (--no-apogee-test)."


def checks(quick: bool, **run: Any) -> Iterator[Check]:
    gate = section.gate_jacobi("L2")
    yield Check("Jacobi constant of L2", "Fig. 12", 3.172, gate, rounding(0.001))
    yield from _spirals(run)
    yield from _sample_arc(quick, run)
    yield from _gateway(quick, run)


def _spirals(run: dict[str, Any]) -> Iterator[Check]:
    def spiral(node_deg: float, ta: float, **more: Any) -> Result:
        return capture_spiral(CaptureSpiralSettings(node_deg=node_deg, ta=ta, **more), **run)

    coast = spiral(0, 0, coast=True).summary
    why = (
        "It swings from 4.01 to 4.10 in a month, and is 4.09 at the epoch of Fig. 13; "
        "the paper names no epoch."
    )
    yield Check(
        "Jacobi constant of the science orbit",
        "the gateway analysis",
        4.1,
        coast["final_jacobi"],
        rounding(0.1),
        Known(4.04, 4.047, why),
        "At the epoch of Fig. 9, with the Earth-Moon distance of the moment as the unit.",
    )
    yield Check(
        "Days of coasting backwards to an impact",
        "Fig. 9a",
        88.0,
        coast["flight_days"],
        Tolerance(3.0, "a graze, on another ephemeris", judged=True),
        inferred="Elements are on the Earth's J2000 equator; the Moon's gives 102 days.",
    )
    tilt = _evenly(spiral(0, 0, days=90).columns["path"], "inclination_deg")
    yield Check("Mean inclination of a spiral, deg", "Fig. 9b", 89.0, tilt.mean(), rounding(1.0))

    hits, grows = spiral(160, 40).summary, spiral(180, 40)
    impacts = [found["status"] == "moon_impact" for found in (hits, grows.summary)]
    yield Check("Impacts from the node at 160°", "Fig. 10a", 1, impacts[0], EXACT)
    yield Check("Impacts in 180 days from the node at 180°", "Fig. 10b", 0, impacts[1], EXACT)
    why = "Not found. The paper's own Fig. 18 takes only 130 days from L2 to the orbit."
    yield in_range(
        "Days backwards to that impact",
        'Fig. 10a: "nearly six months"',
        (165, 183),
        hits["flight_days"],
        Known(121.0, 124.0, why),
    )
    axis = _evenly(grows.columns["path"], "semi_major_axis_km")
    yield in_range(
        "Period of the semi-major axis's ripple, days", "Fig. 10", (13, 14), _ripple_days(axis)
    )
    sample = spiral(150, 135, epoch="GMATMJD 28601 TAI").summary
    yield Check(
        "Captures through L2 on the sample spiral", "Fig. 13", 1, sample["crossings"], EXACT
    )


def _evenly(path: Columns, key: str) -> Floats:
    """Each hour of the last 90 days."""
    return np.interp(np.arange(-90 * 24, 0) / 24.0, path["days"] - path["days"][-1], path[key])


def _ripple_days(hourly: Floats) -> float:
    """The strongest period over three days, once the growth is taken out."""
    days, size, padded = np.arange(len(hourly)) / 24.0, np.log(hourly), 2**16
    ripple = size - np.polynomial.Polynomial.fit(days, size, 4)(days)
    rates = np.fft.rfftfreq(padded, 1.0 / 24.0)
    return float(1.0 / rates[np.argmax(np.abs(np.fft.rfft(ripple, padded)) * (rates < 1.0 / 3.0))])


def _sample_arc(quick: bool, run: dict[str, Any]) -> Iterator[Check]:
    """The paper gives this arc's crossing, but not the day on which it ends."""
    scenario = Scenario(CaptureMapSettings(apogee_test=False), Execution(**run))
    crossing = Epoch.parse("GMATMJD 28433 TAI").tdb_s
    ends = crossing + np.arange(120, 141) * DAY_S
    rows = scenario.captures(ends, np.full(len(ends), 20.0), np.full(len(ends), 180.0))[0]
    alike = np.flatnonzero(np.abs(rows["jacobi"] - 3.13) <= 0.005)
    arc = alike[np.argsort(np.abs(rows["tdb_s"][alike] - crossing))[:1]]
    days, mass_kg = (
        rows[key][arc[0]] if arc.size else np.nan for key in ("flight_days", "mass_kg")
    )
    reading = (
        "Of the arcs with C = 3.13 that end at apoapsis with the node at 20°, "
        f"the one that crosses nearest MJD 28433. {_NO_APOGEE}"
    )
    why = (
        "It thrusts for 132 days, after a coast of 7 from our section; "
        "the paper does not say where its own lies."
    )
    yield Check(
        "Days of a quick capture",
        "Fig. 18",
        130.0,
        days,
        rounding(10.0),
        Known(138.0, 139.5, why),
        reading,
    )
    why = "The paper's engine burns 0.41 kg in 130 days, so its own figures give 13.9 too."
    yield Check(
        "Its mass at the crossing, kg",
        "Fig. 18",
        13.7,
        mass_kg,
        rounding(0.1),
        Known(13.91, 13.925, why),
    )
    if quick or not arc.size:
        return
    grid = CaptureMapSettings(
        apogee_test=False, epoch=str(Epoch(ends[rows["spiral"][arc[0]]])), epochs=1, anomalies=2
    )
    mapped = Scenario(grid, Execution(**run)).crossings["tdb_s"]
    same = int(np.argmin(np.abs(mapped - rows["tdb_s"][arc[0]])))
    moved = capture_correct(CaptureCorrectSettings(**grid.stated(), arc=same), **run).summary
    why = (
        "The velocity is free, so the answer is the corrector's: "
        "the paper's mends 80 days, and ours steers into the science orbit."
    )
    yield Check(
        "Change of velocity for a two-day shift, m/s",
        "Fig. 18",
        33.0,
        moved["velocity_change_m_s"],
        rounding(1.0),
        Known(21.0, 24.0, why),
    )


def _gateway(quick: bool, run: dict[str, Any]) -> Iterator[Check]:
    grid = CaptureMapSettings(epochs=1 if quick else 21, anomalies=6, apogee_test=False)
    x, y, _ = section.first_perilunes(3.138, grid.section_km).T
    quadrants = (np.degrees(np.arctan2(y, x)) // 90.0).astype(int) % 4 + 1
    most = int(np.bincount(quadrants).argmax())
    yield Check("Quadrant of most first perilunes", "Fig. 14a: top left", 2, most, EXACT)
    rows = Scenario(grid, Execution(**run)).survey[0]
    yield Check(
        "Share of crossings that move towards −y",
        "Fig. 16",
        1.0,
        float(np.mean(rows["vy_km_s"] < 0.0)),
        Tolerance(0.1, '"tends to", as nine in ten', judged=True),
        inferred=_NO_APOGEE,
    )
    trend = np.sign(np.corrcoef(rows["jacobi"], rows["flight_days"])[0, 1])
    yield Check(
        "Sign of the flight time's trend with C",
        "Figs. 16 and 17",
        -1,
        trend,
        EXACT,
        inferred=_NO_APOGEE,
    )
