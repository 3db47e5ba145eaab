"""Chooses the avoidance maneuver for a real object: its time, its direction and its size."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from perilune.arrays import Floats, Ints, dot, rotate, unit
from perilune.environment.constants import HOUR_S
from perilune.environment.epoch import Epoch
from perilune.errors import ComputationError
from perilune.operations.burns import sphere_directions
from perilune.operations.excursion import ExecutedBurn
from perilune.orbits.design import parent_orbit
from perilune.orbits.periodic import PeriodicOrbit
from perilune.propagation.burn import Burn
from perilune.runs.chunks import Execution
from perilune.runs.result import Columns, table
from perilune.studies.common.spacecraft import mission_from
from perilune.studies.debris.approaches import between
from perilune.studies.debris.burn_times import Window
from perilune.studies.debris.maneuver import restoring_direction, to_j2000
from perilune.studies.debris.probability import any_of
from perilune.studies.debris.sizing import LARGEST_M_S, Clearance, Sizer
from perilune.studies.debris.threat import Flight, Threat

_DIRECTIONS = 160  # over the sphere
_SIMULATED = 64  # of those, the ones with the smallest burns, whose recovery is simulated
_PATTERN_RADII = 0.2, 0.08  # in radians, of the successive patterns about the best directions
_SEARCH_REVS, _RANKING_REVS = 6, 16
_RANKING_TRIALS = 8, 32  # the fewest and the most; between them, as many as the study has
_TIMES_AT_ONCE = 2  # searched side by side, before the bound on the cost is updated
_NOISE_M_S = 0.03  # by which the mean recovery of a few trials may fall below zero
_REFINED_SHARE = 0.85  # of the least cost in a coarse direction, below which no finer one lies
_ABSORBED_M_S = 0.15  # of a recovery without errors, what routine station-keeping may absorb
_SMALL_M_S = 0.05  # a burn under this is as small as the noise, so its direction is not refined
_USUAL_LEAD_S = 36.0 * HOUR_S
_SPARE = 0.7  # of the largest probability allowed, to aim at


@dataclass(frozen=True, eq=False)
class Option:
    """A maneuver that opens the clearance, and how it fared when flown."""

    tdb_s: float
    direction: Floats
    size_m_s: float
    clearance: Clearance
    positive: bool  # it lowers the Jacobi constant
    recovery_m_s: float
    later_km: float = math.nan
    least_km: float = math.nan
    probability: float = math.nan  # the top of its interval, at the conjunction, if it is limited
    safe: bool = False

    @property
    def burn(self) -> Burn:
        x, y, z = (self.size_m_s * self.direction).tolist()
        return Burn(Epoch(self.tdb_s), (x, y, z))

    @property
    def sign(self) -> str:
        return "positive" if self.positive else "negative"

    @property
    def cost_m_s(self) -> float:
        return self.size_m_s + self.recovery_m_s

    @property
    def floor_m_s(self) -> float:
        """For an option costed without errors: a generous lower estimate of its cost with them."""
        return self.size_m_s + max(self.recovery_m_s - _ABSORBED_M_S, 0.0) / 2.0


def rank_options(threat: Threat, clearance: Clearance, execution: Execution) -> list[Option]:
    """The safe options, cheapest first, then the others by how well they keep clear.

    A branch and bound over the window's burn times. Each is searched and costed without regard to
    the others, and is skipped if its burn alone must cost more than the best option so far.
    """
    window, orbit = Window.of(threat), parent_orbit(threat.routine.baseline)

    def work(times: list[tuple[float, float]], ceiling_m_s: float, rows: Ints) -> list[Option]:
        time, least_m_s = times[rows[0]]
        found = _options_at(threat, orbit, time, clearance, least_m_s, ceiling_m_s)
        if time == window.opens_tdb_s and any(option.safe for option in found):
            return _without_lucky_edge(window, orbit, clearance, found)
        return found

    waiting, flown = window.burn_times(clearance.km), list[Option]()
    while True:
        ceiling_m_s = _ceiling_m_s(flown)
        if not (waiting := [(time, least) for time, least in waiting if least < ceiling_m_s]):
            break
        times, waiting = waiting[:_TIMES_AT_ONCE], waiting[_TIMES_AT_ONCE:]
        search = partial(work, times, ceiling_m_s)
        for part in execution.map_rows("Comparing maneuvers", search, len(times), largest=1):
            flown += part
    if not flown:
        raise ComputationError(
            f"no maneuver under {LARGEST_M_S:g} m/s keeps the object clear with "
            f"{window.notice_s / HOUR_S:.3g} h of notice; {_more_notice(window)} or a smaller --miss-km"
        )
    miss_km = threat.settings.miss_km
    return sorted(
        flown, key=lambda o: (not o.safe, -min(round(o.least_km / miss_km, 2), 1.0), o.cost_m_s)
    )


def _ceiling_m_s(flown: list[Option]) -> float:
    """An option whose lower bound is above this cannot be the cheapest safe one."""
    return min((option.cost_m_s for option in flown if option.safe), default=math.inf) + _NOISE_M_S


def _cheapest(options: Sequence[Option | None]) -> Option | None:
    return min(filter(None, options), key=lambda option: option.cost_m_s, default=None)


def _more_notice(window: Window) -> str:
    """The advice that lifts whichever limit opens the window."""
    threat = window.threat
    if window.opens_tdb_s == window.grid[0]:
        return "give earlier states"
    if window.opens_tdb_s == math.ceil(threat.earliest_tdb_s):
        return "give an earlier --after"
    return "give more --notice-hours"


def _options_at(
    threat: Threat,
    orbit: PeriodicOrbit,
    time: float,
    clearance: Clearance,
    least_m_s: float = 0.0,
    ceiling_m_s: float = math.inf,
) -> list[Option]:
    """The best maneuver of each sign at one time, costed with errors, unless it is over the ceiling."""
    sizer = _sizer(threat, time)
    cost = partial(_without_errors, threat, sizer, clearance, least_m_s)
    coarse = cost(_coarse_directions(threat, orbit, time), 4, ceiling_m_s / _REFINED_SHARE)
    found = [_cheapest([o for o in coarse if o and o.positive == sign]) for sign in (True, False)]
    small = any(option and option.size_m_s < _SMALL_M_S for option in found)
    for radius in _PATTERN_RADII if threat.settings.direction == "optimal" and not small else ():
        hopeful = [o for o in found if o and _REFINED_SHARE * o.floor_m_s < ceiling_m_s]
        if not hopeful:
            return []
        patterns = np.vstack([_pattern(option.direction, radius) for option in hopeful])
        costed, each = cost(patterns, 6, math.inf), len(patterns) // len(hopeful)
        found = [_cheapest(costed[first : first + each]) for first in range(0, len(costed), each)]
    flown, routine = list[Option](), None
    trials, quiet = int(np.clip(threat.settings.trials, *_RANKING_TRIALS)), Execution(1)
    for option in sorted(filter(None, found), key=lambda option: option.cost_m_s):
        if option.floor_m_s > min(ceiling_m_s, _ceiling_m_s(flown)):
            continue
        if small and any(other.safe for other in flown):
            break
        revs = min(_RANKING_REVS, threat.settings.revs)
        option, flight = settled(threat, option, trials, revs, quiet)
        routine = routine or flight.mission.fly_routine(trials, quiet)
        recovery_m_s = float(np.mean(flight.log.total_m_s - routine.total_m_s))
        flown.append(replace(option, recovery_m_s=recovery_m_s))
    return flown


def _without_lucky_edge(
    window: Window, orbit: PeriodicOrbit, clearance: Clearance, found: list[Option]
) -> list[Option]:
    """The options at a window's opening that is off the grid, if the cost still falls beyond it.

    Otherwise the window does not bind. One more sample of a noisy cost, which no wider window
    draws, would then gain only by luck.
    """
    before = window.just_before
    if before is None or not window.allows(np.array([before]))[0]:
        return found
    beyond = _options_at(window.threat, orbit, before, clearance)
    least_m_s = min((option.cost_m_s for option in beyond if option.safe), default=0.0)
    return [option for option in found if option.cost_m_s >= least_m_s or not option.safe]


def settled(
    threat: Threat, option: Option, trials: int, revs: int, execution: Execution
) -> tuple[Option, Flight]:
    """Fly it with errors, and size it again while those bring it too near, or make it too likely."""
    settings, sizer = threat.settings, _sizer(threat, option.tdb_s)
    option, limit = _resized(sizer, option, option.clearance), settings.max_probability
    for attempt in range(6):
        wanted, chance = option.clearance, math.nan
        if limit:
            parts = threat.assessed(threat.written(option.burn), threat.passed_tdb_s)
            chance = any_of([part.interval[1] for part in parts])
            if chance > limit or (chance < 0.2 * limit and wanted.sigmas and attempt < 2):
                sigmas = sizer.clearances(np.array([option.burn.dv_m_s]), True)[1][0]
                wanted = wanted.for_probability(chance, _SPARE * limit, min(sigmas, 40.0))
                again = _resized(sizer, option, wanted)
                if abs(again.size_m_s / option.size_m_s - 1.0) > 2e-3 and attempt < 4:
                    option = again
                    continue
        flight = threat.fly(option.burn, trials, revs, execution)
        short_km = settings.miss_km - flight.miss_km.min()
        wanted = replace(wanted, km=wanted.km + short_km + settings.tolerance_km / 2.0)
        if (
            short_km <= 0.0
            or attempt == 5
            or (again := _resized(sizer, option, wanted)).size_m_s <= option.size_m_s
        ):
            break
        option = again
    clear = flight.whole and not flight.log.lost.any() and flight.least_km >= settings.miss_km
    verdict = {
        "later_km": flight.later_km.min(),
        "least_km": flight.least_km,
        "probability": chance,
    }
    return replace(option, safe=bool(clear and (not limit or chance <= limit)), **verdict), flight


def first_clearance(threat: Threat, probability: float | None) -> Clearance:
    """The miss distance with its tolerance, and a guess at what the probability needs."""
    settings = threat.settings
    clearance = Clearance(settings.miss_km + settings.tolerance_km)
    if not (settings.max_probability and probability):
        return clearance
    sizer = _sizer(threat, max(threat.watch[0], threat.tdb_s - _USUAL_LEAD_S))
    sigmas = min(sizer.clearances(np.zeros((1, 3)), True)[1][0], 40.0)
    return clearance.for_probability(probability, _SPARE * settings.max_probability, sigmas)


def option_table(threat: Threat, options: list[Option]) -> Columns:
    return table(
        lead_time_h=[(threat.tdb_s - option.tdb_s) / HOUR_S for option in options],
        sign=[option.sign for option in options],
        initial_dv_m_s=[option.size_m_s for option in options],
        recovery_dv_m_s=[option.recovery_m_s for option in options],
        closest_later_km=[option.later_km for option in options],
        least_range_km=[option.least_km for option in options],
        safe=[option.safe for option in options],
    )


def _sizer(threat: Threat, tdb_s: float) -> Sizer:
    grid = between(np.union1d(threat.watch, [threat.tdb_s]), tdb_s, threat.passed_tdb_s)
    return Sizer(threat.ours, threat.theirs, grid, threat.method.radius_km)


def _resized(sizer: Sizer, option: Option, wanted: Clearance) -> Option:
    size = float(sizer.sizes(option.direction[None], wanted, 10, 0.7 * option.size_m_s)[0])
    return replace(option, size_m_s=size, clearance=wanted) if math.isfinite(size) else option


def _coarse_directions(threat: Threat, orbit: PeriodicOrbit, time: float) -> Floats:
    """The most-restoring direction with either sign, and unless that is all, the whole sphere."""
    settings, state = threat.settings, threat.ours.state_before_burns(time)
    anomaly = float(threat.routine.baseline._anomalies_deg(np.array(time), state.vector))
    restoring = restoring_direction(orbit, anomaly, settings.restoring_revs)
    both = to_j2000(np.array([restoring, -restoring]), np.array(time), threat.ours.model)
    if settings.direction != "optimal":
        return both
    return np.vstack([both, sphere_directions(_DIRECTIONS)])


def _pattern(direction: Floats, radius: float) -> Floats:
    """The direction, twelve at this angle from it, and six at half of that."""
    across = np.linalg.svd(direction[None])[2][1:]
    angles = np.radians(np.append(np.arange(0.0, 360.0, 30.0), np.arange(15.0, 360.0, 60.0)))
    radii = np.repeat([radius, radius / 2.0], [12, 6])[:, None]
    steps = radii * np.column_stack([np.cos(angles), np.sin(angles)]) @ across
    return np.vstack([direction, unit(direction + steps)])


def _without_errors(
    threat: Threat,
    sizer: Sizer,
    clearance: Clearance,
    least_m_s: float,
    directions: Floats,
    halvings: int,
    largest_m_s: float,
) -> list[Option | None]:
    """For each direction, the burn that opens the clearance, with its recovery without errors.

    It is None where that burn is among the largest, and everywhere if all exceed `largest_m_s`.
    """
    time, sizes = float(sizer.grid[0]), sizer.sizes(directions, clearance, halvings, least_m_s)
    options: list[Option | None] = [None] * len(directions)
    rows = np.union1d([0, 1], np.argsort(sizes, kind="stable")[:_SIMULATED])
    if not (rows := rows[np.isfinite(sizes[rows])]).size or sizes.min() > largest_m_s:
        return options
    state = threat.ours.state_before_burns(time)
    starts, revs = np.tile(state.vector, (len(rows), 1)), min(_SEARCH_REVS, threat.settings.revs)
    mission = mission_from(threat.routine.without_errors(), state, starts, revs)
    dv = sizes[rows, None] * directions[rows] / 1e3
    log = threat.recover(mission, ExecutedBurn(dv, dv), Execution(1))
    recovery = log.total_m_s + LARGEST_M_S * (log.lost | ~log.converged.all(axis=1))
    rotating, axes = threat.ours.model.rotating_view(np.array(time), state.vector)
    positive = dot(rotate(axes, directions), rotating[3:]) > 0.0
    for row, cost in zip(rows, recovery, strict=True):
        options[row] = Option(
            time, directions[row], sizes[row], clearance, bool(positive[row]), cost
        )
    return options
