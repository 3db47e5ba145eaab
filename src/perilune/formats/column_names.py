"""What the names in a table's header say: ours, astroquery's, GMAT's, and a script's."""

import re
from dataclasses import dataclass, field

from perilune.formats.time_systems import SYSTEMS

_PARTS = ("x", "y", "z", "vx", "vy", "vz")
_SCALE = "|".join(SYSTEMS).lower()
_STATE = re.compile(r"(?:([^.]+)\.(?:([^.]+)\.)?)?(?:v_?([xyz])|([xyz])(_?dot)?)(?:_(.+))?")
_UNITS = {"km": "km", "km_s": "km", "m": "m", "m_s": "m", "au": "au", "au_d": "au", "au_day": "au"}
_UNITS |= {"km_sec": "km", "kms": "km", "kmps": "km", "m_sec": "m", "mps": "m"}
_TIMES = {
    "seconds": "tdb_s|et|et_s",
    "gmat": rf"[^.]+\.({_SCALE})modjulian",
    "jd": rf"(?:datetime_)?jd_?({_SCALE})?",
    "mjd": rf"mjd_?({_SCALE})?",
    "date": rf"[^.]+\.({_SCALE})gregorian|(?:epoch|date|time|datetime(?:_str)?)(?:_({_SCALE})g?)?|({_SCALE})",
}
# A GMAT coordinate system's name is the user's own, so it counts only if it spells out both.
_SYSTEM = re.compile(r"(earth|moon|luna|sun)_?(icrf|mj2000eq|mj2000ec|j2000|eme2000)")
_DELIMITERS = (",", ";", "\t", " ")


@dataclass
class StateColumns:
    """Six columns, and what their names state."""

    owner: str
    system: str
    columns: dict[str, int] = field(default_factory=dict)
    units: set[str] = field(default_factory=set)
    repeated: bool = False

    @property
    def order(self) -> list[int]:
        return [self.columns[part] for part in _PARTS]

    @property
    def basis(self) -> tuple[str | None, str | None]:
        if self.system == "earthfixed":
            return "earth", "EarthFixed"
        if not (found := _SYSTEM.fullmatch(self.system)):
            return None, None
        return found[1].replace("luna", "moon"), "ecliptic" if found[2] == "mj2000ec" else "j2000"


@dataclass(frozen=True)
class TimeColumn:
    kind: str
    column: int
    scale: str | None
    owner: str


@dataclass(frozen=True)
class Header:
    line: int
    delimiter: str
    cells: list[str]  # as they are written
    names: list[str]
    states: list[StateColumns]
    times: list[TimeColumn]


def find_header(head: str) -> Header | None:
    """The first line that names a position and a velocity."""
    for number, line in enumerate(head.split("\n")[:200], start=1):
        for delimiter in _DELIMITERS if "x" in line.lower() else ():
            text = re.sub(r"\s+(?=[(\[])", "", line.strip().lstrip("#"))
            cells = [cell.strip().strip('"') for cell in text.split(delimiter.strip(" ") or None)]
            names = [re.sub(r"[^\w.]+", "_", cell.lower()).strip("_") for cell in cells]
            if states := _state_columns(names):
                return Header(number, delimiter, cells, names, states, _time_columns(names))
    return None


def _state_columns(names: list[str]) -> list[StateColumns]:
    groups: dict[tuple[str, str], StateColumns] = {}
    for column, name in enumerate(names):
        if found := _STATE.fullmatch(name):
            key = found[1] or "", found[2] or ""
            group = groups.setdefault(key, StateColumns(*key))
            part = f"v{found[3] or found[4]}" if found[3] or found[5] else found[4]
            if part not in group.columns:
                group.columns[part] = column
                group.units |= {_UNITS.get(found[6], found[6])} if found[6] else set()
            elif name == names[group.columns[part]]:
                group.repeated = True
    return [group for group in groups.values() if len(group.columns) == 6]


def _time_columns(names: list[str]) -> list[TimeColumn]:
    return [
        TimeColumn(
            kind,
            column,
            "TDB" if kind == "seconds" else "".join(found.groups("")).upper() or None,
            name.rpartition(".")[0],
        )
        for column, name in enumerate(names)
        for kind, pattern in _TIMES.items()
        if (found := re.fullmatch(pattern, name))
    ]
