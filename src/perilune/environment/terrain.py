"""The height of the lunar ground above the sphere of 1737.4 km, in the Mean Earth frame."""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from perilune.arrays import Floats, dot, unit
from perilune.environment import datafiles
from perilune.environment.constants import MOON_RADIUS_KM

KM_PER_DEG = math.radians(MOON_RADIUS_KM)
_NEAREST_GROUND_KM = 1e-3  # this close to a site, the terrain mask is the ground's slope
_FARTHEST_GROUND_KM = 550.0  # beyond this, the Moon's curve hides any summit from any other
# The ratio of neighbouring distances at which the ground is sampled. Where its slope changes by 0.3
# between two samples, the terrain mask is missed by 0.03° at most.
_SAMPLE_RATIO = 1.007


@dataclass(frozen=True, eq=False)
class Grid:
    """Pixel centres on a map, whose x is the east longitude and whose y is the latitude, in degrees.

    With `pole` 1 or -1, the map is polar stereographic about the north or the south pole, in km.
    """

    values: NDArray[Any]  # (rows, columns); it may be a file's memory map
    origin: tuple[float, float]  # x and y of the first pixel
    step: tuple[float, float]  # to the next column, and to the next row
    pole: int = 0
    center_longitude_deg: float = 0.0
    scale_km: float = 1.0  # a height is a value times this, plus the offset
    offset_km: float = 0.0
    missing: float = math.nan

    @property
    def pixel_km(self) -> float:
        return min(map(abs, self.step)) * (1.0 if self.pole else KM_PER_DEG)

    @cached_property
    def highest_km(self) -> float:
        blocks = (self._km(self.values[i : i + 256]) for i in range(0, len(self.values), 256))
        return max(float(np.fmax.reduce(block, axis=None, initial=-np.inf)) for block in blocks)

    def __call__(self, latitude_deg: Floats, longitude_deg: Floats) -> Floats:
        """Bilinear; NaN off the map, and where a pixel is missing."""
        column, row = self._pixels(latitude_deg, longitude_deg)
        rows, columns = self.values.shape
        around = not self.pole and abs(columns * abs(self.step[0]) - 360.0) < 0.01 * abs(
            self.step[0]
        )
        # Within half a pixel of its edge, a map holds its last value.
        on = (np.abs(row - (rows - 1) / 2) <= rows / 2 + 1e-6) & (
            around | (np.abs(column - (columns - 1) / 2) <= columns / 2 + 1e-6)
        )
        row, column = (
            np.clip(row, 0, rows - 1),
            column if around else np.clip(column, 0, columns - 1),
        )
        i, j = np.minimum(row.astype(np.int64), rows - 2), np.floor(column).astype(np.int64)
        j = j if around else np.minimum(j, columns - 2)
        down, right, j, k = row - i, column - j, j % columns, (j + 1) % columns
        upper, lower = (
            (1.0 - right) * self._km(self.values[n, j]) + right * self._km(self.values[n, k])
            for n in (i, i + 1)
        )
        heights = (1.0 - down) * upper + down * lower
        return np.where(on, self._capped(heights, latitude_deg) if around else heights, np.nan)

    def places(self, shares: Floats) -> tuple[Floats, Floats]:
        """Latitudes and longitudes of points (n, 2) that are given as shares of the columns and rows."""
        x, y = (self.origin + shares * self.step * (np.array(self.values.shape[::-1]) - 1)).T
        if not self.pole:
            return y, x
        colatitude = 2.0 * np.degrees(np.arctan(np.hypot(x, y) / (2.0 * MOON_RADIUS_KM)))
        longitude = np.degrees(np.arctan2(x, -self.pole * y)) + self.center_longitude_deg
        return self.pole * (90.0 - colatitude), longitude

    def _pixels(self, latitude: Floats, longitude: Floats) -> tuple[Floats, Floats]:
        if self.pole:
            radius = 2.0 * MOON_RADIUS_KM * np.tan(np.radians(90.0 - self.pole * latitude) / 2.0)
            angle = np.radians(longitude - self.center_longitude_deg)
            x, y = radius * np.sin(angle), -self.pole * radius * np.cos(angle)
        else:
            middle = self.origin[0] + self.step[0] * (self.values.shape[1] - 1) / 2.0
            x, y = (longitude - middle + 180.0) % 360.0 - 180.0 + middle, latitude
        return (x - self.origin[0]) / self.step[0], (y - self.origin[1]) / self.step[1]

    def _capped(self, heights: Floats, latitude: Floats) -> Floats:
        """Inside the last ring of pixels, towards that ring's mean, so that a pole has one height."""
        for row in (0, len(self.values) - 1):
            ring = self.origin[1] + row * self.step[1]
            if 0.0 < (gap := 90.0 - abs(ring)) < abs(self.step[1]):
                share = np.clip((latitude - ring) * np.sign(ring) / gap, 0.0, 1.0)
                mean = np.mean(self._km(self.values[row])) if share.any() else 0.0
                heights = np.where(share > 0.0, heights + share * (mean - heights), heights)
        return heights

    def _km(self, values: NDArray[Any]) -> Floats:
        with np.errstate(invalid="ignore"):
            heights = np.asarray(values, dtype=float) * self.scale_km + self.offset_km
        return np.where((values == self.missing) | (np.abs(heights) > 1e4), np.nan, heights)


@dataclass(frozen=True, eq=False)
class Terrain:
    """The first grid that covers a place gives its height. With none, the Moon is the sphere."""

    grids: tuple[Grid, ...] = ()
    name: str = "a sphere"

    @property
    def pixel_km(self) -> float:
        return min((grid.pixel_km for grid in self.grids), default=10.0)

    @property
    def highest_km(self) -> float:
        return max((grid.highest_km for grid in self.grids), default=0.0)

    def elevation_km(self, latitude_deg: ArrayLike, longitude_deg: ArrayLike) -> Floats:
        places = np.broadcast_arrays(
            np.asarray(latitude_deg, float), np.asarray(longitude_deg, float)
        )
        latitude, longitude = (np.ravel(angles) for angles in places)
        heights = np.full(latitude.shape, np.nan)
        for grid in self.grids:
            if (open_ := np.isnan(heights)).any():
                heights[open_] = grid(latitude[open_], longitude[open_])
        return np.nan_to_num(heights).reshape(places[0].shape)

    def beneath_km(self, places: Floats) -> Floats:
        """Of positions (..., 3) in the Mean Earth frame."""
        return self.elevation_km(*latitude_longitude(places))


def latitude_longitude(places: Floats) -> tuple[Floats, Floats]:
    x, y, z = places[..., 0], places[..., 1], places[..., 2]
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))


def whole_moon(heights_km: NDArray[Any]) -> Grid:
    """From pixels that start at the north pole and at 180° west."""
    down, right = 180.0 / heights_km.shape[0], 360.0 / heights_km.shape[1]
    return Grid(heights_km, (right / 2.0 - 180.0, 90.0 - down / 2.0), (right, -down))


@cache
def lola() -> Terrain:
    """The Lunar Orbiter Laser Altimeter's, at 8 pixels a degree."""
    with np.load(datafiles.lunar_terrain()) as arrays:
        return Terrain((whole_moon(arrays["elev_km"]),), "LOLA, 3.8 km a pixel")


def skyline_deg(terrain: Terrain, place: Floats, headings: Floats) -> Floats:
    """The terrain mask: the ground's highest elevation from a site, along level unit vectors (n, 3).

    The ground counts from the site itself outwards, so a site on a slope is masked by that slope.
    """
    count = math.ceil(math.log(_FARTHEST_GROUND_KM / _NEAREST_GROUND_KM, _SAMPLE_RATIO))
    distances_km = np.geomspace(_NEAREST_GROUND_KM, _FARTHEST_GROUND_KM, count)
    angles = distances_km[:, None, None] / MOON_RADIUS_KM
    out = np.cos(angles) * unit(place) + np.sin(angles) * headings
    ground = out * (MOON_RADIUS_KM + terrain.beneath_km(out))[..., None]
    return np.degrees(np.arcsin(dot(unit(ground - place), unit(place)).max(axis=0)))
