"""The approaches that call for a maneuver, and what a given maneuver makes of them."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from perilune.arrays import Floats, norm
from perilune.environment.constants import DAY_S
from perilune.operations import uncertainty
from perilune.operations.excursion import ExecutedBurn
from perilune.operations.flight_log import FlightLog
from perilune.operations.flight_loop import Mission, Start
from perilune.operations.prediction import Prediction
from perilune.propagation.burn import Burn
from perilune.propagation.trajectory import Trajectory
from perilune.runs.chunks import Execution
from perilune.studies.common.spacecraft import mission_from
from perilune.studies.debris.approaches import Approaches, between, close_approaches, shared_times
from perilune.studies.debris.maneuver import Maneuvers, Recovery
from perilune.studies.debris.objects import ended_at_impact
from perilune.studies.debris.probability import Assessment, Method, assess
from perilune.studies.debris.settings import AvoidSettings


@dataclass(frozen=True, eq=False)
class Flight:
    """One maneuver as it is written, and its trials with their recovery.

    Ranges have a row for each trial, and a last one for the written flight.
    """

    written: Prediction
    mission: Mission  # of the same trials without the maneuver
    log: FlightLog
    burns: Maneuvers
    miss_km: Floats  # at the conjunction
    later_km: Floats  # at any approach after it
    least_km: float  # over the whole watch, before the maneuver too
    whole: bool  # whether every one of them flew to the end of the watch


@dataclass(frozen=True, eq=False)
class Threat:
    settings: AvoidSettings
    ours: Prediction
    theirs: Prediction
    watch: Floats
    tdb_s: float  # the first approach to avoid
    last_tdb_s: float  # the last that follows it within a revolution
    routine: Mission
    method: Method
    fix_tdb_s: float | None  # of the navigation state, if the prediction was flown from one
    earliest_tdb_s: float  # of a maneuver

    @property
    def period_s(self) -> float:
        return float(self.routine.baseline.periods_days.mean() * DAY_S)

    @property
    def passed_tdb_s(self) -> float:
        """By when the conjunction is over, wherever a maneuver moves it to."""
        return float(min(self.last_tdb_s + self.period_s / 2.0, self.watch[-1]))

    def written(self, burn: Burn) -> Prediction:
        """The flight that the OPM states: from the navigation state, or else from the maneuver."""
        start = self.fix_tdb_s or burn.epoch.tdb_s
        return ended_at_impact(self.ours.flown_again(start, self.watch[-1], burn))

    def assessed(self, written: Prediction, stop: float) -> list[Assessment]:
        """The watch until `stop`: any part before the written flight, and that flight."""
        start, parts = written.trajectory.start.tdb_s, []
        if start > self.watch[0] + 1.0:
            before = between(self.watch, self.watch[0], start)
            parts.append(assess(self.ours, self.theirs, self.method, before))
        return [
            *parts,
            assess(written, self.theirs, self.method, self._grid(written.trajectory, stop)),
        ]

    def fly(self, burn: Burn, trials: int, revs: int, execution: Execution) -> Flight:
        """For `revs` revolutions, or to the end of the watch if that is later."""
        time, seed = burn.epoch.tdb_s, self.settings.seed
        revs = max(revs, math.ceil((self.watch[-1] - time) / self.period_s + 1.1))
        states = self.ours.sampled(time, seed, trials)[0]
        mission = mission_from(self.routine, self.ours.state_before_burns(time), states, revs)
        draws = uncertainty.normal_draws(seed, range(trials), "avoidance", 2, 6)[:, 1]
        commanded = np.tile(burn.dv_m_s, (trials, 1)) / 1e3
        dv = uncertainty.executed(mission.errors, commanded, draws)
        log = self.recover(mission, ExecutedBurn(commanded, dv), execution)
        written = self.written(burn)
        paths = [
            log.trajectory(row, mission.model, split=False, until=self.watch[-1])
            for row in range(trials)
        ]
        found = [self.approaches(path) for path in [*paths, written.trajectory]]
        miss, later = np.array([self._ranges(each, time) for each in found]).T
        before = self.approaches(self.ours.trajectory, max(time, self.watch[0] + 1e-3))
        least = min(each.miss_km.min() for each in [before, *found])
        ends = min(log.end_tdb_s.min(), written.trajectory.stop.tdb_s)
        burns = Maneuvers(np.full(trials, time), states, dv, np.ones(trials, dtype=bool))
        return Flight(
            written, mission, log, burns, miss, later, least, ends > self.watch[-1] - 1e-3
        )

    def recover(self, mission: Mission, maneuver: ExecutedBurn, execution: Execution) -> FlightLog:
        """The mission's trials with this maneuver at their start."""
        trials, time = len(maneuver.delivered), mission.start_tdb_s
        at_start, planned = [maneuver], []
        perilunes = self.ours.trajectory.perilunes.tdb_s if self.ours.burns else np.empty(0)
        perilunes = perilunes if mission.baseline.is_nrho else mission.targets.tdb_s
        for number, burn in enumerate(self.ours.impulses):
            if time <= (at := burn.epoch.tdb_s) < self.last_tdb_s:
                draws = uncertainty.normal_draws(mission.seed, range(trials), f"burn {number}", 6)
                commanded = np.tile(burn.dv_m_s, (trials, 1)) / 1e3
                executed = ExecutedBurn(
                    commanded, uncertainty.executed(mission.errors, commanded, draws)
                )
                if at == time:
                    at_start.append(executed)
                    continue
                anomaly = mission.baseline._anomalies_deg(
                    np.array(at), self.ours.state_before_burns(at).vector
                )
                passed = int(np.sum((perilunes > time) & (perilunes < at)))
                planned.append((mission.revolutions.start + passed, float(anomaly), executed))
        recovery = partial(Recovery, self.last_tdb_s, self.settings.damp, planned)
        start = Start(mission.start_states(range(trials)), at_start)
        return replace(mission, start=start).fly(trials, execution, recovery)[0]

    def approaches(self, path: Trajectory, stop: float = math.inf) -> Approaches:
        return close_approaches(path, self.theirs.trajectory, self._grid(path, stop))

    def ranges(self, path: Trajectory) -> tuple[Floats, Floats]:
        times = np.union1d(self._grid(path, math.inf), self.approaches(path).tdb_s)
        return times, norm((self.theirs.trajectory.states(times) - path.states(times))[:, :3])

    def _grid(self, path: Trajectory, stop: float) -> Floats:
        times = shared_times(path, self.theirs.trajectory)
        return between(times, max(times[0], self.watch[0]), min(times[-1], self.watch[-1], stop))

    def _ranges(self, found: Approaches, burn_tdb_s: float) -> tuple[float, float]:
        late, miss = found.tdb_s > self.passed_tdb_s, found.miss_km
        during = ~late & (found.tdb_s > burn_tdb_s)
        return (miss[during] if during.any() else miss[:1]).min(), miss[late].min(initial=math.inf)
