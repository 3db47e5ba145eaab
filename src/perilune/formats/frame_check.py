"""Whether a table's rows can be in the frame that its file names.

A few rows are each flown to the next. In the wrong axes nearly every flight misses, as if an engine
never stopped, and in the right ones the misses go away. Real thrust stays in any axes.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from perilune.arrays import Floats, norm
from perilune.environment import constants, frames
from perilune.environment.ephemeris import Ephemeris
from perilune.environment.frames import Center
from perilune.errors import InputError
from perilune.formats.file_frames import FileFrame, in_usual_frame
from perilune.formats.state_table import coast, coast_model
from perilune.notices import collecting, warn

_SAMPLE = 16  # steps, spread over the table
_SHORTEST_S = 0.05  # a shorter step marks a burn, or shows only rounding
_UNKNOWN_KM_S2 = 2e-9  # ten times the usual radiation pressure
_UNKNOWN_SHARE = 1e-4  # of gravity, by which the fields of two tools commonly differ
_LEFT_SHARE = 0.2  # of the missing acceleration, that may remain in a frame that fits
_STRONG_KM_S2 = 1e-5  # beyond electric propulsion
_MOST_KM_S = 5.0  # beyond one burn of a chemical stage
_LOW_RADII = 1.05  # below this, the ground or a launcher can hold a body up
_BODIES: tuple[tuple[Center, float, float], ...] = (
    ("moon", constants.GM_MOON_KM3_S2, constants.MOON_RADIUS_KM),
    ("earth", constants.GM_EARTH_KM3_S2, constants.EARTH_RADIUS_KM),
    ("sun", constants.GM_SUN_KM3_S2, constants.SUN_RADIUS_KM),
)
# The commonest come first. Frames that are too alike to tell apart have one entry.
_CANDIDATES = ("j2000", "ecliptic", "tod", "earth-moon-rotating", "sun-barycenter-rotating")
_BODY_FIXED = {"earth": ("itrf",), "moon": ("moon-me",)}
_ALIKE = {"tod": "mod or teme", "moon-me": "moon-pa"}


@dataclass(frozen=True, eq=False)
class _Steps:
    """The first rows of some steps and then their last rows, as the file gives them."""

    times: Floats
    states: Floats
    center: Center
    ephemeris: Ephemeris

    def about_moon(self, frame: FileFrame) -> Floats:
        states, usual = in_usual_frame(self.states, self.times, frame, self.ephemeris)
        basis = self.center, usual
        return frames.convert(states, self.times, basis, ("moon", "j2000"), self.ephemeris)  # type: ignore[arg-type]

    def missing_km_s2(self, frame: FileFrame) -> Floats:
        """What a coast lacks in each step, if the rows are in a frame. NaN where it fails."""
        first, last = np.split(self.about_moon(frame), 2)
        starts, stops = np.split(self.times, 2)
        model = coast_model(self.ephemeris, starts[0], stops[-1])
        return norm((last - coast(model, first, starts, stops))[:, 3:]) / (stops - starts)

    def surroundings(self, frame: FileFrame) -> tuple[Floats, float]:
        """The pull of the Earth and the Moon in each step, and the usual least distance in radii."""
        states, pulls, radii = self.about_moon(frame), [], []
        for body, gm, radius_km in _BODIES:
            about = states - frames.center_state(body, self.times, self.ephemeris)
            km = norm(about[:, :3]).reshape(2, -1).min(axis=0)
            pulls.append(gm / np.maximum(km, radius_km) ** 2 * (body != "sun"))
            radii.append(km / radius_km)
        return np.sum(pulls, axis=0), float(np.median(np.min(radii, axis=0)))


def warn_if_mislabelled(
    place: str,
    times: Floats,
    states: Floats,
    center: Center,
    frame: FileFrame,
    ephemeris: Ephemeris,
) -> None:
    """Of rows in the file's own centre and frame, in either order of time."""
    if times[0] > times[-1]:
        times, states = times[::-1], states[::-1]
    usable = np.flatnonzero(np.diff(times) > _SHORTEST_S)
    if len(usable) < 2:
        return
    first = usable[np.linspace(0, len(usable) - 1, min(len(usable), _SAMPLE)).astype(int)]
    rows = np.concatenate([first, first + 1])
    with collecting():  # the warnings of frames that are only tried
        finding = _finding(_Steps(times[rows], states[rows], center, ephemeris), frame)
    if finding:
        warn(f"{place}: {finding}")


def _finding(steps: _Steps, frame: FileFrame) -> str | None:
    gravity, radii = steps.surroundings(frame)
    if radii < 0.9:  # a table of the body itself, or one that has its own warning
        return None
    missing = steps.missing_km_s2(frame)
    if np.mean(missing > _UNKNOWN_KM_S2 + _UNKNOWN_SHARE * gravity) < 0.8:
        return None
    usual = float(np.nanmedian(missing))
    fault = (
        "in the frame in which they are read, these rows need a thrust of about "
        f"{usual * 1e3:.2g} m/s² throughout"
    )
    if better := _fitting_frame(steps, frame, usual):
        alike = f" (or the very similar {_ALIKE[better]})" if better in _ALIKE else ""
        return (
            f"{fault}; they are a coast in {better}{alike}, so check the file's frame, or give "
            f"--input-frame {better} to 'perilune convert'"
        )
    if radii > _LOW_RADII and usual > max(_STRONG_KM_S2, _MOST_KM_S / np.ptp(steps.times)):
        return f"{fault}, which is too much for a burn; check the file's frame, centre and units"
    return None


def _fitting_frame(steps: _Steps, stated: FileFrame, stated_km_s2: float) -> str | None:
    """The frame that leaves least unexplained. To displace a commoner one, it must halve that."""
    best, limit_km_s2 = None, _LEFT_SHARE * stated_km_s2
    for frame in (*_CANDIDATES, *_BODY_FIXED.get(steps.center, ())):
        with suppress(InputError):  # its axes are not known at these dates
            if frame != stated and (left := np.median(steps.missing_km_s2(frame))) < limit_km_s2:
                best, limit_km_s2 = frame, float(left) / 2.0
    return best
