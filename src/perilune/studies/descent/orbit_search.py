"""The search for the cheapest transfer to a low lunar orbit of given altitude and inclination.

Its guesses are Keplerian arcs that descend at once, and evenly scattered small burns, which find the
transfers that pass the Moon before they descend.

A plan is the optimiser's candidate trajectory: the epoch, and the states before and after any burn, at
each of its nodes. Here node 0 is the departure from the NRHO, and node 1 is the insertion at perilune. An
orbit is stable if its perilune altitude stays within 10%, and its inclination within 0.1°, for three
revolutions. The stabilising burn is the smallest insertion burn that gives such an orbit.
"""

import math
from dataclasses import replace

import numpy as np

from perilune.arrays import Floats, cross, dot, norm, unit
from perilune.environment import frames
from perilune.environment.constants import DAY_S, GM_MOON_KM3_S2, MOON_RADIUS_KM
from perilune.errors import InputError
from perilune.operations.burns import with_impulse
from perilune.propagation.events import Periapsis
from perilune.propagation.roots import negative_spans
from perilune.studies.descent import low_orbits
from perilune.studies.descent.departures import DepartureWindow
from perilune.studies.descent.lander import moon_fixed_states
from perilune.studies.descent.settings import DescendOrbitSettings
from perilune.studies.descent.transfer import DepartureSearch, departure_bins, departure_times
from perilune.targeting.constraints import Altitude, FlightPathAngle, Inclination
from perilune.targeting.optimiser import OptimisedPlans, optimise
from perilune.targeting.problem import Node, Plans
from perilune.targeting.sampling import (
    CoarsePropagator,
    best_of_each,
    directions,
    group_numbers,
    quasi_random,
)

# The resolution of the stabilising burn. It is finer than the survey's, since few transfers need it.
STABILISING_STEP_M_S = 2.0
NEVER_STABLE = (
    "no insertion burn gives an orbit that is stable for three revolutions; raise --altitude-km, "
    "or use --insertion circular"
)

# The two best optima are converged fully, since that may change their order.
_POLISHED_OPTIMA = 2

# How many scattered burns are propagated, and how many of those are optimised. More would be slower
# and more thorough.
_SCATTERED_BURNS = 10_000
_SCATTERED_STARTS = 8
# The scattered burns have sizes in this range. Larger burns are left to the Keplerian guesses.
_MIN_SCATTERED_KM_S = 0.01
_MAX_SCATTERED_KM_S = 0.2
# A scattered burn's trajectory ends at its first perilune that is at most this far above the final
# orbit's.
_MAX_ALTITUDE_ERROR_KM = 600.0
# A trajectory that ends sooner than this has only met the perilune that it departed from.
_MIN_FLIGHT_S = 600.0
# Scattered burns are ranked with these rough costs of correcting the altitude and the inclination.
_ALTITUDE_PENALTY_M_S_PER_KM = 0.03
_INCLINATION_PENALTY_M_S_PER_DEG = 2.0

# The candidates for a stable insertion are searched under these fixed limits on the flight time,
# which are the default and the largest --max-days.
_DEFAULT_FLIGHT_LIMIT_S = 7.0 * DAY_S
_LONGEST_FLIGHT_LIMIT_S = 30.0 * DAY_S
# Candidates are optimised again under each of these limits, so that a short --max-days finds some.
_SHORTER_FLIGHT_LIMITS_S = DAY_S * np.append(
    [0.1, 0.15, 0.2, 0.25, 0.35, 0.75, 1.25], np.arange(0.5, 7.0, 0.5)
)
# For each limit, this many are taken: the cheapest whose flight time is under this multiple of the limit.
_STARTS_PER_LIMIT = 2
_MAX_SHORTENING = 1.5
# The shortened transfers need only be good candidates, not optima, so they get few iterations.
_SHORTENING_ITERATIONS = 25
# The stabilising burn is slow to find. It is found for this many candidates first, and the best of
# them rules out every other whose lower bound is higher.
_FIRST_BATCH = 40


def insertion_search(
    window: DepartureWindow, settings: DescendOrbitSettings, workers: int | None
) -> DepartureSearch:
    """The search whose target is a perilune of the final orbit, and whose cost is to circularise."""
    arrival = Node(
        constraints=[
            Altitude(settings.altitude_km),
            FlightPathAngle(0.0),
            Inclination(settings.inclination_deg),
        ],
        cost=lambda _, states: low_orbits.circularising_m_s(states),
        name="insertion",
    )
    return DepartureSearch(
        window=window,
        arrival=arrival,
        stop_altitude_km=0.0,
        workers=workers,
        min_altitude_km=settings.altitude_km / 2.0,
    )


def cheapest_circular(
    search: DepartureSearch, settings: DescendOrbitSettings
) -> tuple[OptimisedPlans, OptimisedPlans]:
    """The cheapest transfer to a circular orbit, and the transfers at fixed departure epochs."""
    optima, alternatives = _run_from_all_guesses(search, settings)
    best = search.polished(optima.take(slice(_POLISHED_OPTIMA)))
    if not len(best):
        raise search.unreachable("the orbit")
    return best.take([0]), alternatives


def cheapest_stable(
    search: DepartureSearch, settings: DescendOrbitSettings
) -> tuple[OptimisedPlans, OptimisedPlans]:
    """The cheapest candidate for a stable insertion, and all whose cost was found, cheapest first.

    The stabilising burn is a discontinuous function of the transfer, so it cannot be optimised by
    gradients, and the best of a set of candidates is taken. The limit on the flight time only removes
    candidates from that set, so a tighter limit never gives a cheaper answer.
    """
    window = search.window
    sets = [_candidates(search, settings, _DEFAULT_FLIGHT_LIMIT_S)]
    sets.append(_shortened(search, sets[0]))
    if window.max_flight_s > _DEFAULT_FLIGHT_LIMIT_S:
        sets.append(_candidates(search, settings, _LONGEST_FLIGHT_LIMIT_S))
    plans = OptimisedPlans.join(sets)
    plans = plans.take(plans.feasible & (plans.duration_s <= window.max_flight_s))
    if not len(plans):
        raise search.unreachable("the orbit")
    lower_bounds_m_s = plans.dv_m_s[:, 0] + low_orbits.min_capture_m_s(plans.after[:, 1])
    costs_m_s = np.full(len(plans), np.inf)
    for rows in np.split(np.argsort(lower_bounds_m_s), [_FIRST_BATCH]):
        rows = rows[lower_bounds_m_s[rows] < costs_m_s.min()]
        burns_m_s = low_orbits.stabilising_m_s(
            window.model, plans.times[rows, 1], plans.after[rows, 1], STABILISING_STEP_M_S
        )
        costs_m_s[rows] = plans.dv_m_s[rows, 0] + np.nan_to_num(burns_m_s, nan=np.inf)
    if not np.isfinite(costs_m_s).any():
        raise InputError(NEVER_STABLE)
    plans = replace(plans, cost_m_s=costs_m_s).take(np.isfinite(costs_m_s)).ranked()
    return plans.take([0]), plans


def _run_from_all_guesses(
    search: DepartureSearch, settings: DescendOrbitSettings
) -> tuple[OptimisedPlans, OptimisedPlans]:
    scattered_starts = _scattered_guesses(search.window, settings, search.workers)
    return search.run(*_keplerian_guesses(search.window, settings), scattered_starts)


def _candidates(
    search: DepartureSearch, settings: DescendOrbitSettings, max_flight_s: float
) -> OptimisedPlans:
    """Every transfer that the search finds under this limit, whether optimised or only corrected."""
    window = replace(search.window, max_flight_s=max_flight_s)
    search = replace(search, window=window)
    corrected = search.corrected(*_keplerian_guesses(window, settings))
    return OptimisedPlans.join([*_run_from_all_guesses(search, settings), corrected])


def _shortened(search: DepartureSearch, candidates: OptimisedPlans) -> OptimisedPlans:
    """For each shorter limit, the cheapest candidates that nearly meet it, optimised to meet it."""
    window = search.window
    starts = []
    for limit_s in _SHORTER_FLIGHT_LIMITS_S[window.max_flight_s >= _SHORTER_FLIGHT_LIMITS_S]:
        near = candidates.take(candidates.duration_s < _MAX_SHORTENING * limit_s)
        cheapest = near.ranked().take(slice(_STARTS_PER_LIMIT))
        starts.append(
            cheapest.with_flight_time(0.0, limit_s).with_epoch_bounds(
                0, window.opens, window.closes
            )
        )
    plans = Plans.join([candidates.take(slice(0)), *starts])
    return optimise(
        search.problem, plans, iterations=_SHORTENING_ITERATIONS, workers=search.workers
    )


def _scattered_guesses(
    window: DepartureWindow, settings: DescendOrbitSettings, workers: int | None
) -> Plans:
    """The most promising of many small burns, scattered in epoch, size and direction.

    Each is propagated to its first perilune near the target altitude. This finds the cheap transfers
    that pass the Moon at a distance before they descend, which no single conic can guess.
    """
    samples = quasi_random(_SCATTERED_BURNS, 4)
    times = window.opens + samples[:, 0] * window.period_s
    sizes_km_s = _MIN_SCATTERED_KM_S * (_MAX_SCATTERED_KM_S / _MIN_SCATTERED_KM_S) ** samples[:, 1]
    before = window.states(times)
    after = with_impulse(before, sizes_km_s[:, None] * directions(samples[:, 2:]))
    low_pass = Periapsis(MOON_RADIUS_KM + settings.altitude_km + _MAX_ALTITUDE_ERROR_KM, stop_at=1)
    arrivals = CoarsePropagator(window.model, workers)(
        times, after, window.max_flight_s, [low_pass]
    )
    altitudes_km = norm(arrivals.states[:, :3]) - MOON_RADIUS_KM
    inclinations_deg = low_orbits.inclination_deg(window.model, arrivals.times, arrivals.states)
    scores = (
        1e3 * sizes_km_s
        + _ALTITUDE_PENALTY_M_S_PER_KM * np.abs(altitudes_km - settings.altitude_km)
        + _INCLINATION_PENALTY_M_S_PER_DEG * np.abs(inclinations_deg - settings.inclination_deg)
    )
    scores[(arrivals.stopped_by < 0) | (arrivals.elapsed < _MIN_FLIGHT_S)] = np.inf
    half_revolutions = arrivals.elapsed // (window.period_s / 2.0)
    rows = best_of_each(group_numbers(departure_bins(window, times), half_revolutions), scores)
    return Plans.of(
        np.column_stack([times, arrivals.times]),
        np.stack([before, arrivals.states], axis=1),
        np.stack([after, arrivals.states], axis=1),
    ).take(rows[np.argsort(scores[rows])[:_SCATTERED_STARTS]])


def _keplerian_guesses(
    window: DepartureWindow, settings: DescendOrbitSettings
) -> tuple[Floats, Floats]:
    """Departure epochs (n,) and J2000 velocities (n, 3) of conics with the target's perilune.

    Each epoch gives four: heading north or south in the plane nearest the requested inclination, and
    with the NRHO's radial velocity kept or cancelled. The horizontal speed follows from the
    conservation of energy and angular momentum.
    """
    perilune_km = MOON_RADIUS_KM + settings.altitude_km
    times = departure_times(window)

    def z_km(epochs: Floats) -> Floats:
        return moon_fixed_states(window.model, epochs, window.states(epochs))[..., 2]

    # An orbit of low inclination can be entered only from near the NRHO's equator crossings.
    crossings = negative_spans(z_km, times, z_km(times))
    grids = np.meshgrid(np.union1d(times, crossings), [1.0, -1.0], [1.0, 0.0])
    times, north_sign, radial_kept = (grid.ravel() for grid in grids)
    states = window.states(times)
    up = unit(states[:, :3])
    radius = norm(states[:, :3])
    pole_cross_up = cross(frames.axes("moon-me", times, window.model.ephemeris)[0][:, 2], up)
    east = unit(pole_cross_up)
    north = cross(up, east)
    # On an orbit of inclination i, the azimuth A at latitude φ has sin A = cos i / cos φ.
    cos_inclination = math.cos(math.radians(settings.inclination_deg))
    sin_azimuth = np.clip(cos_inclination / norm(pole_cross_up), -1.0, 1.0)[:, None]
    heading = sin_azimuth * east + north_sign[:, None] * np.sqrt(1.0 - sin_azimuth**2) * north
    radial = radial_kept * dot(up, states[:, 3:])
    horizontal_squared = (radial**2 + 2.0 * GM_MOON_KM3_S2 * (1.0 / perilune_km - 1.0 / radius)) / (
        (radius / perilune_km) ** 2 - 1.0
    )
    return times, radial[:, None] * up + np.sqrt(horizontal_squared)[:, None] * heading
