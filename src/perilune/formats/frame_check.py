"""Warns if the rows of a table cannot be in the frame that their file names.

A sample of the rows is propagated, each to the next. In the wrong frame nearly every step has a velocity
defect, as if an engine never stopped, and in the right frame the defects vanish. Real thrust leaves
defects in every frame.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from perilune.arrays import Floats, norm
from perilune.environment import constants, frames
from perilune.environment.ephemeris import Ephemeris
from perilune.environment.frames import Center
from perilune.errors import InputError
from perilune.formats.file_frames import FileFrame, in_working_frame
from perilune.formats.state_table import coast, coast_model
from perilune.formats.table_checks import INSIDE_RADII
from perilune.notices import collecting, warn

_SAMPLE_STEPS = 16  # spread over the table; each frame that is tried propagates them again
_SHORTEST_STEP_S = 0.05  # a shorter step marks a burn, or shows only rounding
_MODEL_ERROR_KM_S2 = 2e-9  # ten times the usual radiation pressure
_GRAVITY_ERROR_FRACTION = 1e-4  # by which the gravity fields of two tools commonly differ
_MIN_THRUSTING_FRACTION = (
    0.8  # of the steps; a wrong frame affects nearly all, and a burn only some
)
_MAX_REMAINING_FRACTION = 0.2  # of the unmodelled acceleration, that a better frame may leave
_MAX_ELECTRIC_THRUST_KM_S2 = 1e-5  # more is beyond electric propulsion
_MAX_BURN_KM_S = 5.0  # more is beyond one burn of a chemical stage
_LOW_RADII = 1.05  # below this, the ground or a launcher can hold a body up
_BODIES: tuple[tuple[Center, float, float], ...] = (
    ("moon", constants.GM_MOON_KM3_S2, constants.MOON_RADIUS_KM),
    ("earth", constants.GM_EARTH_KM3_S2, constants.EARTH_RADIUS_KM),
    ("sun", constants.GM_SUN_KM3_S2, constants.SUN_RADIUS_KM),
)
# The frames that are tried, the commonest first. Those too similar to tell apart have one entry.
_CANDIDATES = ("j2000", "ecliptic", "tod", "earth-moon-rotating", "sun-barycenter-rotating")
_BODY_FIXED = {"earth": ("itrf",), "moon": ("moon-me",)}
_SIMILAR_FRAMES = {"tod": "mod or teme", "moon-me": "moon-pa"}


@dataclass(frozen=True, eq=False)
class _SampledSteps:
    """The first rows of n steps, followed by their last rows, as the file gives them."""

    times: Floats  # TDB seconds, (2 n,)
    states: Floats  # (2 n, 6)
    center: Center
    ephemeris: Ephemeris

    def in_moon_j2000(self, frame: FileFrame) -> Floats:
        """The states, converted on the assumption that they are in `frame`."""
        states, usual = in_working_frame(self.states, self.times, frame, self.ephemeris)
        basis = self.center, usual
        return frames.convert(states, self.times, basis, ("moon", "j2000"), self.ephemeris)  # type: ignore[arg-type]

    def unmodelled_km_s2(self, frame: FileFrame) -> Floats:
        """Each step's velocity defect over its duration, (n,). It is NaN if the propagation fails."""
        first, last = np.split(self.in_moon_j2000(frame), 2)
        starts, stops = np.split(self.times, 2)
        model = coast_model(self.ephemeris, starts[0], stops[-1])
        return norm((last - coast(model, first, starts, stops))[:, 3:]) / (stops - starts)

    def gravity_and_distance(self, frame: FileFrame) -> tuple[Floats, float]:
        """The Earth's plus the Moon's gravity in km/s², (n,), and the distance to the nearest body.

        That distance is in the body's own radii, and is the median over the steps.
        """
        states, gravities, radii = self.in_moon_j2000(frame), [], []
        for body, gm, radius_km in _BODIES:
            relative = states - frames.center_state(body, self.times, self.ephemeris)
            km = norm(relative[:, :3]).reshape(2, -1).min(axis=0)
            gravities.append(gm / np.maximum(km, radius_km) ** 2 * (body != "sun"))
            radii.append(km / radius_km)
        return np.sum(gravities, axis=0), float(np.median(np.min(radii, axis=0)))


def warn_if_mislabelled(
    place: str,
    times: Floats,
    states: Floats,
    center: Center,
    frame: FileFrame,
    ephemeris: Ephemeris,
) -> None:
    """Check states (n, 6) in the file's own centre and frame, whose TDB `times` rise or fall.

    `place` names the file and the line in the warning.
    """
    if times[0] > times[-1]:
        times, states = times[::-1], states[::-1]
    usable = np.flatnonzero(np.diff(times) > _SHORTEST_STEP_S)
    if len(usable) < 2:
        return
    first = usable[np.linspace(0, len(usable) - 1, min(len(usable), _SAMPLE_STEPS)).astype(int)]
    rows = np.concatenate([first, first + 1])
    steps = _SampledSteps(
        times=times[rows], states=states[rows], center=center, ephemeris=ephemeris
    )
    with collecting():  # discards the warnings of frames that are only tried
        warning = _frame_warning(steps, frame)
    if warning:
        warn(f"{place}: {warning}")


def _frame_warning(steps: _SampledSteps, frame: FileFrame) -> str | None:
    gravity, radii = steps.gravity_and_distance(frame)
    if radii < INSIDE_RADII:  # the table is of the body itself, or `warn_if_inside` reports it
        return None
    unmodelled = steps.unmodelled_km_s2(frame)
    thrusting = unmodelled > _MODEL_ERROR_KM_S2 + _GRAVITY_ERROR_FRACTION * gravity
    if np.mean(thrusting) < _MIN_THRUSTING_FRACTION:
        return None
    median_km_s2 = float(np.nanmedian(unmodelled))
    fault = (
        "in the frame in which they are read, these rows need a thrust of about "
        f"{median_km_s2 * 1e3:.2g} m/s² throughout"
    )
    if better := _best_fitting_frame(steps, frame, median_km_s2):
        similar = _SIMILAR_FRAMES.get(better)
        aside = f" (or the very similar {similar})" if similar else ""
        return (
            f"{fault}; they are a coast in {better}{aside}, so check the file's frame, or give "
            f"--input-frame {better} to 'perilune convert'"
        )
    credible_km_s2 = max(_MAX_ELECTRIC_THRUST_KM_S2, _MAX_BURN_KM_S / np.ptp(steps.times))
    if radii > _LOW_RADII and median_km_s2 > credible_km_s2:
        return f"{fault}, which is too much for a burn; check the file's frame, centre and units"
    return None


def _best_fitting_frame(steps: _SampledSteps, stated: FileFrame, stated_km_s2: float) -> str | None:
    """The frame with the least unmodelled acceleration, if that is far less than the stated frame's.

    A frame displaces a commoner one only if it halves that one's acceleration.
    """
    best, limit_km_s2 = None, _MAX_REMAINING_FRACTION * stated_km_s2
    for frame in (*_CANDIDATES, *_BODY_FIXED.get(steps.center, ())):
        if frame == stated:
            continue
        with suppress(InputError):  # the frame's axes are not known at these dates
            remaining_km_s2 = np.median(steps.unmodelled_km_s2(frame))
            if remaining_km_s2 < limit_km_s2:
                best, limit_km_s2 = frame, float(remaining_km_s2) / 2.0
    return best
