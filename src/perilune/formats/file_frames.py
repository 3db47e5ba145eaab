"""The frames that files name, and how their states come into one that the rest of Perilune uses."""

import re
from dataclasses import dataclass
from typing import get_args

import erfa
import numpy as np

from perilune.arrays import Floats, norm, transpose
from perilune.environment import frames, kernels
from perilune.environment.earth_orientation import EarthFrame, earth_axes
from perilune.environment.ephemeris import Ephemeris
from perilune.environment.frames import EARTH_FRAMES, Frame
from perilune.formats.interpolation import Interpolator
from perilune.notices import warn

READABLE = (*get_args(Frame), "ecliptic")  # what a user may say that a file is in

_NAMES = {
    "j2000": r"EME2000|J2000|GCRF\d*|ICRF\d*",
    "ecliptic": "ECLIPJ2000",
    "moon-me": "MOON_ME",
    "moon-pa": "MOON_PA",
    "itrf": r"ITRF[-_ ]?\d*|ECE?F|EARTH_?FIXED",
    "tod": "TOD_EARTH|TODEQ",
    "mod": "MOD_EARTH|MODEQ",
    "teme": "TEME(OFDATE)?",
    "earth-moon-rotating": "PERILUNE_EARTH_MOON_ROTATING",
    "sun-barycenter-rotating": "PERILUNE_SUN_BARYCENTER_ROTATING",
}
_OF_THE_CENTRE = {"TOD": "tod", "TRUEOFDATE": "tod", "MOD": "mod", "MEANOFDATE": "mod"}
_LUNAR_NAME = re.compile(r"MOON_(PA|ME)_DE(\d+)(?:_ME\d+)?")
_LUNAR_FRAME = re.compile(r"moon-(pa|me)-de(\d+)")

_OBLIQUITY = np.radians(84381.448 / 3600.0)  # of Horizons, SPICE and GMAT
_BLOCK = 20_000  # rows that are rotated at once, to bound the memory
_FAR_KM = 100_000.0  # beyond which the conventions for axes of date differ by tens of metres
_SAMPLE = 200  # rows that show whether the velocities include the rate of the axes


@dataclass(frozen=True)
class AxesAtEpoch:
    """Inertial axes that coincide with one of the Earth's frames at an instant."""

    frame: EarthFrame
    tdb_s: float


# One of READABLE, or the lunar axes of one ephemeris, such as "moon-pa-de403".
FileFrame = str | AxesAtEpoch


def known_frame(name: str, center: str | None = "earth") -> str | None:
    """Of a name in capitals. About another body, TOD and MOD can mean that body's own equator."""
    if lunar := _LUNAR_NAME.fullmatch(name):
        return f"moon-{lunar[1].lower()}-de{lunar[2]}"
    if name in _OF_THE_CENTRE:
        return _OF_THE_CENTRE[name] if center == "earth" else None
    return next((frame for frame, names in _NAMES.items() if re.fullmatch(names, name)), None)


def name_of(frame: str) -> str:
    """A name that `known_frame` takes for one of READABLE, about any centre."""
    plain = {"j2000": "ICRF", "itrf": "ITRF", "teme": "TEME"}
    return plain.get(frame, _NAMES[frame].partition("|")[0])


def table_frame(label: str, center: str | None) -> str:
    """The frame that a table's cell names. One that is not known keeps its name."""
    if label.upper() in _OF_THE_CENTRE and center not in ("earth", None):
        return f"{label} of the {center}".lower()
    return known_frame(label.upper()) or label.lower()


def is_readable(frame: FileFrame) -> bool:
    return not isinstance(frame, str) or frame in READABLE or bool(_LUNAR_FRAME.fullmatch(frame))


def advice_for(name: str) -> str:
    """What to do about states in a frame that is not read."""
    if frame := _OF_THE_CENTRE.get(name.upper().partition(" ")[0]):
        return (
            "about this centre the name can mean its own equator, so export the states in the ICRF, "
            f"or give --input-frame {frame} to 'perilune convert' if the Earth's is meant"
        )
    return "export the states in EME2000, ICRF, GCRF or ITRF"


def in_usual_frame(
    states: Floats, times: Floats, frame: FileFrame, ephemeris: Ephemeris
) -> tuple[Floats, str]:
    """One state or many rows, and their frame.

    The Earth's frames become J2000, since far from the Earth a path in the ITRF is a fast spiral
    that polynomials follow badly.
    """
    if isinstance(frame, AxesAtEpoch):
        return _rotated_back(states, earth_axes(frame.frame, frame.tdb_s)[0]), "j2000"
    if frame == "ecliptic":
        return _rotated_back(states, erfa.rx(_OBLIQUITY, np.eye(3))), "j2000"
    if lunar := _LUNAR_FRAME.fullmatch(frame):
        return _from_lunar_axes(states, lunar[1], int(lunar[2]), ephemeris)
    if frame not in EARTH_FRAMES:
        return states, frame
    if times.ndim == 0:
        return frames.from_earth_axes(states, frame, times), "j2000"
    inertial = np.empty_like(states)
    for first in range(0, len(times), _BLOCK):
        rows = slice(first, first + _BLOCK)
        inertial[rows] = frames.from_earth_axes(states[rows], frame, times[rows])
    return inertial, "j2000"


def units_in_j2000(frame: FileFrame, tdb_s: float, ephemeris: Ephemeris) -> Floats:
    """The six unit states of a readable frame, as rows in J2000."""
    units, usual = in_usual_frame(np.eye(6), np.array(tdb_s), frame, ephemeris)
    return frames.to_j2000(units, usual, tdb_s, ephemeris)  # type: ignore[arg-type]


def _rotated_back(states: Floats, matrix: Floats) -> Floats:
    return states @ np.kron(np.eye(2), matrix)


def _from_lunar_axes(
    states: Floats, kind: str, number: int, ephemeris: Ephemeris
) -> tuple[Floats, str]:
    """Each ephemeris has principal axes of its own, but all aim at the same Mean Earth axes."""
    name, ours = f"MOON_{kind.upper()}_DE{number}", ephemeris.orientation
    if number == ours.de_number:
        return states, f"moon-{kind}"
    if kind == "pa":
        if (offset := kernels.mean_earth_offset(number)) is None:
            warn(
                f"The offset of {name} is not known, so it is read as the principal axes of "
                f"{ours.path.name}; those of two ephemerides can be 35 m apart on the lunar surface"
            )
            return states, "moon-pa"
        states = _rotated_back(states, transpose(offset))
    warn(
        f"{name} is read through the Mean Earth axes of {ours.path.name}; those of two "
        "ephemerides agree to a few metres on the lunar surface"
    )
    return states, "moon-me"


def with_rate_of_axes(states: Floats, times: Floats, frame: FileFrame) -> Floats:
    """States in axes of date, with each velocity the derivative of the position in those axes.

    Orekit writes them so. GMAT leaves out the precession and nutation rates, which come to 3 to
    7 mm/s at the Moon. The rows of a table usually show which was done.
    """
    if frame not in EARTH_FRAMES or frame == "itrf":
        return states
    rows, at = np.atleast_2d(states), np.atleast_1d(times)
    farthest = int(np.argmax(distances := norm(rows[:, :3])))
    sample = slice(max(farthest - _SAMPLE // 2, 0), farthest + _SAMPLE // 2)
    as_given = _velocity_mismatch(rows[sample], at[sample])
    with_rate = _velocity_mismatch(_rate_added(rows[sample], at[sample], frame), at[sample])
    lacks_rate, has_rate = with_rate < as_given / 2.0, as_given < with_rate / 2.0
    if distances[farthest] > _FAR_KM:
        warn(
            f"{frame.upper()} is read with IAU 1976 precession and IAU 1980 nutation. If the file "
            "follows IAU 2006, its states are 100 to 200 m off at the Moon's distance"
        )
        if not (lacks_rate or has_rate):
            warn(
                f"Velocities in {frame.upper()} are taken to include the rate of those axes, as in "
                "Orekit. If the file leaves it out, as GMAT does, they are 3 to 7 mm/s off at the "
                "Moon's distance"
            )
    return _rate_added(rows, at, frame) if lacks_rate else states


def _rate_added(states: Floats, times: Floats, frame: EarthFrame) -> Floats:
    added = states.copy()
    for first in range(0, len(times), _BLOCK):
        rows = slice(first, first + _BLOCK)
        matrix, rate = earth_axes(frame, times[rows])
        added[rows] = frames.transform(np.eye(3), rate @ transpose(matrix), states[rows])
    return added


def _velocity_mismatch(states: Floats, times: Floats) -> float:
    """The median gap between the velocities and the slope of the positions; NaN without enough rows."""
    distinct = np.diff(times, prepend=-np.inf) > 1e-3
    states, times = states[distinct], times[distinct]
    if len(times) < 4 or np.any(np.diff(times) <= 0.0):
        return np.nan
    middles = (times[1:] + times[:-1]) / 2.0
    derivatives = Interpolator(times, states, 4, hermite=True)(middles)[:, 3:]
    velocities = Interpolator(times, states, 8, hermite=False)(middles)[:, 3:]
    return float(np.median(norm(derivatives - velocities)))
