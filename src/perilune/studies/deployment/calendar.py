"""When the green zones are open: on the baseline, or on the real spacecraft's predicted path."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from perilune.arrays import Floats, Ints
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import HOUR_S
from perilune.environment.epoch import Epoch, epoch_labels
from perilune.errors import InputError
from perilune.operations.excursion import Excursion
from perilune.orbits.baseline import Baseline
from perilune.orbits.impact import first_impact
from perilune.orbits.periodic import PeriodicOrbit
from perilune.propagation.companion import track
from perilune.propagation.trajectory import Trajectory
from perilune.runs.chunks import Execution
from perilune.runs.result import Columns, rows_where, stack_tables, table
from perilune.studies.common.flight import plan_mission
from perilune.studies.common.settings import FlightSettings
from perilune.studies.common.spacecraft import (
    in_its_own_phase,
    mission_from,
    open_spacecraft,
    predicted,
)
from perilune.studies.deployment.host import Host, cubesat_model, revolutions_in
from perilune.studies.deployment.settings import DeployZonesSettings

_REVS_FROM_A_STATE = 4


@dataclass(frozen=True, eq=False)
class Zone:
    horizon_revs: float
    anomalies_deg: Floats
    pushes: Floats  # (anomalies, sizes, 3): V, N and B in m/s
    baseline_tdb_s: Floats  # (anomalies, revolutions)


def baseline_calendar(zones: list[Zone], revs: range) -> Columns:
    return _calendar(
        [
            _windows(number, zone.horizon_revs, np.array(revs), zone.baseline_tdb_s[[0, -1]], 1.0)
            for number, zone in enumerate(zones, start=1)
        ]
    )


def predicted_calendar(
    settings: DeployZonesSettings,
    baseline: Baseline,
    orbit: PeriodicOrbit,
    zones: list[Zone],
    execution: Execution,
    warnings: list[str],
) -> Columns:
    """The whole windows on the prediction, each with its releases flown again from there."""
    path, model, stop = _maintained_prediction(settings, baseline, orbit, warnings)
    host = Host(
        cubesat_model(settings, model), orbit, path.states, track(path.states, path.times())
    )
    parts = []
    for number, zone in enumerate(zones, start=1):
        crossings = [baseline._anomaly_crossings(path, degrees) for degrees in zone.anomalies_deg]
        opens = crossings[0][crossings[0] < stop]
        times = np.array([each[np.searchsorted(each, opens)] for each in crossings])
        if (times := times[:, times[-1] <= stop]).size:
            flown = host.outcomes(times[:, None], zone.pushes[:, :, None], settings, execution)
            safe = flown.safe(settings).reshape(-1, times.shape[1]).mean(axis=0)
            revs = np.searchsorted(baseline.perilunes.tdb_s, times[len(times) // 2])
            parts.append(_windows(number, zone.horizon_revs, revs, times, safe))
    calendar = _calendar(parts)
    if zones and not parts:
        warnings.append(f"No whole window lies in the prediction, which ends at {Epoch(stop)}.")
    if unsafe := int(np.sum(calendar["safe_fraction"] < 1.0)):
        warnings.append(
            f"In {unsafe} of {len(calendar['zone'])} windows, some releases from the predicted path are not "
            "safe; use those whose safe_fraction in the calendar is 1."
        )
    return calendar


def _maintained_prediction(
    settings: DeployZonesSettings, baseline: Baseline, orbit: PeriodicOrbit, warnings: list[str]
) -> tuple[Trajectory, EphemerisModel, float]:
    """The file's path, kept up without errors after its end; its forces; and how far to list it."""
    assert settings.from_file is not None
    body = None if settings.baseline else settings.body
    name, contents, model = open_spacecraft(settings.from_file, body, settings, baseline.model)
    last = max(
        [contents.state.epoch, *(b.epoch.plus(seconds=b.duration_s) for b in contents.burns)]
    )
    path = predicted(name, contents, model, last.tdb_s + 1.0).trajectory
    if impact := first_impact(path):
        raise InputError(f"{name} {impact.description}; give a prediction that stays on the orbit")
    listed = 0 if contents.trajectory else min(settings.revs, _REVS_FROM_A_STATE)
    mission = replace(plan_mission(FlightSettings(revs=1), baseline, None), model=model)
    end, revs = path.state_at(path.stop), listed + 2 + revolutions_in(settings.max_days, orbit)
    mission = mission_from(
        in_its_own_phase(mission.without_errors(), end, warnings), end, end.vector[None], revs
    )
    log = mission.fly(1, Execution(1), Excursion.none)[0]
    log.require_none_lost()
    if listed:
        warnings.append(
            f"The file is one state, so the calendar is for {listed} revolution(s) of maintenance without "
            "errors; its later windows will move by minutes."
        )
    whole = replace(path, segments=path.segments + log.trajectory(0, model).segments)
    return whole, model, log.perilune_tdb_s[0, listed] if listed else path.stop.tdb_s


def _windows(zone: int, horizon: float, revs: Ints, times: Floats, safe: Floats | float) -> Columns:
    def utc(tdb_s: Floats) -> Any:
        return np.array(epoch_labels(tdb_s, "UTC", 0), dtype=str)

    opens, closes = times[0], times[-1]
    return table(
        revolution=revs,
        zone=zone,
        horizon_revs=horizon,
        opens=utc(opens),
        closes=utc(closes),
        duration_h=(closes - opens) / HOUR_S,
        safe_fraction=safe,
    )


def _calendar(parts: list[Columns]) -> Columns:
    never = np.empty((1, 0))
    rows = stack_tables([_windows(0, 0.0, never[0].astype(int), never, 1.0), *parts])
    return rows_where(rows, np.argsort(rows["opens"], kind="stable"))
