"""Faults of a table as a whole, each named by its likeliest cause."""

import numpy as np

from perilune.arrays import Floats, Ints, norm
from perilune.environment.constants import EARTH_RADIUS_KM, MOON_RADIUS_KM
from perilune.errors import InputError
from perilune.notices import warn
from perilune.storage import PathLike


def check_rows(path: PathLike, lines: Ints, times: Floats, states: Floats) -> None:
    """In the file's own centre and frame."""
    steps = np.diff(times)
    if np.any(steps < 0.0):
        line = lines[np.argmax(steps < 0.0) + 1]
        raise InputError(
            f"{path}, line {line}: the epoch goes back in time; sort the states, or keep one of several runs"
        )
    if np.any(at_centre := ~states[:, :3].any(axis=1)):
        raise InputError(f"{path}, line {lines[at_centre][0]}: the position is zero; remove it")
    # Each chord is at most the path's length, and seldom a hundred times less.
    speeds = norm(states[:, 3:])
    lengths, chords = steps * (speeds[1:] + speeds[:-1]) / 2.0, norm(np.diff(states[:, :3], axis=0))
    wrong = ((chords > 3.0 * lengths + 1e-3) | (chords < 0.01 * lengths - 1e-3)) & (chords > 0.0)
    if np.sum(wrong | ((chords == 0.0) & (lengths > 1.0))) > len(steps) / 2:
        raise InputError(f"{path}, line {lines[0]}: {_cause(steps, speeds, chords, lengths)}")


def _cause(steps: Floats, speeds: Floats, chords: Floats, lengths: Floats) -> str:
    if not np.median(steps):
        return "most rows share an epoch with the next; write the epochs with more digits"
    if not np.median(speeds):
        return "the velocities are zero; export them too"
    if not np.median(chords):
        return "the position does not change from row to row; export the file again"
    ratio = float(np.median(lengths) / np.median(chords))
    advice = {
        1e3: "give both in km and km/s",
        1e-3: "give both in km and km/s",
        86400.0: "give them per second, not per day",
        1 / 86400.0: "they seem to be per second; give --input-units km",
    }
    fix = next((text for size, text in advice.items() if 0.7 < ratio / size < 1.5), None)
    return (
        f"the velocities do not match the positions, being {ratio:.3g} times their change; "
        f"{fix or 'check the epochs and the order of the columns'}"
    )


def warn_if_inside(place: str, states: Floats, center: str) -> None:
    radius_km = {"moon": MOON_RADIUS_KM, "earth": EARTH_RADIUS_KM}.get(center, 0.0)
    if (usual_km := np.median(norm(states[:: max(len(states) // 100, 1), :3]))) < 0.9 * radius_km:
        warn(
            f"{place}: the path lies inside the {center.title()}, {usual_km:.4g} km from its centre; "
            "check the centre and the unit that the file states, or leaves to a default"
        )


def check_spacing(path: PathLike, lines: Ints, steps: Floats, radians: Floats) -> None:
    """A hole is a rare step, several times as long as its neighbours, over which the motion turns."""
    if len(steps) < 2:
        return
    padded = np.pad(steps, 3)
    for step in np.flatnonzero(radians > 0.3):
        longest = np.delete(padded[step : step + 7], 3).max()
        if (
            steps[step] > 4.5 * longest
            and longest > 2.0
            and np.sum(radians > radians[step] / 1.5) < 4
        ):
            raise InputError(
                f"{path}, line {lines[step + 1]}: a gap of {steps[step] / 3600:.4g} h in coverage "
                "comes before this state; restore the missing states"
            )
