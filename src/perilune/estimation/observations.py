"""Measurements of any kind, one number a row, and what a path predicts for them."""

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
from perilune.estimation.signals import Path, Signal
from perilune.estimation.stations import Sites, Station

ARCSECOND = np.pi / 648_000.0


class Kind(IntEnum):
    """In km, km/s and radians. A one-way frequency is held as the range rate that it stands for."""

    RANGE, RANGE_RATE, ONE_WAY, RIGHT_ASCENSION, DECLINATION, X, Y, Z = range(8)


# The unit in which each kind is shown, and its size.
UNITS = [("m", 1e-3), *[("mm/s", 1e-6)] * 2, *[("arcsec", ARCSECOND)] * 2, *[("km", 1.0)] * 3]
NAMES = np.array([kind.name.lower() for kind in Kind])


@dataclass(frozen=True, eq=False)
class Observations(Rows):
    tdb_s: Floats  # the middle of the count, for one that is integrated
    kind: Ints
    value: Floats
    station: Ints
    segment: Ints
    count_s: Floats  # 0 for an instant
    tagged_on_sending: Bools
    modulus: Floats  # 0 for none

    @classmethod
    def of(
        cls,
        tdb_s: Floats,
        kind: Any,
        value: Any,
        station: Any = 0,
        segment: Any = 0,
        count_s: Any = 0.0,
        tagged_on_sending: bool = False,
        modulus: float = 0.0,
    ) -> "Observations":
        others = kind, value, station, segment, count_s, tagged_on_sending, modulus
        return cls(tdb_s, *(np.full(len(tdb_s), each) for each in others))

    def __len__(self) -> int:
        return len(self.tdb_s)

    def in_order(self) -> "Observations":
        return self.take(np.argsort(self.tdb_s, kind="stable"))

    def less(self, predicted: Floats) -> Floats:
        """Observed less predicted, the short way round where values wrap."""
        turn = np.where(self.kind == Kind.RIGHT_ASCENSION, 2.0 * np.pi, self.modulus)
        apart = self.value - predicted
        return apart - turn * np.round(apart / np.where(turn > 0.0, turn, np.inf))


class Predicted(NamedTuple):
    """A count is a weighted sum of rates at several instants; any other row has one instant."""

    values: Floats
    elevation_deg: Floats
    occulted: Bools
    across: Floats  # the angle on the sky for each unit of the value; 1 but for right ascension
    row: Ints  # of each instant
    tdb_s: Floats  # at the spacecraft
    partials: Floats  # (instants, 6), weighted


@dataclass(frozen=True, eq=False)
class MeasurementModel:
    observations: Observations
    stations: Sequence[Station]  # none, if the rows are a trajectory's positions
    conventions: Conventions
    ephemeris: Ephemeris

    @cached_property
    def _instants(self) -> tuple[Ints, Floats, Sites]:
        """Gauss's rule averages the rate. A difference of ranges would drown in the times' rounding."""
        rows = self.observations
        orders = np.select(
            [rows.count_s == 0.0, rows.count_s <= 10.0, rows.count_s <= 120.0], [1, 2, 3], 6
        )
        row = np.repeat(np.arange(len(rows)), orders)
        places, weights = np.zeros((2, len(row)))
        for order in np.unique(orders):
            mine, rule = orders[row] == order, np.polynomial.legendre.leggauss(order)
            places[mine], weights[mine] = np.tile(rule, mine.sum() // order) / 2.0
        times = rows.tdb_s[row] + places * rows.count_s[row]
        return row, weights, Sites.of(self.stations, rows.station[row], times)

    def __call__(self, path: Path) -> Predicted:
        rows, rules, count = self.observations, self.conventions, len(self.observations)
        if not self.stations:
            each, axis, ones = np.arange(count), rows.kind - Kind.X, np.ones(count)
            values = path(rows.tdb_s)[each, axis]
            return Predicted(
                values, 90.0 * ones, ones < 0.0, ones, each, rows.tdb_s, np.eye(6)[axis]
            )
        row, weights, sites = self._instants
        signal = Signal.trace(sites, path, self.ephemeris, rows.tagged_on_sending[row])
        kind, each = rows.kind[row], np.arange(len(row))
        plain = (rules.range_rate == "line-of-sight") & (rows.count_s[row] == 0.0)
        kinds = [signal.range(), signal.range_rate(plain), signal.one_way_rate()]
        across = np.ones(len(row))
        if kind.max() >= Kind.RIGHT_ASCENSION:
            kinds += signal.angles(self.ephemeris if rules.angles == "astrometric" else None)
            across = np.where(kind == Kind.RIGHT_ASCENSION, np.cos(kinds[-1][0]), 1.0)
        values, partials = (np.array(part)[kind, each] for part in zip(*kinds, strict=True))
        by_sending = rows.tagged_on_sending[row] & (kind == Kind.RANGE_RATE) & ~plain
        values /= 1.0 - 2.0 * by_sending * values / LIGHT_KM_S  # the derivative is by the time tag
        if rules.troposphere:
            values += np.select([kind == Kind.RANGE, kind <= Kind.ONE_WAY], signal.troposphere())
        mean = (
            np.bincount(row, weights * x, count).astype(float)
            for x in (values, signal.elevation_deg, signal.occulted, across)
        )
        value, elevation, hidden, scale = mean
        return Predicted(
            value,
            elevation,
            hidden > 0.0,
            scale,
            row,
            signal.bounce_tdb_s,
            partials * weights[:, None],
        )
