"""The most-stretching and most-restoring directions, and all directions beside them, in the CR3BP."""

import numpy as np

from perilune.arrays import Floats, rotate, transpose, unit
from perilune.environment.frames import vnb_axes
from perilune.operations.burns import sphere_directions, to_yaw_pitch
from perilune.orbits.baseline import Baseline
from perilune.orbits.periodic import PeriodicOrbit
from perilune.orbits.places import anomalies_along, time_at_anomaly
from perilune.orbits.stretching import MOST_RESTORING, MOST_STRETCHING
from perilune.runs.chunks import Execution
from perilune.runs.result import Columns, Progress, Result, axis_columns, table
from perilune.runs.statistics import spread
from perilune.runs.study import study
from perilune.studies.common.reference import departing_orbit
from perilune.studies.deployment.check import outcome_columns, outcome_counts, outcome_warnings
from perilune.studies.deployment.host import Host, stretching_vnb, times_at_anomalies
from perilune.studies.deployment.settings import DeployDirectionsSettings

_BOUNDING_HORIZONS = np.array([0.5, 1.0, 1.5, 2.0])
_ENVELOPE_REVS, _MOST_DRAWN = 5.5, 100


@study(DeployDirectionsSettings)
def deploy_directions(
    settings: DeployDirectionsSettings | None = None,
    *,
    baseline: Baseline | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Release in all directions from one place, and trace the two special ones round the orbit."""
    settings = settings or DeployDirectionsSettings()
    orbit, execution = departing_orbit(settings, baseline), Execution(workers, progress)
    host = Host.periodic(orbit, max(settings.max_days, _ENVELOPE_REVS * orbit.period_days))
    time = np.array(time_at_anomaly(orbit, settings.ta))
    everywhere = sphere_directions(settings.directions)
    outcomes = host.outcomes(time, settings.dv * everywhere, settings, execution)

    horizons, pair = np.linspace(0.02, 10.0, 500), np.array(settings.horizons)
    places = np.array(
        [orbit.locate(eccentric_anomaly_deg=angle) for angle in np.arange(0.5, 360.0, 1.0)]
    )
    bounds = [
        stretching_vnb(orbit, time, _BOUNDING_HORIZONS, which)
        for which in (MOST_STRETCHING, MOST_RESTORING)
    ]
    drawn = np.vstack([sphere_directions(min(settings.directions, _MOST_DRAWN)), *bounds])
    starts, count = np.full(len(drawn), time), len(drawn) - 2 * len(_BOUNDING_HORIZONS)
    days = np.full(len(drawn), _ENVELOPE_REVS * orbit.period_days)
    ranges = host.range_histories(
        starts, host.released(starts, settings.dv * drawn), days, np.arange(len(drawn))
    )
    kinds = np.repeat(["any", "stretching", "restoring"], [count, *[len(_BOUNDING_HORIZONS)] * 2])
    drawn_horizons = np.concatenate([np.full(count, np.nan), np.tile(_BOUNDING_HORIZONS, 2)])

    nearby = (settings.ta + np.arange(-30.0, 10.1, 2.0)) % 360.0
    around = host.outcomes(
        times_at_anomalies(orbit, nearby)[:, None], settings.dv * everywhere, settings, execution
    )
    contacts = [
        row[np.isfinite(row)]
        for row in around.recontact_days.reshape(len(nearby), -1) / orbit.period_days
    ]

    summary = {
        "directions": settings.directions,
        "period_days": orbit.period_days,
        "stretching": [
            {"horizon_revs": horizon, "direction_vnb": direction}
            for horizon, direction in zip(pair, stretching_vnb(orbit, time, pair), strict=True)
        ],
        **outcome_counts(outcomes, settings),
        "revs_to_recontact": spread(
            outcomes.recontact_days[outcomes.recontact] / orbit.period_days
        ),
        "revs_to_depart": spread(outcomes.days / orbit.period_days),
    }
    columns = {
        "by_horizon": table(
            horizon_revs=horizons, **_components(stretching_vnb(orbit, time, horizons))
        ),
        "by_location": table(
            horizon_revs=pair[:, None],
            **anomalies_along(orbit, places),
            **_components(stretching_vnb(orbit, places, pair[:, None])),
        ),
        "on_orbit": _on_orbit(orbit, places, pair),
        "directions": table(**_components(everywhere), **outcome_columns(outcomes, settings)),
        "ranges": {
            **ranges,
            "kind": kinds[ranges["case"]],
            "horizon_revs": drawn_horizons[ranges["case"]],
        },
        "recontact_by_location": table(
            ta_deg=nearby,
            recontacts=list(map(len, contacts)),
            mean_revs=[spread(row)["mean"] for row in contacts],
            median_revs=[np.median(row) if row.size else np.nan for row in contacts],
        ),
    }
    return Result(
        "deploy directions",
        settings,
        summary,
        columns,
        warnings=outcome_warnings(outcomes, settings),
    )


def _on_orbit(orbit: PeriodicOrbit, times: Floats, horizons: Floats) -> Columns:
    """Unit vectors of the most-stretching direction and of the velocity, in the rotating frame."""
    states = orbit.model.rotating_view(times, orbit.states(times))[0]
    aims = stretching_vnb(orbit, times, horizons[:, None])
    return table(
        horizon_revs=horizons[:, None],
        **axis_columns(states * orbit.model.length_unit_km, "_km"),
        **axis_columns(rotate(transpose(vnb_axes(states)), aims), prefix="stretching_"),
        **axis_columns(unit(states[:, 3:]), prefix="velocity_"),
    )


def _components(vnb: Floats) -> dict[str, Floats]:
    yaw, pitch = to_yaw_pitch(vnb)
    return {
        "v": vnb[..., 0],
        "n": vnb[..., 1],
        "b": vnb[..., 2],
        "yaw_deg": yaw,
        "pitch_deg": pitch,
    }
