"""The `coverage` study: when spacecraft are visible from sites on the Moon, and from the Earth.

The spacecraft come from files. Without files there is one, on the *baseline*: the reference trajectory,
which is by default the Gateway's halo orbit. A `span` is a start and a stop in TDB seconds past J2000.
"""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from perilune.arrays import Floats, Ints, norm, unit
from perilune.dynamics.ephemeris_model import EphemerisModel, SingleCaseModel
from perilune.environment.constants import DAY_S, HOUR_S, MOON_RADIUS_KM, SIDEREAL_MONTH_DAYS
from perilune.environment.epoch import Epoch, epoch_labels
from perilune.environment.terrain import Terrain
from perilune.errors import InputError
from perilune.formats.files import open_source
from perilune.formats.sites import SurfaceSite, read_sites
from perilune.formats.source import Contents
from perilune.notices import warn
from perilune.operations.burns import from_yaw_pitch
from perilune.orbits.baseline import Baseline
from perilune.orbits.impact import Impact, propagate_to_impact, until_impact
from perilune.propagation.status import Status
from perilune.propagation.trajectory import Trajectory
from perilune.runs.chunks import Execution
from perilune.runs.result import Columns, Progress, Result, stack_tables, table
from perilune.runs.study import study
from perilune.studies.common.ground import chosen_terrain
from perilune.studies.common.needed_forces import with_needed_forces
from perilune.studies.common.reference import (
    chosen_baseline,
    data_used,
    force_model,
    resolve_with_forces,
)
from perilune.studies.lunar_orbits.settings import CoverageSettings
from perilune.studies.lunar_orbits.visibility import (
    SiteHorizon,
    at_least,
    coverage_statistics,
    earth_occultation_rad,
    visible_intervals,
)

_TOLERANCE = 1e-10  # the integrator's; it trades the accuracy of the passes' times for speed
_EPOCH_TOLERANCE_S = 1e-3  # epochs are printed to a millisecond, and users copy them

# The coverage map. Its time step is half the integrator's mean step, within the two limits below. All
# of these trade the map's resolution against time and memory.
_MAP_CELL_DEG = 5.0
_MIN_MAP_STEP_S = 60.0
_MAX_MAP_STEP_S = 600.0
_MAX_MAP_TIMES = 40_000  # over a long span, this overrides the longest step
_MAP_CELLS_PER_CHUNK = 128


@study(CoverageSettings)
def coverage(
    settings: CoverageSettings | None = None,
    *,
    baseline: Baseline | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Find when spacecraft are visible from sites on the Moon, and from the Earth.

    A site sees a spacecraft that is above both its minimum elevation and the surrounding terrain. It is
    covered while it sees at least `in_view` spacecraft. The Earth sees a spacecraft unless the Moon's
    sphere hides it from the Earth's centre. A gap at an end of the span counts only within the span.

    Parameters
    ----------
    settings
        The spacecraft's files, the sites, the elevation mask and the span. By default, the baseline
        orbit is seen from the lunar south pole for a sidereal month.
    baseline
        The spacecraft's baseline orbit, in place of the one that the settings choose. It is not used if
        the settings give `from_file`.
    workers
        The number of threads for the coverage map. By default all cores are used.
    progress
        A function that is called with the name of a stage and the fraction of it that is done.

    Returns
    -------
    Result
        The summary's `coverage_fraction` is that of the least covered site, `worst_site`, and
        `longest_gap_h` is the longest gap at any site. `earth_fraction` is the fraction of the time in
        which the Earth sees at least one spacecraft. The lists `sites` and `spacecraft` have the
        statistics of each. A site's `relay_fraction` is the fraction of the time in which it and the
        Earth see the same spacecraft. The tables are `sites`, `passes`, and `map`, which is the coverage
        of a spherical Moon in cells of 5°.

    Raises
    ------
    InputError
        If a file cannot be read, if the spacecraft's trajectories do not all cover the span, or if
        `in_view` exceeds the number of spacecraft.
    """
    settings = settings or CoverageSettings()
    sites = _chosen_sites(settings)
    terrain = chosen_terrain(settings)
    names, paths, span, used = _trajectories(settings, baseline, terrain)
    if settings.in_view > len(paths):
        raise InputError(
            f"--in-view is {settings.in_view}, but the analysis has only {len(paths)} spacecraft; "
            "lower it, or give more files to --from"
        )
    from_earth = [
        visible_intervals(partial(earth_occultation_rad, path), path, span) for path in paths
    ]
    passes = [_pass_table("Earth", names, from_earth, span)]
    site_rows = []
    fractions_by_site = []  # for each site, the fraction of the time that it sees each spacecraft
    for site in sites:
        horizon = SiteHorizon.of(site, terrain)
        from_site = [
            visible_intervals(partial(horizon.below_mask_deg, path), path, span) for path in paths
        ]
        from_both = [at_least(list(pair), 2) for pair in zip(from_site, from_earth, strict=True)]
        relay = coverage_statistics(at_least(from_both, 1), span)
        site_rows.append(
            {
                "name": site.name,
                "latitude_deg": site.latitude_deg,
                "longitude_deg": site.longitude_deg,
                **coverage_statistics(at_least(from_site, settings.in_view), span),
                "relay_fraction": relay["coverage_fraction"],
                "longest_relay_gap_h": relay["longest_gap_h"],
                "min_elevation_deg": site.min_elevation_deg,
                "height_m": site.height_m,
            }
        )
        passes.append(_pass_table(site.name, names, from_site, span))
        fractions_by_site.append(
            [coverage_statistics(intervals, span)["coverage_fraction"] for intervals in from_site]
        )
    worst = min(range(len(sites)), key=lambda row: site_rows[row]["coverage_fraction"])
    earth_to_any = coverage_statistics(at_least(from_earth, 1), span)
    earth_to_each = [coverage_statistics(intervals, span) for intervals in from_earth]
    summary = {
        "coverage_fraction": site_rows[worst]["coverage_fraction"],
        "longest_gap_h": max(row["longest_gap_h"] for row in site_rows),
        "worst_site": sites[worst].name,
        "earth_fraction": earth_to_any["coverage_fraction"],
        "longest_earth_gap_h": earth_to_any["longest_gap_h"],
        "start_epoch": str(Epoch(span[0])),
        "days": (span[1] - span[0]) / DAY_S,
        "sites": site_rows,
        "spacecraft": [
            {
                "name": name,
                "site_fraction": site_fraction,
                "earth_fraction": earth["coverage_fraction"],
                "longest_earth_gap_h": earth["longest_gap_h"],
            }
            for name, site_fraction, earth in zip(
                names, fractions_by_site[worst], earth_to_each, strict=True
            )
        ],
    }
    columns = {
        "sites": table(**{key: [row[key] for row in site_rows] for key in site_rows[0]}),
        "passes": stack_tables(passes),
        "map": _coverage_map(paths, span, settings, Execution(workers, progress)),
    }
    return Result(
        "coverage",
        settings,
        summary=summary,
        columns=columns,
        exports={},
        data_used=used | {"terrain": terrain.name},
    )


def _chosen_sites(settings: CoverageSettings) -> list[SurfaceSite]:
    if settings.sites:
        return read_sites(settings.sites, settings.min_elevation_deg)
    return [
        SurfaceSite(
            name=f"Site {number}",
            latitude_deg=lat,
            longitude_deg=lon,
            min_elevation_deg=settings.min_elevation_deg,
        )
        for number, (lat, lon) in enumerate(np.broadcast(settings.lat, settings.lon), start=1)
    ]


def _trajectories(
    settings: CoverageSettings, baseline: Baseline | None, terrain: Terrain
) -> tuple[list[str], list[Trajectory], tuple[float, float], dict[str, Any]]:
    """The spacecraft's names, their trajectories up to any impact, the span, and the data used."""
    files = (
        [settings.from_file] if isinstance(settings.from_file, Path) else settings.from_file or ()
    )
    if files:
        sources = [open_source(file, settings.body) for file in files]
        opened = [resolve_with_forces(each, settings, force_model(settings)) for each in sources]
        names = [s.description.object or file.name for s, file in zip(sources, files, strict=True)]
        if len(set(names)) < len(names):
            names = [f"{number}: {file.name}" for number, file in enumerate(files, 1)]
        given = [contents.trajectory for contents, _ in opened]  # None for a file with one state
        starts = [contents.state.epoch for contents, _ in opened]
        used = data_used(opened[0][1])
    else:
        baseline = chosen_baseline(settings, baseline)
        opened = []
        names = [baseline.name]
        given = [baseline.trajectory]
        starts = [baseline.trajectory.start]
        used = data_used(baseline.model, baseline)
    start, stop = _span(settings, max(starts), [path.stop for path in given if path])
    paths = []
    for row, (name, known) in enumerate(zip(names, given, strict=True)):
        if known:
            # An impact before the span counts too, but one after it does not.
            path, impact = until_impact(known._within(known.start.tdb_s, stop.tdb_s), terrain)
        else:
            contents, model = opened[row]
            model = with_needed_forces(
                name, contents, model, settings, (starts[row].tdb_s, stop.tdb_s), raise_degree=True
            )
            path, impact = _propagated(contents, model, stop, terrain)
            if model.degree >= used["degree"]:
                used = data_used(model)
        if impact:
            warn(f"{name} {impact.description}, and is not visible after that")
        elif path.status != Status.COMPLETED:
            warn(
                f"{name} is not visible after {path.stop}, where its trajectory ends because it "
                f"{path.status.message}"
            )
        paths.append(path)
    return names, paths, (start.tdb_s, stop.tdb_s), used


def _span(
    settings: CoverageSettings, latest_start: Epoch, ends: list[Epoch]
) -> tuple[Epoch, Epoch]:
    """The start and stop of the analysis, within the times that all the spacecraft's files cover."""
    start = Epoch.parse(settings.epoch or latest_start)
    if ends and min(ends) <= latest_start:
        raise InputError(
            f"one file ends at {min(ends)}, before another begins; give files that overlap in time"
        )
    if settings.days:
        stop = start.plus(days=settings.days)
    else:
        stop = min([start.plus(days=SIDEREAL_MONTH_DAYS), *ends])
    if (
        start.seconds_since(latest_start) < -_EPOCH_TOLERANCE_S
        or stop <= start
        or any(stop.seconds_since(end) > _EPOCH_TOLERANCE_S for end in ends)
    ):
        until = f" to {min(ends)}" if ends else ""
        raise InputError(
            "the analysis needs every spacecraft's state, and they are all known only from "
            f"{latest_start}{until}; change --epoch or --days"
        )
    return start, stop


def _propagated(
    contents: Contents, model: EphemerisModel, stop: Epoch, terrain: Terrain
) -> tuple[Trajectory, Impact | None]:
    """A state's trajectory with its maneuvers, up to any impact."""
    state = contents.state.to(center="moon", frame="j2000", ephemeris=model.ephemeris)
    days = stop.seconds_since(state.epoch) / DAY_S
    burns = contents.burns_within(state.epoch, days)
    return propagate_to_impact(
        state, days, SingleCaseModel.of(model), terrain, burns=burns, tolerance=_TOLERANCE
    )


def _pass_table(
    observer: str, names: list[str], intervals: list[Floats], span: tuple[float, float]
) -> Columns:
    """One observer's passes. `intervals` has the visible intervals of each named spacecraft."""
    rises, sets = np.vstack(intervals).T
    return table(
        observer=observer,
        spacecraft=np.repeat(names, list(map(len, intervals))),
        rise_epoch=np.array(epoch_labels(rises), dtype=str),
        set_epoch=np.array(epoch_labels(sets), dtype=str),
        rise_days=(rises - span[0]) / DAY_S,
        duration_h=(sets - rises) / HOUR_S,
    )


def _coverage_map(
    paths: list[Trajectory],
    span: tuple[float, float],
    settings: CoverageSettings,
    execution: Execution,
) -> Columns:
    """The coverage at the centres of a grid on the Moon's sphere, from evenly spaced times.

    A spacecraft at radius r is above the elevation ε from every point within the central angle
    λ = arccos(R cos ε / r) - ε of the point below it. The terrain is ignored.
    """
    integrator_step_s = min(np.diff(path.times()).mean() for path in paths)
    step_s = min(max(integrator_step_s / 2.0, _MIN_MAP_STEP_S), _MAX_MAP_STEP_S)
    count = min(math.ceil((span[1] - span[0]) / step_s), _MAX_MAP_TIMES)
    times = span[0] + (span[1] - span[0]) * (np.arange(count) + 0.5) / count
    mask_rad = math.radians(settings.min_elevation_deg)
    half_cell = _MAP_CELL_DEG / 2.0
    grids = np.meshgrid(
        np.arange(half_cell - 180.0, 180.0, _MAP_CELL_DEG),
        np.arange(half_cell - 90.0, 90.0, _MAP_CELL_DEG),
    )
    lon, lat = (grid.ravel() for grid in grids)
    zeniths = from_yaw_pitch(lon, lat)  # each cell's Moon-fixed unit vector (cells, 3)
    footprints = []  # for each spacecraft, its directions (3, times) and cos λ (times,)
    for path in paths:
        positions = path.states(np.minimum(times, path.stop.tdb_s), frame="moon-me")[:, :3]
        ratio = np.minimum(MOON_RADIUS_KM * math.cos(mask_rad) / norm(positions), 1.0)
        min_cosine = np.cos(np.arccos(ratio) - mask_rad)
        min_cosine = np.where(times <= path.stop.tdb_s, min_cosine, np.inf)
        footprints.append((unit(positions).T, min_cosine))

    def work(rows: Ints) -> Floats:
        """For each cell, the time covered and the longest gap, as fractions of the span."""
        visible = [zeniths[rows] @ directions > cosine for directions, cosine in footprints]
        covered = np.sum(visible, axis=0) >= settings.in_view
        last_covered = np.maximum.accumulate(np.where(covered, np.arange(count), -1), axis=1)
        return np.column_stack(
            [covered.mean(axis=1), (np.arange(count) - last_covered).max(axis=1) / count]
        )

    chunks = execution.map_rows("Mapping the coverage", work, len(lat), _MAP_CELLS_PER_CHUNK)
    covered_fraction, gap_fraction = np.vstack(chunks).T
    return table(
        latitude_deg=lat,
        longitude_deg=lon,
        coverage_fraction=covered_fraction,
        longest_gap_h=gap_fraction * (span[1] - span[0]) / HOUR_S,
    )
