"""The `deploy zones` study: the true anomalies and Δv at which a release is safe on every revolution.

A point of the search grid is "green" if its release is safe in the CR3BP and on every searched
revolution of the baseline. A green zone is a rectangle of such points.

A release is the ejection of a passive cubesat from a host spacecraft. A release is safe if the cubesat
departs from the orbit in time, with no impact and no close approach to the host. The baseline is the
reference trajectory of the host's orbit in the ephemeris model. The most-stretching direction is the
direction of Δv that gives the largest separation from the host after a given time, called the horizon.
"""

import math
from typing import Any

import numpy as np

from perilune.arrays import Bools, Floats
from perilune.orbits.anomalies import anomalies_along
from perilune.orbits.baseline import Baseline
from perilune.orbits.periodic import PeriodicOrbit
from perilune.runs.chunks import Execution
from perilune.runs.result import Columns, Progress, Result, axis_columns, table
from perilune.runs.study import study
from perilune.studies.common.reference import (
    chosen_baseline,
    data_used,
    departing_orbit,
    force_model,
)
from perilune.studies.deployment.calendar import GreenZone, baseline_calendar, predicted_calendar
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

# A zone that is narrower in true anomaly would leave no room for an error in the time of release.
_MIN_ZONE_WIDTH_DEG = 5.0
# A zone with fewer grid values of Δv would leave no room for an error in the deployer's Δv.
_MIN_ZONE_MAGNITUDES = 3
# In a count of grid steps, this margin keeps a rounding error from adding or dropping one.
_ROUNDING_MARGIN_STEPS = 1e-9
_GRID_DECIMALS = 9  # Rounding makes a grid value 1.2, and not 1.2000000000000002.


@study(DeployZonesSettings)
def deploy_zones(
    settings: DeployZonesSettings | None = None,
    *,
    baseline: Baseline | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Find the green zones: the ranges of true anomaly and Δv in which a cubesat's release is safe.

    Error-free releases along two most-stretching directions are propagated over a grid of true anomaly and
    Δv. A zone is a rectangle of the grid in which every release is safe, both in the CR3BP and on every
    searched revolution of the baseline in the ephemeris model.

    Parameters
    ----------
    settings
        The grid, the revolutions to search, and the safety criteria. By default the grid covers 120° to
        240° and 0.5 to 1.5 m/s on 56 revolutions. With `from_file`, the release windows are those of that
        spacecraft's predicted trajectory.
    baseline
        The baseline of the host's orbit, in place of the one that the settings choose.
    workers
        The number of threads, by default one for each core. It does not change the result.
    progress
        A function that is called with the name of the current task and the fraction of it done.

    Returns
    -------
    Result
        The summary's `zones` gives each zone's `horizon_revs`, and its ranges of true anomaly `ta_deg` and
        of Δv `dv_m_s`. `green_time_h` is the time per revolution that the host spends in any zone. The table
        `calendar` has the UTC release windows, and `grid` has the direction and the outcome at each grid
        point. `ranges` has range histories from each zone, `maps` has the range and the momentum integral
        of releases all around the CR3BP orbit, and `orbit` has that orbit's positions.

    Raises
    ------
    InputError
        If the baseline is too short, a horizon is not above 0 and at most 20 revolutions, or the spacecraft
        in `from_file` hits the Moon or is not on the baseline's orbit.
    ComputationError
        If station-keeping fails to keep the spacecraft in `from_file` on its orbit.
    """
    settings = settings or DeployZonesSettings()
    execution = Execution(workers, progress)
    orbit = departing_orbit(settings, baseline)
    revs = range(settings.first_rev, settings.first_rev + settings.revs)
    last_rev = revs[-1] + revolutions_in(settings.max_days, orbit)
    baseline = chosen_baseline(settings, baseline, last_rev)
    model = force_model(settings, baseline.model)

    # The grid's axes are (horizon, anomaly, magnitude). The ephemeris model adds the revolution.
    horizons = np.array(settings.horizons)
    keep_out_deg = settings.perilune_keep_out_deg
    anomalies = _grid_values(keep_out_deg, 360.0 - keep_out_deg, settings.step_deg)
    magnitudes = _grid_values(settings.dv_min, settings.dv_max, settings.dv_step)
    cr3bp_times = times_at_anomalies(orbit, anomalies)
    directions = stretching_vnb(orbit, cr3bp_times, horizons[:, None])
    dv_vnb_m_s = directions[:, :, None, :] * magnitudes[:, None]
    shape = dv_vnb_m_s.shape[:-1]

    def by_revolution(values: Any) -> Any:
        return values.reshape(*shape, -1)

    cr3bp_host = Host.periodic(orbit, max(settings.max_days, MAP_DAYS))
    in_cr3bp = cr3bp_host.outcomes(cr3bp_times[:, None], dv_vnb_m_s, settings, execution)
    host = Host.on_baseline(
        baseline, cubesat_model(settings, model), orbit, revs, settings.max_days
    )
    times = np.array([baseline.times_at_anomaly(degrees, np.array(revs)) for degrees in anomalies])
    outcomes = host.outcomes(times[:, None, :], dv_vnb_m_s[..., None, :], settings, execution)

    always_safe = by_revolution(outcomes.safe(settings)).all(axis=-1)
    green = in_cr3bp.safe(settings).reshape(shape) & always_safe
    max_days_to_depart = by_revolution(outcomes.days).max(axis=-1)
    min_early_range_km = by_revolution(outcomes.early_range_km).min(axis=-1)
    locations = anomalies_along(orbit, cr3bp_times)
    min_anomalies = math.ceil(_MIN_ZONE_WIDTH_DEG / settings.step_deg - _ROUNDING_MARGIN_STEPS) + 1
    zones, zone_summaries = [], []
    step_in_a_zone = np.zeros(len(anomalies) - 1, dtype=bool)
    for index, horizon in enumerate(horizons):
        for rows, columns in _green_rectangles(green[index], min_anomalies):
            ends = [rows.start, rows.stop - 1]
            step_in_a_zone[rows.start : rows.stop - 1] = True
            zone_summaries.append(
                {
                    "horizon_revs": horizon,
                    "ta_deg": anomalies[ends],
                    "dv_m_s": magnitudes[[columns.start, columns.stop - 1]],
                    "ea_deg": locations["ea_deg"][ends].round(1),
                    "hours": locations["hours"][ends].round(1),
                    "max_days_to_depart": max_days_to_depart[index, rows, columns].max(),
                    "min_early_range_km": min_early_range_km[index, rows, columns].min(),
                }
            )
            zones.append(
                GreenZone(
                    horizon_revs=horizon,
                    anomalies_deg=anomalies[rows],
                    dv_vnb_m_s=dv_vnb_m_s[index, rows, columns],
                    baseline_tdb_s=times[rows],
                )
            )
    warnings: list[str] = []
    if settings.from_file:
        calendar = predicted_calendar(settings, baseline, orbit, zones, execution, warnings)
    else:
        calendar = baseline_calendar(zones, revs)
    summary = {
        "releases": len(outcomes.days),
        "zone_count": len(zones),
        "green_time_h": np.diff(locations["hours"])[step_in_a_zone].sum(),
        "zones": zone_summaries,
    }
    tables = {
        "grid": table(
            horizon_revs=horizons[:, None, None],
            **{key: values[:, None] for key, values in {**locations, "ta_deg": anomalies}.items()},
            dv_m_s=magnitudes,
            **{axis: directions[:, :, None, i] for i, axis in enumerate("vnb")},
            green=green,
            cr3bp_dip=in_cr3bp.close_at_perilune(settings).reshape(shape),
            cr3bp_slow=in_cr3bp.slow(settings).reshape(shape),
            dips=by_revolution(outcomes.close_at_perilune(settings)).sum(axis=-1),
            max_days_to_depart=max_days_to_depart,
            min_early_range_km=min_early_range_km,
            recontacts=by_revolution(outcomes.recontact).sum(axis=-1),
            impacts=by_revolution(outcomes.impact).sum(axis=-1),
        ),
        "calendar": calendar,
        "maps": range_maps(cr3bp_host, horizons, float(magnitudes[len(magnitudes) // 2])),
        "ranges": zone_ranges(host, zones, revs, settings, execution),
        "orbit": _orbit_table(orbit),
    }
    if not zones:
        warnings.append(
            "No green zone (a range of true anomaly and Δv in which every release is safe) was "
            "found. Allow a slower departure with --quick-days, or search other Δv (--dv-min, "
            "--dv-max) or other --horizons."
        )
    return Result(
        study="deploy zones",
        settings=settings,
        summary=summary,
        columns=tables,
        data_used=data_used(model, baseline),
        warnings=tuple(warnings),
    )


def _orbit_table(orbit: PeriodicOrbit) -> Columns:
    """The CR3BP orbit's Moon-centred rotating positions by anomaly, on which the zones are drawn."""
    times = orbit.times()
    from_moon_km = orbit.model.about_moon(orbit.states(times)) * orbit.model.length_unit_km
    return table(
        ta_deg=anomalies_along(orbit, times)["ta_deg"], **axis_columns(from_moon_km, "_km")
    )


def _grid_values(first: float, last: float, step: float) -> Floats:
    """Evenly spaced values from `first`, up to and including `last` if a step lands on it."""
    count = int((last - first) / step + _ROUNDING_MARGIN_STEPS) + 1
    return np.round(first + step * np.arange(count, dtype=float), _GRID_DECIMALS)


def _green_rectangles(green: Bools, min_rows: int) -> list[tuple[slice, slice]]:
    """Rectangles of true values in `green`, (anomalies, magnitudes), in order of anomaly.

    The choice is greedy: the largest rectangle, then the largest in the rows that remain, and so on. No
    two rectangles share a row. Each is given as its slices of rows and of columns.
    """
    remaining = green.copy()
    rectangles = []
    while rectangle := _largest_rectangle(remaining, min_rows):
        rectangles.append(rectangle)
        remaining[rectangle[0]] = False
    return sorted(rectangles, key=lambda rectangle: rectangle[0].start)


def _largest_rectangle(green: Bools, min_rows: int) -> tuple[slice, slice] | None:
    """The rectangle of true values with the most grid points, among those large enough for a zone."""
    width = green.shape[1]
    largest, largest_area = None, 0
    for low in range(width):
        for high in range(low + min(_MIN_ZONE_MAGNITUDES, width), width + 1):
            green_rows = green[:, low:high].all(axis=1)
            run_edges = np.flatnonzero(np.diff(np.pad(green_rows, 1)))
            for start, stop in run_edges.reshape(-1, 2).tolist():
                area = (stop - start) * (high - low)
                if stop - start >= min_rows and area > largest_area:
                    largest = (slice(start, stop), slice(low, high))
                    largest_area = area
    return largest
