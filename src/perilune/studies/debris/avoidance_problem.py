"""A real conjunction that needs an avoidance maneuver, and the simulation of a candidate maneuver.

The primary is the user's spacecraft, and the secondary is the other object. The screening span is the
time that both trajectories cover. The recovery is the station-keeping after the maneuver, which returns
the primary to its reference trajectory. A `Mission` defines a station-keeping simulation.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from perilune.arrays import Floats, norm
from perilune.environment.constants import DAY_S
from perilune.operations import uncertainty
from perilune.operations.excursion import ExecutedBurn
from perilune.operations.prediction import Prediction
from perilune.operations.simulation import InitialConditions, Mission
from perilune.operations.simulation_log import SimulationLog
from perilune.propagation.burn import Burn
from perilune.propagation.trajectory import Trajectory
from perilune.runs.chunks import Execution
from perilune.studies.common.spacecraft import mission_from
from perilune.studies.debris.approaches import (
    Approaches,
    between,
    close_approaches,
    relative_states,
    shared_times,
)
from perilune.studies.debris.maneuver import Maneuvers, Recovery
from perilune.studies.debris.objects import ended_at_impact
from perilune.studies.debris.probability import Assessment, PcMethod, assess
from perilune.studies.debris.settings import AvoidSettings

_SAME_TIME_S = 1e-3  # Times closer than this differ only by rounding.
_MIN_ASSESSED_S = 1.0  # A shorter part of the screening span is not assessed on its own.
# The trials must outlast the screening span. Their first revolution may be almost over at the
# maneuver, and the period varies, so they get this many more revolutions than the span holds.
_EXTRA_REVS = 1.1


@dataclass(frozen=True, eq=False)
class ManeuverOutcome:
    """One maneuver's nominal trajectory, and the Monte Carlo trials of the maneuver and its recovery.

    `miss_km` and `later_miss_km` have an entry for each trial, and a last one for the nominal.
    """

    nominal: Prediction  # without errors or recovery burns, as exported in maneuver.opm
    mission: Mission  # the same trials without the maneuver
    log: SimulationLog  # the record of the trials with the maneuver
    maneuvers: Maneuvers
    miss_km: Floats  # the miss distance at the conjunction
    later_miss_km: Floats  # the smallest at any later approach, or inf if there is none
    min_range_km: float  # of all these trajectories in the screening span, before the maneuver too
    covers_span: bool  # whether all these trajectories last to the end of the screening span


@dataclass(frozen=True, eq=False)
class AvoidanceProblem:
    """The two objects and the close approaches that one maneuver of the primary has to clear."""

    settings: AvoidSettings
    primary: Prediction
    secondary: Prediction
    screening_times: Floats  # a grid over the screening span, in TDB seconds
    tca_tdb_s: float  # the time of closest approach (TCA) of the first approach to avoid
    last_tca_tdb_s: float  # the TCA of the last approach to avoid within a revolution of the first
    routine: Mission  # routine station-keeping, which performs the recovery
    method: PcMethod  # how the probability of collision is computed
    state_tdb_s: float | None  # the epoch of the primary's state, if its file has only one
    earliest_tdb_s: float  # no maneuver is allowed before this

    @property
    def period_s(self) -> float:
        return float(self.routine.baseline.periods_days.mean() * DAY_S)

    @property
    def conjunction_end_tdb_s(self) -> float:
        """Half a revolution after the last TCA, or the end of the screening span if that is sooner.

        A maneuver shifts TCA, so every approach until this time counts as part of the same conjunction.
        """
        return float(min(self.last_tca_tdb_s + self.period_s / 2.0, self.screening_times[-1]))

    def nominal_with(self, burn: Burn) -> Prediction:
        """The primary's trajectory with this burn and no errors, to the end of the screening span.

        It starts at the primary's state if the primary's file has only one, and otherwise at the burn.
        """
        start = self.state_tdb_s or burn.epoch.tdb_s
        return ended_at_impact(self.primary.repropagated(start, self.screening_times[-1], burn))

    def assessments(self, nominal: Prediction, stop_tdb_s: float) -> list[Assessment]:
        """The probability of collision until `stop_tdb_s`, for consecutive parts of the screening span.

        The last part follows the trajectory `nominal`. If the span starts before `nominal` does, a first
        part follows the primary's original trajectory.
        """
        start, first = nominal.trajectory.start.tdb_s, self.screening_times[0]
        parts = []
        if start > first + _MIN_ASSESSED_S:
            before = between(self.screening_times, first, start)
            parts.append(assess(self.primary, self.secondary, self.method, before))
        times = self._times_along(nominal.trajectory, stop_tdb_s)
        return [*parts, assess(nominal, self.secondary, self.method, times)]

    def simulate(self, burn: Burn, trials: int, revs: int, execution: Execution) -> ManeuverOutcome:
        """Simulate a maneuver and its recovery with errors, for `revs` revolutions.

        The simulation is longer if the screening span requires it.
        """
        burn_tdb_s, seed = burn.epoch.tdb_s, self.settings.seed
        start, stop = self.screening_times[0], self.screening_times[-1]
        revs = max(revs, math.ceil((stop - burn_tdb_s) / self.period_s + _EXTRA_REVS))
        states = self.primary.sampled(burn_tdb_s, seed, trials)[0]
        mission = mission_from(
            self.routine, self.primary.state_before_burns(burn_tdb_s), states, revs
        )
        draws = uncertainty.normal_draws(seed, range(trials), "avoidance", 2, 6)[:, 1]
        commanded = np.tile(burn.dv_m_s, (trials, 1)) / 1e3
        delivered = uncertainty.executed(mission.errors, commanded, draws)
        log = self.simulate_recovery(mission, ExecutedBurn(commanded, delivered), execution)

        nominal = self.nominal_with(burn)
        trajectories = [
            log.trajectory(row, mission.model, split=False, until=stop) for row in range(trials)
        ]
        after = [self._approaches(each) for each in [*trajectories, nominal.trajectory]]
        misses_km = np.array([self._misses_km(each, burn_tdb_s) for each in after])
        before = self._approaches(self.primary.trajectory, max(burn_tdb_s, start + _SAME_TIME_S))
        earliest_end = min(log.end_tdb_s.min(), nominal.trajectory.stop.tdb_s)
        return ManeuverOutcome(
            nominal=nominal,
            mission=mission,
            log=log,
            maneuvers=Maneuvers(
                tdb_s=np.full(trials, burn_tdb_s),
                states=states,
                dv_km_s=delivered,
                converged=np.ones(trials, dtype=bool),
            ),
            miss_km=misses_km[:, 0],
            later_miss_km=misses_km[:, 1],
            min_range_km=min(each.miss_km.min() for each in [before, *after]),
            covers_span=earliest_end > stop - _SAME_TIME_S,
        )

    def simulate_recovery(
        self, mission: Mission, maneuver: ExecutedBurn, execution: Execution
    ) -> SimulationLog:
        """Simulate the mission's trials with this maneuver at their start.

        Burns that the primary's file plans between the maneuver and the last TCA are performed too.
        Station-keeping resumes after that TCA.
        """
        trials, start = len(maneuver.delivered), mission.start_tdb_s
        perilunes = self.primary.trajectory.perilunes.tdb_s if self.primary.burns else np.empty(0)
        revolution_ends = perilunes if mission.baseline.is_nrho else mission.targets.tdb_s
        at_start = [maneuver]
        planned = []
        for number, burn in enumerate(self.primary.impulses):
            time = burn.epoch.tdb_s
            if not start <= time < self.last_tca_tdb_s:
                continue
            draws = uncertainty.normal_draws(mission.seed, range(trials), f"burn {number}", 6)
            commanded = np.tile(burn.dv_m_s, (trials, 1)) / 1e3
            executed = ExecutedBurn(
                commanded, uncertainty.executed(mission.errors, commanded, draws)
            )
            if time == start:
                at_start.append(executed)
                continue
            state = self.primary.state_before_burns(time).vector
            anomaly_deg = float(mission.baseline._anomalies_deg(np.array(time), state))
            completed = int(np.sum((revolution_ends > start) & (revolution_ends < time)))
            planned.append((mission.revolutions.start + completed, anomaly_deg, executed))
        recovery = partial(Recovery, self.last_tca_tdb_s, self.settings.damp, planned)
        maneuvered = replace(
            mission, start=InitialConditions(mission.start_states(range(trials)), at_start)
        )
        return maneuvered.simulate(trials, execution, recovery)[0]

    def range_history(self, trajectory: Trajectory) -> tuple[Floats, Floats]:
        """Times that include each TCA, and the range in km from a trajectory to the secondary."""
        times = np.union1d(
            self._times_along(trajectory, math.inf), self._approaches(trajectory).tdb_s
        )
        return times, norm(relative_states(trajectory, self.secondary.trajectory, times)[:, :3])

    def _approaches(self, trajectory: Trajectory, stop_tdb_s: float = math.inf) -> Approaches:
        times = self._times_along(trajectory, stop_tdb_s)
        return close_approaches(trajectory, self.secondary.trajectory, times)

    def _times_along(self, trajectory: Trajectory, stop_tdb_s: float) -> Floats:
        """A grid over the part of the screening span that the trajectory covers, up to `stop_tdb_s`."""
        times = shared_times(trajectory, self.secondary.trajectory)
        start = max(times[0], self.screening_times[0])
        return between(times, start, min(times[-1], self.screening_times[-1], stop_tdb_s))

    def _misses_km(self, approaches: Approaches, burn_tdb_s: float) -> tuple[float, float]:
        """The smallest miss distance at the conjunction, and the smallest after it."""
        miss_km = approaches.miss_km
        later = approaches.tdb_s > self.conjunction_end_tdb_s
        during = ~later & (approaches.tdb_s > burn_tdb_s)
        at_conjunction = miss_km[during] if during.any() else miss_km[:1]
        return at_conjunction.min(), miss_km[later].min(initial=math.inf)
