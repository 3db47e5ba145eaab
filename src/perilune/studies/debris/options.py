"""Chooses the avoidance maneuver for a real object: its lead time, its sign and its size."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from perilune.arrays import Bools, Floats, Ints, norm
from perilune.environment.constants import DAY_S, GM_MOON_KM3_S2, HOUR_S
from perilune.environment.elements import true_anomaly_deg
from perilune.environment.epoch import Epoch
from perilune.errors import ComputationError, InputError
from perilune.operations.flight_log import FlightLog
from perilune.operations.flight_loop import Mission
from perilune.orbits.baseline import Baseline
from perilune.orbits.design import parent_orbit
from perilune.orbits.periodic import PeriodicOrbit
from perilune.orbits.stretching import MOST_RESTORING, stretching_directions
from perilune.propagation.single import Burn, propagate
from perilune.propagation.trajectory import Trajectory
from perilune.runs.chunks import Execution
from perilune.runs.result import Columns, stack_tables, table
from perilune.studies.debris.approaches import close_approaches, closing_at_end_km, shared_times
from perilune.studies.debris.maneuver import Avoidance, AvoidancePlan, Maneuvers, to_j2000
from perilune.studies.debris.objects import Debris
from perilune.studies.debris.settings import AvoidSettings

SIGNS = {"positive": 1.0, "negative": -1.0}

_LEAD_SHARES = (1 / 6, 1 / 3, 1 / 2, 2 / 3, 1.0)  # of the notice
_LARGEST_M_S = 20.0
_RANKING_TRIALS, _RANKING_REVS = 8, 16


def restoring_direction(orbit: PeriodicOrbit, anomaly_deg: float, horizon_revs: float) -> Floats:
    """The burn direction, in rotating axes, that changes position and velocity least."""
    time = orbit.locate(true_anomaly_deg=anomaly_deg)
    return stretching_directions(orbit, time, horizon_revs, position_only=False)[1][MOST_RESTORING]


@dataclass(frozen=True, eq=False)
class Threat:
    debris: Debris
    tdb_s: float
    miss_km: float


def first_threat(baseline: Baseline, debris: Debris, within_km: float) -> Threat | None:
    near = close_approaches(baseline.trajectory, debris.trajectory).within(within_km)
    last_km = closing_at_end_km(baseline.trajectory, debris.trajectory)
    if not near.tdb_s.size and last_km < within_km:
        raise InputError(
            f"the object's path ends {last_km:.4g} km away and still closing; "
            "give a longer one, or more --debris-days"
        )
    return Threat(debris, float(near.tdb_s[0]), float(near.miss_km[0])) if near.tdb_s.size else None


@dataclass(frozen=True, eq=False)
class Option:
    """A maneuver that opens the miss distance, and how a few trials fared with it."""

    lead_s: float
    sign: str
    burn: Burn
    recovery_m_s: float = math.nan
    later_km: float = math.nan
    safe: bool = False

    @property
    def size_m_s(self) -> float:
        return math.hypot(*self.burn.dv_m_s)


@dataclass(frozen=True, eq=False)
class Flight:
    """Trials of one option, with each one's distance from the object at the conjunction and after."""

    mission: Mission
    log: FlightLog
    burns: Maneuvers
    miss_km: Floats
    later_km: Floats
    watched_until_tdb_s: float

    def is_safe(self, settings: AvoidSettings) -> bool:
        opened = self.miss_km.min() >= settings.miss_km - settings.tolerance_km
        return bool(opened and self.later_km.min() >= settings.miss_km and not self.log.lost.any())

    def range_table(self, threat: Threat) -> Columns:
        """The object's distance from the baseline, and from the first trial."""
        paths = {
            "baseline": self.mission.baseline.trajectory,
            "maneuvered": self.log.trajectory(0, self.mission.model, split=False),
        }
        parts, debris = [], threat.debris.trajectory
        for name, path in paths.items():
            times = np.union1d(shared_times(path, debris), close_approaches(path, debris).tdb_s)
            ranges = norm((debris.states(times) - path.states(times))[:, :3])
            parts.append(table(path=name, days=(times - threat.tdb_s) / DAY_S, range_km=ranges))
        return stack_tables(parts)


def rank_options(
    settings: AvoidSettings, mission: Mission, threat: Threat, execution: Execution
) -> list[Option]:
    """The safe options, cheapest first, then the others by how well they keep clear."""
    baseline = mission.baseline
    notice_s = min(settings.notice_hours * HOUR_S, threat.tdb_s - baseline.perilunes.tdb_s[0])
    if notice_s < 600.0:
        raise InputError(
            "the conjunction is too near the baseline's start; use an earlier baseline"
        )
    orbit, quiet = parent_orbit(baseline), replace(execution, workers=1, progress=None)
    days_left = (threat.debris.trajectory.stop.tdb_s - threat.tdb_s) / DAY_S
    revs = min(max(_RANKING_REVS, math.ceil(days_left / orbit.period_days) + 2), settings.revs)

    def try_lead(lead_s: float) -> list[Option]:
        sized = (_sized(settings, mission, threat, orbit, lead_s, sign) for sign in SIGNS)
        options, routine = [], None
        for option in filter(None, sized):
            flight = fly_option(settings, mission, threat, option, _RANKING_TRIALS, revs, quiet)
            routine = routine or flight.mission.fly(_RANKING_TRIALS, quiet, Avoidance.none)[0]
            recovery = float(np.mean(flight.log.total_m_s - routine.total_m_s))
            verdict = {"later_km": flight.later_km.min(), "safe": flight.is_safe(settings)}
            options.append(replace(option, recovery_m_s=recovery, **verdict))
        return options

    def try_leads(leads: Ints) -> list[Option]:
        return [option for i in leads for option in try_lead(_LEAD_SHARES[i] * notice_s)]

    parts = execution.map_rows("Comparing maneuvers", try_leads, len(_LEAD_SHARES), largest=1)
    options = [option for part in parts for option in part]
    if not options:
        raise ComputationError(
            f"no maneuver under {_LARGEST_M_S:g} m/s opens {settings.miss_km:g} km; "
            "give more --notice-hours or a smaller --miss-km"
        )
    return sorted(
        options, key=lambda o: (not o.safe, o.size_m_s + o.recovery_m_s if o.safe else -o.later_km)
    )


def fly_option(
    settings: AvoidSettings,
    mission: Mission,
    threat: Threat,
    option: Option,
    trials: int,
    revs: int,
    execution: Execution,
) -> Flight:
    """Trials that are on the baseline until the maneuver, and then fly `revs` revolutions."""
    start, baseline = option.burn.epoch.tdb_s, mission.baseline
    first = int(np.searchsorted(baseline.perilunes.tdb_s, start, side="right"))
    purpose = f"flying {revs} from a maneuver in revolution {first}"
    baseline.require_revolutions(first + revs - 1 + mission.controller.lookahead, purpose)
    mission = replace(mission, revolutions=range(first, first + revs), start_tdb_s=start)

    def design(times: Floats, _: Floats) -> tuple[Floats, Bools]:
        return np.tile(option.burn.dv_m_s, (len(times), 1)) / 1e3, np.ones(len(times), dtype=bool)

    plan = AvoidancePlan(first, mission.start_anomaly_deg, option.lead_s, design, settings.damp)
    log, chunks = mission.fly(trials, execution, partial(Avoidance, mission, plan))
    debris = threat.debris.trajectory
    paths = (
        log.trajectory(row, mission.model, split=False, until=debris.stop.tdb_s)
        for row in range(trials)
    )
    miss_km, later_km = np.array([_distances(path, threat, option.lead_s) for path in paths]).T
    watched = min(debris.stop.tdb_s, float(log.end_tdb_s.min()))
    return Flight(mission, log, Maneuvers.join(chunks), miss_km, later_km, watched)


def option_table(options: list[Option]) -> Columns:
    return table(
        lead_time_h=[option.lead_s / HOUR_S for option in options],
        sign=[option.sign for option in options],
        initial_dv_m_s=[option.size_m_s for option in options],
        recovery_dv_m_s=[option.recovery_m_s for option in options],
        closest_later_km=[option.later_km for option in options],
        safe=[option.safe for option in options],
    )


def _distances(path: Trajectory, threat: Threat, lead_s: float) -> tuple[float, float]:
    """The least distance from the object at the conjunction, and the least at any later approach."""
    debris = threat.debris.trajectory
    found = close_approaches(path, debris)
    late = found.tdb_s > threat.tdb_s + lead_s
    at = min(threat.tdb_s, path.stop.tdb_s)
    planned = float(norm((path.states(at) - debris.states(at))[:3]))
    return found.miss_km[~late].min(initial=planned), found.miss_km[late].min(initial=math.inf)


def _sized(
    settings: AvoidSettings,
    mission: Mission,
    threat: Threat,
    orbit: PeriodicOrbit,
    lead_s: float,
    sign: str,
) -> Option | None:
    """The smallest burn this way that opens the miss distance, with the tolerance to spare."""
    from scipy.optimize import brentq

    state = mission.baseline.trajectory.state_at(Epoch(round(threat.tdb_s - lead_s)))
    anomaly = float(true_anomaly_deg(state.vector, GM_MOON_KM3_S2))
    rotating = SIGNS[sign] * restoring_direction(orbit, anomaly, settings.restoring_revs)
    direction = to_j2000(rotating, np.array(state.epoch.tdb_s), mission.model)

    def burn(size_m_s: float) -> Burn:
        x, y, z = (size_m_s * direction).tolist()
        return Burn(state.epoch, (x, y, z))

    def shortfall(size_m_s: float) -> float:
        path = propagate(state, 2.0 * lead_s / DAY_S, mission.model, burns=[burn(size_m_s)])
        return settings.miss_km + settings.tolerance_km - _distances(path, threat, lead_s)[0]

    low, high = 0.0, min(500.0 * settings.miss_km / lead_s, _LARGEST_M_S)
    while shortfall(high) > 0.0:
        if high >= _LARGEST_M_S:
            return None
        low, high = high, min(1.5 * high, _LARGEST_M_S)
    return Option(lead_s, sign, burn(brentq(shortfall, low, high, rtol=1e-3)))
