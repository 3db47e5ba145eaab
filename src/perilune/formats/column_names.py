"""Recognises the columns of a table of states by their names.

It knows the names that Perilune, astroquery and GMAT write, and those that people commonly choose.
"""

import re
from dataclasses import dataclass, field

from perilune.formats.spreadsheet import Header, possible_headers
from perilune.formats.time_systems import SYSTEMS

_COMPONENTS = ("x", "y", "z", "vx", "vy", "vz")
_SCALE = "|".join(SYSTEMS).lower()
_UNITS = {"km": "km", "km_s": "km", "m": "m", "m_s": "m", "au": "au", "au_d": "au", "au_day": "au"}
_UNITS |= {"km_sec": "km", "kms": "km", "kmps": "km", "m_sec": "m", "mps": "m", "ms": "m"}
_UNITS |= {"km_s_1": "km", "m_s_1": "m", "km_d": "km/day", "km_day": "km/day"}
# A name such as x_km, xdot or sat.moonicrf.vx. The groups are GMAT's spacecraft and coordinate system,
# the axis after a "v", the axis without one, a "dot" after that, and the unit.
_STATE = re.compile(
    r"(?:([^.]+)\.(?:([^.]+)\.)?)?(?:v_?([xyz])|([xyz])(_?dot)?)((?:_|(?=k?m(?:p?s)?$)).+)?"
)
# The names of each kind of time column. A group captures the time scale.
_TIMES = {
    "seconds": "tdb_s|et|et_s",
    "gmat": rf"[^.]+\.({_SCALE})modjulian",
    "jd": rf"(?:datetime_)?jd_?({_SCALE})?",
    "mjd": rf"mjd_?({_SCALE})?",
    "date": rf"[^.]+\.({_SCALE})gregorian|(?:epoch|date|time|datetime(?:_str)?)(?:_({_SCALE})g?)?|({_SCALE})",
}
# A GMAT coordinate system's name is the user's own, so it counts only if it spells out both.
_SYSTEM = re.compile(r"(earth|moon|luna|sun)_?(icrf|mj2000eq|mj2000ec|j2000|eme2000)")
_EARTH_SYSTEM = re.compile(r"earth_?(fixed|itrf|tod|mod|teme)(?:eq)?")


@dataclass
class StateColumns:
    """The six columns of one state, and what their names say about it."""

    owner: str  # the spacecraft's name in a GMAT report, and otherwise empty
    system: str  # the coordinate system's name in a GMAT report, and otherwise empty
    columns: dict[str, int] = field(default_factory=dict)  # the index of each component
    units: dict[str, str] = field(default_factory=dict)  # of the components that state one
    repeated: int | None = None  # a column with the name of an earlier one

    @property
    def order(self) -> list[int]:
        return [self.columns[part] for part in _COMPONENTS]

    @property
    def units_in_order(self) -> list[str | None]:
        return [self.units.get(part) for part in _COMPONENTS]

    @property
    def basis(self) -> tuple[str | None, str | None]:
        """The centre and the frame, if the name of the coordinate system gives them."""
        if found := _EARTH_SYSTEM.fullmatch(self.system):
            return "earth", found[1].replace("fixed", "itrf")
        if not (found := _SYSTEM.fullmatch(self.system)):
            return None, None
        return found[1].replace("luna", "moon"), "ecliptic" if found[2] == "mj2000ec" else "j2000"


@dataclass(frozen=True)
class TimeColumn:
    """A column of epochs, and the time scale and the spacecraft that its name states."""

    kind: str  # a key of `_TIMES`
    column: int
    scale: str | None
    owner: str
    time_of_day: int | None = None  # the column with the times, if this one has only dates


@dataclass(frozen=True)
class StateHeader:
    """A header row, and the columns of states and of epochs that it names."""

    row: Header
    states: list[StateColumns]
    times: list[TimeColumn]


def find_header(head: str) -> StateHeader | None:
    """The first line that names a position and a velocity."""
    for row in possible_headers(head):
        if states := _state_columns(row.names):
            return StateHeader(row, states, _time_columns(row.names))
    return None


def _state_columns(names: list[str]) -> list[StateColumns]:
    """The complete sets of six columns. A name with a known unit, like x_km, wins over x_sigma."""
    groups: dict[tuple[str, str], StateColumns] = {}
    matches = [(at, found) for at, name in enumerate(names) if (found := _STATE.fullmatch(name))]
    for column, found in sorted(matches, key=lambda match: _unit(match[1]) not in ("", *_UNITS)):
        key = found[1] or "", found[2] or ""
        group = groups.setdefault(key, StateColumns(*key))
        part = f"v{found[3] or found[4]}" if found[3] or found[5] else found[4]
        if part not in group.columns:
            group.columns[part] = column
            if unit := _unit(found):
                group.units[part] = _UNITS.get(unit, unit)
        elif names[column] == names[group.columns[part]]:
            group.repeated = column
    return [group for group in groups.values() if len(group.columns) == 6]


def _unit(found: re.Match[str]) -> str:
    return (found[6] or "").removeprefix("_").removeprefix("in_")


def _time_columns(names: list[str]) -> list[TimeColumn]:
    columns = []
    for column, name in enumerate(names):
        for kind, pattern in _TIMES.items():
            if found := re.fullmatch(pattern, name):
                scale = "TDB" if kind == "seconds" else "".join(found.groups("")).upper()
                owner = name.rpartition(".")[0]
                columns.append(
                    TimeColumn(kind=kind, column=column, scale=scale or None, owner=owner)
                )
    return columns
