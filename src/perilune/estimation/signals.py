"""What a station measures of a spacecraft, and how that changes with the spacecraft's state.

Light goes straight, at c, in the Earth-centred frame. Partials leave out terms of the order of v/c.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from perilune.arrays import Bools, Floats, cross, dot, norm, unit
from perilune.environment import frames
from perilune.environment.constants import LIGHT_KM_S, MOON_RADIUS_KM
from perilune.environment.ephemeris import Ephemeris
from perilune.errors import ComputationError
from perilune.estimation.stations import Sites

Path = Callable[[Floats], Floats]  # Moon-centred J2000 states at TDB seconds
Measured = tuple[Floats, Floats]  # values (...), and their partials (..., 6) at the bounce

_LONGEST_LIGHT_S = 2000.0
_ZENITH_KM, _SCALE_HEIGHT_KM = 2.4e-3, 8.0


@dataclass(frozen=True, eq=False)
class Signal:
    """The way of light from a station to the spacecraft and back. Leading axes may be trials."""

    sites: Sites
    bounce_tdb_s: Floats
    spacecraft: Floats  # about the Earth, at the bounce
    moon: Floats  # likewise, its position
    received_s: Floats  # after the time tag

    @classmethod
    def trace(
        cls, sites: Sites, path: Path, ephemeris: Ephemeris, tagged_on_sending: Bools | bool = False
    ) -> "Signal":
        way = np.where(tagged_on_sending, 1.0, -1.0)
        earth = frames.center_state("earth", sites.tdb_s, ephemeris)
        about_earth = path(sites.tdb_s) - earth
        offset = way * norm(about_earth[..., :3] - sites.position) / LIGHT_KM_S
        for _ in range(2):
            moved = about_earth[..., :3] + about_earth[..., 3:] * offset[..., None]
            offset = way * norm(moved - sites.position) / LIGHT_KM_S
        if not np.all(np.abs(offset) < _LONGEST_LIGHT_S):
            raise ComputationError("the estimate of the orbit has diverged")
        bounce = sites.tdb_s + offset
        earth = frames.center_state("earth", bounce, ephemeris)
        spacecraft, received = path(bounce) - earth, offset + np.abs(offset)
        return cls(sites, bounce, spacecraft, -earth[..., :3], received)

    @cached_property
    def _down(self) -> tuple[Floats, Floats]:
        """The line from the station to the spacecraft, and the station's velocity."""
        place, velocity = self.sites.after(self.received_s)
        return self.spacecraft[..., :3] - place, velocity

    @cached_property
    def _up(self) -> tuple[Floats, Floats]:
        down = line = self._down[0]
        for _ in range(2):
            trip_s = (norm(down) + norm(line)) / LIGHT_KM_S
            place, velocity = self.sites.after(self.received_s - trip_s)
            line = self.spacecraft[..., :3] - place
        return line, velocity

    @cached_property
    def _toward(self) -> Floats:
        return unit(self._down[0])

    @property
    def elevation_deg(self) -> Floats:
        return np.degrees(np.arcsin(dot(self._toward, self.sites.up)))

    @property
    def occulted(self) -> Bools:
        to_moon = self.moon - self.spacecraft[..., :3]
        behind = dot(to_moon, self._toward) < 0.0
        return behind & (norm(cross(to_moon, self._toward)) < MOON_RADIUS_KM)

    def range(self) -> Measured:
        """Half the round trip."""
        partials = np.concatenate([self._toward, np.zeros_like(self._toward)], axis=-1)
        return 0.5 * (norm(self._down[0]) + norm(self._up[0])), partials

    def one_way_rate(self) -> Measured:
        """The derivative of the downlink's length by the time of reception."""
        (line, station), toward, velocity = self._down, self._toward, self.spacecraft[..., 3:]
        closing = dot(toward, velocity - station)
        across = (velocity - station - closing[..., None] * toward) / norm(line)[..., None]
        rate = closing / (1.0 + dot(toward, velocity) / LIGHT_KM_S)
        return rate, np.concatenate([across, toward], axis=-1)

    def range_rate(self, line_of_sight: Bools | bool = False) -> Measured:
        """The derivative of `range`, or else the mean of both legs' velocities along their lines."""
        (down, partials), (line, station) = self.one_way_rate(), self._up
        toward, velocity = unit(line), self.spacecraft[..., 3:]
        closing = dot(toward, velocity - station)
        up = closing * (1.0 - down / LIGHT_KM_S) / (1.0 - dot(toward, station) / LIGHT_KM_S)
        plain = closing + dot(self._toward, velocity - self._down[1])
        return 0.5 * np.where(line_of_sight, plain, down + up), partials

    def angles(self, astrometric_in: Ephemeris | None = None) -> tuple[Measured, Measured]:
        """Right ascension and declination. Astrometric ones are about the solar system's barycentre."""
        line = self._down[0]
        if astrometric_in:
            ssb, earth = (
                astrometric_in.evaluate(body, self.bounce_tdb_s, 1)[1] for body in ("ssb", "earth")
            )
            seen = line
            for _ in range(3):  # the light time is that frame's too
                light_s, own_s = (norm(each)[..., None] / LIGHT_KM_S for each in (line, seen))
                line = seen - (earth - ssb) * light_s - self.spacecraft[..., 3:] * (light_s - own_s)
        x, y, z = np.moveaxis(line, -1, 0)
        flat, zero = np.hypot(x, y), np.zeros_like(x)
        east = np.stack([-y, x, zero, zero, zero, zero], axis=-1) / (flat**2)[..., None]
        north = np.stack([-x * z / flat, -y * z / flat, flat, zero, zero, zero], axis=-1)
        return (np.arctan2(y, x), east), (np.arctan2(z, flat), north / dot(line, line)[..., None])

    def troposphere(self) -> tuple[Floats, Floats]:
        """A standard atmosphere's delay of one leg in km, and its rate. The mapping is Chao's dry one."""

        def delay(sine: Floats) -> Floats:
            angle = np.arcsin(np.clip(sine, 0.02, 1.0))
            zenith = _ZENITH_KM * np.exp(-self.sites.height_km / _SCALE_HEIGHT_KM)
            return zenith / (np.sin(angle) + 0.00143 / (np.tan(angle) + 0.0445))

        (line, station), up = self._down, self.sites.up
        sine = dot(self._toward, up)
        later = unit(line + self.spacecraft[..., 3:] - station)
        change = dot(later, up + cross(self.sites.spin, up)) - sine
        return delay(sine), delay(sine + change / 2.0) - delay(sine - change / 2.0)
