"""The search for the cheapest transfer to a low orbit of given altitude and inclination."""

import math
from dataclasses import replace

import numpy as np

from perilune.arrays import Floats, cross, dot, norm, unit
from perilune.environment import frames
from perilune.environment.constants import DAY_S, GM_MOON_KM3_S2, MOON_RADIUS_KM
from perilune.errors import InputError
from perilune.operations.burns import kicked
from perilune.propagation.events import Periapsis
from perilune.propagation.roots import negative_spans
from perilune.studies.descent import low_orbits
from perilune.studies.descent.departures import Revolution
from perilune.studies.descent.landing import over_ground
from perilune.studies.descent.settings import DescendOrbitSettings
from perilune.studies.descent.transfer import Transfers, departure_parts, departure_times
from perilune.targeting.constraints import Altitude, FlightPathAngle, Inclination
from perilune.targeting.optimiser import Solved, optimise
from perilune.targeting.problem import Node, Plans
from perilune.targeting.shots import Shooter, best_of_each, directions, labels, scattered

STABILISING_STEP_M_S = 2.0
NEVER_STABLE = "no burn makes that orbit stable; raise --altitude-km, or use --insertion circular"

_SHOTS, _SHOTS_KEPT = 10_000, 8
_SHOT_KM_S = (0.01, 0.2)  # the least and the greatest of their burns
_NEAR_KM = 600.0  # above the target; a higher perilune is passed by
_M_S_A_KM, _M_S_A_DEG = (
    0.03,
    2.0,
)  # about what it costs to correct a shot's altitude and inclination
# A stable insertion is picked from samples that are made with these limits on the flight time.
_SEARCHED_S = (7.0 * DAY_S, 30.0 * DAY_S)
_SHORTER_S = DAY_S * np.append([0.1, 0.15, 0.2, 0.25, 0.35, 0.75, 1.25], np.arange(0.5, 7.0, 0.5))
_EACH_SHORTER = 2  # samples that are optimised again with each of those limits
_FIRST_JUDGED = 40  # samples, whose best then rules most others out


def transfers_to(
    revolution: Revolution, settings: DescendOrbitSettings, workers: int | None
) -> Transfers:
    arrival = Node(
        constraints=[
            Altitude(settings.altitude_km),
            FlightPathAngle(0.0),
            Inclination(settings.inclination_deg),
        ],
        cost=lambda _, states: low_orbits.circularising_m_s(states),
        name="insertion",
    )
    return Transfers(revolution, arrival, 0.0, workers, least_km=settings.altitude_km / 2.0)


def cheapest_circular(
    transfers: Transfers, settings: DescendOrbitSettings
) -> tuple[Solved, Solved]:
    """The best plan, and the best for each time of departure."""
    optima, others = _search(transfers, settings)
    best = transfers.polished(optima.take(slice(2)))
    if not len(best):
        raise transfers.unreachable("the orbit")
    return best.take([0]), others


def cheapest_stable(transfers: Transfers, settings: DescendOrbitSettings) -> tuple[Solved, Solved]:
    """The best sample, and the others that were costed.

    The stabilising burn jumps, so no gradient helps to reduce it. The samples do not depend on the
    limit on the flight time, which only rules some out; so a tighter limit never finds a cheaper one.
    """
    revolution = transfers.revolution
    parts = [_samples(transfers, settings, _SEARCHED_S[0])]
    parts.append(_shortened(transfers, parts[0]))
    if revolution.longest_s > _SEARCHED_S[0]:
        parts.append(_samples(transfers, settings, _SEARCHED_S[1]))
    samples = Solved.join(parts)
    samples = samples.take(samples.feasible & (samples.duration_s <= revolution.longest_s))
    if not len(samples):
        raise transfers.unreachable("the orbit")
    least_m_s = samples.dv_m_s[:, 0] + low_orbits.capturing_m_s(samples.after[:, 1])
    order, costs_m_s = np.argsort(least_m_s), np.full(len(samples), np.inf)
    for rows in np.split(order, [_FIRST_JUDGED]):
        rows = rows[least_m_s[rows] < costs_m_s.min()]
        burns_m_s = low_orbits.stabilising_m_s(
            revolution.model, samples.times[rows, 1], samples.after[rows, 1], STABILISING_STEP_M_S
        )
        costs_m_s[rows] = samples.dv_m_s[rows, 0] + np.nan_to_num(burns_m_s, nan=np.inf)
    if not np.isfinite(costs_m_s).any():
        raise InputError(NEVER_STABLE)
    samples = replace(samples, cost_m_s=costs_m_s).take(np.isfinite(costs_m_s)).ranked()
    return samples.take([0]), samples


def _search(transfers: Transfers, settings: DescendOrbitSettings) -> tuple[Solved, Solved]:
    revolution = transfers.revolution
    later = _later_passes(revolution, settings, transfers.workers)
    return transfers.search(*_guesses(revolution, settings), later)


def _samples(transfers: Transfers, settings: DescendOrbitSettings, longest_s: float) -> Solved:
    revolution = replace(transfers.revolution, longest_s=longest_s)
    transfers = replace(transfers, revolution=revolution)
    corrected = transfers.corrected(*_guesses(revolution, settings))
    return Solved.join([*_search(transfers, settings), corrected])


def _shortened(transfers: Transfers, samples: Solved) -> Solved:
    """For each of a ladder of limits, the cheapest samples that nearly keep it, optimised within it."""
    revolution, starts = transfers.revolution, []
    for limit_s in _SHORTER_S[revolution.longest_s >= _SHORTER_S]:
        near = samples.take(samples.duration_s < 1.5 * limit_s).ranked().take(slice(_EACH_SHORTER))
        starts.append(near.lasting(0.0, limit_s).within(0, revolution.opens, revolution.closes))
    plans = Plans.join([samples.take(slice(0)), *starts])
    return optimise(transfers.problem, plans, iterations=25, workers=transfers.workers)


def _later_passes(
    revolution: Revolution, settings: DescendOrbitSettings, workers: int | None
) -> Plans:
    """Small burns in every direction, with whichever of their perilunes comes nearest to the target.

    Conics cannot guess the cheap transfers that pass the Moon once before they come down.
    """
    shares = scattered(_SHOTS, 4)
    times = revolution.opens + shares[:, 0] * revolution.period_s
    sizes_km_s = _SHOT_KM_S[0] * (_SHOT_KM_S[1] / _SHOT_KM_S[0]) ** shares[:, 1]
    on_orbit = revolution.states(times)
    left = kicked(on_orbit, sizes_km_s[:, None] * directions(shares[:, 2:]))
    low_pass = Periapsis(MOON_RADIUS_KM + settings.altitude_km + _NEAR_KM, stop_at=1)
    flown = Shooter(revolution.model, workers)(times, left, revolution.longest_s, [low_pass])
    tilts_deg = low_orbits.inclination_deg(revolution.model, flown.times, flown.states)
    scores = (
        1e3 * sizes_km_s
        + _M_S_A_KM * np.abs(norm(flown.states[:, :3]) - MOON_RADIUS_KM - settings.altitude_km)
        + _M_S_A_DEG * np.abs(tilts_deg - settings.inclination_deg)
    )
    scores[(flown.stopped_by < 0) | (flown.elapsed < 600.0)] = np.inf
    kinds = labels(departure_parts(revolution, times), flown.elapsed // (revolution.period_s / 2.0))
    rows = best_of_each(kinds, scores)
    return Plans.of(
        np.column_stack([times, flown.times]),
        np.stack([on_orbit, flown.states], axis=1),
        np.stack([left, flown.states], axis=1),
    ).take(rows[np.argsort(scores[rows])[:_SHOTS_KEPT]])


def _guesses(revolution: Revolution, settings: DescendOrbitSettings) -> tuple[Floats, Floats]:
    """From each point, both planes nearest the inclination, with the radial speed as it is or none."""
    radius_km, tilt_deg = MOON_RADIUS_KM + settings.altitude_km, settings.inclination_deg
    times = departure_times(revolution)

    def north_km(at: Floats) -> Floats:
        return over_ground(revolution.model, at, revolution.states(at))[..., 2]

    nodes = negative_spans(north_km, times, north_km(times))  # the only ways into a flat orbit
    grids = np.meshgrid(np.union1d(times, nodes), [1.0, -1.0], [1.0, 0.0])
    times, side, kept = (grid.ravel() for grid in grids)
    states = revolution.states(times)
    out, radius = unit(states[:, :3]), norm(states[:, :3])
    across = cross(frames.axes("moon-me", times, revolution.model.ephemeris)[0][:, 2], out)
    east = np.clip(math.cos(math.radians(tilt_deg)) / norm(across), -1.0, 1.0)[:, None]
    heading = east * unit(across) + side[:, None] * np.sqrt(1.0 - east**2) * cross(
        out, unit(across)
    )
    radial = kept * dot(out, states[:, 3:])
    level = (radial**2 + 2.0 * GM_MOON_KM3_S2 * (1.0 / radius_km - 1.0 / radius)) / (
        (radius / radius_km) ** 2 - 1.0
    )
    return times, radial[:, None] * out + np.sqrt(level)[:, None] * heading
