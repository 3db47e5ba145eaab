"""A site on the lunar terrain, and the elevations of the Sun and the Earth as seen from it.

Times are TDB seconds past J2000. The terrain mask is the elevation of the terrain's skyline in one
azimuth.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from perilune.arrays import Floats, dot, norm, rotate, transpose, unit
from perilune.environment import frames
from perilune.environment.constants import DAY_S, HOUR_S, MOON_RADIUS_KM
from perilune.environment.ephemeris import Ephemeris
from perilune.environment.epoch import Epoch
from perilune.environment.terrain import Terrain, terrain_mask_deg
from perilune.errors import InputError
from perilune.notices import warn
from perilune.operations.burns import from_yaw_pitch
from perilune.propagation.roots import negative_spans

# This maps "sun" or "earth" to that body's minimum and maximum elevation, in degrees.
ElevationLimits = dict[str, tuple[float, float]]

# The Sun is rising if its elevation is higher after this step.
_SUNRISE_STEP_S = 60.0
# A shorter interval of acceptable elevations leaves the optimiser too little room, and is ignored.
_MIN_SPAN_S = HOUR_S
# The largest --window-days. Elevations are scanned that far, so that an error can suggest a value.
_MAX_WINDOW_DAYS = 400
# A unit vector with a smaller horizontal part than this points to the zenith or the nadir, and has no
# azimuth.
_MIN_HORIZONTAL = 1e-9


@dataclass(frozen=True, eq=False)
class LandingSite:
    """The point on the terrain where a lander touches down or lifts off."""

    up: Floats  # the radial unit vector, in the Moon-fixed Mean Earth frame
    elevation_km: float  # above the Moon's mean radius
    terrain: Terrain
    ephemeris: Ephemeris

    @classmethod
    def of(
        cls, latitude_deg: float, longitude_deg: float, terrain: Terrain, ephemeris: Ephemeris
    ) -> "LandingSite":
        elevation_km = float(terrain.elevation_km(latitude_deg, longitude_deg))
        has_user_grid = len(terrain.grids) > 1
        if has_user_grid and np.isnan(
            terrain.grids[0](np.array([latitude_deg]), np.array([longitude_deg]))[0]
        ):
            warn("The terrain file has no height at the site, so LOLA's coarse grid is used there")
        return cls(
            up=from_yaw_pitch(longitude_deg, latitude_deg),
            elevation_km=elevation_km,
            terrain=terrain,
            ephemeris=ephemeris,
        )

    @property
    def radius_km(self) -> float:
        return MOON_RADIUS_KM + self.elevation_km

    @property
    def position_km(self) -> Floats:
        """The site's position in the Mean Earth frame."""
        return self.radius_km * self.up

    def up_j2000(self, times: Floats) -> Floats:
        """The site's radial unit vector in J2000 at each time: (n, 3)."""
        return rotate(transpose(frames.axes("moon-me", times, self.ephemeris)[0]), self.up)

    def elevation_deg(self, body: str, times: Floats) -> Floats:
        """The elevation of a body's centre above the local horizontal."""
        return np.degrees(np.arcsin(dot(self._direction_to(body, times), self.up)))

    def sky_summary(self, tdb_s: float) -> dict[str, Any]:
        """The elevations of the Sun and the Earth, and the terrain mask at the azimuth of each."""
        times = np.array([tdb_s])
        summary = {}
        for body in ("sun", "earth"):
            direction = self._direction_to(body, times)[0]
            summary[f"{body}_elevation_deg"] = self.elevation_deg(body, times)[0]
            summary[f"{body}_horizon_deg"] = self._terrain_mask_deg(direction)
        return summary | {"sun_rising": bool(self._sun_rise_deg(times)[0] > 0.0)}

    def touchdown_spans(
        self, limits: ElevationLimits, sun: str, start: float, stop: float
    ) -> Floats:
        """The intervals (spans, 2) between two epochs in which the elevations meet their limits.

        `sun` is "rising", "setting" or "any". An interval counts only if it lasts an hour or more
        before it is clipped to the two epochs. If there is none, an `InputError` says why.
        """

        def violation_deg(times: Floats) -> Floats:
            violations = []
            for body, (low, high) in limits.items():
                elevation = self.elevation_deg(body, times)
                violations.append(np.maximum(low - elevation, elevation - high))
            if sun != "any":
                violations.append(self._sun_rise_deg(times) * (1.0 if sun == "setting" else -1.0))
            return np.max(violations, axis=0)

        ephemeris_end = self.ephemeris.span(("sun", "moon_x_axis"))[1] - _SUNRISE_STEP_S
        scan_end = min(start + (_MAX_WINDOW_DAYS + 1) * DAY_S, ephemeris_end)
        grid = np.arange(start - _MIN_SPAN_S, scan_end, _MIN_SPAN_S / 2.0)
        spans = negative_spans(violation_deg, grid, violation_deg(grid))
        spans = spans[(spans[:, 1] - spans[:, 0] >= _MIN_SPAN_S) & (spans[:, 1] > start)]
        if not len(spans):
            elevations = {body.title(): self.elevation_deg(body, grid) for body in limits}
            ranges = " and ".join(
                f"the {body} from {angles.min():.1f}° to {angles.max():.1f}°"
                for body, angles in elevations.items()
            )
            raise InputError(
                f"in the {(scan_end - start) / DAY_S:.0f} days searched, the site never meets the "
                f"Sun and Earth elevation limits for a whole hour: it sees {ranges} in elevation; "
                "widen the limits"
            )
        if spans[0, 0] >= stop:
            days = math.ceil((spans[0, 0] - start) / DAY_S) + 1
            longer_window = f"--window-days {days}, or " if days <= _MAX_WINDOW_DAYS else ""
            raise InputError(
                "the site first meets the Sun and Earth elevation limits at "
                f"{Epoch(spans[0, 0]).iso('TDB', 0)}, after the end of the search; give "
                f"{longer_window}a later --epoch"
            )
        return np.clip(spans[spans[:, 0] < stop], start, stop)

    def _sun_rise_deg(self, times: Floats) -> Floats:
        """The change in the Sun's elevation over the next minute."""
        return self.elevation_deg("sun", times + _SUNRISE_STEP_S) - self.elevation_deg("sun", times)

    def _direction_to(self, body: str, times: Floats) -> Floats:
        matrix = frames.axes("moon-me", times, self.ephemeris)[0]
        return unit(rotate(matrix, self.ephemeris.evaluate(body, times)[0]) - self.position_km)

    def _terrain_mask_deg(self, direction: Floats) -> float:
        horizontal = direction - self.up * dot(direction, self.up)
        if not norm(horizontal) > _MIN_HORIZONTAL:
            return 0.0
        return float(terrain_mask_deg(self.terrain, self.position_km, unit(horizontal)[None])[0])
