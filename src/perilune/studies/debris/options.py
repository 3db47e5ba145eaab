"""Chooses the avoidance maneuver for a real object: its time, its direction and its size."""

import math
from dataclasses import dataclass, replace

import numpy as np

from perilune.arrays import Floats, Ints, dot, norm, rotate, unit
from perilune.environment.constants import HOUR_S
from perilune.environment.epoch import Epoch
from perilune.errors import ComputationError
from perilune.operations.burns import sphere_directions
from perilune.operations.excursion import ExecutedBurn
from perilune.orbits.design import parent_orbit
from perilune.orbits.periodic import PeriodicOrbit
from perilune.propagation.batch import propagate_batch
from perilune.propagation.burn import Burn
from perilune.runs.chunks import Execution
from perilune.runs.result import Columns, table
from perilune.studies.common.spacecraft import mission_from
from perilune.studies.debris.approaches import between
from perilune.studies.debris.maneuver import restoring_direction, to_j2000
from perilune.studies.debris.probability import any_of
from perilune.studies.debris.sizing import LARGEST_M_S, Clearance, Sizer
from perilune.studies.debris.threat import Flight, Threat

_LEAD_SHARES = np.array([1, 2, 3, 4, 6, 8, 10, 12]) / 12  # of the notice
_DIRECTIONS, _NEIGHBOURS, _NEIGHBOURHOOD = 160, 24, 0.2  # the last in radians
_DRIFT_WEIGHTS = (0.0, 0.1, 0.3, 1.0, 3.0, 10.0)
_PERILUNE_DEG = 30.0  # no burn this near it, where seconds of delay turn the velocity
_SEARCH_REVS, _RANKING_TRIALS, _RANKING_REVS, _FINALISTS = 10, 8, 16, 6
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


def rank_options(threat: Threat, clearance: Clearance, execution: Execution) -> list[Option]:
    """The safe options, cheapest first, then the others by how well they keep clear.

    Candidates are first flown through their recovery without errors, and the best with them.
    """
    settings, quiet = threat.settings, Execution(1)
    earliest = max(threat.earliest_tdb_s, threat.routine.targets.tdb_s[0])
    notice_s = min(settings.notice_hours * HOUR_S, threat.tdb_s - earliest)
    orbit = parent_orbit(threat.routine.baseline)

    def search(times: Floats, around: list[Option | None]) -> list[Option]:
        def work(rows: Ints) -> list[Option]:
            time = float(math.ceil(max(times[rows[0]], earliest)))
            return _candidates(threat, orbit, time, clearance, around[rows[0]])

        parts = execution.map_rows("Comparing maneuvers", work, len(times), largest=1)
        return [option for part in parts for option in part]

    found = search(threat.tdb_s - notice_s * _LEAD_SHARES, [None] * len(_LEAD_SHARES))
    if not found:
        raise ComputationError(
            f"no maneuver under {LARGEST_M_S:g} m/s keeps the object clear with {notice_s / HOUR_S:.3g} h "
            "of notice; give earlier states, more --notice-hours or a smaller --miss-km"
        )
    best = sorted(found, key=lambda option: option.cost_m_s)[:2]
    near = [(o.tdb_s + notice_s * step / 18, o) for o in best for step in (-1, 0, 1)]
    near = [(t, o) for t, o in near if threat.tdb_s - notice_s - 1.0 <= t < threat.tdb_s - 60.0]
    found += search(np.array([time for time, _ in near]), [option for _, option in near])
    waiting = list(
        {(o.tdb_s, o.positive): o for o in sorted(found, key=lambda o: -o.cost_m_s)}.values()
    )
    waiting.sort(key=lambda option: option.cost_m_s)

    def finals(options: list[Option]) -> list[Option]:
        def work(rows: Ints) -> Option:
            revs = min(_RANKING_REVS, settings.revs)
            option, flight = settled(threat, options[rows[0]], _RANKING_TRIALS, revs, quiet)
            routine = flight.mission.fly_routine(_RANKING_TRIALS, quiet)
            return replace(
                option, recovery_m_s=float(np.mean(flight.log.total_m_s - routine.total_m_s))
            )

        return execution.map_rows("Flying the best", work, len(options), largest=1)

    flown: list[Option] = []
    while waiting and not any(option.safe for option in flown):
        flown, waiting = flown + finals(waiting[:_FINALISTS]), waiting[_FINALISTS:]
    return sorted(
        flown,
        key=lambda o: (not o.safe, -min(round(o.least_km / settings.miss_km, 2), 1.0), o.cost_m_s),
    )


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
    sizer = _sizer(
        threat, max(threat.earliest_tdb_s, threat.tdb_s - settings.notice_hours * HOUR_S / 2.0)
    )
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
    size = float(sizer.sizes(option.direction[None], wanted, halvings=10)[0])
    return replace(option, size_m_s=size, clearance=wanted) if math.isfinite(size) else option


def _candidates(
    threat: Threat, orbit: PeriodicOrbit, time: float, clearance: Clearance, around: Option | None
) -> list[Option]:
    """The cheapest maneuver of each sign at this time, its recovery included."""
    settings, model, state = (
        threat.settings,
        threat.ours.model,
        threat.ours.state_before_burns(time),
    )
    anomaly = float(threat.routine.baseline._anomalies_deg(np.array(time), state.vector))
    if not _PERILUNE_DEG < anomaly < 360.0 - _PERILUNE_DEG or time >= threat.tdb_s:
        return []
    restoring = restoring_direction(orbit, anomaly, settings.restoring_revs)
    directions = to_j2000(np.array([restoring, -restoring]), np.array(time), model)
    if settings.direction == "optimal":
        others = sphere_directions(_NEIGHBOURS if around else _DIRECTIONS)
        near = (
            [around.direction, *unit(around.direction + _NEIGHBOURHOOD * others)]
            if around
            else others
        )
        directions = np.vstack([directions, near])
    sizes = _sizer(threat, time).sizes(directions, clearance)
    rotating, axes = model.rotating_view(np.array(time), state.vector)
    positive = dot(rotate(axes, directions), rotating[3:]) > 0.0

    # Recovery is dear to fly. Keep the burns that are best at some price on their later drift.
    later = propagate_batch(
        model, state.vector, 3.0 * threat.period_s, start_times=time, stm=(3, 4, 5), impacts=False
    )
    drift = norm(directions @ later.stm[0, 3:].T)
    kept = {0, 1}
    for weight in _DRIFT_WEIGHTS:
        score = sizes * (1.0 + weight * drift / np.median(drift))
        kept |= {int(np.argmin(np.where(side, score, np.inf))) for side in (positive, ~positive)}
    if not (
        rows := np.array([row for row in sorted(kept) if np.isfinite(sizes[row])], dtype=int)
    ).size:
        return []
    ideal = threat.routine.without_errors()
    starts, revs = np.tile(state.vector, (len(rows), 1)), min(_SEARCH_REVS, settings.revs)
    dv = sizes[rows, None] * directions[rows] / 1e3
    log = threat.recover(
        mission_from(ideal, state, starts, revs), ExecutedBurn(dv, dv), Execution(1)
    )
    recovery = log.total_m_s + LARGEST_M_S * (log.lost | ~log.converged.all(axis=1))
    options = [
        Option(time, directions[row], sizes[row], clearance, bool(positive[row]), cost)
        for row, cost in zip(rows, recovery, strict=True)
    ]
    return list({o.positive: o for o in sorted(options, key=lambda o: -o.cost_m_s)}.values())
