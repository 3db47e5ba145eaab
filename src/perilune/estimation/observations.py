"""Tracking observations as scalar rows, and the values and partials that a trajectory gives them.

Values are in km, km/s and radians. A trajectory is a function from TDB seconds past J2000 to Moon-centred
J2000 states. A TDM is a CCSDS Tracking Data Message.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from perilune.arrays import Bools, Floats, Ints, Rows
from perilune.environment.constants import LIGHT_KM_S
from perilune.environment.ephemeris import Ephemeris
from perilune.estimation.settings import Conventions
from perilune.estimation.signals import Signal, StateFunction
from perilune.estimation.stations import Station, StationStates

ARCSECOND = np.pi / 648_000.0  # in radians

# The number of Gauss-Legendre points for a Doppler count of up to each length in seconds. The range rate
# curves more over a longer count, and each point costs one light-time solution.
_POINTS_BY_COUNT_S = {0.0: 1, 10.0: 2, 120.0: 3}
_POINTS_OF_LONGER_COUNT = 6


class Kind(IntEnum):
    """The kinds of measurement. Their values are held in km, km/s and radians."""

    RANGE = 0  # two-way, as half the round trip
    RANGE_RATE = 1  # two-way, as half the round trip
    ONE_WAY = 2  # a downlink's Doppler shift, as the range rate that it stands for
    RIGHT_ASCENSION = 3
    DECLINATION = 4
    X = 5  # X, Y and Z are the positions of a trajectory file, Moon-centred J2000
    Y = 6
    Z = 7


# For each kind, the unit in which users see it, and the size of that unit in km, km/s or radians.
UNITS = [("m", 1e-3), *[("mm/s", 1e-6)] * 2, *[("arcsec", ARCSECOND)] * 2, *[("km", 1.0)] * 3]
NAMES = np.array([kind.name.lower() for kind in Kind])


@dataclass(frozen=True, eq=False)
class Observations(Rows):
    """Scalar measurements, with one row for each."""

    tdb_s: Floats  # the time tag; for integrated Doppler, the middle of the count
    kind: Ints  # a `Kind`
    value: Floats
    station: Ints  # an index into the stations of the `MeasurementModel`
    segment: Ints  # the number of the TDM segment, which is usually one station's pass
    count_s: Floats  # the Doppler count interval, or 0 for an instantaneous measurement
    tagged_at_transmit: Bools  # whether the time tag is that of transmission, not of reception
    modulus: Floats  # the ambiguity of a range in km, or 0 if it has none

    @classmethod
    def of(
        cls,
        tdb_s: Floats,
        kind: Any,
        value: Any,
        *,
        station: Any = 0,
        segment: Any = 0,
        count_s: Any = 0.0,
        tagged_at_transmit: bool = False,
        modulus: float = 0.0,
    ) -> "Observations":
        """Observations at these times. A scalar argument holds for every row."""
        others = kind, value, station, segment, count_s, tagged_at_transmit, modulus
        return cls(tdb_s, *(np.full(len(tdb_s), each) for each in others))

    def __len__(self) -> int:
        return len(self.tdb_s)

    def in_time_order(self) -> "Observations":
        return self.take(np.argsort(self.tdb_s, kind="stable"))

    def residuals(self, computed: Floats) -> Floats:
        """Observed minus computed. Right ascension and ambiguous range wrap to the smallest residual."""
        period = np.where(self.kind == Kind.RIGHT_ASCENSION, 2.0 * np.pi, self.modulus)
        difference = self.value - computed
        return difference - period * np.round(difference / np.where(period > 0.0, period, np.inf))


class Computed(NamedTuple):
    """The computed value of each observation on a trajectory, with its partials.

    Integrated Doppler is a weighted sum of range rates at several instants, and any other observation has
    one instant. The first four fields have an entry for each observation, and the rest for each instant.
    """

    values: Floats
    elevation_deg: Floats
    occulted: Bools  # whether the Moon hides the spacecraft from the station
    sky_scale: Floats  # cos δ for right ascension, which makes it an angle on the sky; otherwise 1
    row: Ints  # the observation to which the instant belongs
    tdb_s: Floats  # when the signal is at the spacecraft
    partials: Floats  # (instants, 6): ∂value/∂state at that time, times the quadrature weight


@dataclass(frozen=True, eq=False)
class MeasurementModel:
    """Computes a set of observations on any trajectory with which it is called."""

    observations: Observations
    stations: Sequence[Station]  # empty if the observations are the positions of a trajectory file
    conventions: Conventions
    ephemeris: Ephemeris

    @cached_property
    def _instants(self) -> tuple[Ints, Floats, StationStates]:
        """For each instant: its observation, its quadrature weight, and its station's position.

        Integrated Doppler is the mean range rate over the count, by Gauss-Legendre quadrature. A
        difference of two ranges would lose too many digits to the rounding of their times.
        """
        rows = self.observations
        orders = np.select(
            [rows.count_s <= longest_s for longest_s in _POINTS_BY_COUNT_S],
            list(_POINTS_BY_COUNT_S.values()),
            _POINTS_OF_LONGER_COUNT,
        )
        row = np.repeat(np.arange(len(rows)), orders)
        abscissas, weights = np.zeros((2, len(row)))
        for order in np.unique(orders):
            these = orders[row] == order
            rule = np.polynomial.legendre.leggauss(order)
            abscissas[these], weights[these] = np.tile(rule, these.sum() // order) / 2.0
        times = rows.tdb_s[row] + abscissas * rows.count_s[row]
        return row, weights, StationStates.of(self.stations, rows.station[row], times)

    def __call__(self, path: StateFunction) -> Computed:
        if not self.stations:
            return self._positions(path)
        rows, conventions = self.observations, self.conventions
        row, weights, sites = self._instants
        signal = Signal.trace(sites, path, self.ephemeris, rows.tagged_at_transmit[row])
        kind = rows.kind[row]
        line_of_sight = (conventions.range_rate == "line-of-sight") & (rows.count_s[row] == 0.0)
        by_kind = [signal.range(), signal.range_rate(line_of_sight), signal.one_way_rate()]
        sky_scale = np.ones(len(row))
        if kind.max() >= Kind.RIGHT_ASCENSION:
            is_astrometric = conventions.angles == "astrometric"
            by_kind += signal.angles(self.ephemeris if is_astrometric else None)
            declination = by_kind[Kind.DECLINATION][0]
            sky_scale = np.where(kind == Kind.RIGHT_ASCENSION, np.cos(declination), 1.0)
        instants = np.arange(len(row))
        values, partials = (np.array(part)[kind, instants] for part in zip(*by_kind, strict=True))
        # A range rate is the derivative by its own time tag, which may be the time of transmission.
        by_transmit = rows.tagged_at_transmit[row] & (kind == Kind.RANGE_RATE) & ~line_of_sight
        values /= 1.0 - 2.0 * by_transmit * values / LIGHT_KM_S
        if conventions.troposphere:
            values += np.select([kind == Kind.RANGE, kind <= Kind.ONE_WAY], signal.troposphere())

        def mean_over_count(quantity: Floats | Bools) -> Floats:
            return np.bincount(row, weights * quantity, len(rows)).astype(float)

        return Computed(
            values=mean_over_count(values),
            elevation_deg=mean_over_count(signal.elevation_deg),
            occulted=mean_over_count(signal.occulted) > 0.0,
            sky_scale=mean_over_count(sky_scale),
            row=row,
            tdb_s=signal.bounce_tdb_s,
            partials=partials * weights[:, None],
        )

    def _positions(self, path: StateFunction) -> Computed:
        """The model of direct observations of position, which are always visible."""
        rows = self.observations
        row = np.arange(len(rows))
        axis = rows.kind - Kind.X
        return Computed(
            values=path(rows.tdb_s)[row, axis],
            elevation_deg=np.full(len(rows), 90.0),
            occulted=np.zeros(len(rows), dtype=bool),
            sky_scale=np.ones(len(rows)),
            row=row,
            tdb_s=rows.tdb_s,
            partials=np.eye(6)[axis],
        )
