"""Ground stations: their Earth-fixed (ITRF) coordinates, and their J2000 positions at given times."""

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

# The antennas of the Deep Space Network (DSN), by their DSS numbers.
# The coordinates are ITRF93 at 2003.0, in metres, from the DSN's handbook 810-005, module 301, revision
# P, as NAIF's kernel earth_topo_260717.tf quotes it. DSS-23 and DSS-33 are the new 34 m antennas,
# and not the 11 m ones that had those numbers before.
_DSN_ITRF_M = {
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
_PLATE_VELOCITIES_M_YEAR = (
    (-0.0180, 0.0065, -0.0038),  # Goldstone, DSS-10 to DSS-29
    (-0.0335, -0.0041, 0.0392),  # Canberra, DSS-30 to DSS-49
    (-0.0100, 0.0242, 0.0156),  # Madrid, DSS-50 to DSS-69
)
_COORDINATE_EPOCH_YEARS = 3.0  # The coordinates are for 2003.0, this long after J2000.

# A station outside these limits has the wrong units. The radii are checked first, so that the conversion
# to a geodetic height is safe.
_GROUND_RADII_KM = 6350.0, 6390.0
_GROUND_HEIGHTS_M = -1e3, 9e3

_NAME = name_column("station", "site", "antenna")
_CARTESIAN = (_NAME, *(Column(f"{axis}_km", (axis,), units=TO_KM) for axis in "xyz"))
_HEIGHT = Column("height_km", ("height", "altitude", "alt", "elevation"), units=TO_KM)
_GEODETIC = (_NAME, LATITUDE, LONGITUDE, _HEIGHT)
# These Latin letters do not decompose into a plain letter and an accent.
_LETTERS = {"æ": "ae", "ø": "o", "œ": "oe", "ł": "l", "đ": "d", "ð": "d", "þ": "th"}
_LETTERS |= {letter.upper(): plain.upper() for letter, plain in _LETTERS.items()} | {"ß": "ss"}
_WGS84 = 1  # This is ERFA's number for that ellipsoid.


@dataclass(frozen=True, eq=False)
class Station:
    """A ground station, fixed to the Earth but for plate motion."""

    name: str
    itrf_km: Floats
    drift_km_year: Floats  # the ITRF velocity with which it has moved since 2003.0


def ascii_name(name: str) -> str:
    """A station's name in ASCII, for a Tracking Data Message. Other scripts become distinct code points."""
    letters = (c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    plain = re.sub("[\u2010-\u2015]", "-", "".join(_LETTERS.get(c, c) for c in letters))
    return re.sub("[^ -~]", lambda found: f"U{ord(found[0].upper()[0]):04X}", plain)


def station_key(name: str) -> str:
    """A key for matching names: DSS-24, DSS 24 and dss_24 share one, as do Malargüe and MALARGUE."""
    return re.sub(r"[\s_-]", "", ascii_name(" ".join(name.split()))).upper()


def known_stations(path: PathLike | None = None, plate_motion: bool = False) -> dict[str, Station]:
    """The Deep Space Network's antennas and the stations of a file, by their `station_key`."""
    drifts = np.array(_PLATE_VELOCITIES_M_YEAR) / 1e3 * plate_motion
    found = [
        Station(f"DSS-{number}", np.array(itrf_m) / 1e3, drifts[(number - 10) // 20])
        for number, itrf_m in _DSN_ITRF_M.items()
    ]
    return {station_key(each.name): each for each in found + (read_stations(path) if path else [])}


def read_stations(path: PathLike) -> list[Station]:
    """Read a table of stations with ITRF coordinates, or geodetic ones on the WGS 84 ellipsoid."""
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
            raise InputError(
                f"{entry.place}: this station is not on the ground; check the units of its coordinates"
            )
        if (key := station_key(name)) in found or not key:
            raise InputError(
                f"{entry.place}: this station's name is empty or repeated; give each station a "
                "name of its own"
            )
        found[key] = Station(name, position, np.zeros(3))
    return list(found.values())


def _is_on_the_ground(itrf_km: Floats) -> bool:
    if not _GROUND_RADII_KM[0] < norm(itrf_km) < _GROUND_RADII_KM[1]:
        return False
    height_m = erfa.gc2gd(_WGS84, itrf_km * 1e3)[2]
    return bool(_GROUND_HEIGHTS_M[0] < height_m < _GROUND_HEIGHTS_M[1])


@dataclass(frozen=True, eq=False)
class StationStates(Rows):
    """Ground stations in Earth-centred J2000 axes, with a row for each pair of station and time."""

    tdb_s: Floats
    position: Floats  # (n, 3), in km
    spin: Floats  # (n, 3): the Earth's angular velocity, in rad/s
    up: Floats  # (n, 3): the unit normal of the ellipsoid
    height_km: Floats  # above the ellipsoid

    @classmethod
    def of(cls, stations: Sequence[Station], indices: Ints, tdb_s: Floats) -> "StationStates":
        """The station `stations[indices[i]]` at the time `tdb_s[i]`, for each i."""
        itrf_km = np.array([station.itrf_km for station in stations])
        drifts = np.array([station.drift_km_year for station in stations])
        longitude, latitude, height_m = erfa.gc2gd(_WGS84, itrf_km * 1e3)
        years = tdb_s[:, None] / DAY_S / YEAR_DAYS - _COORDINATE_EPOCH_YEARS
        distinct_times, time_index = np.unique(tdb_s, return_inverse=True)
        to_itrf, rate = earth_axes("itrf", distinct_times)
        # For the rotation M to the ITRF, (dM/dt)ᵀ M is the cross-product matrix of the spin.
        spin = (transpose(rate) @ to_itrf)[:, [2, 0, 1], [1, 2, 0]]
        to_j2000 = transpose(to_itrf)[time_index]
        return cls(
            tdb_s=tdb_s,
            position=rotate(to_j2000, itrf_km[indices] + drifts[indices] * years),
            spin=spin[time_index],
            up=rotate(to_j2000, erfa.s2c(longitude, latitude)[indices]),
            height_km=height_m[indices] / 1e3,
        )

    def after(self, seconds: Floats) -> tuple[Floats, Floats]:
        """The positions and velocities a few seconds later or earlier, to second order in the spin."""
        turn = self.spin * seconds[..., None]
        position = self.position + cross(turn, self.position + 0.5 * cross(turn, self.position))
        return position, cross(self.spin, position)
