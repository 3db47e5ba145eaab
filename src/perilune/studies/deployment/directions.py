"""The `deploy directions` study: the most-stretching and most-restoring directions in the CR3BP.

These are the directions in which a host spacecraft should release a cubesat, for the largest and the
smallest separation after a given time. A recontact is a return of the cubesat into the keep-out sphere
around the host. The spans and steps of the tables follow Figures 3 to 9 of Davis, Zimovan-Spreen, Power and
Howell, "Cubesat Deployment from a Near Rectilinear Halo Orbit".
"""

import numpy as np

from perilune.arrays import Floats, rotate, transpose, unit
from perilune.environment.frames import vnb_axes
from perilune.operations.burns import sphere_directions, to_yaw_pitch
from perilune.orbits.anomalies import anomalies_along, time_at_anomaly
from perilune.orbits.baseline import Baseline
from perilune.orbits.periodic import PeriodicOrbit
from perilune.orbits.stretching import MOST_RESTORING, MOST_STRETCHING
from perilune.runs.chunks import Execution
from perilune.runs.result import Columns, Progress, Result, axis_columns, table
from perilune.runs.statistics import spread
from perilune.runs.study import study
from perilune.studies.common.reference import departing_orbit
from perilune.studies.deployment.host import Host, stretching_vnb, times_at_anomalies
from perilune.studies.deployment.outcomes import outcome_columns, outcome_counts, outcome_warnings
from perilune.studies.deployment.settings import DeployDirectionsSettings

# The direction is tabulated against these horizons, as in the paper's Figure 3.
_TABULATED_HORIZONS_REVS = np.linspace(0.02, 10.0, 500)
# Eccentric anomaly spreads points around an NRHO more evenly than true anomaly or time does.
_ECCENTRIC_ANOMALIES_DEG = np.arange(0.5, 360.0, 1.0)
# The range histories have the horizons, the duration and the number of directions of Figure 4.
_ENVELOPE_HORIZONS_REVS = np.array([0.5, 1.0, 1.5, 2.0])
_ENVELOPE_REVS = 5.5
_MAX_ENVELOPE_DIRECTIONS = 100
# About the default release at 150°, these offsets give the 120° to 160° of Figure 7b.
_NEARBY_OFFSETS_DEG = np.arange(-30.0, 10.1, 2.0)


@study(DeployDirectionsSettings)
def deploy_directions(
    settings: DeployDirectionsSettings | None = None,
    *,
    baseline: Baseline | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Compute the most-stretching directions, and compare them with releases in all directions.

    The most-stretching direction is the direction of Δv that gives the largest separation from the host
    after a given time, the horizon. The most-restoring direction gives the smallest. Everything is
    computed in the circular restricted three-body problem (CR3BP), without errors.

    Parameters
    ----------
    settings
        The true anomaly and Δv of the release, the number of directions, two horizons, and the safety
        criteria. By default 1 m/s is given at 150° in 100 directions, and the horizons are 1.5 and 6.5
        revolutions.
    baseline
        The baseline of the host's orbit, in place of the one that the settings choose.
    workers
        The number of threads, by default one for each core. It does not change the result.
    progress
        A function that is called with the name of the current task and the fraction of it done.

    Returns
    -------
    Result
        The summary's `stretching` has the direction for each horizon, in the rotating-frame VNB axes.
        `revs_to_recontact`, `revs_to_depart` and the counts are of the releases in all directions, which the
        table `directions` lists. The tables `by_horizon` and `by_location` have the most-stretching direction
        against the horizon and around the orbit, and `on_orbit` has the latter in rotating x, y and z.
        `ranges` has range histories, and `recontact_by_location` has the time to recontact for releases at
        nearby true anomalies.

    Raises
    ------
    InputError
        If no orbit matches the settings, or a horizon is not above 0 and at most 20 revolutions.
    """
    settings = settings or DeployDirectionsSettings()
    orbit = departing_orbit(settings, baseline)
    execution = Execution(workers, progress)
    host = Host.periodic(orbit, max(settings.max_days, _ENVELOPE_REVS * orbit.period_days))
    time = np.array(time_at_anomaly(orbit, settings.ta))
    directions = sphere_directions(settings.directions)
    outcomes = host.outcomes(time, settings.dv * directions, settings, execution)

    horizons = np.array(settings.horizons)
    stretching = stretching_vnb(orbit, time, horizons)
    summary = {
        "directions": settings.directions,
        "period_days": orbit.period_days,
        "stretching": [
            {"horizon_revs": horizon, "direction_vnb": direction}
            for horizon, direction in zip(horizons, stretching, strict=True)
        ],
        **outcome_counts(outcomes, settings),
        "revs_to_recontact": spread(
            outcomes.recontact_days[outcomes.recontact] / orbit.period_days
        ),
        "revs_to_depart": spread(outcomes.days / orbit.period_days),
    }
    orbit_times = np.array(
        [orbit.locate(eccentric_anomaly_deg=angle) for angle in _ECCENTRIC_ANOMALIES_DEG]
    )
    columns = {
        "by_horizon": table(
            horizon_revs=_TABULATED_HORIZONS_REVS,
            **_direction_columns(stretching_vnb(orbit, time, _TABULATED_HORIZONS_REVS)),
        ),
        "by_location": table(
            horizon_revs=horizons[:, None],
            **anomalies_along(orbit, orbit_times),
            **_direction_columns(stretching_vnb(orbit, orbit_times, horizons[:, None])),
        ),
        "on_orbit": _rotating_frame_table(orbit, orbit_times, horizons),
        "directions": table(
            **_direction_columns(directions), **outcome_columns(outcomes, settings)
        ),
        "ranges": _range_envelope(host, time, settings),
        "recontact_by_location": _recontact_by_location(host, directions, settings, execution),
    }
    return Result(
        study="deploy directions",
        settings=settings,
        summary=summary,
        columns=columns,
        warnings=outcome_warnings(outcomes, settings),
    )


def _range_envelope(host: Host, time: Floats, settings: DeployDirectionsSettings) -> Columns:
    """Range histories of releases in all directions, and in the two that bound them at each horizon."""
    sample = sphere_directions(min(settings.directions, _MAX_ENVELOPE_DIRECTIONS))
    bounding = [
        stretching_vnb(host.orbit, time, _ENVELOPE_HORIZONS_REVS, which)
        for which in (MOST_STRETCHING, MOST_RESTORING)
    ]
    directions = np.vstack([sample, *bounding])
    times = np.full(len(directions), time)
    ranges = host.range_histories(
        times,
        host.released(times, settings.dv * directions),
        days=np.full(len(directions), _ENVELOPE_REVS * host.orbit.period_days),
        case_numbers=np.arange(len(directions)),
    )
    kinds = np.repeat(["any", "stretching", "restoring"], [len(sample), *map(len, bounding)])
    horizons = np.concatenate([np.full(len(sample), np.nan), np.tile(_ENVELOPE_HORIZONS_REVS, 2)])
    return {**ranges, "kind": kinds[ranges["case"]], "horizon_revs": horizons[ranges["case"]]}


def _recontact_by_location(
    host: Host, directions: Floats, settings: DeployDirectionsSettings, execution: Execution
) -> Columns:
    """The number of recontacts over all directions, and their times, at true anomalies near the release."""
    anomalies_deg = (settings.ta + _NEARBY_OFFSETS_DEG) % 360.0
    times = times_at_anomalies(host.orbit, anomalies_deg)
    outcomes = host.outcomes(times[:, None], settings.dv * directions, settings, execution)
    revs = outcomes.recontact_days.reshape(len(anomalies_deg), -1) / host.orbit.period_days
    recontact_revs = [row[np.isfinite(row)] for row in revs]
    return table(
        ta_deg=anomalies_deg,
        recontacts=list(map(len, recontact_revs)),
        mean_revs=[spread(row)["mean"] for row in recontact_revs],
        median_revs=[np.median(row) if row.size else np.nan for row in recontact_revs],
    )


def _rotating_frame_table(orbit: PeriodicOrbit, times: Floats, horizons: Floats) -> Columns:
    """Moon-centred rotating positions, with unit vectors of the most-stretching direction and velocity."""
    states = orbit.model.rotating_view(times, orbit.states(times))[0]
    directions_vnb = stretching_vnb(orbit, times, horizons[:, None])
    return table(
        horizon_revs=horizons[:, None],
        **axis_columns(states * orbit.model.length_unit_km, "_km"),
        **axis_columns(rotate(transpose(vnb_axes(states)), directions_vnb), prefix="stretching_"),
        **axis_columns(unit(states[:, 3:]), prefix="velocity_"),
    )


def _direction_columns(vnb: Floats) -> dict[str, Floats]:
    """Table columns of the components, yaw and pitch of unit directions, (..., 3), in VNB axes."""
    yaw, pitch = to_yaw_pitch(vnb)
    return {
        "v": vnb[..., 0],
        "n": vnb[..., 1],
        "b": vnb[..., 2],
        "yaw_deg": yaw,
        "pitch_deg": pitch,
    }
