"""The green zones: where, how hard and which way a release is safe in every revolution."""

import math
from collections.abc import Iterator

import numpy as np

from perilune.arrays import Bools, Floats
from perilune.orbits.baseline import Baseline
from perilune.orbits.places import anomalies_along
from perilune.runs.chunks import Execution
from perilune.runs.result import (
    Progress,
    Result,
    axis_columns,
    table,
)
from perilune.runs.study import study
from perilune.studies.common.reference import (
    chosen_baseline,
    data_used,
    departing_orbit,
    force_model,
)
from perilune.studies.deployment.calendar import Zone, baseline_calendar, predicted_calendar
from perilune.studies.deployment.host import (
    Host,
    cubesat_model,
    revolutions_in,
    stretching_vnb,
    times_at_anomalies,
)
from perilune.studies.deployment.range_maps import MAP_DAYS, range_maps
from perilune.studies.deployment.settings import DeployZonesSettings
from perilune.studies.deployment.zone_ranges import zone_ranges

_NARROWEST_DEG, _FEWEST_SIZES = 5.0, 3  # a smaller patch of green leaves no room for errors


@study(DeployZonesSettings)
def deploy_zones(
    settings: DeployZonesSettings | None = None,
    *,
    baseline: Baseline | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """A release is green if it is safe in the CR3BP, and on every revolution of the baseline."""
    settings, execution = settings or DeployZonesSettings(), Execution(workers, progress)
    orbit = departing_orbit(settings, baseline)
    revs = range(settings.first_rev, settings.first_rev + settings.revs)
    needed = revs[-1] + revolutions_in(settings.max_days, orbit)
    baseline = chosen_baseline(settings, baseline, needed)
    model = force_model(settings, baseline.model)

    # Arrays are [horizon, anomaly, size], and in the ephemeris model then [revolution].
    edge, horizons = settings.perilune_keep_out_deg, np.array(settings.horizons)
    anomalies = _steps(edge, 360.0 - edge, settings.step_deg)
    sizes = _steps(settings.dv_min, settings.dv_max, settings.dv_step)
    places = times_at_anomalies(orbit, anomalies)
    directions = stretching_vnb(orbit, places, horizons[:, None])
    pushes = directions[:, :, None, :] * sizes[:, None]
    shape = pushes.shape[:-1]

    ideal = Host.periodic(orbit, max(settings.max_days, MAP_DAYS))
    first = ideal.outcomes(places[:, None], pushes, settings, execution)
    real = Host.on_baseline(
        baseline, cubesat_model(settings, model), orbit, revs, settings.max_days
    )
    times = np.array([baseline.times_at_anomaly(degrees, np.array(revs)) for degrees in anomalies])
    flown = real.outcomes(times[:, None, :], pushes[..., None, :], settings, execution)

    dips, slow = first.dips(settings).reshape(shape), first.slow(settings).reshape(shape)
    green = first.safe(settings).reshape(shape) & flown.safe(settings).reshape(*shape, -1).all(
        axis=-1
    )
    max_days_to_depart = flown.days.reshape(*shape, -1).max(axis=-1)
    early_km = flown.early_range_km.reshape(*shape, -1).min(axis=-1)
    where, zones, areas = anomalies_along(orbit, places), [], []
    for h, horizon in enumerate(horizons):
        for rows, columns in _rectangles(
            green[h], math.ceil(_NARROWEST_DEG / settings.step_deg - 1e-9) + 1
        ):
            ends = [rows.start, rows.stop - 1]
            zones.append(
                {
                    "horizon_revs": horizon,
                    "ta_deg": anomalies[ends],
                    "dv_m_s": sizes[[columns.start, columns.stop - 1]],
                    "ea_deg": where["ea_deg"][ends].round(1),
                    "hours": where["hours"][ends].round(1),
                    "max_days_to_depart": max_days_to_depart[h, rows, columns].max(),
                    "min_early_range_km": early_km[h, rows, columns].min(),
                }
            )
            areas.append(Zone(horizon, anomalies[rows], pushes[h, rows, columns], times[rows]))
    covered = np.zeros(len(anomalies) - 1, dtype=bool)
    for zone in zones:
        covered |= (anomalies[:-1] >= zone["ta_deg"][0]) & (anomalies[1:] <= zone["ta_deg"][1])
    warnings: list[str] = []
    if settings.from_file:
        calendar = predicted_calendar(settings, baseline, orbit, areas, execution, warnings)
    else:
        calendar = baseline_calendar(areas, revs)
    summary = {
        "releases": len(flown.days),
        "zone_count": len(zones),
        "green_time_h": np.diff(where["hours"])[covered].sum(),
        "zones": zones,
    }
    by_location = {key: values[:, None] for key, values in {**where, "ta_deg": anomalies}.items()}
    path = orbit.times()
    tables = {
        "grid": table(
            horizon_revs=horizons[:, None, None],
            **by_location,
            dv_m_s=sizes,
            **{axis: directions[:, :, None, i] for i, axis in enumerate("vnb")},
            green=green,
            cr3bp_dip=dips,
            cr3bp_slow=slow,
            dips=flown.dips(settings).reshape(*shape, -1).sum(axis=-1),
            max_days_to_depart=max_days_to_depart,
            min_early_range_km=early_km,
            recontacts=flown.recontact.reshape(*shape, -1).sum(axis=-1),
            impacts=flown.impact.reshape(*shape, -1).sum(axis=-1),
        ),
        "calendar": calendar,
        "maps": range_maps(ideal, horizons, float(sizes[len(sizes) // 2])),
        "ranges": zone_ranges(real, areas, revs, settings, execution),
        "orbit": table(
            ta_deg=anomalies_along(orbit, path)["ta_deg"],
            **axis_columns(
                orbit.model.about_moon(orbit.states(path)) * orbit.model.length_unit_km, "_km"
            ),
        ),
    }
    if not zones:
        warnings.append(
            "No zone is green; allow more --quick-days, or try other sizes or horizons."
        )
    return Result(
        "deploy zones", settings, summary, tables, {}, data_used(model, baseline), tuple(warnings)
    )


def _steps(first: float, last: float, step: float) -> Floats:
    count = int((last - first) / step + 1e-9) + 1
    return np.round(first + step * np.arange(count, dtype=float), 9)


def _rectangles(green: Bools, fewest_rows: int) -> Iterator[tuple[slice, slice]]:
    """The largest all-green rectangle, then the largest among the anomalies left, and so on."""
    free, width, found = green.copy(), green.shape[1], list[tuple[slice, slice]]()
    while True:
        best, best_area = None, 0
        for low in range(width):
            for high in range(low + min(_FEWEST_SIZES, width), width + 1):
                edges = np.flatnonzero(np.diff(np.pad(free[:, low:high].all(axis=1), 1)))
                for start, stop in edges.reshape(-1, 2).tolist():
                    if (
                        stop - start >= fewest_rows
                        and (area := (stop - start) * (high - low)) > best_area
                    ):
                        best, best_area = (slice(start, stop), slice(low, high)), area
        if best is None:
            return iter(sorted(found, key=lambda rectangle: rectangle[0].start))
        found.append(best)
        free[best[0]] = False
