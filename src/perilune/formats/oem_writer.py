"""Writes a CCSDS Orbit Ephemeris Message (OEM) as keyword-value text, and lines that other messages share.

The message has version 2.0, unless it is meant for GMAT. GMAT reads only version 1.0, with Lagrange
interpolation, epochs in UTC, and the inertial frame named EME2000.
"""

import datetime
import unicodedata
from bisect import bisect_right
from collections.abc import Mapping, Sequence

from perilune.arrays import Floats
from perilune.environment.frames import Center, Frame
from perilune.environment.timescales import iso_strings
from perilune.formats import digits
from perilune.formats.samples import Samples
from perilune.formats.source import Covariance
from perilune.notices import warn
from perilune.storage import PathLike, write_text
from perilune.version import __version__

_FRAME_NAMES = {"j2000": "ICRF", "moon-me": "MOON_ME", "moon-pa": "MOON_PA", "itrf": "ITRF2020"}
_MAX_DIGITS = 16  # The standard allows no more digits in a number.
_MAX_NAME_CHARACTERS = 240  # The standard allows 254 characters in a line, including the keyword.
# A covariance that is no more than this after a segment's last row is written with that segment, since
# its epoch may have been rounded.
_COVARIANCE_EPOCH_MARGIN_S = 1e-3
_TYPOGRAPHIC = str.maketrans("‘’“”‐–—−", "''\"\"----")


def header_lines(kind: str, comments: Sequence[str] = (), version: str = "2.0") -> list[str]:
    """The header of a CCSDS message of a kind such as "OEM"."""
    return [
        f"CCSDS_{kind}_VERS = {version}",
        f"COMMENT Written by Perilune {__version__}",
        *(f"COMMENT {line}" for line in comments),
        f"CREATION_DATE = {datetime.datetime.now(datetime.UTC):%Y-%m-%dT%H:%M:%S}",
        "ORIGINATOR = PERILUNE",
    ]


def _printable(name: str) -> str:
    """The name as one line of printable ASCII, as the standard requires."""
    plain = " ".join(unicodedata.normalize("NFKD", name.translate(_TYPOGRAPHIC)).split())
    plain = "".join(c if " " <= c <= "~" else "?" for c in plain if not unicodedata.combining(c))
    if plain.count("?") > name.count("?"):
        warn(f"The file can hold only ASCII, so the name {name!r} is written as {plain!r}")
    return plain[:_MAX_NAME_CHARACTERS].strip() or "UNKNOWN"


def name_comment(name: str) -> str:
    """The comment that names the object in a format that has no keyword for the name."""
    return f"Object name: {_printable(name)}"


def object_keywords(
    name: str,
    center: Center,
    object_id: str | None = None,
    frame: Frame = "j2000",
    time_scale: str = "TDB",
) -> dict[str, str]:
    """The metadata keywords that give the object, the centre, the frame and the time system."""
    return {
        "OBJECT_NAME": _printable(name),
        "OBJECT_ID": _printable(object_id or name),
        "CENTER_NAME": "EARTH BARYCENTER" if center == "barycenter" else center.upper(),
        "REF_FRAME": _FRAME_NAMES[frame],
        "TIME_SYSTEM": time_scale,
    }


def keyword_lines(keywords: Mapping[str, str]) -> list[str]:
    return [f"{key} = {value}" for key, value in keywords.items()]


def interpolation_lines(samples: Samples) -> list[str]:
    return [
        f"INTERPOLATION = {samples.method.name.upper()}",
        f"INTERPOLATION_DEGREE = {samples.method.degree}",
    ]


def state_lines(samples: Samples, times: Floats, states: Floats) -> str:
    """The data lines of one segment of `samples.printable_tables()`."""
    decimals = min(9, _MAX_DIGITS - len(f"{abs(states[:, :3]).max():.0f}"))
    numbers = digits.state_columns(states, " ", (decimals, 12))
    return digits.lines([*digits.iso(samples.time_scale, times, 6), *numbers])


def write_oem(samples: Samples, path: PathLike) -> None:
    """Write an OEM with a segment for each coast or finite burn, each followed by its covariances."""
    scale = samples.time_scale
    is_for_gmat = (samples.method.name, scale, samples.frame) == ("lagrange", "UTC", "j2000")
    covariances = sorted(samples.covariances, key=lambda covariance: covariance.epoch)
    if is_for_gmat and covariances:
        warn(
            f"{path} is written as an OEM of version 1.0 for GMAT, and that version holds no "
            f"covariances, so the {len(covariances)} covariance(s) are left out; an OEM with "
            "Hermite interpolation keeps them"
        )
        covariances = []
    lines = header_lines("OEM", samples.comments(), "1.0" if is_for_gmat else "2.0")
    metadata = object_keywords(
        samples.name, samples.center, samples.object_id, samples.frame, scale
    )
    if is_for_gmat:
        metadata["REF_FRAME"] = "EME2000"
    epochs = [covariance.epoch.tdb_s for covariance in covariances]
    written = 0
    for times, states in samples.printable_tables():
        start, stop = iso_strings(scale, times[[0, -1]], 6)
        lines += [
            "",
            "META_START",
            *keyword_lines(metadata),
            f"START_TIME = {start}",
            f"STOP_TIME = {stop}",
            *interpolation_lines(samples),
            "META_STOP",
            "",
            state_lines(samples, times, states),
        ]
        due = bisect_right(epochs, times[-1] + _COVARIANCE_EPOCH_MARGIN_S)
        lines += _covariance_lines(covariances[written:due], scale)
        written = due
    write_text(path, "\n".join(lines) + "\n")


def _covariance_lines(covariances: list[Covariance], scale: str) -> list[str]:
    lines = []
    for covariance in covariances:
        lines += [
            f"EPOCH = {iso_strings(scale, covariance.epoch.tdb_s, 6)[0]}",
            "COV_REF_FRAME = ICRF",
        ]
        lines += [
            " ".join(f"{v:.15e}" for v in row[: n + 1]) for n, row in enumerate(covariance.matrix)
        ]
    return ["", "COVARIANCE_START", *lines, "COVARIANCE_STOP"] if lines else []
