"""One kind of release, repeated over revolutions and trials, with a deployer's errors."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from perilune.arrays import Floats, unit
from perilune.operations import uncertainty
from perilune.operations.burns import from_vnb, from_yaw_pitch, kicked
from perilune.operations.flight_log import FlightLog
from perilune.operations.flight_loop import Excursion, Mission
from perilune.orbits.baseline import Baseline, anomaly_times
from perilune.orbits.periodic import PeriodicOrbit
from perilune.orbits.stretching import MOST_RESTORING, MOST_STRETCHING
from perilune.propagation.companion import Companions, track
from perilune.runs.chunks import Execution, Tick
from perilune.studies.common.flight import plan_mission, routine_settings
from perilune.studies.common.reference import chosen_orbit, data_used
from perilune.studies.deployment.host import Host, revolutions_in, stretching_vnb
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

    @classmethod
    def plan(
        cls,
        settings: DeployCheckSettings,
        baseline: Baseline | None,
        execution: Execution,
        random: bool,
    ) -> "Campaign":
        """Choose the direction and, in the ephemeris model, fly each trial's Gateway."""
        orbit, ideal = chosen_orbit(settings, baseline), settings.model == "cr3bp"
        trials = settings.trials or (1 if ideal and not random else 100)
        revolutions = range(
            settings.first_rev, settings.first_rev + (settings.revs or (1 if ideal else 9))
        )
        flight = None
        if not ideal:
            length = revolutions[-1] + revolutions_in(
                settings.max_days + settings.watch_days, orbit
            )
            mission = plan_mission(
                routine_settings(settings, revs=length, seed=settings.seed), baseline, None
            )
            flight = (
                mission,
                mission.fly(trials, execution, Excursion.none, "Maintaining the Gateway")[0],
            )
            flight[1].require_none_lost()
        return cls(settings, orbit, _direction(settings, orbit), trials, revolutions, flight)

    @property
    def data_used(self) -> dict[str, Any]:
        return data_used(self.flight[0].model, self.flight[0].baseline) if self.flight else {}

    def host(self, trial: int) -> tuple[Host, Floats]:
        """A trial's Gateway, and the times of its releases."""
        settings, numbers = self.settings, np.array(self.revolutions)
        if self.flight is None:
            host = Host.periodic(self.orbit, settings.max_days + settings.watch_days)
            return host, np.full(len(numbers), self.orbit.locate(true_anomaly_deg=settings.ta))
        mission, log = self.flight
        path = log.trajectory(trial, mission.model, split=False)
        perilunes = np.append(mission.start_tdb_s, log.perilune_tdb_s[trial])
        host = Host(mission.model, self.orbit, path.states, track(path.segments[0], path.times()))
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


def _direction(settings: DeployCheckSettings, orbit: PeriodicOrbit) -> Floats:
    if settings.vnb is not None:
        return unit(np.array(settings.vnb) / np.abs(settings.vnb).max())
    if (settings.yaw_deg, settings.pitch_deg) != (None, None) or settings.direction == "velocity":
        return from_yaw_pitch(settings.yaw_deg or 0.0, settings.pitch_deg or 0.0)
    time = np.array(orbit.locate(true_anomaly_deg=settings.ta))
    which = MOST_STRETCHING if settings.direction == "stretching" else MOST_RESTORING
    return stretching_vnb(orbit, time, np.array(settings.horizon_revs), which)
