"""The calendar of release windows: the UTC intervals in which the host passes through each green zone.

The host is either on the baseline, or on the predicted trajectory of a spacecraft from a file.

The host is the spacecraft that releases the cubesat. A green zone is a rectangle of true anomaly and Δv in
which every release of a cubesat is safe. The baseline is the reference trajectory of the host's orbit in
the ephemeris model.
"""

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
from perilune.studies.common.settings import StationKeepingSettings
from perilune.studies.common.spacecraft import (
    mission_from,
    open_spacecraft,
    predicted,
    with_spacecraft_phase,
)
from perilune.studies.common.station_keeping import plan_mission
from perilune.studies.deployment.host import Host, cubesat_model, revolutions_in
from perilune.studies.deployment.settings import DeployZonesSettings

# From a single state, windows are listed only this far ahead, since real burns will shift later ones.
_MAX_REVS_FROM_A_STATE = 4
# The host's simulation may start late in a revolution. This margin ensures that it outlasts the cubesat
# of the last window.
_SPARE_REVS = 2


@dataclass(frozen=True, eq=False)
class GreenZone:
    """The grid of releases in one green zone."""

    horizon_revs: (
        float  # the releases' direction maximises the separation after this many revolutions
    )
    anomalies_deg: Floats  # (anomalies,), in increasing order
    dv_vnb_m_s: Floats  # (anomalies, magnitudes, 3), in the rotating-frame VNB axes
    baseline_tdb_s: Floats  # (anomalies, revolutions): when the baseline reaches each anomaly


def baseline_calendar(zones: list[GreenZone], revs: range) -> Columns:
    """The windows of a host on the baseline, where the search found every release to be safe."""
    return _in_time_order(
        [
            _windows(
                zone=number,
                horizon_revs=zone.horizon_revs,
                revs=np.array(revs),
                tdb_s=zone.baseline_tdb_s,
                safe_fraction=1.0,
            )
            for number, zone in enumerate(zones, start=1)
        ]
    )


def predicted_calendar(
    settings: DeployZonesSettings,
    baseline: Baseline,
    orbit: PeriodicOrbit,
    zones: list[GreenZone],
    execution: Execution,
    warnings: list[str],
) -> Columns:
    """The windows that lie wholly within the predicted trajectory of the spacecraft in `from_file`.

    The zones were found on the baseline, so each window's releases are propagated again from the
    prediction. The column `safe_fraction` is the fraction of them that are still safe.
    """
    path, model, end_tdb_s = _prediction_with_station_keeping(settings, baseline, orbit, warnings)
    host = Host(
        model=cubesat_model(settings, model),
        orbit=orbit,
        states=path.states,
        track=track(path.states, path.times()),
    )
    parts = []
    for number, zone in enumerate(zones, start=1):
        crossings = [baseline._anomaly_crossings(path, degrees) for degrees in zone.anomalies_deg]
        opens = crossings[0][crossings[0] < end_tdb_s]
        # The times, (anomalies, windows), are each anomaly's first crossing after a window opens.
        times = np.array([each[np.searchsorted(each, opens)] for each in crossings])
        times = times[:, times[-1] <= end_tdb_s]
        if not times.size:
            continue
        outcomes = host.outcomes(times[:, None], zone.dv_vnb_m_s[:, :, None], settings, execution)
        parts.append(
            _windows(
                zone=number,
                horizon_revs=zone.horizon_revs,
                revs=np.searchsorted(baseline.perilunes.tdb_s, times[len(times) // 2]),
                tdb_s=times,
                safe_fraction=outcomes.safe(settings).reshape(-1, times.shape[1]).mean(axis=0),
            )
        )
    calendar = _in_time_order(parts)
    if zones and not parts:
        warnings.append(
            "No release window lies wholly within the predicted trajectory, which ends at "
            f"{Epoch(end_tdb_s)}. Give --from a longer prediction."
        )
    if unsafe := int(np.sum(calendar["safe_fraction"] < 1.0)):
        warnings.append(
            f"In {unsafe} of {len(calendar['zone'])} release windows, some releases from the predicted "
            "trajectory are unsafe. Use a window whose safe_fraction in the calendar table is 1."
        )
    return calendar


def _prediction_with_station_keeping(
    settings: DeployZonesSettings, baseline: Baseline, orbit: PeriodicOrbit, warnings: list[str]
) -> tuple[Trajectory, EphemerisModel, float]:
    """The host's trajectory, its force model, and the TDB seconds up to which windows are listed.

    The file's trajectory, or its state and maneuvers, is extended by error-free station-keeping, since
    the host's position is needed until the last cubesat has departed.
    """
    assert settings.from_file is not None
    body = None if settings.baseline else settings.body
    name, contents, model = open_spacecraft(settings.from_file, body, settings, baseline.model)
    burn_ends = [burn.epoch.plus(seconds=burn.duration_s) for burn in contents.burns]
    last_epoch = max([contents.state.epoch, *burn_ends])
    path = predicted(name, contents, model, last_epoch.tdb_s + 1.0).trajectory
    if impact := first_impact(path):
        raise InputError(f"{name} {impact.description}; give a prediction that stays on the orbit")
    # A trajectory's windows are listed to its end, and a state's for some revolutions beyond it.
    listed_revs = 0 if contents.trajectory else min(settings.revs, _MAX_REVS_FROM_A_STATE)
    revs = listed_revs + _SPARE_REVS + revolutions_in(settings.max_days, orbit)
    final_state = path.state_at(path.stop)
    mission = replace(plan_mission(StationKeepingSettings(revs=1), baseline, None), model=model)
    mission = with_spacecraft_phase(mission.without_errors(), final_state, warnings)
    mission = mission_from(mission, final_state, final_state.vector[None], revs)
    log = mission.simulate(1, Execution(1), Excursion.none)[0]
    log.require_none_lost()
    extended = replace(path, segments=path.segments + log.trajectory(0, model).segments)
    if not listed_revs:
        return extended, model, path.stop.tdb_s
    warnings.append(
        "The --from file holds a single state, so the release windows are predicted for "
        f"{listed_revs} revolution(s) of error-free station-keeping. The real burns will differ, "
        "and can move the later windows by minutes."
    )
    return extended, model, log.perilune_tdb_s[0, listed_revs]


def _windows(
    zone: int, horizon_revs: float, revs: Ints, tdb_s: Floats, safe_fraction: Floats | float
) -> Columns:
    """The calendar's rows for one zone, from the times (anomalies, windows) of the zone's anomalies."""

    def utc(times: Floats) -> Any:
        return np.array(epoch_labels(times, "UTC", 0), dtype=str)

    opens, closes = tdb_s[0], tdb_s[-1]
    return table(
        revolution=revs,
        zone=zone,
        horizon_revs=horizon_revs,
        opens=utc(opens),
        closes=utc(closes),
        duration_h=(closes - opens) / HOUR_S,
        safe_fraction=safe_fraction,
    )


def _in_time_order(parts: list[Columns]) -> Columns:
    """The windows of all zones as one table, which has its columns even if there is no window."""
    empty = _windows(
        zone=0, horizon_revs=0.0, revs=np.empty(0, int), tdb_s=np.empty((1, 0)), safe_fraction=1.0
    )
    rows = stack_tables([empty, *parts])
    return rows_where(rows, np.argsort(rows["opens"], kind="stable"))
