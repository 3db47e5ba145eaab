"""Turns a tracking schedule into the times of its passes, and chooses the station for each instant.

A pass is one period of tracking by ground stations. Times are in TDB seconds past J2000.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from perilune.arrays import Floats, Ints, dot, unit
from perilune.environment.constants import DAY_S, HOUR_S
from perilune.environment.ephemeris import Ephemeris
from perilune.errors import InputError
from perilune.estimation.settings import TrackingSchedule
from perilune.estimation.signals import StateFunction
from perilune.estimation.stations import (
    Station,
    StationStates,
    known_stations,
    read_stations,
    station_key,
)

_WEEK_S = 7.0 * DAY_S
_DEFAULT_STATIONS = "DSS-24,DSS-34,DSS-54"  # These are at Goldstone, Canberra and Madrid.
_FIRST_PASS_DELAY_S = 60.0  # The first signal must meet the spacecraft after its trajectory starts.
# An evenly spaced pass may be shifted to where a station sees more of it. The shift is a multiple of this
# step, which is short beside a station's view period.
_SHIFT_STEP_S = 1800.0
_MAX_SHIFT_S = DAY_S / 2.0  # Half a day each way reaches every station's view period.
_ELEVATION_TIE_BREAK = 0.1  # This weight is so small that elevation only decides between equals.


class StationAssignment(NamedTuple):
    """The instants of each pass, and the station that tracks at each."""

    tdb_s: Floats  # (passes, instants)
    station: Ints  # (passes, instants): -1 where the spacecraft is below every station's mask


def chosen_stations(schedule: TrackingSchedule, plate_motion: bool = False) -> list[Station]:
    """The stations of `use_stations`, or else all of the `stations` file, or else the default ones."""
    if schedule.stations and not schedule.use_stations:
        return read_stations(schedule.stations)
    known = known_stations(schedule.stations, plate_motion)
    names = (schedule.use_stations or _DEFAULT_STATIONS).split(",")
    if unknown := [name for name in names if station_key(name) not in known]:
        raise InputError(f"the station {unknown[0].strip()!r} is unknown; add it with --stations")
    return [known[key] for key in dict.fromkeys(map(station_key, names))]


def pass_starts(schedule: TrackingSchedule, start: float, stop: float, anchors: Floats) -> Floats:
    """The start times of the passes between two times, in TDB seconds.

    `anchors` are the times to which passes are tied, one in each revolution. With the placement "cutoff"
    they are the data cut-offs, at which a pass ends. With "perilune" they are the perilunes, on which a
    pass is centred. The other passes are spaced evenly between the anchors. If there are fewer passes
    than anchors, some anchors have none. The placement "even" ignores the anchors.
    """
    length_s = schedule.pass_hours * HOUR_S
    spacing_s = _WEEK_S / schedule.passes_per_week
    if length_s > spacing_s:
        raise InputError(
            f"{schedule.passes_per_week:g} passes a week of {schedule.pass_hours:g} h each would "
            "overlap; lower --passes-per-week or --pass-hours"
        )
    if schedule.pass_placement == "even":
        return np.arange(start + _FIRST_PASS_DELAY_S, stop, spacing_s)
    if len(anchors) < 2:
        raise InputError(
            f"--pass-placement {schedule.pass_placement} needs at least two revolutions to place the "
            "passes in; lengthen the span, or use --pass-placement even"
        )
    before, after = 2.0 * anchors[0] - anchors[1], 2.0 * anchors[-1] - anchors[-2]
    edges = np.concatenate([[before], anchors, [after]])
    # Rounding the running total keeps the mean rate of passes, whatever the length of a revolution.
    wanted = np.diff(np.floor((edges - edges[0]) / spacing_s + 0.5))
    counts = np.minimum(wanted, np.diff(edges) // length_s)
    by_revolution = [
        np.linspace(first, last, int(count) + 1)[1:]
        for first, last, count in zip(edges, edges[1:], counts, strict=False)
    ]
    share_before_anchor = 1.0 if schedule.pass_placement == "cutoff" else 0.5
    starts = np.concatenate(by_revolution) - length_s * share_before_anchor
    return starts[(starts > start) & (starts < stop)]


def assign_stations(
    schedule: TrackingSchedule,
    stations: Sequence[Station],
    path: StateFunction,
    ephemeris: Ephemeris,
    span: tuple[float, float],
    anchors: Floats,
    offsets_s: Floats,
) -> StationAssignment:
    """Schedule the passes within `span`, and assign a station to the instants at `offsets_s` into each.

    With the placement "even", a pass shifts by up to half a day if one station then sees more of it. Each
    pass goes to the station that sees most of it, and is handed over to the next best while the
    spacecraft is below that station's elevation mask. `pass_starts` explains `anchors`.
    """
    starts = pass_starts(schedule, *span, anchors)
    length_s = schedule.pass_hours * HOUR_S
    mask_sine = np.sin(np.radians(schedule.elevation_mask_deg))
    idle_s = _WEEK_S / schedule.passes_per_week - length_s
    max_steps = int(min(idle_s / 2.0, _MAX_SHIFT_S) // _SHIFT_STEP_S)
    if schedule.pass_placement == "even" and max_steps:
        grid = np.arange(span[0], span[1], _SHIFT_STEP_S)
        visible = _elevation_sines(stations, path, ephemeris, grid) > mask_sine
        visible_so_far = np.cumsum(visible, axis=0)
        # The smallest shifts come first, so that they win a tie.
        shifts_s = np.array(sorted(range(-max_steps, max_steps + 1), key=abs)) * _SHIFT_STEP_S
        candidates = np.maximum(starts[:, None] + shifts_s, starts[0])
        first = np.minimum(np.searchsorted(grid, candidates), len(grid) - 1)
        last = np.minimum(np.searchsorted(grid, candidates + length_s), len(grid) - 1)
        visible_in_pass = visible_so_far[last] - visible_so_far[np.maximum(first - 1, 0)]
        best = visible_in_pass.max(axis=-1).argmax(axis=1)
        starts = candidates[np.arange(len(starts)), best]
    times = starts[:, None] + offsets_s
    sines = _elevation_sines(stations, path, ephemeris, np.minimum(times, span[1]).ravel())
    sines = sines.reshape(*times.shape, len(stations))
    above = (sines > mask_sine) & (times <= span[1])[..., None]
    rank = above.sum(axis=1) + _ELEVATION_TIE_BREAK * sines.mean(axis=1)
    station = np.where(above, rank[:, None], -1.0).argmax(axis=-1)
    return StationAssignment(times, np.where(above.any(axis=-1), station, -1))


def _elevation_sines(
    stations: Sequence[Station], path: StateFunction, ephemeris: Ephemeris, times: Floats
) -> Floats:
    """The sine of the spacecraft's elevation, (times, stations), without light time."""
    count = len(stations)
    sites = StationStates.of(
        stations, np.tile(np.arange(count), len(times)), np.repeat(times, count)
    )
    positions = np.repeat(path(times)[:, :3] - ephemeris.evaluate("earth", times)[0], count, axis=0)
    return dot(unit(positions - sites.position), sites.up).reshape(-1, count)
