"""Measurement models for a ground station: range, range rate and angles, with their partials.

The signal travels in a straight line at the speed of light in Earth-centred J2000 axes. The values
include the light time. The partials omit terms of order v/c. Units are km, km/s and radians.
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
from perilune.estimation.stations import StationStates

# A trajectory, as a function from TDB seconds to Moon-centred J2000 states.
StateFunction = Callable[[Floats], Floats]
# Values (...), and their partials (..., 6) by the spacecraft's state when the signal reaches it.
ValuesAndPartials = tuple[Floats, Floats]

# Each light-time iteration reduces the error by a factor of v/c, so two are enough.
_LIGHT_TIME_ITERATIONS = 2
_BARYCENTRIC_ITERATIONS = 3  # The Earth's 30 km/s about the Sun makes each iteration gain less.
_MAX_LIGHT_TIME_S = 2000.0  # An estimate that is this far away, about 4 au, has diverged.

# The standard troposphere.
_SEA_LEVEL_ZENITH_DELAY_KM = 2.4e-3
_SCALE_HEIGHT_KM = 8.0  # The zenith delay falls exponentially with the station's height.
# Chao's mapping function for the dry part is 1 / (sin E + A / (tan E + B)) at the elevation E.
_CHAO_A = 0.00143
_CHAO_B = 0.0445
_MIN_ELEVATION_SINE = 0.02  # This keeps the mapping finite for an estimate below the horizon.


@dataclass(frozen=True, eq=False)
class Signal:
    """The light-time solution from a station to the spacecraft and back.

    The "bounce" is the instant at which the signal is at the spacecraft. The arrays have a row for each
    time tag, and may have leading axes for Monte Carlo trials.
    """

    sites: StationStates  # the stations at the time tags
    bounce_tdb_s: Floats
    spacecraft: Floats  # (..., 6): the Earth-centred state at the bounce
    moon: Floats  # (..., 3): the Moon's Earth-centred position at the bounce
    received_s: Floats  # the time of reception minus the time tag

    @classmethod
    def trace(
        cls,
        sites: StationStates,
        path: StateFunction,
        ephemeris: Ephemeris,
        tagged_at_transmit: Bools | bool = False,
    ) -> "Signal":
        """Solve c |τ| = |r(t + τ) - R(t)| for the time τ from each time tag t to the bounce.

        The spacecraft's position r is extrapolated linearly from t, and R is the station's position. For
        a tag at transmission, the downlink is taken to last as long as the uplink, to locate the receiver.
        """
        sign = np.where(tagged_at_transmit, 1.0, -1.0)
        earth = frames.center_state("earth", sites.tdb_s, ephemeris)
        about_earth = path(sites.tdb_s) - earth
        offset_s = sign * norm(about_earth[..., :3] - sites.position) / LIGHT_KM_S
        for _ in range(_LIGHT_TIME_ITERATIONS):
            position = about_earth[..., :3] + about_earth[..., 3:] * offset_s[..., None]
            offset_s = sign * norm(position - sites.position) / LIGHT_KM_S
        if not np.all(np.abs(offset_s) < _MAX_LIGHT_TIME_S):
            raise ComputationError("the estimate of the orbit has diverged")
        bounce = sites.tdb_s + offset_s
        earth = frames.center_state("earth", bounce, ephemeris)
        return cls(
            sites=sites,
            bounce_tdb_s=bounce,
            spacecraft=path(bounce) - earth,
            moon=-earth[..., :3],
            received_s=offset_s + np.abs(offset_s),
        )

    @cached_property
    def _downlink(self) -> tuple[Floats, Floats]:
        """The vector from the receiving station to the spacecraft, and that station's velocity."""
        position, velocity = self.sites.after(self.received_s)
        return self.spacecraft[..., :3] - position, velocity

    @cached_property
    def _uplink(self) -> tuple[Floats, Floats]:
        """The vector from the transmitting station to the spacecraft, and that station's velocity."""
        down = line = self._downlink[0]
        for _ in range(_LIGHT_TIME_ITERATIONS):
            round_trip_s = (norm(down) + norm(line)) / LIGHT_KM_S
            position, velocity = self.sites.after(self.received_s - round_trip_s)
            line = self.spacecraft[..., :3] - position
        return line, velocity

    @cached_property
    def _direction(self) -> Floats:
        """The unit vector from the receiving station to the spacecraft."""
        return unit(self._downlink[0])

    @property
    def elevation_deg(self) -> Floats:
        return np.degrees(np.arcsin(dot(self._direction, self.sites.up)))

    @property
    def occulted(self) -> Bools:
        """Whether a spherical Moon lies between the station and the spacecraft."""
        to_moon = self.moon - self.spacecraft[..., :3]
        behind = dot(to_moon, self._direction) < 0.0
        return behind & (norm(cross(to_moon, self._direction)) < MOON_RADIUS_KM)

    def range(self) -> ValuesAndPartials:
        """The two-way range, as half the length of the round trip."""
        partials = np.concatenate([self._direction, np.zeros_like(self._direction)], axis=-1)
        return 0.5 * (norm(self._downlink[0]) + norm(self._uplink[0])), partials

    def one_way_rate(self) -> ValuesAndPartials:
        """The derivative of the downlink's length by the time of reception: û·(v - V) / (1 + û·v/c).

        Here û points from the station to the spacecraft, whose velocities are V and v.
        """
        line, station_velocity = self._downlink
        direction = self._direction
        velocity = self.spacecraft[..., 3:]
        radial = dot(direction, velocity - station_velocity)
        transverse = velocity - station_velocity - radial[..., None] * direction
        rate = radial / (1.0 + dot(direction, velocity) / LIGHT_KM_S)
        return rate, np.concatenate([transverse / norm(line)[..., None], direction], axis=-1)

    def range_rate(self, line_of_sight: Bools | bool = False) -> ValuesAndPartials:
        """The two-way range rate: the derivative of `range` by the time of reception.

        With `line_of_sight`, it is instead the mean of û·(v - V) over the uplink and the downlink.
        """
        down_rate, partials = self.one_way_rate()
        line, station_velocity = self._uplink
        direction = unit(line)
        velocity = self.spacecraft[..., 3:]
        radial = dot(direction, velocity - station_velocity)
        up_rate = (
            radial
            * (1.0 - down_rate / LIGHT_KM_S)
            / (1.0 - dot(direction, station_velocity) / LIGHT_KM_S)
        )
        radial_sum = radial + dot(self._direction, velocity - self._downlink[1])
        return 0.5 * np.where(line_of_sight, radial_sum, down_rate + up_rate), partials

    def angles(
        self, astrometric_in: Ephemeris | None = None
    ) -> tuple[ValuesAndPartials, ValuesAndPartials]:
        """The right ascension and declination of the spacecraft, as seen from the station.

        Given an ephemeris, the angles are astrometric: the light time is solved in the frame of the
        solar system's barycentre, to which catalogue stars refer.
        """
        line = self._downlink[0]
        if astrometric_in:
            barycentre_velocity = astrometric_in.evaluate("ssb", self.bounce_tdb_s, 1)[1]
            earth_velocity = astrometric_in.evaluate("earth", self.bounce_tdb_s, 1)[1]
            geocentric_line = line
            geocentric_s = norm(geocentric_line)[..., None] / LIGHT_KM_S
            for _ in range(_BARYCENTRIC_ITERATIONS):
                light_s = norm(line)[..., None] / LIGHT_KM_S
                line = (
                    geocentric_line
                    - (earth_velocity - barycentre_velocity) * light_s
                    - self.spacecraft[..., 3:] * (light_s - geocentric_s)
                )
        x, y, z = np.moveaxis(line, -1, 0)
        equatorial = np.hypot(x, y)
        zero = np.zeros_like(x)
        east = np.stack([-y, x, zero, zero, zero, zero], axis=-1)
        north = np.stack(
            [-x * z / equatorial, -y * z / equatorial, equatorial, zero, zero, zero], axis=-1
        )
        right_ascension = np.arctan2(y, x), east / (equatorial**2)[..., None]
        declination = np.arctan2(z, equatorial), north / dot(line, line)[..., None]
        return right_ascension, declination

    def troposphere(self) -> tuple[Floats, Floats]:
        """The one-way delay of a standard troposphere in km, and its rate in km/s.

        The rate is a central difference over one second.
        """

        def delay(elevation_sine: Floats) -> Floats:
            elevation = np.arcsin(np.clip(elevation_sine, _MIN_ELEVATION_SINE, 1.0))
            zenith = _SEA_LEVEL_ZENITH_DELAY_KM * np.exp(-self.sites.height_km / _SCALE_HEIGHT_KM)
            return zenith / (np.sin(elevation) + _CHAO_A / (np.tan(elevation) + _CHAO_B))

        line, station_velocity = self._downlink
        up = self.sites.up
        sine = dot(self._direction, up)
        direction_after_1_s = unit(line + self.spacecraft[..., 3:] - station_velocity)
        change = dot(direction_after_1_s, up + cross(self.sites.spin, up)) - sine
        return delay(sine), delay(sine + change / 2.0) - delay(sine - change / 2.0)
