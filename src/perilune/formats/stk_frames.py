"""Interprets the names of coordinate systems in an STK ephemeris."""

import re

from perilune.environment.earth_orientation import EarthFrame
from perilune.formats import rows, time_systems
from perilune.formats.ccsds import Block
from perilune.formats.file_frames import AxesAtEpoch, FileFrame, known_frame

_GMAT_MARK = re.compile(r"(?im)^\s*#\s*WrittenBy\s+GMAT")
# The names whose meaning depends on the central body.
_OF_BODY = {
    "earth": {"FIXED": "itrf", "INERTIAL": "j2000"},
    "moon": {"FIXED": "moon-me", "MEANEARTH": "moon-me"},
    "sun": {"INERTIAL": "j2000"},
}
# The names of Earth frames that are frozen at an epoch.
_OF_EPOCH: dict[str, EarthFrame] = {
    "TRUEOFEPOCH": "tod",
    "MEANOFEPOCH": "mod",
    "TEMEOFEPOCH": "teme",
    "ALIGNMENTATEPOCH": "itrf",
}
# STK's local axes by their CCSDS names. Its LVLH has x radial; its VVLH is the LVLH of CCSDS.
LOCAL_AXES = {"LVLH": "RTN", "UVW": "RTN", "VVLH": "LVLH", "NTC": "NTW"}


def is_gmat_fixed(keys: Block, center: str, head: str) -> bool:
    """Whether this is GMAT's lunar "Fixed" frame, which means the principal axes. STK's means Mean Earth."""
    is_fixed = keys.get("COORDINATESYSTEM").upper() == "FIXED"
    return is_fixed and center == "moon" and bool(_GMAT_MARK.search(head))


def named_frame(name: str, center: str) -> str | None:
    """The frame that an upper-case name means about a centre, or None if it is unknown or needs an epoch."""
    if center == "moon" and (axes := re.fullmatch(r"PRINCIPALAXES_(\d+)", name)):
        return known_frame(f"MOON_PA_DE{axes[1]}")
    own = _OF_BODY.get(center, {}) | {"J2000_ECLIPTIC": "ecliptic"}
    return own.get(name) or known_frame(name, center)


def frame_of(keys: Block, key: str, center: str, default: str) -> FileFrame | None:
    """The frame that the keyword `key` names. A frozen frame's epoch is in the keyword `key` + "EPOCH"."""
    name = keys.get(key, default).upper()
    if center == "earth" and name in _OF_EPOCH:
        return AxesAtEpoch(_OF_EPOCH[name], utc_epoch_tdb_s(keys, f"{key}EPOCH"))
    return named_frame(name, center)


def utc_epoch_tdb_s(keys: Block, key: str) -> float:
    text, line = rows.with_iso_dates(keys.text(key)), [keys.entries[key].line]
    fields = rows.dates(keys.path, line, [text])
    return float(time_systems.from_calendar(keys.path, "UTC", line, fields)[0])
