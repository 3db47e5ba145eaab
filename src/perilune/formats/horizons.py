"""Reads a JPL Horizons vector table: labelled, unlabelled or CSV.

A header of free text gives the target, centre, frame and units. The records lie between the lines $$SOE
and $$EOE. Each starts with a Julian date, and may take several lines.
"""

import json
import re
from array import array
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from perilune.arrays import Floats, Ints
from perilune.environment.constants import DAY_S
from perilune.environment.ephemeris import Ephemeris
from perilune.environment.epoch import Epoch
from perilune.errors import InputError
from perilune.formats import rows, time_systems
from perilune.formats.source import Contents, Description, Source, Stated, UnsupportedError
from perilune.formats.tabulated import UNITS, Table, contents_of
from perilune.notices import note_unused, warn
from perilune.storage import PathLike, parse_number

_CENTERS = {"301": "moon", "399": "earth", "3": "barycenter", "10": "sun", "0": "ssb"}
_UNITS = {"KM-S": "km", "KM-D": "km/day", "AU-D": "au"}
_SCALES = {"UT": "UTC", "CT": "TDB"}
_DERIVED = ("LT", "RG", "RR")  # the light time, range and range rate repeat the state
_RECORD = re.compile(r'\s*"?(2\d{6})(\.\d*)?"?\s*(?:[=,;\s]|$)(.*)')
_DATE = re.compile(r"(A\.D\.\s*\d{4}-\w{3}-\d+\s+[\d:.]+)\s*(?:TDB|UTC?|TT)?")
_LABEL = re.compile(r"\[?\s*DEL_T\s*=\s*[-+.\d]+(?:\s*S\b)?\s*\]?|[A-Z_]+\s*=")
_SEPARATORS = re.compile(r'[,;\s"]+')
_FRAME = r"(?:REFERENCE\s+FRAME|COORDINATE\s+SYSTM|REF_PLANE|REF_SYSTEM)\s*[:=]\s*'?(.*)"
_CENTER = r"CENTER(?:\s+BODY\s+NAME\s*:[^(]*\(|[^@\n]{0,8}@)(-?\d+)"

_JULIAN_RESOLUTION_DAYS = 1e-9  # Horizons prints nine decimals
_COARSE_JULIAN_S = 1e-3  # if the Julian dates are rounded more, the calendar dates are used instead
_DATE_MISMATCH_S = 1.0  # a smaller difference between the two dates may be the calendar's rounding
_MAX_STEP_RATIO = 1.01  # two tables are one step apart if their gap is a step, to within rounding


def is_horizons(head: str) -> bool:
    return bool(re.search(r"\$\$SOE|HORIZONS|TARGET\s+BODY\s+NAME", head, re.IGNORECASE))


def from_json(path: PathLike, text: str) -> str:
    """The text of the table in a JSON response of the Horizons API."""
    try:
        answer = json.loads(text)
    except ValueError:
        raise InputError(f"{path} is broken JSON; {rows.CUT_SHORT}") from None
    if "error" in answer or not isinstance(answer.get("result"), str):
        said = " ".join(str(answer.get("error") or answer.get("message") or "no result").split())
        raise InputError(
            f"{path} holds an error from Horizons, not a table ({said[:200]}); ask again"
        )
    return answer["result"]


def read_horizons(path: PathLike, text: str, stated: Stated) -> list[Source]:
    """One source for each target. Several tables of one target are joined into one trajectory.

    The text is Horizons' whole output, or only its rows under `#` comments that quote the query.
    """
    lines = text.split("\n")
    by_target = defaultdict[str, list[_HeadedTable]](list)
    header = _HorizonsHeader(path, "", 0)
    for top, first, last in _table_spans(path, lines):
        own = _HorizonsHeader(path, "\n".join(lines[top:first]), top)
        # A table without a header of its own continues under the previous one.
        header = own if own.search(r"CENTER") or not header.text else header
        target = re.search(r"TARGET\s+BODY\s+NAME\s*:\s*([^{\n]*)", header.original, re.IGNORECASE)
        part = header, _table(path, lines, first, last, header, stated)
        by_target[target[1].strip() if target else ""].append(part)
    return [_source(target, parts) for target, parts in by_target.items()]


def _table_spans(path: PathLike, lines: list[str]) -> Iterator[tuple[int, int, int]]:
    """For each table, the indices of its header's first line, its first row, and the line after it."""
    marks = [(n, "$$SOE" in line.upper()) for n, line in enumerate(lines) if "$$" in line]
    marks = [(n, opens) for n, opens in marks if opens or "$$EOE" in lines[n].upper()]
    if not any(opens for _, opens in marks):
        first = next((n for n, line in enumerate(lines) if line.strip()[:1] not in ("", "#")), None)
        if first is None or not _RECORD.match(lines[first]):
            raise InputError(f"{path} has no table after $$SOE; ask Horizons for a vector table")
        yield 0, first, marks[0][0] if marks else len(lines)
    top = 0
    for (first, opens), (last, reopens) in pairwise([*marks, (len(lines), True)]):
        if opens and reopens:
            raise InputError(f"{path}, line {last}: there is no $$EOE; the file is cut short")
        if opens:
            starts = [n for n in range(top, first) if "TARGET BODY NAME" in lines[n].upper()]
            yield starts[-1] if starts and top else top, first + 1, last
            top = last + 1


class _HorizonsHeader:
    """The text above a table, which starts at the line with the index `top`."""

    def __init__(self, path: PathLike, text: str, top: int) -> None:
        self.path = path
        self.original = text
        self.text = text.upper()
        self.top = top

    def search(self, pattern: str) -> str | None:
        """The last group of the first match in the upper-case text, or else the whole match."""
        return match[match.lastindex or 0] if (match := re.search(pattern, self.text)) else None

    def place(self, pattern: str) -> str:
        """The file and the line at which a pattern matches, for a message."""
        at = match.start() if (match := re.search(pattern, self.text)) else 0
        return f"{self.path}, line {self.top + self.text.count(chr(10), 0, at) + 1}"

    def frame(self) -> str | None:
        """The frame, as "j2000" or "ecliptic", or in the header's own capitals if it is unsupported.

        Newer output names the frame and the reference plane on one line, and older output on two.
        """
        stated = " ".join(" ".join(re.findall(_FRAME, self.text)).split())
        if not stated or re.search("B1950|FK4|NODE OF DATE|BODY", stated):
            return stated or None
        if "ECLIPTIC" in stated:
            return "ecliptic"
        if "ICRF" not in stated and "J2000" not in stated:
            raise InputError(f"{self.place(_FRAME)}: the frame {stated} is unknown; use ICRF")
        return "j2000"

    def check(self, table: Table) -> None:
        """Refuse states that are not geometric, or have an unsupported centre or frame."""
        if table.center not in _CENTERS.values():
            raise UnsupportedError(
                f"{self.place(_CENTER)}: the centre {table.center} is not supported; use 500@301 "
                "(the Moon) or 500@399 (the Earth)"
            )
        if str(table.frame).isupper():
            raise UnsupportedError(
                f"{self.place(_FRAME)}: the frame {table.frame} is not supported; use ICRF"
            )
        for pattern, what in (
            (
                r"CENTER-SITE\s+NAME\s*:\s*(?!\s|BODY\s+CENTER|GEOCENTRIC)",
                "relative to a site on the surface",
            ),
            (r"OUTPUT\s+TYPE\s*:\s*(?!\s|GEOMETRIC)", "corrected for light time"),
        ):
            if self.search(pattern):
                raise UnsupportedError(
                    f"{self.place(pattern)}: these states are {what}; "
                    "ask for geometric states about a body's centre"
                )


_HeadedTable = tuple[_HorizonsHeader, Table]


def _source(target: str, parts: list[_HeadedTable]) -> Source:
    def resolve(ephemeris: Ephemeris) -> Contents:
        for header, table in parts:
            header.check(table)
        return contents_of(list(_merged([table for _, table in parts])), ephemeris)

    header, first = parts[0]
    scale = _time_scale(header) or "TDB"
    description = Description(
        format="Horizons",
        object=target,
        center=first.center.upper(),
        frame="ICRF" if first.frame == "j2000" else str(first.frame).upper(),
        time_system=scale,
        start_epoch=Epoch(first.times[0]).iso(scale),
        stop_epoch=Epoch(max(table.times[-1] for _, table in parts)).iso(scale),
        segments=len(parts),
    )
    return Source(description, resolve)


def _merged(tables: list[Table]) -> Iterator[Table]:
    """Merge each table with the previous one, if it starts at most one step after that one stops."""
    held = tables[0]
    for table in tables[1:]:
        step = np.diff(np.append(held.times[-2:], table.times[:2]))
        gap = table.times[0] - held.times[-1]
        alike = (held.center, held.frame) == (table.center, table.frame)
        if alike and 0.0 < gap <= _MAX_STEP_RATIO * max(step[0], step[-1]):
            both = ((part.lines, part.times, part.states) for part in (held, table))
            lines, times, states = map(np.concatenate, zip(*both, strict=True))
            held = replace(held, lines=lines, times=times, states=states)
        else:
            yield held
            held = table
    yield held


def _time_scale(header: _HorizonsHeader) -> str | None:
    word = header.search(r"\bJD(TDB|UT|TT|CT)")
    return _SCALES.get(word, word) if word else None


def _table(
    path: PathLike, lines: list[str], first: int, last: int, header: _HorizonsHeader, stated: Stated
) -> Table:
    """The table in `lines[first:last]`."""
    for pattern, kind in (
        (r"OSCULATING\s+ELEMENTS\s*\n", "elements"),
        (r"R\.A\._", "observations"),
    ):
        if re.search(pattern, header.text[header.text.rfind("OUTPUT UNITS") + 1 :]):
            raise InputError(f"{path} is a Horizons table of {kind}; ask for a vector table")
    if not re.search(r"\bVX\b", header.text + "".join(lines[first : first + 4]).upper()):
        raise InputError(f"{path} holds no velocities; ask Horizons for vector table type 2 or 3")
    body = header.search(_CENTER)
    center, frame, scale, units = stated.settle(
        path,
        center=body and _CENTERS.get(body, body),
        frame=header.frame(),
        time_scale=_time_scale(header),
        units=_UNITS.get(header.search(r"UNITS\s*[:=]\s*'?(KM-S|KM-D|AU-D)") or ""),
    )
    starts, days, dates, states = _records(path, lines, first, last, header)
    fraction = time_systems.on_milliseconds(days[:, 1], _JULIAN_RESOLUTION_DAYS * DAY_S)
    times = time_systems.from_julian(scale.upper(), days[:, 0], fraction)
    if len(dates) == len(starts):
        fields = rows.dates(path, starts, rows.with_iso_dates("\n".join(dates)).split("\n"))
        calendar_times = time_systems.from_calendar(path, scale.upper(), starts, fields)
        apart = np.abs(calendar_times - times)
        rounding_s = DAY_S * 10.0 ** -days[:, 2].max()
        if rounding_s > _COARSE_JULIAN_S and apart.max() <= rounding_s:
            times = calendar_times
        elif apart.max() > max(rounding_s, _DATE_MISMATCH_S):
            warn(
                f"{path}, line {starts[apart.argmax()]}: the calendar date disagrees with the Julian "
                "date, which is the one used"
            )
    return Table(
        path, lines=starts, times=times, states=states * UNITS[units], center=center, frame=frame
    )


def _note_other_columns(
    path: PathLike, header: _HorizonsHeader, record: list[str], count: int
) -> None:
    """Report the `count` columns after the velocity as unused, by a record's labels or the header's."""
    labels = re.findall(r"([A-Z_]+)\s*=", " ".join(record).upper().partition("VZ")[2])
    titles = re.findall(r"[A-Z_]+", re.split(r"\bVZ\b", header.text)[-1].partition("$$")[0])
    names = next((each for each in (labels, titles) if len(each) == count), None)
    if names is None:
        note_unused(path, [f"{count} more column(s)"] * bool(count))
    for name in names or ():
        note_unused(path, [f"the column {name}"], descriptive=name in _DERIVED)
    if header.search(r"DELTA-T\s*,") or "DEL_T" in record[0].upper():
        note_unused(path, ["the column delta-T"], descriptive=True)


def _records(
    path: PathLike, lines: list[str], first: int, last: int, header: _HorizonsHeader
) -> tuple[Ints, Floats, list[str], Floats]:
    """Parse n records into their line numbers, Julian dates, calendar dates and states (n, 6).

    The Julian dates (n, 3) are the whole days, the fraction, and the number of decimals.
    """
    starts: list[int] = []
    days: list[tuple[float, float, int]] = []
    dates: list[str] = []
    values = array("d")
    words: list[str] = []  # the numbers of the current record
    width = 0  # the count of numbers in the first record, which every other must have too
    skip = 1 if header.search(r"DELTA-T\s*,") else 0  # a column of TDB - UT precedes the state

    def finish_record() -> None:
        nonlocal width
        width = width or len(words)
        try:
            if len(words) != width or len(words) < 6 + skip:
                raise ValueError(words)
            values.extend(map(parse_number, words[skip : skip + 6]))
        except ValueError:
            raise InputError(
                f"{path}, line {starts[-1]}: this record is cut short or damaged; fetch the table again"
            ) from None
        words.clear()

    for number in range(first, last):
        line = lines[number].upper()
        if line.strip(' \t,;"\x1a')[:1] in ("", "#"):
            continue
        if record := _RECORD.match(line):
            if starts:
                finish_record()
            starts.append(number + 1)
            decimals = record[2] or "."
            days.append((float(record[1]), float(decimals + "0"), len(decimals) - 1))
            line = record[3]
            if date := _DATE.search(line):
                dates.append(date[1])
                line = line[: date.start()] + line[date.end() :]
        elif not starts:
            raise InputError(f"{path}, line {number + 1}: expected a Julian date; repair the line")
        words += filter(None, _SEPARATORS.split(_LABEL.sub(" ", line)))
    if not starts:
        raise InputError(f"{path}, line {first}: the table is empty; ask Horizons again")
    finish_record()
    first_record = lines[starts[0] - 1 : starts[1] - 1 if starts[1:] else last]
    _note_other_columns(path, header, first_record, width - 6 - skip)
    return np.array(starts), np.array(days), dates, np.array(values).reshape(-1, 6)
