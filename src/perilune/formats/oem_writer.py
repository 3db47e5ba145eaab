"""Writes a CCSDS Orbit Ephemeris Message in KVN.

It is of version 2.0, in the ICRF, unless it is meant for GMAT. GMAT reads only Lagrange's
interpolation and UTC, and those only from version 1.0 with the axes named EME2000.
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
_MOST_DIGITS = 16  # of a number in a CCSDS message
_LONGEST_NAME = 240  # a line has at most 254 characters
_TYPOGRAPHIC = str.maketrans("‘’“”‐–—−", "''\"\"----")


def header_lines(kind: str, comments: Sequence[str] = (), version: str = "2.0") -> list[str]:
    return [
        f"CCSDS_{kind}_VERS = {version}",
        f"COMMENT Written by Perilune {__version__}",
        *(f"COMMENT {line}" for line in comments),
        f"CREATION_DATE = {datetime.datetime.now(datetime.UTC):%Y-%m-%dT%H:%M:%S}",
        "ORIGINATOR = PERILUNE",
    ]


def _printable(name: str) -> str:
    """One line of printable ASCII, as the standard asks."""
    plain = " ".join(unicodedata.normalize("NFKD", name.translate(_TYPOGRAPHIC)).split())
    plain = "".join(c if " " <= c <= "~" else "?" for c in plain if not unicodedata.combining(c))
    if plain.count("?") > name.count("?"):
        warn(f"The file can hold only ASCII, so the name {name!r} is written as {plain!r}")
    return plain[:_LONGEST_NAME].strip() or "UNKNOWN"


def name_comment(name: str) -> str:
    """For a format that has no keyword for the object's name."""
    return f"Object name: {_printable(name)}"


def object_keywords(
    name: str,
    center: Center,
    object_id: str | None = None,
    frame: Frame = "j2000",
    time_scale: str = "TDB",
) -> dict[str, str]:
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
    """The rows of one of the samples' `printable_tables`."""
    decimals = min(9, _MOST_DIGITS - len(f"{abs(states[:, :3]).max():.0f}"))
    numbers = digits.state_columns(states, " ", (decimals, 12))
    return digits.lines([*digits.iso(samples.time_scale, times, 6), *numbers])


def write_oem(samples: Samples, path: PathLike) -> None:
    """With one segment for each coast or burn, and each covariance after the segment that it is in."""
    scale = samples.time_scale
    is_for_gmat = (samples.method.name, scale, samples.frame) == ("lagrange", "UTC", "j2000")
    covariances = sorted(samples.covariances, key=lambda known: known.epoch)
    if is_for_gmat and covariances:
        warn(
            f"{path} is an OEM of version 1.0, as GMAT needs, so the {len(covariances)} covariance(s) "
            "are left out; an OEM with Hermite interpolation keeps them"
        )
        covariances = []
    lines = header_lines("OEM", samples.comments(), "1.0" if is_for_gmat else "2.0")
    about = object_keywords(samples.name, samples.center, samples.object_id, samples.frame, scale)
    if is_for_gmat:
        about["REF_FRAME"] = "EME2000"
    epochs, written = [known.epoch.tdb_s for known in covariances], 0
    for times, states in samples.printable_tables():
        start, stop = iso_strings(scale, times[[0, -1]], 6)
        lines += [
            "",
            "META_START",
            *keyword_lines(about),
            f"START_TIME = {start}",
            f"STOP_TIME = {stop}",
            *interpolation_lines(samples),
            "META_STOP",
            "",
            state_lines(samples, times, states),
        ]
        due = bisect_right(epochs, times[-1] + 1e-3)
        lines += _covariance_lines(covariances[written:due], scale)
        written = due
    write_text(path, "\n".join(lines) + "\n")


def _covariance_lines(covariances: list[Covariance], scale: str) -> list[str]:
    lines = []
    for known in covariances:
        lines += [f"EPOCH = {iso_strings(scale, known.epoch.tdb_s, 6)[0]}", "COV_REF_FRAME = ICRF"]
        lines += [" ".join(f"{v:.15e}" for v in row[: n + 1]) for n, row in enumerate(known.matrix)]
    return ["", "COVARIANCE_START", *lines, "COVARIANCE_STOP"] if lines else []
