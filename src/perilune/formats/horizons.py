"""Reads a JPL Horizons vector table: labelled, unlabelled or CSV."""

import re
from functools import partial

import erfa
import numpy as np

from perilune.arrays import Floats
from perilune.environment import timescales
from perilune.environment.constants import AU_KM, DAY_S
from perilune.environment.ephemeris import Ephemeris
from perilune.environment.epoch import Epoch
from perilune.environment.frames import Center
from perilune.errors import InputError
from perilune.formats.interpolation import Interpolator
from perilune.formats.source import Contents, Description, Source, UnsupportedError
from perilune.formats.tabulated import table_contents
from perilune.storage import PathLike, parse_number

_CENTERS: dict[str, Center] = {"301": "moon", "399": "earth", "3": "barycenter", "10": "sun"}
_UNITS = {"KM-S": (1.0, 1.0), "KM-D": (1.0, 1.0 / DAY_S), "AU-D": (AU_KM, AU_KM / DAY_S)}
_OBLIQUITY = np.radians(84381.448 / 3600.0)  # the one that Horizons uses
_RECORD = re.compile(r'\s*"?(2\d{6})(\.\d+)"?\s*(?:[=,;\s]|$)(.*)')
_DATE = re.compile(r"A\.D\.\s*\d{4}-\w{3}-\d+\s+[\d:.]+\s*(?:TDB|UTC?|TT)?|DEL_T\s*=\s*\S+")
_LABEL = re.compile(r"[A-Z_]+\s*=")


def is_horizons(head: str) -> bool:
    return bool(re.search(r"\$\$SOE|HORIZONS|TARGET\s+BODY\s+NAME", head, re.IGNORECASE))


def read_horizons(path: PathLike, text: str) -> Source:
    """The whole output, or just its rows under `#` comments that quote the query's settings."""
    lines = text.upper().split("\n")
    marked = "$$SOE" in text.upper()
    openings = ("$$SOE" in line if marked else line.strip()[:1] not in ("", "#") for line in lines)
    first = next((i for i, opens in enumerate(openings) if opens), None)
    if first is None:
        raise InputError(f"{path} has no table after $$SOE; ask Horizons for a vector table")
    last = next(
        (i for i, line in enumerate(lines) if "$$EOE" in line), None if marked else len(lines)
    )
    if last is None:
        raise InputError(f"{path}, line {len(lines)}: there is no $$EOE; the file is cut short")
    header = _Header(path, "\n".join(lines[:first]))
    scale = {"UT": "UTC", "TT": "TT"}.get(
        header.find(r"\bJD(TDB|UT|TT|CT)", "its time scale")[0], "TDB"
    )
    numbers, times, states = _records(path, lines, first + marked, last, scale, header)
    states *= np.repeat(
        _UNITS[header.find(r"UNITS\s*[:=]\s*'?(KM-S|KM-D|AU-D)", "its units")[0]], 3
    )
    center, center_place = header.find(
        r"CENTER(?:\s+BODY\s+NAME\s*:[^(]*\(|[^@\n]{0,8}@)(-?\d+)", "its centre"
    )
    frame, frame_place = header.frame()

    def resolve(ephemeris: Ephemeris) -> Contents:
        if center not in _CENTERS:
            raise UnsupportedError(
                f"{center_place}: the centre {center} is not supported; use 500@301 or 500@399"
            )
        if frame not in ("ICRF", "ECLIPTIC"):
            raise UnsupportedError(f"{frame_place}: the frame {frame} is not supported; use ICRF")
        header.refuse(
            r"CENTER-SITE\s+NAME\s*:\s*(?!\s|BODY\s+CENTER|GEOCENTRIC)", "a site on the surface"
        )
        header.refuse(r"OUTPUT\s+TYPE\s*:\s*(?!\s|GEOMETRIC)", "corrected for light time")
        tilt = erfa.rx(_OBLIQUITY * (frame == "ECLIPTIC"), np.eye(3))
        table = Interpolator(times, states @ np.kron(np.eye(2), tilt))
        return table_contents(
            path, np.array(numbers), table, (_CENTERS[center], "j2000"), ephemeris
        )

    target = re.search(r"TARGET\s+BODY\s+NAME\s*:\s*([^{\n]*)", text, re.IGNORECASE)
    description = Description(
        "Horizons",
        target[1].strip() if target else "",
        _CENTERS.get(center, center).upper(),
        frame,
        scale,
        Epoch(times[0]).iso(scale),
        Epoch(times[-1]).iso(scale),
        1,
    )
    return Source(description, resolve)


class _Header:
    def __init__(self, path: PathLike, text: str) -> None:
        self.path, self.text = path, text

    def _place(self, match: re.Match[str]) -> str:
        return f"{self.path}, line {self.text.count(chr(10), 0, match.start()) + 1}"

    def find(self, pattern: str, what: str) -> tuple[str, str]:
        match = re.search(pattern, self.text)
        if match is None:
            raise InputError(
                f"{self.path} does not state {what}; keep the header that Horizons gives"
            )
        return match[1], self._place(match)

    def refuse(self, pattern: str, what: str) -> None:
        if match := re.search(pattern, self.text):
            raise UnsupportedError(
                f"{self._place(match)}: these states are {what}; "
                "ask for geometric states about a body's centre"
            )

    def frame(self) -> tuple[str, str]:
        """Newer output names the plane as its frame; older output has a line for each."""
        pattern = r"(?:REFERENCE\s+FRAME|COORDINATE\s+SYSTM|REF_PLANE|REF_SYSTEM)\s*[:=]\s*'?(.*)"
        place = self.find(pattern, "its frame")[1]
        stated = " ".join(" ".join(re.findall(pattern, self.text)).split())
        if re.search("B1950|FK4|NODE OF DATE|BODY", stated):
            return stated, place
        if "ECLIPTIC" in stated:
            return "ECLIPTIC", place
        if "ICRF" not in stated and "J2000" not in stated:
            raise InputError(f"{place}: the frame {stated} is unknown; use ICRF")
        return "ICRF", place


def _records(
    path: PathLike, lines: list[str], first: int, last: int, scale: str, header: _Header
) -> tuple[list[int], Floats, Floats]:
    starts, days, words = [], [], list[list[str]]()
    split = partial(re.split, r'[,;\s"]+')
    for number, line in enumerate(lines[first:last], start=first + 1):
        if record := _RECORD.match(line):
            starts.append(number)
            days.append((float(record[1]), float(record[2])))
            words.append([])
        if line.strip()[:1] not in ("", "#"):
            if not words:
                raise InputError(f"{path}, line {number}: expected a Julian date; repair the line")
            words[-1] += filter(
                None, split(_LABEL.sub(" ", _DATE.sub(" ", record[3] if record else line)))
            )
    if not words or not re.search(r"\bVX\b", header.text + "".join(lines[first : first + 4])):
        raise InputError(f"{path} holds no velocities; ask Horizons for vector table type 2 or 3")
    skip = 1 if re.search(r"DELTA-T\s*,", header.text) else 0
    states = np.empty((len(words), 6))
    for row, (number, record_words) in enumerate(zip(starts, words, strict=True)):
        try:
            if len(record_words) != len(words[0]):
                raise ValueError(record_words)
            states[row] = [parse_number(word) for word in record_words[skip : skip + 6]]
        except ValueError:
            raise InputError(
                f"{path}, line {number}: this record is cut short or damaged; fetch the table again"
            ) from None
    whole, fraction = np.array(days).T
    # Nine decimals of a day resolve 86 microseconds, and tables step in whole milliseconds.
    rounded = np.round(fraction * DAY_S, 3) / DAY_S
    fraction = np.where(np.abs(rounded - fraction) < 6e-10, rounded, fraction)
    return starts, timescales.julian_to_tdb_s(scale, whole, fraction), states
