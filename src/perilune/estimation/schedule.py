"""When which station tracks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from perilune.arrays import Floats, Ints, dot, unit
from perilune.environment.constants import DAY_S, HOUR_S
from perilune.environment.ephemeris import Ephemeris
from perilune.errors import InputError
from perilune.estimation.settings import Schedule
from perilune.estimation.signals import Path
from perilune.estimation.stations import Sites, Station, known_stations, read_stations, station_key

_WEEK_S, _GRID_S = 7.0 * DAY_S, 1800.0


class Coverage(NamedTuple):
    tdb_s: Floats  # (passes, instants)
    station: Ints  # likewise; -1 where none has the spacecraft above its mask


def chosen_stations(schedule: Schedule, plate_motion: bool = False) -> list[Station]:
    if schedule.stations and not schedule.use_stations:
        return read_stations(schedule.stations)
    known = known_stations(schedule.stations, plate_motion)
    names = (schedule.use_stations or "DSS-24,DSS-34,DSS-54").split(",")
    if unknown := [name for name in names if station_key(name) not in known]:
        raise InputError(f"the station {unknown[0].strip()!r} is unknown; add it with --stations")
    return [known[key] for key in dict.fromkeys(map(station_key, names))]


def pass_starts(schedule: Schedule, start: float, stop: float, marks: Floats) -> Floats:
    """Evenly spaced; or evenly between `marks`, which are cut-offs or perilunes, with one at each."""
    length, gap = schedule.pass_hours * HOUR_S, _WEEK_S / schedule.passes_per_week
    if length > gap:
        raise InputError(
            f"passes of {schedule.pass_hours:g} h overlap at {schedule.passes_per_week:g} a week; "
            "ask for fewer or shorter ones"
        )
    if schedule.pass_placement == "even":
        return np.arange(start + 60.0, stop, gap)
    if len(marks) < 2:
        raise InputError(
            "placing passes by the revolution needs two of them; use --pass-placement even"
        )
    edges = np.concatenate([[2.0 * marks[0] - marks[1]], marks, [2.0 * marks[-1] - marks[-2]]])
    counts = np.minimum(np.diff(np.floor((edges - edges[0]) / gap + 0.5)), np.diff(edges) // length)
    each = [
        np.linspace(a, b, int(n) + 1)[1:] for a, b, n in zip(edges, edges[1:], counts, strict=False)
    ]
    starts = np.concatenate(each) - length * (1.0 if schedule.pass_placement == "cutoff" else 0.5)
    return starts[(starts > start) & (starts < stop)]


def cover(
    schedule: Schedule,
    stations: Sequence[Station],
    path: Path,
    ephemeris: Ephemeris,
    span: tuple[float, float],
    marks: Floats,
    offsets_s: Floats,
) -> Coverage:
    """Instants at these offsets into each pass.

    An even pass moves by up to half a day, if that lets one station see more of it. A pass is the best
    station's, and is handed over where the spacecraft sets.
    """
    starts, length = pass_starts(schedule, *span, marks), schedule.pass_hours * HOUR_S
    grid = np.arange(span[0], span[1], _GRID_S)
    mask = np.sin(np.radians(schedule.elevation_mask_deg))
    slack = min((_WEEK_S / schedule.passes_per_week - length) / 2.0, DAY_S / 2.0) // _GRID_S
    if schedule.pass_placement == "even" and slack:
        seen = np.cumsum(_heights(stations, path, ephemeris, grid) > mask, axis=0)
        moves = np.array(sorted(range(-int(slack), int(slack) + 1), key=abs)) * _GRID_S
        options = np.maximum(starts[:, None] + moves, starts[0])
        first, last = (
            np.minimum(np.searchsorted(grid, options + x), len(grid) - 1) for x in (0.0, length)
        )
        best = (seen[last] - seen[np.maximum(first - 1, 0)]).max(axis=-1).argmax(axis=1)
        starts = options[np.arange(len(starts)), best]
    times = starts[:, None] + offsets_s
    heights = _heights(stations, path, ephemeris, np.minimum(times, span[1]).ravel()).reshape(
        *times.shape, len(stations)
    )
    above = (heights > mask) & (times <= span[1])[..., None]
    rank = above.sum(axis=1) + 0.1 * heights.mean(axis=1)
    station = np.where(above, rank[:, None], -1.0).argmax(axis=-1)
    return Coverage(times, np.where(above.any(axis=-1), station, -1))


def _heights(
    stations: Sequence[Station], path: Path, ephemeris: Ephemeris, times: Floats
) -> Floats:
    """Sines of the elevation (times, stations)."""
    count = len(stations)
    sites = Sites.of(stations, np.tile(np.arange(count), len(times)), np.repeat(times, count))
    places = np.repeat(path(times)[:, :3] - ephemeris.evaluate("earth", times)[0], count, axis=0)
    return dot(unit(places - sites.position), sites.up).reshape(-1, count)
