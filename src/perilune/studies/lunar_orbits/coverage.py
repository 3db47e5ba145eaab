"""When sites on the Moon, and the Earth, see spacecraft."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from perilune.arrays import Floats, Ints, norm, unit
from perilune.dynamics.ephemeris_model import EphemerisModel, LoneModel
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
from perilune.studies.common.premises import with_needed_forces
from perilune.studies.common.reference import (
    chosen_baseline,
    data_used,
    force_model,
    resolve_with_forces,
)
from perilune.studies.lunar_orbits.settings import CoverageSettings
from perilune.studies.lunar_orbits.sight import (
    Lookout,
    at_least,
    behind_the_moon,
    in_sight,
    outages,
)

_MAP_STEP_DEG, _MOST_MAP_TIMES = 5.0, 40_000
_TOLERANCE = 1e-10  # of the integrator; it moves a pass by far less than a second in a month


@study(CoverageSettings)
def coverage(
    settings: CoverageSettings | None = None,
    *,
    baseline: Baseline | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """The summary leads with the worst site. A gap at an end of the span counts as long as it is seen."""
    settings = settings or CoverageSettings()
    chosen, terrain = _chosen_sites(settings), chosen_terrain(settings)
    names, paths, span, used = _fleet(settings, baseline, terrain)
    if settings.in_view > len(paths):
        raise InputError(
            f"--in-view is {settings.in_view}, of only {len(paths)} in all; lower it, or give more files"
        )
    from_earth = [in_sight(partial(behind_the_moon, path), path, span) for path in paths]
    sites, passes, shares = [], [_passes("Earth", names, from_earth, span)], []
    for site in chosen:
        lookout = Lookout.of(site, terrain)
        seen = [in_sight(partial(lookout.below_deg, path), path, span) for path in paths]
        relays = [at_least([own, earth], 2) for own, earth in zip(seen, from_earth, strict=True)]
        relay = outages(at_least(relays, 1), span)
        sites.append(
            {
                "name": site.name,
                "latitude_deg": site.latitude_deg,
                "longitude_deg": site.longitude_deg,
                **outages(at_least(seen, settings.in_view), span),
                "relay_fraction": relay["coverage_fraction"],
                "longest_relay_gap_h": relay["longest_gap_h"],
                "min_elevation_deg": site.min_elevation_deg,
                "height_m": site.height_m,
            }
        )
        passes.append(_passes(site.name, names, seen, span))
        shares.append([outages(spans, span)["coverage_fraction"] for spans in seen])
    worst = min(range(len(sites)), key=lambda row: sites[row]["coverage_fraction"])
    earth, each = (
        outages(at_least(from_earth, 1), span),
        [outages(spans, span) for spans in from_earth],
    )
    summary = {
        "coverage_fraction": sites[worst]["coverage_fraction"],
        "longest_gap_h": max(site["longest_gap_h"] for site in sites),
        "worst_site": chosen[worst].name,
        "earth_fraction": earth["coverage_fraction"],
        "longest_earth_gap_h": earth["longest_gap_h"],
        "start_epoch": str(Epoch(span[0])),
        "days": (span[1] - span[0]) / DAY_S,
        "sites": sites,
        "spacecraft": [
            {
                "name": name,
                "site_fraction": share,
                "earth_fraction": e["coverage_fraction"],
                "longest_earth_gap_h": e["longest_gap_h"],
            }
            for name, share, e in zip(names, shares[worst], each, strict=True)
        ],
    }
    columns = {
        "sites": table(**{key: [site[key] for site in sites] for key in sites[0]}),
        "passes": stack_tables(passes),
        "map": _map(paths, span, settings, Execution(workers, progress)),
    }
    return Result("coverage", settings, summary, columns, {}, used | {"terrain": terrain.name})


def _chosen_sites(settings: CoverageSettings) -> list[SurfaceSite]:
    if settings.sites:
        return read_sites(settings.sites, settings.min_elevation_deg)
    return [
        SurfaceSite(f"Site {number}", lat, lon, settings.min_elevation_deg)
        for number, (lat, lon) in enumerate(np.broadcast(settings.lat, settings.lon), start=1)
    ]


def _fleet(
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
        names = (
            names
            if len(set(names)) == len(names)
            else [f"{n}: {file.name}" for n, file in enumerate(files, 1)]
        )
        given, starts = [c.trajectory for c, _ in opened], [c.state.epoch for c, _ in opened]
        used = data_used(opened[0][1])
    else:
        baseline, opened = chosen_baseline(settings, baseline), []
        names, given, starts = [baseline.name], [baseline.trajectory], [baseline.trajectory.start]
        used = data_used(baseline.model, baseline)
    start, ends = Epoch.parse(settings.epoch or max(starts)), [path.stop for path in given if path]
    if ends and min(ends) <= max(starts):
        raise InputError(
            f"one file ends at {min(ends)}, before another begins; give files that overlap"
        )
    stop = (
        start.plus(days=settings.days)
        if settings.days
        else min([start.plus(days=SIDEREAL_MONTH_DAYS), *ends])
    )
    if (
        start.seconds_since(max(starts)) < -1e-3
        or stop <= start
        or any(stop.seconds_since(end) > 1e-3 for end in ends)
    ):
        until = f" to {min(ends)}" if ends else ""
        raise InputError(
            f"the spacecraft are all known only from {max(starts)}{until}; change --epoch or --days"
        )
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
            warn(f"{name} {impact.description}, and is not seen after that")
        elif path.status != Status.COMPLETED:
            warn(f"{name} {path.status.message} at {path.stop}, and is not seen after that")
        paths.append(path)
    return names, paths, (start.tdb_s, stop.tdb_s), used


def _propagated(
    contents: Contents, model: EphemerisModel, stop: Epoch, terrain: Terrain
) -> tuple[Trajectory, Impact | None]:
    """A state's trajectory with its maneuvers, up to any impact."""
    state = contents.state.to(center="moon", frame="j2000", ephemeris=model.ephemeris)
    days = stop.seconds_since(state.epoch) / DAY_S
    burns = contents.burns_within(state.epoch, days)
    return propagate_to_impact(
        state, days, LoneModel.of(model), terrain, burns=burns, tolerance=_TOLERANCE
    )


def _passes(
    observer: str, names: list[str], seen: list[Floats], span: tuple[float, float]
) -> Columns:
    opens, closes = np.vstack(seen).T
    return table(
        observer=observer,
        spacecraft=np.repeat(names, list(map(len, seen))),
        rise_epoch=np.array(epoch_labels(opens), dtype=str),
        set_epoch=np.array(epoch_labels(closes), dtype=str),
        rise_days=(opens - span[0]) / DAY_S,
        duration_h=(closes - opens) / HOUR_S,
    )


def _map(
    paths: list[Trajectory],
    span: tuple[float, float],
    settings: CoverageSettings,
    execution: Execution,
) -> Columns:
    """On the sphere, from samples in time."""
    step_s = min(max(min(np.diff(path.times()).mean() for path in paths) / 2.0, 60.0), 600.0)
    count = min(math.ceil((span[1] - span[0]) / step_s), _MOST_MAP_TIMES)
    times = span[0] + (span[1] - span[0]) * (np.arange(count) + 0.5) / count
    half, mask = _MAP_STEP_DEG / 2.0, math.radians(settings.min_elevation_deg)
    lon, lat = (
        g.ravel()
        for g in np.meshgrid(
            np.arange(half - 180.0, 180.0, 2 * half), np.arange(half - 90.0, 90.0, 2 * half)
        )
    )
    ups, views = from_yaw_pitch(lon, lat), []
    for path in paths:
        places = path.states(np.minimum(times, path.stop.tdb_s), frame="moon-me")[:, :3]
        # The cosine of the angle at the Moon's centre, within which it is high enough.
        least = np.cos(
            np.arccos(np.minimum(MOON_RADIUS_KM * math.cos(mask) / norm(places), 1.0)) - mask
        )
        views.append((unit(places).T, np.where(times <= path.stop.tdb_s, least, np.inf)))

    def work(rows: Ints) -> Floats:
        covered = (
            np.sum([ups[rows] @ out > least for out, least in views], axis=0) >= settings.in_view
        )
        last = np.maximum.accumulate(np.where(covered, np.arange(count), -1), axis=1)
        return np.column_stack(
            [covered.mean(axis=1), (np.arange(count) - last).max(axis=1) / count]
        )

    share, gap = np.vstack(execution.map_rows("Mapping the coverage", work, len(lat), 128)).T
    return table(
        latitude_deg=lat,
        longitude_deg=lon,
        coverage_fraction=share,
        longest_gap_h=gap * (span[1] - span[0]) / HOUR_S,
    )
