"""Lunar terrain: digital elevation models, and the terrain mask of a surface site.

Elevations are in km above the sphere of 1737.4 km. Positions, latitudes and east longitudes are in the
Moon's Mean Earth frame.
"""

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

# The distances from a site between which its terrain mask samples the ground.
_MASK_MIN_DISTANCE_KM = 1e-3  # so close that the sample gives the slope at the site itself
_MASK_MAX_DISTANCE_KM = 550.0  # beyond this, the Moon's curvature hides any summit from any other
# The ratio of neighbouring sample distances. Where the ground's slope changes by 0.3 between two
# samples, the mask is in error by at most 0.03°.
_MASK_SAMPLE_RATIO = 1.007

_BLOCK_ROWS = 256  # a grid is scanned in blocks, so that a large file is never all in memory
_WRAP_TOLERANCE_PIXELS = 0.01  # a grid whose width is this close to 360° wraps round in longitude
_EDGE_TOLERANCE_PIXELS = 1e-6  # allows for rounding in a point on the very edge of a grid
_MAX_ELEVATION_KM = 1e4  # a larger magnitude is a file's fill value for missing data
_SPHERE_PIXEL_KM = 10.0  # the nominal resolution of a smooth sphere, for callers that sample by it


@dataclass(frozen=True, eq=False)
class ElevationGrid:
    """A digital elevation model: values at the pixel centres of an evenly spaced map.

    If `pole` is 0, the map's x is the east longitude and its y is the latitude, in degrees. If it is 1
    or -1, the map is polar stereographic about the north or the south pole, with x and y in km.
    """

    values: NDArray[Any]  # (rows, columns); it may be a memory-mapped file
    origin: tuple[float, float]  # x and y of the first pixel's centre
    step: tuple[float, float]  # the change of x to the next column, and of y to the next row
    pole: int = 0
    center_longitude_deg: float = 0.0  # the central meridian of a polar map
    scale_km: float = 1.0  # an elevation is value * scale_km + offset_km
    offset_km: float = 0.0
    missing: float = math.nan  # the value that marks a pixel with no data

    @property
    def pixel_km(self) -> float:
        return min(map(abs, self.step)) * (1.0 if self.pole else KM_PER_DEG)

    @cached_property
    def highest_km(self) -> float:
        starts = range(0, len(self.values), _BLOCK_ROWS)
        blocks = (self._to_km(self.values[i : i + _BLOCK_ROWS]) for i in starts)
        return max(float(np.fmax.reduce(block, axis=None, initial=-np.inf)) for block in blocks)

    def __call__(self, latitude_deg: Floats, longitude_deg: Floats) -> Floats:
        """Elevations in km by bilinear interpolation; NaN outside the grid or next to missing data."""
        column, row = self._column_and_row(latitude_deg, longitude_deg)
        rows, columns = self.values.shape
        x_step = abs(self.step[0])
        wraps = not self.pole and abs(columns * x_step - 360.0) < _WRAP_TOLERANCE_PIXELS * x_step
        # The grid extends half a pixel beyond its outermost centres, with the values of those.
        within_rows = np.abs(row - (rows - 1) / 2) <= rows / 2 + _EDGE_TOLERANCE_PIXELS
        within_columns = np.abs(column - (columns - 1) / 2) <= columns / 2 + _EDGE_TOLERANCE_PIXELS
        row = np.clip(row, 0, rows - 1)
        top = np.minimum(row.astype(np.int64), rows - 2)
        if wraps:
            left = np.floor(column).astype(np.int64)
        else:
            column = np.clip(column, 0, columns - 1)
            left = np.minimum(np.floor(column).astype(np.int64), columns - 2)
        down, across = row - top, column - left
        left, right = left % columns, (left + 1) % columns
        upper, lower = (
            (1.0 - across) * self._to_km(self.values[n, left])
            + across * self._to_km(self.values[n, right])
            for n in (top, top + 1)
        )
        elevations = (1.0 - down) * upper + down * lower
        if wraps:
            elevations = self._blended_at_poles(elevations, latitude_deg)
        return np.where(within_rows & (wraps | within_columns), elevations, np.nan)

    def coordinates_deg(self, fractions: Floats) -> tuple[Floats, Floats]:
        """The latitudes and longitudes of points (n, 2) given as fractions of the width and height."""
        x, y = (self.origin + fractions * self.step * (np.array(self.values.shape[::-1]) - 1)).T
        if not self.pole:
            return y, x
        colatitude = 2.0 * np.degrees(np.arctan(np.hypot(x, y) / (2.0 * MOON_RADIUS_KM)))
        longitude = np.degrees(np.arctan2(x, -self.pole * y)) + self.center_longitude_deg
        return self.pole * (90.0 - colatitude), longitude

    def _column_and_row(self, latitude: Floats, longitude: Floats) -> tuple[Floats, Floats]:
        """The fractional pixel indices of latitudes and longitudes in degrees."""
        if self.pole:
            radius = 2.0 * MOON_RADIUS_KM * np.tan(np.radians(90.0 - self.pole * latitude) / 2.0)
            angle = np.radians(longitude - self.center_longitude_deg)
            x, y = radius * np.sin(angle), -self.pole * radius * np.cos(angle)
        else:
            middle = self.origin[0] + self.step[0] * (self.values.shape[1] - 1) / 2.0
            x, y = (longitude - middle + 180.0) % 360.0 - 180.0 + middle, latitude
        return (x - self.origin[0]) / self.step[0], (y - self.origin[1]) / self.step[1]

    def _blended_at_poles(self, elevations: Floats, latitude: Floats) -> Floats:
        """Poleward of the first or last row, blend to that row's mean, so that a pole has one value."""
        for row in (0, len(self.values) - 1):
            row_latitude = self.origin[1] + row * self.step[1]
            gap_deg = 90.0 - abs(row_latitude)
            if 0.0 < gap_deg < abs(self.step[1]):
                poleward_deg = (latitude - row_latitude) * np.sign(row_latitude)
                weight = np.clip(poleward_deg / gap_deg, 0.0, 1.0)
                mean = np.mean(self._to_km(self.values[row])) if weight.any() else 0.0
                blended = elevations + weight * (mean - elevations)
                elevations = np.where(weight > 0.0, blended, elevations)
        return elevations

    def _to_km(self, values: NDArray[Any]) -> Floats:
        with np.errstate(invalid="ignore"):
            elevations = np.asarray(values, dtype=float) * self.scale_km + self.offset_km
        is_missing = (values == self.missing) | (np.abs(elevations) > _MAX_ELEVATION_KM)
        return np.where(is_missing, np.nan, elevations)


@dataclass(frozen=True, eq=False)
class Terrain:
    """The Moon's surface, from elevation grids in order of precedence.

    The first grid that has data at a point gives its elevation. Where none has, the elevation is 0.
    """

    grids: tuple[ElevationGrid, ...] = ()
    name: str = "a sphere"

    @property
    def pixel_km(self) -> float:
        """The pixel size of the finest grid."""
        return min((grid.pixel_km for grid in self.grids), default=_SPHERE_PIXEL_KM)

    @property
    def highest_km(self) -> float:
        return max((grid.highest_km for grid in self.grids), default=0.0)

    def elevation_km(self, latitude_deg: ArrayLike, longitude_deg: ArrayLike) -> Floats:
        """The elevations at latitudes and east longitudes, which are broadcast together."""
        coordinates = np.broadcast_arrays(
            np.asarray(latitude_deg, float), np.asarray(longitude_deg, float)
        )
        latitude, longitude = (np.ravel(angles) for angles in coordinates)
        elevations = np.full(latitude.shape, np.nan)
        for grid in self.grids:
            unknown = np.isnan(elevations)
            if unknown.any():
                elevations[unknown] = grid(latitude[unknown], longitude[unknown])
        return np.nan_to_num(elevations).reshape(coordinates[0].shape)

    def elevation_below_km(self, positions: Floats) -> Floats:
        """The elevation of the ground directly below positions (..., 3) in the Mean Earth frame."""
        return self.elevation_km(*latitude_longitude(positions))


def latitude_longitude(positions: Floats) -> tuple[Floats, Floats]:
    """The latitudes and east longitudes, in degrees, of Moon-fixed positions (..., 3)."""
    x, y, z = positions[..., 0], positions[..., 1], positions[..., 2]
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))


def global_grid(elevations_km: NDArray[Any]) -> ElevationGrid:
    """A grid of the whole Moon, whose rows start at the north pole and columns at 180° west."""
    row_deg = 180.0 / elevations_km.shape[0]
    column_deg = 360.0 / elevations_km.shape[1]
    return ElevationGrid(
        elevations_km,
        origin=(column_deg / 2.0 - 180.0, 90.0 - row_deg / 2.0),
        step=(column_deg, -row_deg),
    )


@cache
def lola() -> Terrain:
    """The default terrain: the Lunar Orbiter Laser Altimeter's grid, at 8 pixels per degree."""
    with np.load(datafiles.lunar_terrain()) as arrays:
        return Terrain((global_grid(arrays["elev_km"]),), "LOLA, 3.8 km a pixel")


def terrain_mask_deg(terrain: Terrain, position_km: Floats, headings: Floats) -> Floats:
    """The elevation angle (n,) of the horizon at a site, along horizontal unit vectors (n, 3).

    The ground is sampled from the site itself outwards, so a site on a slope is masked by that slope.
    """
    count = math.ceil(math.log(_MASK_MAX_DISTANCE_KM / _MASK_MIN_DISTANCE_KM, _MASK_SAMPLE_RATIO))
    distances_km = np.geomspace(_MASK_MIN_DISTANCE_KM, _MASK_MAX_DISTANCE_KM, count)
    angles = distances_km[:, None, None] / MOON_RADIUS_KM
    up = unit(position_km)
    directions = np.cos(angles) * up + np.sin(angles) * headings
    ground = directions * (MOON_RADIUS_KM + terrain.elevation_below_km(directions))[..., None]
    return np.degrees(np.arcsin(dot(unit(ground - position_km), up).max(axis=0)))
