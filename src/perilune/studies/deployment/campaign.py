"""The Monte Carlo simulation of one release design, which `deploy check` and `deploy tolerance` share.

A release design is the true anomaly, Δv and direction with which a host spacecraft ejects a passive
cubesat. In the ephemeris model, each trial simulates the host's station-keeping about the baseline, which
is the reference trajectory of its orbit. In the CR3BP, the host follows its periodic orbit exactly. A
release is safe if the cubesat departs from the orbit in time, with no impact and no close approach to the
host.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from perilune.arrays import Bools, Floats, unit
from perilune.environment.constants import YEAR_DAYS
from perilune.operations import uncertainty
from perilune.operations.burns import from_vnb, from_yaw_pitch, with_impulse
from perilune.operations.excursion import Excursion
from perilune.operations.settings import require_within_limits
from perilune.operations.simulation import Mission
from perilune.operations.simulation_log import SimulationLog
from perilune.orbits.anomalies import time_at_anomaly
from perilune.orbits.baseline import Baseline, anomaly_times, times_at_phase_angle
from perilune.orbits.periodic import PeriodicOrbit
from perilune.orbits.stretching import MOST_RESTORING, MOST_STRETCHING
from perilune.propagation.companion import Companions, track
from perilune.runs.chunks import Execution, Tick
from perilune.runs.statistics import grouped_share_interval, share_interval
from perilune.studies.common.reference import data_used, departing_orbit
from perilune.studies.common.spacecraft import (
    mission_from,
    open_spacecraft,
    predicted,
    with_errors,
    with_spacecraft_phase,
)
from perilune.studies.common.station_keeping import plan_mission, routine_settings
from perilune.studies.common.unused_input import warn_of_later_states
from perilune.studies.deployment.host import (
    PROGRESS_LABEL,
    RELEASES_PER_CHUNK,
    Host,
    cubesat_model,
    revolutions_in,
    stretching_vnb,
)
from perilune.studies.deployment.outcomes import ReleaseOutcomes, propagate_releases
from perilune.studies.deployment.settings import DEFAULT_REVS, DEFAULT_TRIALS, DeployCheckSettings

# The name of a stream of random numbers seeds that stream, so a new name would change the results.
RELEASE_STREAM = "release"
_TRIALS_PER_CHUNK = 32  # Each trial of a chunk holds its own trajectory of the host in memory.
# The trials are dispersed about a given state, so some may start beyond a release that is closer to
# the state than this. The releases then begin a revolution later.
_MIN_LEAD_DEG = 1.0


class DeployerError(NamedTuple):
    """The 3σ errors of the deployer's Δv."""

    magnitude_pct: float
    pointing_deg: float


class _SimulatedHosts(NamedTuple):
    """The station-keeping simulation that gives each trial its own trajectory of the host."""

    mission: Mission
    log: SimulationLog


@dataclass(frozen=True, eq=False)
class ReleaseCampaign:
    """A Monte Carlo campaign, in which every trial releases one cubesat on each of some revolutions.

    Each release is a case. The cases are numbered trial by trial, and within a trial by revolution.
    """

    settings: DeployCheckSettings
    orbit: PeriodicOrbit
    direction_vnb: Floats  # the commanded unit direction, in the rotating-frame VNB axes
    trials: int
    revolutions: range  # the revolutions that have a release
    station_keeping: _SimulatedHosts | None  # None in the CR3BP
    warnings: tuple[str, ...]

    @classmethod
    def plan(
        cls,
        settings: DeployCheckSettings,
        baseline: Baseline | None,
        execution: Execution,
        has_deployer_errors: bool,
    ) -> "ReleaseCampaign":
        """Choose the direction and, in the ephemeris model, simulate each trial's station-keeping."""
        orbit = departing_orbit(settings, baseline)
        in_cr3bp = settings.model == "cr3bp"
        trials = settings.trials or (1 if in_cr3bp and not has_deployer_errors else DEFAULT_TRIALS)
        revolutions = range(settings.first_rev, settings.first_rev + releases_per_trial(settings))
        station_keeping = None
        warnings: list[str] = []
        if not in_cr3bp:
            revs_after = revolutions_in(settings.max_days + settings.watch_days, orbit)
            last_rev = 1 if settings.from_file else revolutions[-1] + revs_after
            require_within_limits(trials, last_rev)
            mission = plan_mission(
                routine_settings(settings, revs=last_rev, seed=settings.seed), baseline, None
            )
            if settings.from_file:
                revs = len(revolutions) + 1 + revs_after
                mission = _mission_from_file(settings, mission, trials, revs, warnings)
                first = _first_release_revolution(mission, settings.ta, warnings)
                revolutions = range(first, first + len(revolutions))
            log = mission.simulate(trials, execution, Excursion.none, "Simulating station-keeping")[
                0
            ]
            log.require_none_lost()
            station_keeping = _SimulatedHosts(mission, log)
        return cls(
            settings=settings,
            orbit=orbit,
            direction_vnb=_commanded_direction(settings, orbit),
            trials=trials,
            revolutions=revolutions,
            station_keeping=station_keeping,
            warnings=tuple(warnings),
        )

    def safe_interval(self, safe: Bools) -> list[float]:
        """The 95% confidence interval of the probability that a release is safe.

        In the CR3BP the cases are independent, and this is the Clopper-Pearson interval. In the
        ephemeris model, cases of one revolution or of one trial are correlated, which reduces the
        effective sample size. If an error-free release fails on some revolutions of the year, the lower
        end is also no higher than that of the fraction of revolutions on which it is safe.
        """
        if self.station_keeping is None:
            return share_interval(int(safe.sum()), len(safe))
        low, high = grouped_share_interval(safe.reshape(self.trials, -1))
        year = self.safe_over_a_year
        if not year.all():
            low = min(low, share_interval(int(year.sum()), len(year))[0])
        return [low, high]

    @cached_property
    def safe_over_a_year(self) -> Bools:
        """Whether an error-free release from the baseline is safe, on each revolution of a year.

        The campaign's few revolutions may all miss the unsafe ones. The array is empty if the host is
        in the CR3BP or comes from a file, and is shorter than a year if the baseline ends sooner.
        """
        settings = self.settings
        if self.station_keeping is None or settings.from_file:
            return np.ones(0, dtype=bool)
        mission = self.station_keeping.mission
        baseline = mission.baseline
        first = self.revolutions.start
        last_of_year = first + revolutions_in(YEAR_DAYS, self.orbit) - 1
        last_covered = baseline.revolutions - revolutions_in(settings.max_days, self.orbit)
        revs = range(first, min(last_of_year, last_covered) + 1)
        model = cubesat_model(settings, mission.model)
        host = Host.on_baseline(baseline, model, self.orbit, revs, settings.max_days)
        times = baseline.times_at_anomaly(settings.ta, np.array(revs))
        outcomes = host.outcomes(times, settings.dv * self.direction_vnb, settings, Execution(1))
        return outcomes.safe(settings)

    @property
    def data_used(self) -> dict[str, Any]:
        if self.station_keeping is None:
            return {}
        mission = self.station_keeping.mission
        return data_used(mission.model, mission.baseline)

    def host(self, trial: int) -> tuple[Host, Floats]:
        """A trial's host, and the times (revolutions,) of its releases, in the units of the host's model."""
        settings = self.settings
        revs = np.array(self.revolutions)
        if self.station_keeping is None:
            host = Host.periodic(self.orbit, settings.max_days + settings.watch_days)
            return host, np.full(len(revs), time_at_anomaly(self.orbit, settings.ta))
        mission, log = self.station_keeping
        path = log.trajectory(trial, mission.model, split=False)
        host = Host(
            model=cubesat_model(settings, mission.model),
            orbit=self.orbit,
            states=path.states,
            track=track(path.segments[0], path.times()),
        )
        if not mission.baseline.is_nrho:
            return host, times_at_phase_angle(mission.targets.tdb_s, settings.ta, revs)
        revolution_bounds = np.append(mission.start_tdb_s, log.perilune_tdb_s[trial])
        revs_since_start = revs - (mission.revolutions.start - 1)
        return host, anomaly_times(path, revolution_bounds, settings.ta, revs_since_start)

    def release_states(
        self, trial: int, host: Host, times: Floats, error: DeployerError, stream: str
    ) -> Floats:
        """The states (revolutions, 6) of a trial's cubesats just after release.

        The Δv is commanded in the VNB axes of the host's estimated state, which has a navigation error
        in the ephemeris model. It is then executed with the deployer's errors.
        """
        settings, states = self.settings, host.states(times)
        # Each release has six draws for the execution error, and then six for the navigation error.
        draws = uncertainty.normal_draws(settings.seed, [trial], stream, self.revolutions.stop, 12)
        draws = draws[0, self.revolutions.start :]
        has_navigation_error = self.station_keeping is not None
        estimates = (
            states + uncertainty.navigation_error(settings, draws[:, 6:]) * has_navigation_error
        )
        commanded = from_vnb(host.model, times, estimates, settings.dv * self.direction_vnb)
        executed = uncertainty.disturbed(
            commanded,
            draws,
            proportional_sigma=error.magnitude_pct / 300.0,  # from 3σ in percent to 1σ
            fixed_sigma=0.0,
            pointing_sigma_deg=error.pointing_deg / 3.0,
        )
        return with_impulse(states, executed)

    def simulate(
        self, errors: list[DeployerError], execution: Execution, stream: str = RELEASE_STREAM
    ) -> list[ReleaseOutcomes]:
        """The outcomes of all cases, as one record for each level of deployer error in `errors`.

        Every level scales the same draws of `stream` (common random numbers), so that differences
        between levels are not sampling noise.
        """
        settings = self.settings

        def work(chunk: range, tick: Tick) -> list[ReleaseOutcomes]:
            # In the CR3BP, all trials share one host.
            distinct_trials = chunk if self.station_keeping else chunk[:1]
            hosts, release_times = zip(*map(self.host, distinct_trials), strict=True)
            host_of_trial = np.arange(len(chunk)) % len(hosts)
            companions = Companions.of(
                [host.track for host in hosts], np.repeat(host_of_trial, len(self.revolutions))
            )
            times = np.concatenate([release_times[index] for index in host_of_trial])
            outcomes = []
            for error in errors:
                states = [
                    self.release_states(trial, hosts[index], release_times[index], error, stream)
                    for trial, index in zip(chunk, host_of_trial, strict=True)
                ]
                outcomes.append(
                    propagate_releases(
                        hosts[0].model,
                        times,
                        np.vstack(states),
                        hosts=companions,
                        orbit=self.orbit,
                        rules=settings,
                        watch_days=settings.watch_days,
                    )
                )
                tick(1.0 / len(errors))
            return outcomes

        chunk_size = _TRIALS_PER_CHUNK if self.station_keeping else RELEASES_PER_CHUNK
        chunks = execution.map_chunks(PROGRESS_LABEL, work, self.trials, chunk_size)
        return [ReleaseOutcomes.join(list(same_error)) for same_error in zip(*chunks, strict=True)]


def releases_per_trial(settings: DeployCheckSettings) -> int:
    """The number of revolutions with a release. One is enough in the CR3BP, where all are alike."""
    return settings.revs or (1 if settings.model == "cr3bp" else DEFAULT_REVS)


def _mission_from_file(
    settings: DeployCheckSettings, mission: Mission, trials: int, revs: int, warnings: list[str]
) -> Mission:
    """The station-keeping simulation, with its trials dispersed about the first state of `from_file`."""
    assert settings.from_file is not None
    body = None if settings.baseline else settings.body
    name, contents, model = open_spacecraft(
        settings.from_file, body, settings, mission.baseline.model
    )
    warn_of_later_states(settings.from_file, contents)
    start = contents.state.epoch.tdb_s
    # Only the first state and its covariance are needed, so a prediction of one second is enough.
    prediction = with_errors(
        predicted(name, contents, model, start + 1.0), contents, settings, warnings
    )
    if contents.burns or prediction.burns:
        warnings.append(
            "The maneuvers in the --from file are ignored. The station-keeping controller plans the "
            "burns of each trial."
        )
    true_states = prediction.sampled(start, settings.seed, trials)[0]
    estimate = prediction.state_before_burns(start)
    in_phase = with_spacecraft_phase(replace(mission, model=model), estimate, warnings)
    return mission_from(in_phase, estimate, true_states, revs)


def _first_release_revolution(mission: Mission, ta_deg: float, warnings: list[str]) -> int:
    """The first revolution in which the release's anomaly lies ahead of the simulation's start."""
    if 0.0 <= ta_deg - mission.start_anomaly_deg < _MIN_LEAD_DEG:
        warnings.append(
            f"The --from state is less than {_MIN_LEAD_DEG:g}° of true anomaly before the "
            "release, so some dispersed trials could start past it. The first simulated release "
            "is therefore one revolution later. To simulate a release on the current revolution, "
            "give an earlier state."
        )
    too_late = mission.start_anomaly_deg > ta_deg - _MIN_LEAD_DEG
    return mission.revolutions.start + too_late


def _commanded_direction(settings: DeployCheckSettings, orbit: PeriodicOrbit) -> Floats:
    """The unit direction (3,) of the release, in the rotating-frame VNB axes."""
    if settings.vnb is not None:
        # Scaling first keeps the norm of a huge or tiny vector from overflowing or underflowing.
        return unit(np.array(settings.vnb) / np.abs(settings.vnb).max())
    if (settings.yaw_deg, settings.pitch_deg) != (None, None) or settings.direction == "velocity":
        return from_yaw_pitch(settings.yaw_deg or 0.0, settings.pitch_deg or 0.0)
    time = np.array(time_at_anomaly(orbit, settings.ta))
    which = MOST_STRETCHING if settings.direction == "stretching" else MOST_RESTORING
    return stretching_vnb(orbit, time, np.array(settings.horizon_revs), which)
