"""Writes a CCSDS Orbit Ephemeris Message, version 2.0, in KVN."""

import datetime
import unicodedata

from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.frames import Center, Frame
from perilune.environment.timescales import iso_strings
from perilune.formats import digits, sampling
from perilune.formats.force_record import record_lines
from perilune.formats.sampling import Samples
from perilune.formats.source import Covariance
from perilune.storage import PathLike, write_text
from perilune.version import __version__

_MOST_DIGITS = 16  # of a number in a CCSDS message
_LONGEST_NAME = 240  # a line has at most 254 characters


def header_lines(kind: str, model: EphemerisModel | None = None) -> list[str]:
    return [
        f"CCSDS_{kind}_VERS = 2.0",
        f"COMMENT Written by Perilune {__version__}",
        *(f"COMMENT {line}" for line in record_lines(model)),
        f"CREATION_DATE = {datetime.datetime.now(datetime.UTC):%Y-%m-%dT%H:%M:%S}",
        "ORIGINATOR = PERILUNE",
    ]


def _printable(name: str) -> str:
    """One line of printable ASCII, as the standard asks."""
    name = " ".join(unicodedata.normalize("NFKD", name).split())
    name = "".join(c if " " <= c <= "~" else "?" for c in name if not unicodedata.combining(c))
    return name[:_LONGEST_NAME].strip() or "UNKNOWN"


def object_lines(
    name: str, center: Center, object_id: str | None = None, frame: Frame = "j2000"
) -> list[str]:
    return [
        f"OBJECT_NAME = {_printable(name)}",
        f"OBJECT_ID = {_printable(object_id or name)}",
        f"CENTER_NAME = {'EARTH BARYCENTER' if center == 'barycenter' else center.upper()}",
        f"REF_FRAME = {'ICRF' if frame == 'j2000' else frame.upper().replace('-', '_')}",
        "TIME_SYSTEM = TDB",
    ]


def write_oem(samples: Samples, path: PathLike) -> None:
    """In TDB, with one segment for each coast, and each covariance after the one that it is in."""
    lines = header_lines("OEM", samples.model)
    left = sorted(samples.covariances, key=lambda known: known.epoch)
    for times, states in samples.tables:
        dates = iso_strings("TDB", times[[0, -1]], 6)
        lines += [
            "",
            "META_START",
            *object_lines(samples.name, samples.center, samples.object_id, samples.frame),
            f"START_TIME = {dates[0]}",
            f"STOP_TIME = {dates[-1]}",
            "INTERPOLATION = HERMITE",
            f"INTERPOLATION_DEGREE = {min(sampling.DEGREE, 2 * len(times) - 1)}",
            "META_STOP",
            "",
        ]
        decimals = min(9, _MOST_DIGITS - len(f"{abs(states[:, :3]).max():.0f}"))
        numbers = digits.state_columns(states, " ", (decimals, 12))
        lines.append(digits.lines([*digits.iso("TDB", times, 6), *numbers]))
        mine = [known for known in left if known.epoch.tdb_s <= times[-1] + 1e-3]
        lines, left = lines + _covariance_lines(mine), left[len(mine) :]
    write_text(path, "\n".join(lines) + "\n")


def _covariance_lines(covariances: list[Covariance]) -> list[str]:
    lines = []
    for known in covariances:
        lines += [f"EPOCH = {iso_strings('TDB', known.epoch.tdb_s, 6)[0]}", "COV_REF_FRAME = ICRF"]
        lines += [" ".join(f"{v:.15e}" for v in row[: n + 1]) for n, row in enumerate(known.matrix)]
    return ["", "COVARIANCE_START", *lines, "COVARIANCE_STOP"] if lines else []
