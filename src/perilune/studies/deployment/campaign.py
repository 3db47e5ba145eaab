"""One kind of release, repeated over revolutions and trials, with a deployer's errors."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from perilune.arrays import Bools, Floats, unit
from perilune.environment.constants import YEAR_DAYS
from perilune.operations import uncertainty
from perilune.operations.burns import from_vnb, from_yaw_pitch, kicked
from perilune.operations.excursion import Excursion
from perilune.operations.flight_log import FlightLog
from perilune.operations.flight_loop import Mission
from perilune.operations.settings import require_within_limits
from perilune.orbits.baseline import Baseline, anomaly_times, share_times
from perilune.orbits.periodic import PeriodicOrbit
from perilune.orbits.places import time_at_anomaly
from perilune.orbits.stretching import MOST_RESTORING, MOST_STRETCHING
from perilune.propagation.companion import Companions, track
from perilune.runs.chunks import Execution, Tick
from perilune.runs.statistics import grouped_share_interval, share_interval
from perilune.studies.common.flight import plan_mission, routine_settings
from perilune.studies.common.left_out import warn_of_later_states
from perilune.studies.common.reference import data_used, departing_orbit
from perilune.studies.common.spacecraft import (
    in_its_own_phase,
    mission_from,
    open_spacecraft,
    predicted,
    with_errors,
)
from perilune.studies.deployment.host import Host, cubesat_model, revolutions_in, stretching_vnb
from perilune.studies.deployment.outcomes import Outcomes, follow
from perilune.studies.deployment.settings import DeployCheckSettings

_CHUNK = 32  # trials, each with its own path of the Gateway in memory

DeployerError = tuple[float, float]  # 3σ, in per cent and in degrees


@dataclass(frozen=True, eq=False)
class Campaign:
    """Cases are numbered trial by trial, and within a trial by revolution."""

    settings: DeployCheckSettings
    orbit: PeriodicOrbit
    direction_vnb: Floats
    trials: int
    revolutions: range
    flight: tuple[Mission, FlightLog] | None  # the maintained Gateways; None in the CR3BP
    warnings: tuple[str, ...]

    @classmethod
    def plan(
        cls,
        settings: DeployCheckSettings,
        baseline: Baseline | None,
        execution: Execution,
        random: bool,
    ) -> "Campaign":
        """Choose the direction and, in the ephemeris model, fly each trial's Gateway."""
        orbit, ideal = departing_orbit(settings, baseline), settings.model == "cr3bp"
        trials = settings.trials or (1 if ideal and not random else 100)
        revolutions = range(
            settings.first_rev, settings.first_rev + (settings.revs or (1 if ideal else 9))
        )
        flight, notes = None, list[str]()
        if not ideal:
            after = revolutions_in(settings.max_days + settings.watch_days, orbit)
            last = 1 if settings.from_file else revolutions[-1] + after
            require_within_limits(trials, last)
            mission = plan_mission(
                routine_settings(settings, revs=last, seed=settings.seed), baseline, None
            )
            if settings.from_file:
                mission = _from_the_state(
                    settings, mission, trials, len(revolutions) + 1 + after, notes
                )
                first = mission.revolutions.start + (mission.start_anomaly_deg > settings.ta - 1.0)
                revolutions = range(first, first + len(revolutions))
                if 0.0 <= settings.ta - mission.start_anomaly_deg < 1.0:
                    notes.append(
                        "The state is within 1° of the release, so the first that is judged is a "
                        "revolution later; give an earlier state."
                    )
            flight = (
                mission,
                mission.fly(trials, execution, Excursion.none, "Maintaining the Gateway")[0],
            )
            flight[1].require_none_lost()
        return cls(
            settings, orbit, _direction(settings, orbit), trials, revolutions, flight, tuple(notes)
        )

    def safe_interval(self, safe: Bools) -> list[float]:
        """Releases on one revolution share their luck, and so do those of one trial."""
        if self.flight is None:
            return share_interval(int(safe.sum()), len(safe))
        low, high = grouped_share_interval(safe.reshape(self.trials, -1))
        if not (year := self.safe_all_year).all():
            low = min(low, share_interval(int(year.sum()), len(year))[0])
        return [low, high]

    @cached_property
    def safe_all_year(self) -> Bools:
        """Of a perfect release on each of a year's revolutions, since a few can miss the bad ones."""
        settings, first = self.settings, self.revolutions.start
        if self.flight is None or settings.from_file:
            return np.ones(0, dtype=bool)
        baseline, model = self.flight[0].baseline, cubesat_model(settings, self.flight[0].model)
        last = baseline.revolutions - revolutions_in(settings.max_days, self.orbit)
        revs = range(first, min(first + revolutions_in(YEAR_DAYS, self.orbit) - 1, last) + 1)
        host = Host.on_baseline(baseline, model, self.orbit, revs, settings.max_days)
        times = baseline.times_at_anomaly(settings.ta, np.array(revs))
        return host.outcomes(times, settings.dv * self.direction_vnb, settings, Execution(1)).safe(
            settings
        )

    @property
    def data_used(self) -> dict[str, Any]:
        return data_used(self.flight[0].model, self.flight[0].baseline) if self.flight else {}

    def host(self, trial: int) -> tuple[Host, Floats]:
        """A trial's Gateway, and the times of its releases."""
        settings, numbers = self.settings, np.array(self.revolutions)
        if self.flight is None:
            host = Host.periodic(self.orbit, settings.max_days + settings.watch_days)
            return host, np.full(len(numbers), time_at_anomaly(self.orbit, settings.ta))
        mission, log = self.flight
        path = log.trajectory(trial, mission.model, split=False)
        perilunes = np.append(mission.start_tdb_s, log.perilune_tdb_s[trial])
        host = Host(
            cubesat_model(settings, mission.model),
            self.orbit,
            path.states,
            track(path.segments[0], path.times()),
        )
        numbers -= mission.revolutions.start - 1
        if not mission.baseline.is_nrho:
            return host, share_times(mission.targets.tdb_s, settings.ta, np.array(self.revolutions))
        return host, anomaly_times(path, perilunes, settings.ta, numbers)

    def releases(
        self, trial: int, host: Host, times: Floats, error: DeployerError, stream: str
    ) -> Floats:
        """The objects' first states. The deployer is aimed by the navigation estimate."""
        settings, states = self.settings, host.states(times)
        draws = uncertainty.normal_draws(settings.seed, [trial], stream, self.revolutions.stop, 12)
        draws = draws[0, self.revolutions.start :]
        estimates = states + uncertainty.navigation_error(settings, draws[:, 6:]) * bool(
            self.flight
        )
        aimed = from_vnb(host.model, times, estimates, settings.dv * self.direction_vnb)
        return kicked(
            states, uncertainty.disturbed(aimed, draws, error[0] / 300.0, 0.0, error[1] / 3.0)
        )

    def fly(
        self, errors: list[DeployerError], execution: Execution, stream: str = "release"
    ) -> list[Outcomes]:
        """The outcomes of all cases for each of the deployer's errors, on the same draws."""
        settings = self.settings

        def work(chunk: range, tick: Tick) -> list[Outcomes]:
            sites = [self.host(trial) for trial in (chunk if self.flight else chunk[:1])]
            owners = np.arange(len(chunk)) % len(sites)
            gateways = Companions.of(
                [p.track for p, _ in sites], np.repeat(owners, len(self.revolutions))
            )
            times, found = np.concatenate([sites[owner][1] for owner in owners]), []
            for error in errors:
                states = [
                    self.releases(t, *sites[o], error, stream)
                    for t, o in zip(chunk, owners, strict=True)
                ]
                model = sites[0][0].model
                found.append(
                    follow(
                        model,
                        times,
                        np.vstack(states),
                        gateways,
                        self.orbit,
                        settings,
                        settings.watch_days,
                    )
                )
                tick(1.0 / len(errors))
            return found

        parts = execution.map_chunks(
            "Flying releases", work, self.trials, _CHUNK if self.flight else 2048
        )
        return [Outcomes.join(list(same_error)) for same_error in zip(*parts, strict=True)]


def _from_the_state(
    settings: DeployCheckSettings, mission: Mission, trials: int, revs: int, notes: list[str]
) -> Mission:
    assert settings.from_file is not None
    body = None if settings.baseline else settings.body
    name, contents, model = open_spacecraft(
        settings.from_file, body, settings, mission.baseline.model
    )
    warn_of_later_states(settings.from_file, contents)
    start = contents.state.epoch.tdb_s
    ours = with_errors(predicted(name, contents, model, start + 1.0), contents, settings, notes)
    if contents.burns or ours.burns:
        notes.append("The file's own maneuvers are not made; the controller plans each trial's.")
    states = ours.sampled(start, settings.seed, trials)[0]
    fix = ours.state_before_burns(start)
    return mission_from(
        in_its_own_phase(replace(mission, model=model), fix, notes), fix, states, revs
    )


def _direction(settings: DeployCheckSettings, orbit: PeriodicOrbit) -> Floats:
    if settings.vnb is not None:
        return unit(np.array(settings.vnb) / np.abs(settings.vnb).max())
    if (settings.yaw_deg, settings.pitch_deg) != (None, None) or settings.direction == "velocity":
        return from_yaw_pitch(settings.yaw_deg or 0.0, settings.pitch_deg or 0.0)
    time = np.array(time_at_anomaly(orbit, settings.ta))
    which = MOST_STRETCHING if settings.direction == "stretching" else MOST_RESTORING
    return stretching_vnb(orbit, time, np.array(settings.horizon_revs), which)
