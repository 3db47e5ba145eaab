"""Simulates the station-keeping that keeps a lunar orbit within a band of altitudes.

Shortly before the orbit would leave the band, a *correction* of two transverse impulses, half a
revolution apart, restores its initial semi-major axis and sets a new eccentricity vector. Eight
candidate vectors are propagated, and the one with the least Δv per day spent in the band is chosen.
This is a greedy rule, not an optimisation, and there are no navigation or execution errors.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from perilune.arrays import Floats, cross, dot, norm, unit
from perilune.dynamics.ephemeris_model import SingleCaseModel
from perilune.environment import frames
from perilune.environment.constants import DAY_S, GM_MOON_KM3_S2, MOON_RADIUS_KM, YEAR_DAYS
from perilune.environment.epoch import Epoch, epoch_labels
from perilune.operations.burns import with_impulse
from perilune.orbits.conics import Conics
from perilune.orbits.lifetime import ESCAPE_RADIUS_KM, ROUGH_TOLERANCE, TOLERANCE, period_s
from perilune.propagation.batch import propagate_batch
from perilune.propagation.burn import Burn
from perilune.propagation.events import SphereCrossing
from perilune.propagation.result import BatchResult
from perilune.runs.chunks import Execution
from perilune.runs.result import Columns, table
from perilune.studies.lunar_orbits.initial_orbit import InitialOrbit

# A correction is planned this long before the orbit would leave the band. Its two burns take up to
# about one revolution to come round, and the rest is a margin.
_LEAD_REVOLUTIONS = 2.5
_INTERVAL_REVOLUTIONS = 12  # the length of a coast, which gives one row of the altitude history
_ALTITUDE_SAMPLES = 600  # in each coast, for its extremes: 50 to a revolution
_END_TOLERANCE_S = 1.0  # a propagation that ends this close to the end of the span has reached it

# Each candidate is propagated for the longer of these two times, to see how long it stays in the band.
_LOOK_AHEAD_S = 55.0 * DAY_S  # two rotations of the Moon under the orbit
_LOOK_AHEAD_REVOLUTIONS = 200.0  # for a high orbit, which evolves more slowly
_PLANNING_DEGREE = 40  # the candidates' gravity degree, at most; it trades accuracy for speed
# This is added to each candidate's Δv, so that a cheap correction that barely lasts is not chosen.
_PENALTY_KM_S = 2e-3
_MIN_DURATION_S = 1.0  # keeps the cost per unit time finite for a candidate that does not last

_CANDIDATES = 8  # more would find slightly cheaper corrections, but take longer
# The candidates move the apses by up to this fraction of the initial orbit's distance from the nearer
# limit of the band. The rest is left for the altitude's short-period variations.
_MARGIN_FRACTION = 0.7
_MAX_ECCENTRICITY_TO_ROTATE = 0.15  # above this, rotating the line of apsides is too costly
_NODE_REGULARISATION = 1e-9  # gives an equatorial orbit a node, at its perilune


@dataclass(frozen=True, eq=False)
class BandKeeping:
    """The outcome of station-keeping within an altitude band."""

    burns: list[Burn]  # impulses in J2000 axes
    summary: dict[str, Any]
    maneuvers: Columns  # the epoch and Δv of each burn
    history: Columns  # the lowest and highest altitude of each coast
    failure: str | None  # why the simulation stopped early, or None


def keep_within_band(
    orbit: InitialOrbit, band_km: tuple[float, float], days: float, execution: Execution
) -> BandKeeping:
    """Simulate station-keeping between a lower and an upper altitude; the upper may be infinite.

    It fails if a correction is needed within a revolution of the previous one, or if the orbit leaves
    the band before a correction is complete.
    """
    revolution_s = float(period_s(orbit.state))
    stop = orbit.tdb_s + days * DAY_S
    limits = [
        SphereCrossing(min(MOON_RADIUS_KM + km, ESCAPE_RADIUS_KM), stop_at=1) for km in band_km
    ]
    model = SingleCaseModel.of(orbit.model)
    propagate = partial(
        propagate_batch, model, events=limits, dense=True, tolerance=TOLERANCE, workers=1
    )
    time, state = orbit.tdb_s, orbit.state
    burns = list[Burn]()
    rows = list[tuple[float, ...]]()  # each coast's end in days, and lowest and highest altitude
    failure = None

    def coast(prediction: BatchResult, until: float) -> None:
        """Advance along a prediction. A coast of under a revolution is merged with the last row."""
        nonlocal time, state
        if until > time:
            samples = prediction.arc(0)(np.linspace(time, until, _ALTITUDE_SAMPLES))
            altitudes_km = norm(samples[:, :3]) - MOON_RADIUS_KM
            if rows and until - time < revolution_s:
                altitudes_km = np.append(altitudes_km, rows.pop()[1:])
            rows.append(((until - orbit.tdb_s) / DAY_S, altitudes_km.min(), altitudes_km.max()))
            time, state = until, prediction.arc(0)(until)

    while time < stop and not failure:
        if execution.progress:
            done = (time - orbit.tdb_s) / (stop - orbit.tdb_s)
            execution.progress("Simulating station-keeping", done)
        horizon_s = min((_INTERVAL_REVOLUTIONS + _LEAD_REVOLUTIONS) * revolution_s, stop - time)
        prediction = propagate(state, horizon_s, start_times=time)
        leaves_band = prediction.stopped_by[0] >= 0
        if prediction.times[0] > stop - _END_TOLERANCE_S and not leaves_band:
            coast(prediction, stop)
        else:
            coast(prediction, prediction.times[0] - _LEAD_REVOLUTIONS * revolution_s)
        if not leaves_band:
            continue
        failed = bool(burns) and time - burns[-1].epoch.tdb_s < revolution_s
        correction = [] if failed else _best_correction(orbit, band_km, limits, time, state)
        for burn_time, dv in correction:
            prediction = propagate(state, burn_time - time, start_times=time)
            failed = prediction.stopped_by[0] >= 0
            if failed:
                break
            coast(prediction, burn_time)
            state = with_impulse(state, dv)
            burns.append(Burn(Epoch(burn_time), (1e3 * dv[0], 1e3 * dv[1], 1e3 * dv[2])))
        if failed:
            failure = (
                f"at {Epoch(time)}, station-keeping cannot keep the orbit in the altitude band for "
                "more than a few revolutions; lower --min-altitude-km or raise --max-altitude-km"
            )
    return _outcome(orbit, burns, rows=np.reshape(rows, (-1, 3)), end_tdb_s=time, failure=failure)


def _outcome(
    orbit: InitialOrbit, burns: list[Burn], rows: Floats, end_tdb_s: float, failure: str | None
) -> BandKeeping:
    """Summarise a simulation. `rows` (n, 3) has each coast's end in days and extreme altitudes in km."""
    times = np.array([burn.epoch.tdb_s for burn in burns])
    dv_m_s = norm(np.reshape([burn.dv_m_s for burn in burns], (-1, 3)))
    days = (end_tdb_s - orbit.tdb_s) / DAY_S
    summary = {
        "annual_dv_m_s": None if failure else dv_m_s.sum() * YEAR_DAYS / days,
        "total_dv_m_s": dv_m_s.sum(),
        "burns": len(burns),
        "held_days": days,
        "lowest_altitude_km": rows[:, 1].min(initial=np.inf),
        "highest_altitude_km": rows[:, 2].max(initial=-np.inf),
    }
    maneuvers = table(
        epoch=np.array(epoch_labels(times), dtype=str),
        days=(times - orbit.tdb_s) / DAY_S,
        dv_m_s=dv_m_s,
    )
    history = table(days=rows[:, 0], lowest_altitude_km=rows[:, 1], highest_altitude_km=rows[:, 2])
    return BandKeeping(
        burns=burns, summary=summary, maneuvers=maneuvers, history=history, failure=failure
    )


def _best_correction(
    orbit: InitialOrbit,
    band_km: tuple[float, float],
    limits: list[SphereCrossing],
    time: float,
    state: Floats,
) -> list[tuple[float, Floats]]:
    """The best candidate's two burns, each as an epoch in TDB seconds and a J2000 Δv (3,) in km/s.

    The burns lie on the line through the Moon along the wanted change of the eccentricity vector. As in
    a Hohmann transfer, each sets the transverse speed to √(2 GM r' / (r (r + r'))), where r is the
    present radius and r' is the candidate orbit's radius on the opposite side. The best candidate
    minimises (penalty + |Δv₁| + |Δv₂|) / (the time until it needs the next correction).
    """
    model = replace(orbit.model, degree=min(orbit.model.degree, _PLANNING_DEGREE))
    conic = Conics.of(state[None])
    a = orbit.elements.semi_major_axis_km
    targets = _candidate_eccentricity_vectors(orbit, band_km, time, conic)
    burn_line = unit(targets - conic.eccentricity * conic.periapsis)
    # The first burn is at the end of the line that the spacecraft reaches first.
    is_behind = dot(cross(state[:3], burn_line), conic.normal) < 0.0
    burn_line *= np.where(is_behind, -1.0, 1.0)[:, None]
    states = np.tile(state, (len(targets), 1))
    times = np.full(len(targets), time)
    plan = []
    stays_inside = np.ones(len(targets), bool)
    recorded_limits = [replace(limit, stop_at=None) for limit in limits]
    # Each pass coasts all candidates to one end of their burn lines, and applies the burn there.
    for side in (1.0, -1.0):
        batch = propagate_batch(
            model,
            states,
            _seconds_to(states, side * burn_line),
            start_times=times,
            events=recorded_limits,
            tolerance=TOLERANCE,
            workers=1,
        )
        stays_inside[batch.hits.case] = False
        times = batch.times
        position, velocity = batch.states[:, :3], batch.states[:, 3:]
        radius = norm(position)
        opposite = a * (1.0 - dot(targets, targets)) / (1.0 - side * dot(targets, burn_line))
        transverse = unit(cross(cross(position, velocity), position))
        speed = np.sqrt(2.0 * GM_MOON_KM3_S2 * opposite / radius / (radius + opposite))
        dv = transverse * (speed - dot(velocity, transverse))[:, None]
        plan.append((times, dv))
        states = with_impulse(batch.states, dv)
    look_ahead_s = min(
        max(_LOOK_AHEAD_S, _LOOK_AHEAD_REVOLUTIONS * float(period_s(state))),
        model.time_span()[1] - times.max(),
    )
    batch = propagate_batch(
        model,
        states,
        look_ahead_s,
        start_times=times,
        events=limits,
        tolerance=ROUGH_TOLERANCE,
        workers=1,
    )
    # The next correction needs its lead time, and must come at least a revolution after this one.
    unusable_s = (_LEAD_REVOLUTIONS + 1.0) * period_s(state)
    durations_s = np.maximum(batch.elapsed * stays_inside - unusable_s, _MIN_DURATION_S)
    best = np.argmin((_PENALTY_KM_S + sum(norm(dv) for _, dv in plan)) / durations_s)
    return [(round(float(burn_times[best]), 3), dv[best]) for burn_times, dv in plan]


def _candidate_eccentricity_vectors(
    orbit: InitialOrbit, band_km: tuple[float, float], time: float, present: Conics
) -> Floats:
    """J2000 eccentricity vectors (candidates, 3) in the plane of the present orbit.

    For a near-circular orbit, they are the initial (e cos ω, e sin ω) and a ring round it. For an
    eccentric one, they are a range of eccentricities along the present line of apsides.
    """
    initial = orbit.elements
    perilune_km, apolune_km = orbit.altitudes_km
    margin_km = min(perilune_km - band_km[0], band_km[1] - apolune_km)
    max_change = _MARGIN_FRACTION * margin_km / initial.semi_major_axis_km
    if initial.eccentricity > _MAX_ECCENTRICITY_TO_ROTATE:
        eccentricities = initial.eccentricity + max_change * np.linspace(-1.0, 1.0, _CANDIDATES)
        return eccentricities[:, None] * present.periapsis
    pole = frames.axes("moon-me", time, orbit.model.ephemeris)[0][2]
    node = unit(cross(pole, present.normal[0]) + _NODE_REGULARISATION * present.periapsis[0])
    on_ring = _CANDIDATES - 1
    vectors = np.append(0.0, max_change * np.exp(1j * math.tau * np.arange(on_ring) / on_ring))
    vectors += initial.eccentricity * np.exp(1j * math.radians(initial.periapsis_argument_deg))
    return vectors.real[:, None] * node + vectors.imag[:, None] * cross(present.normal[0], node)


def _seconds_to(states: Floats, directions: Floats) -> Floats:
    """The time (n,) until each state (n, 6) next passes a direction (n, 3), by Kepler's equation."""
    conic = Conics.of(states)
    target_anomaly = np.arctan2(
        dot(cross(conic.periapsis, directions), conic.normal), dot(conic.periapsis, directions)
    )
    e = conic.eccentricity
    anomalies = np.array([conic.anomaly, target_anomaly])
    eccentric = np.arctan2(np.sqrt(1.0 - e * e) * np.sin(anomalies), e + np.cos(anomalies))
    mean_anomaly_change = np.diff(eccentric - e * np.sin(eccentric), axis=0)[0] % math.tau
    return mean_anomaly_change / math.tau * period_s(states)
