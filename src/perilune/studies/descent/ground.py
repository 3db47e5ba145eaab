"""A site on the real ground, and its sky."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from perilune.arrays import Floats, dot, norm, rotate, transpose, unit
from perilune.environment import frames
from perilune.environment.constants import DAY_S, HOUR_S, MOON_RADIUS_KM
from perilune.environment.ephemeris import Ephemeris
from perilune.environment.epoch import Epoch
from perilune.environment.terrain import Terrain, skyline_deg
from perilune.errors import InputError
from perilune.notices import warn
from perilune.operations.burns import from_yaw_pitch
from perilune.propagation.roots import negative_spans

SkyLimits = dict[str, tuple[float, float]]  # elevations of "sun" and "earth", in degrees


@dataclass(frozen=True, eq=False)
class Site:
    up: Floats  # a unit vector in the Mean Earth frame
    elevation_km: float
    terrain: Terrain
    ephemeris: Ephemeris

    @classmethod
    def of(
        cls, latitude: float, longitude: float, terrain: Terrain, ephemeris: Ephemeris
    ) -> "Site":
        elevation_km = float(terrain.elevation_km(latitude, longitude))
        if len(terrain.grids) > 1 and np.isnan(
            terrain.grids[0](np.array([latitude]), np.array([longitude]))[0]
        ):
            warn("The terrain file has no height at the site, so LOLA's coarse one is used there")
        return cls(from_yaw_pitch(longitude, latitude), elevation_km, terrain, ephemeris)

    @property
    def radius_km(self) -> float:
        return MOON_RADIUS_KM + self.elevation_km

    @property
    def place(self) -> Floats:
        return self.radius_km * self.up

    def up_at(self, times: Floats) -> Floats:
        """In J2000."""
        return rotate(transpose(frames.axes("moon-me", times, self.ephemeris)[0]), self.up)

    def elevation_deg(self, body: str, times: Floats) -> Floats:
        """Of its centre, above the local horizontal."""
        return np.degrees(np.arcsin(dot(self._towards(body, times), self.up)))

    def sky(self, tdb_s: float) -> dict[str, Any]:
        """Each body's elevation, and that of the skyline beneath it."""
        times, found = np.array([tdb_s]), {}
        for body in ("sun", "earth"):
            found[f"{body}_elevation_deg"] = self.elevation_deg(body, times)[0]
            found[f"{body}_horizon_deg"] = self._horizon_deg(self._towards(body, times)[0])
        return found | {"sun_rising": bool(self._sunrise_deg(times)[0] > 0.0)}

    def spans(self, limits: SkyLimits, sun: str, start: float, stop: float) -> Floats:
        """The times (spans, 2) between two epochs with that `sun` and the elevations in their limits.

        Only those count that last an hour or more, were it not for the two epochs.
        """

        def outside(times: Floats) -> Floats:
            angles = [(self.elevation_deg(body, times), *ends) for body, ends in limits.items()]
            misses = [np.maximum(low - at, at - high) for at, low, high in angles]
            if sun != "any":
                misses.append(self._sunrise_deg(times) * (1.0 if sun == "setting" else -1.0))
            return np.max(misses, axis=0)

        known = self.ephemeris.span(("sun", "moon_x_axis"))[1] - 60.0
        grid = np.arange(start - HOUR_S, min(start + 401.0 * DAY_S, known), HOUR_S / 2.0)
        spans = negative_spans(outside, grid, outside(grid))
        spans = spans[(spans[:, 1] - spans[:, 0] >= HOUR_S) & (spans[:, 1] > start)]
        if not len(spans):
            seen = [(body.title(), self.elevation_deg(body, grid)) for body in limits]
            ranges = " and ".join(f"the {n} from {e.min():.1f}° to {e.max():.1f}°" for n, e in seen)
            raise InputError(
                f"in a year this site never has those elevations for an hour: it sees {ranges}; widen them"
            )
        if spans[0, 0] >= stop:
            days = math.ceil((spans[0, 0] - start) / DAY_S) + 1
            raise InputError(
                f"this site first has those elevations at {Epoch(spans[0, 0]).iso('TDB', 0)}; give "
                + f"--window-days {days}, or " * (days <= 400)
                + "a later --epoch"
            )
        return np.clip(spans[spans[:, 0] < stop], start, stop)

    def _sunrise_deg(self, times: Floats) -> Floats:
        """In the next minute."""
        return self.elevation_deg("sun", times + 60.0) - self.elevation_deg("sun", times)

    def _towards(self, body: str, times: Floats) -> Floats:
        matrix = frames.axes("moon-me", times, self.ephemeris)[0]
        return unit(rotate(matrix, self.ephemeris.evaluate(body, times)[0]) - self.place)

    def _horizon_deg(self, towards: Floats) -> float:
        level = towards - self.up * dot(towards, self.up)
        if not norm(level) > 1e-9:
            return 0.0
        return float(skyline_deg(self.terrain, self.place, unit(level)[None])[0])
