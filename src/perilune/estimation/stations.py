"""Ground stations: where they are on the Earth, and in space at given times."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import erfa
import numpy as np

from perilune.arrays import Floats, Ints, Rows, cross, norm, rotate, transpose
from perilune.environment.constants import DAY_S, YEAR_DAYS
from perilune.environment.earth_orientation import earth_axes
from perilune.errors import InputError
from perilune.formats.listing import (
    LATITUDE,
    LONGITUDE,
    TO_KM,
    Column,
    check_on_globe,
    name_column,
    read_listing,
)
from perilune.formats.titles import frame_statements
from perilune.storage import PathLike

# ITRF93 at 2003.0, in metres, from the DSN's handbook 810-005, module 301, revision P, as
# NAIF's kernel earth_topo_260717.tf quotes it. DSS-23 and DSS-33 are the new 34 m antennas, and
# not the 11 m ones that had those numbers before.
_DSN = {
    13: (-2351112.659, -4655530.636, 3660912.728),
    14: (-2353621.420, -4641341.472, 3677052.318),
    15: (-2353538.958, -4641649.429, 3676669.984),
    23: (-2354702.027, -4646969.709, 3669213.211),
    24: (-2354906.711, -4646840.095, 3669242.325),
    25: (-2355022.014, -4646953.204, 3669040.567),
    26: (-2354890.797, -4647166.328, 3668871.755),
    33: (-4461103.0, 2682649.0, -3674286.0),  # an estimate, good to a few metres
    34: (-4461147.093, 2682439.239, -3674393.133),
    35: (-4461273.090, 2682568.925, -3674152.093),
    36: (-4461168.415, 2682814.657, -3674083.901),
    43: (-4460894.917, 2682361.507, -3674748.152),
    45: (-4460935.578, 2682765.661, -3674380.982),
    53: (4849338.209, -360657.812, 4114746.173),
    54: (4849434.488, -360723.8999, 4114618.835),
    55: (4849525.256, -360606.0932, 4114495.084),
    56: (4849421.679, -360549.659, 4114646.987),
    63: (4849092.518, -360180.348, 4115109.251),
    65: (4849339.634, -360427.6637, 4114750.733),
}
# Metres a year, at Goldstone, Canberra and Madrid.
_PLATES = (-0.0180, 0.0065, -0.0038), (-0.0335, -0.0041, 0.0392), (-0.0100, 0.0242, 0.0156)
_NAME = name_column("station", "site", "antenna")
_CARTESIAN = (_NAME, *(Column(f"{axis}_km", (axis,), units=TO_KM) for axis in "xyz"))
_HEIGHT = Column("height_km", ("height", "altitude", "alt", "elevation"), units=TO_KM)
_GEODETIC = (_NAME, LATITUDE, LONGITUDE, _HEIGHT)
# Latin letters that are not a plain letter with an accent.
_LETTERS = {"æ": "ae", "ø": "o", "œ": "oe", "ł": "l", "đ": "d", "ð": "d", "þ": "th"}
_LETTERS |= {letter.upper(): plain.upper() for letter, plain in _LETTERS.items()} | {"ß": "ss"}
_WGS84 = 1


@dataclass(frozen=True, eq=False)
class Station:
    name: str
    itrf_km: Floats
    drift_km_year: Floats  # since 2003.0


def ascii_name(name: str) -> str:
    """A station's name as a TDM can hold it. Other scripts become code points, to stay distinct."""
    letters = (c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    plain = re.sub("[\u2010-\u2015]", "-", "".join(_LETTERS.get(c, c) for c in letters))
    return re.sub("[^ -~]", lambda found: f"U{ord(found[0].upper()[0]):04X}", plain)


def station_key(name: str) -> str:
    """The same for DSS-24, DSS 24 and dss_24, and for Malargüe and MALARGUE."""
    return re.sub(r"[\s_-]", "", ascii_name(" ".join(name.split()))).upper()


def known_stations(path: PathLike | None = None, plate_motion: bool = False) -> dict[str, Station]:
    """The Deep Space Network's antennas and those of a file, by their keys."""
    drifts = np.array(_PLATES) / 1e3 * plate_motion
    found = [
        Station(f"DSS-{number}", np.array(place) / 1e3, drifts[(number - 10) // 20])
        for number, place in _DSN.items()
    ]
    return {station_key(each.name): each for each in found + (read_stations(path) if path else [])}


def read_stations(path: PathLike) -> list[Station]:
    """From a table of ITRF coordinates, or of geodetic ones on the WGS 84 ellipsoid."""
    found: dict[str, Station] = {}
    basis = {**frame_statements(["itrf"]), "latitude": {"geodetic"}}
    for entry in read_listing(path, "stations", _CARTESIAN, _GEODETIC, basis=basis):
        name, *coordinates = entry.values.values()
        position = np.array(coordinates)
        if LATITUDE.key in entry.values:
            check_on_globe(entry)
            latitude, longitude, height_km = coordinates
            position = erfa.gd2gc(_WGS84, *np.radians([longitude, latitude]), height_km * 1e3) / 1e3
        if not _is_on_the_ground(position):
            raise InputError(f"{entry.place}: that is not on the ground; check its units")
        if (key := station_key(name)) in found or not key:
            raise InputError(f"{entry.place}: give each station a name of its own")
        found[key] = Station(name, position, np.zeros(3))
    return list(found.values())


def _is_on_the_ground(itrf_km: Floats) -> bool:
    is_near = 6350.0 < norm(itrf_km) < 6390.0
    return bool(is_near and -1e3 < erfa.gc2gd(_WGS84, itrf_km * 1e3)[2] < 9e3)


@dataclass(frozen=True, eq=False)
class Sites(Rows):
    """Stations at instants, about the Earth's centre in J2000."""

    tdb_s: Floats
    position: Floats
    spin: Floats  # the Earth's, in rad/s
    up: Floats
    height_km: Floats

    @classmethod
    def of(cls, stations: Sequence[Station], which: Ints, tdb_s: Floats) -> "Sites":
        fixed = np.array([station.itrf_km for station in stations])
        longitude, latitude, height_m = erfa.gc2gd(_WGS84, fixed * 1e3)
        years = tdb_s[:, None] / DAY_S / YEAR_DAYS - 3.0
        places = fixed[which] + np.array([s.drift_km_year for s in stations])[which] * years
        each, where = np.unique(tdb_s, return_inverse=True)
        matrix, rate = earth_axes("itrf", each)
        spin = (transpose(rate) @ matrix)[:, [2, 0, 1], [1, 2, 0]]
        back, up = transpose(matrix)[where], erfa.s2c(longitude, latitude)[which]
        return cls(
            tdb_s, rotate(back, places), spin[where], rotate(back, up), height_m[which] / 1e3
        )

    def after(self, seconds: Floats) -> tuple[Floats, Floats]:
        """Positions and velocities a light time later, or earlier."""
        turn = self.spin * seconds[..., None]
        moved = self.position + cross(turn, self.position + 0.5 * cross(turn, self.position))
        return moved, cross(self.spin, moved)
