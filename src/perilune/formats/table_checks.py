"""Checks that a table of states is physically plausible, and names the probable cause if it is not."""

import numpy as np

from perilune.arrays import Floats, Ints, norm
from perilune.environment.constants import EARTH_RADIUS_KM, MOON_RADIUS_KM
from perilune.errors import InputError
from perilune.notices import warn
from perilune.storage import PathLike

# A step's chord, the distance between its rows, is compared with its mean speed times its duration.
_MAX_CHORD_RATIO = 3.0  # above 1, since the speed between the rows can exceed that at either
_MIN_CHORD_RATIO = 0.01  # far below 1, since a step may span almost a whole revolution
_POSITION_ROUNDING_KM = 1e-3  # allows for positions that are written to the metre
_MIN_VISIBLE_MOTION_KM = 1.0  # a longer path must change the position, however that is rounded
# A ratio within this range of a unit's factor is blamed on that unit. Curved steps make it inexact.
_UNIT_RATIO_RANGE = (0.7, 1.5)

INSIDE_RADII = 0.9  # no terrain or flattening explains a smaller distance from a body's centre
_SAMPLE_ROWS = 100  # are enough for a median distance

# A step is a gap only if it passes all of these tests, so that a table with varying steps has none.
_GAP_MIN_RAD = 0.3  # a step over which the motion turns less can still be interpolated
_GAP_NEIGHBOURS = 3  # on each side, with which the step is compared
_GAP_MIN_RATIO = 4.5  # to the longest neighbour; four missing rows make a step five times as long
_GAP_MIN_NEIGHBOUR_S = 2.0  # shorter neighbours sample an event, and are not the table's usual step
_GAP_SIMILAR_RATIO = 1.5  # steps whose angle is at most this much smaller count as similar
_GAP_HABITUAL_COUNT = 4  # this many similar steps are the table's own spacing


def check_rows(path: PathLike, lines: Ints, times: Floats, states: Floats) -> None:
    """Refuse rows that are out of order, or whose velocities do not match their positions.

    The states (n, 6) are in km and km/s, in the file's own centre and frame.
    """
    steps_s = np.diff(times)
    if np.any(steps_s < 0.0):
        line = lines[np.argmax(steps_s < 0.0) + 1]
        raise InputError(
            f"{path}, line {line}: the epoch goes back in time; sort the states, or keep only one "
            "run if the file holds several"
        )
    if np.any(at_centre := ~states[:, :3].any(axis=1)):
        raise InputError(
            f"{path}, line {lines[at_centre][0]}: the position is zero; remove this row"
        )
    speeds = norm(states[:, 3:])
    lengths_km = steps_s * (speeds[1:] + speeds[:-1]) / 2.0
    chords_km = norm(np.diff(states[:, :3], axis=0))
    too_long = chords_km > _MAX_CHORD_RATIO * lengths_km + _POSITION_ROUNDING_KM
    too_short = chords_km < _MIN_CHORD_RATIO * lengths_km - _POSITION_ROUNDING_KM
    mismatched = (too_long | too_short) & (chords_km > 0.0)
    frozen = (chords_km == 0.0) & (lengths_km > _MIN_VISIBLE_MOTION_KM)
    if np.sum(mismatched | frozen) > len(steps_s) / 2:
        cause = _cause_of_mismatch(steps_s, speeds, chords_km, lengths_km)
        raise InputError(f"{path}, line {lines[0]}: {cause}")


def _cause_of_mismatch(steps_s: Floats, speeds: Floats, chords: Floats, lengths: Floats) -> str:
    if not np.median(steps_s):
        return "most rows share an epoch with the next; write the epochs with more digits"
    if not np.median(speeds):
        return "the velocities are zero; export them too"
    if not np.median(chords):
        return "the position does not change from row to row; export the file again"
    ratio = float(np.median(lengths) / np.median(chords))
    fix_for_ratio = {
        1e3: "give both in km and km/s",
        1e-3: "give both in km and km/s",
        86400.0: "give them per second, not per day",
        1 / 86400.0: "they seem to be per second; give --input-units km",
    }
    low, high = _UNIT_RATIO_RANGE
    fix = next((text for size, text in fix_for_ratio.items() if low < ratio / size < high), None)
    return (
        f"the velocities do not match the positions, being {ratio:.3g} times their rate of change; "
        f"{fix or 'check the epochs and the order of the columns'}"
    )


def warn_if_inside(place: str, states: Floats, center: str) -> None:
    """Warn if most states lie inside the central body, which suggests a wrong centre or unit."""
    radius_km = {"moon": MOON_RADIUS_KM, "earth": EARTH_RADIUS_KM}.get(center, 0.0)
    sample = states[:: max(len(states) // _SAMPLE_ROWS, 1)]
    median_km = np.median(norm(sample[:, :3]))
    if median_km < INSIDE_RADII * radius_km:
        warn(
            f"{place}: the trajectory lies inside the {center.title()}, {median_km:.4g} km "
            "from its centre; check the file's central body and length unit, including any "
            "that it leaves to the format's default"
        )


def check_spacing(path: PathLike, lines: Ints, steps_s: Floats, radians: Floats) -> None:
    """Refuse a gap: a rare step, several times as long as its neighbours, in which the motion turns.

    `radians` is roughly the angle through which the motion turns in each step.
    """
    if len(steps_s) < 2:
        return
    padded = np.pad(steps_s, _GAP_NEIGHBOURS)
    for step in np.flatnonzero(radians > _GAP_MIN_RAD):
        window = padded[step : step + 2 * _GAP_NEIGHBOURS + 1]
        longest_s = np.delete(window, _GAP_NEIGHBOURS).max()
        if (
            steps_s[step] > _GAP_MIN_RATIO * longest_s
            and longest_s > _GAP_MIN_NEIGHBOUR_S
            and np.sum(radians > radians[step] / _GAP_SIMILAR_RATIO) < _GAP_HABITUAL_COUNT
        ):
            raise InputError(
                f"{path}, line {lines[step + 1]}: a gap of {steps_s[step] / 3600:.4g} h in coverage "
                "comes before this state; restore the missing states"
            )
