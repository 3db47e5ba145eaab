"""The Moon-centred positions of the Earth, Sun and planets, and the Moon's axes, as daily polynomials.

The polynomials interpolate the JPL kernels at Chebyshev nodes, in a form that compiled code can
evaluate. Day `d` runs from `d` to `d + 1` TDB days past J2000, and its polynomial is a power series
in the days from its middle. It is also valid for half a day past each end, so that an integration
step can use one polynomial throughout. A day's fit never depends on which other days were requested.
"""

import math
import threading
from functools import cache, cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

import erfa
import numpy as np
from numpy.typing import ArrayLike

from perilune.arrays import Floats, Ints
from perilune.compiler.kernels import entry_point
from perilune.compiler.lanes import unrolled
from perilune.environment import datafiles
from perilune.environment.constants import DAY_S, J2000_JD, PLANETS
from perilune.environment.epoch import Epoch
from perilune.environment.kernels import EARTH, SUN, OrientationKernel, PlanetKernel, Span
from perilune.errors import InputError
from perilune.storage import PathLike

COEFFICIENTS = 10  # of each polynomial; more would fit better, but slow every force evaluation
_BLOCK_DAYS = 128  # days are fitted in blocks, so that a table seldom has to be extended
# A request further than this from the cached table starts a new one, instead of filling the gap.
_MAX_GAP_DAYS = 8 * _BLOCK_DAYS
_MAX_DATED_S = 2e11  # an epoch further than this from J2000 may have no calendar date to print
_NODES = np.cos(np.pi * (np.arange(COEFFICIENTS) + 0.5) / COEFFICIENTS)  # in days from the middle
_VALUES_TO_COEFFICIENTS = np.linalg.inv(np.vander(_NODES, increasing=True)).T
_BODIES = {"earth": EARTH, "sun": SUN, "ssb": 0} | {
    name: naif for name, (naif, _) in PLANETS.items()
}
_MOON_AXES = ("moon_x_axis", "moon_y_axis")


class Ephemeris:
    """Polynomial tables of J2000 vectors, which are fitted to the kernels on demand. It is thread-safe.

    A *quantity* is a position from the Moon in km ("earth", "sun", a planet's name, or "ssb" for the
    solar system barycentre), or one of the unit vectors "moon_x_axis" and "moon_y_axis" (principal
    axes) and "earth_pole" (the mean pole of date).
    """

    def __init__(self, spk: Path | None, orientation: Path | None) -> None:
        self.user_paths = spk, orientation  # the user's kernels, with None for a default one
        self.spk_path = spk or datafiles.de440()
        self.orientation_path = orientation or datafiles.moon_orientation()
        self._planets = PlanetKernel(self.spk_path)
        # These caches hold each quantity's range of days, each assembled table with its first day, and
        # each fitted block of coefficients by its quantity and range of days.
        self._days: dict[str, tuple[int, int]] = {}
        self._tables: dict[tuple[str, ...], tuple[int, Floats]] = {}
        self._fitted: dict[tuple[str, int, int], Floats] = {}
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the user's paths. Another process reopens those, and finds its own defaults."""
        return load_ephemeris, tuple(path and datafiles.DataFile(path) for path in self.user_paths)

    @cached_property
    def orientation(self) -> OrientationKernel:
        return OrientationKernel(self.orientation_path)

    def span(self, quantities: tuple[str, ...]) -> Span:
        """The first and last epoch, in TDB seconds, at which the kernels give all the quantities."""
        first, stop = self._covered_days(quantities)
        return first * DAY_S, stop * DAY_S

    def require(self, quantities: tuple[str, ...], *times_tdb_s: float) -> None:
        """Raise an `InputError` that names the kernel if it does not cover these times."""
        for quantity in quantities:
            start, stop = self.span((quantity,))
            for time in times_tdb_s:
                if not start <= time <= stop:
                    path = self.orientation_path if quantity in _MOON_AXES else self.spk_path
                    when = Epoch(time).iso("TDB", 0) if abs(time) < _MAX_DATED_S else "the epoch"
                    raise InputError(
                        f"{when} is outside {path.name}, which covers "
                        f"{Epoch(start).iso('TDB', 0)} to {Epoch(stop).iso('TDB', 0)}; use epochs "
                        "within those dates, or give a kernel that covers more"
                    )

    def table(
        self, quantities: tuple[str, ...], start_s: float, stop_s: float
    ) -> tuple[int, Floats]:
        """A table that covers at least this span of TDB seconds, as far as the kernels do.

        It returns the number of the first day, and the coefficients (days, 3 * quantities, 10) in
        order of rising power.
        """
        lowest, highest = self._covered_days(quantities)
        first = min(max(math.floor(start_s / DAY_S), lowest), highest - 1)
        stop = max(min(math.floor(stop_s / DAY_S) + 1, highest), first + 1)
        with self._lock:
            cached_first, cached = self._tables.get(quantities, (first, np.empty(0)))
            cached_stop = cached_first + len(cached)
            if cached_first <= first and stop <= cached_stop:
                return cached_first, cached
            if max(first - cached_stop, cached_first - stop) > _MAX_GAP_DAYS or not len(cached):
                cached_first = cached_stop = max(first - first % _BLOCK_DAYS, lowest)
                cached = np.empty((0, 3 * len(quantities), COEFFICIENTS))
            first = min(max(first - first % _BLOCK_DAYS, lowest), cached_first)
            stop = max(min(stop + -stop % _BLOCK_DAYS, highest), cached_stop)
            before, after = (
                np.concatenate([self._fit(q, a, b) for q in quantities], axis=1)
                for a, b in ((first, cached_first), (cached_stop, stop))
            )
            self._tables[quantities] = first, np.concatenate([before, cached, after])
            return self._tables[quantities]

    def evaluate(self, quantity: str, tdb_s: ArrayLike, derivatives: int = 0) -> Floats:
        """A quantity and up to two of its time derivatives, per second: (derivatives + 1, ..., 3)."""
        times = np.asarray(tdb_s, dtype=float)
        if times.size == 0:
            return np.empty((derivatives + 1, *times.shape, 3))
        start, stop = float(times.min()), float(times.max())
        self.require((quantity,), start, stop)
        first, table = self.table((quantity,), start, stop)
        day = np.minimum(np.floor(times / DAY_S), first + len(table) - 1)
        rows = np.ravel(day - first).astype(np.int64)
        days_from_middle = np.ravel(times - (day + 0.5) * DAY_S) / DAY_S
        values = np.empty((derivatives + 1, len(rows), 3))
        _evaluate(table, rows, days_from_middle, values)
        return values.reshape(derivatives + 1, *times.shape, 3)

    def _covered_days(self, quantities: tuple[str, ...]) -> tuple[int, int]:
        """The first day that can be fitted, and the day after the last."""
        for quantity in quantities:
            if quantity not in self._days:
                # A day's fit needs the kernel for half a day past each of its ends.
                start, stop = (
                    self.orientation.span()
                    if quantity in _MOON_AXES
                    else self._planets.span(_BODIES.get(quantity, EARTH))
                )
                self._days[quantity] = (
                    math.ceil(start / DAY_S + 0.5),
                    math.floor(stop / DAY_S - 0.5),
                )
        spans = [self._days[quantity] for quantity in quantities]
        return max(s[0] for s in spans), min(s[1] for s in spans)

    def _fit(self, quantity: str, first: int, stop: int) -> Floats:
        """A quantity's coefficients (days, 3, 10). Each block is fitted once, and shared by tables."""
        edges = [first, *range(first - first % _BLOCK_DAYS + _BLOCK_DAYS, stop, _BLOCK_DAYS), stop]
        keys = [(quantity, a, b) for a, b in pairwise(edges)]
        if new := [key for key in keys if key not in self._fitted]:
            start = new[0][1]
            for name, whole in self._interpolate(quantity, start, new[-1][2]).items():
                self._fitted |= {(name, a, b): whole[a - start : b - start] for _, a, b in new}
        return np.concatenate([self._fitted[key] for key in keys])

    def _interpolate(self, quantity: str, first: int, stop: int) -> dict[str, Floats]:
        """New coefficients, by quantity. A request for either of the Moon's axes gives both."""
        day = np.repeat(np.arange(first, stop) + 0.5, COEFFICIENTS)
        fraction = np.tile(_NODES, stop - first)
        if quantity in _MOON_AXES:
            axes = self.orientation.principal_axes(day, fraction)
            return {name: _polynomials(axes[:, row]) for row, name in enumerate(_MOON_AXES)}
        if quantity == "earth_pole":
            return {quantity: _polynomials(erfa.pmat06(J2000_JD + day, fraction)[:, 2])}
        positions_km = self._planets.from_moon_km(_BODIES[quantity], day, fraction)
        return {quantity: _polynomials(positions_km)}


def _polynomials(values: Floats) -> Floats:
    """The coefficients (days, 3, 10) that interpolate vectors (days * 10, 3) at each day's nodes."""
    values = values.reshape(-1, COEFFICIENTS, 3)
    # Fitting the differences from one node avoids the rounding errors of the Sun's 1e8 km.
    offset = values[:, COEFFICIENTS // 2]
    coefficients = np.zeros((len(values), 3, COEFFICIENTS))
    for node in range(COEFFICIENTS):
        coefficients += (values[:, node] - offset)[..., None] * _VALUES_TO_COEFFICIENTS[node]
    coefficients[..., 0] += offset
    return coefficients


@entry_point
def _evaluate(table: Floats, rows: Ints, days_from_middle: Floats, values: Floats) -> None:
    """Fill `values` (derivatives + 1, n, 3) from the given rows of a table, by Horner's method."""
    for number in range(rows.size):
        row, x = rows[number], days_from_middle[number]
        for axis in range(3):
            value, derivative, half_second_derivative = 0.0, 0.0, 0.0
            for power in unrolled(COEFFICIENTS - 1, -1, -1):
                half_second_derivative = half_second_derivative * x + derivative
                derivative = derivative * x + value
                value = value * x + table[row, axis, power]
            values[0, number, axis] = value
            if values.shape[0] > 1:
                values[1, number, axis] = derivative / DAY_S
            if values.shape[0] > 2:
                values[2, number, axis] = half_second_derivative * (2.0 / DAY_S**2)


def load_ephemeris(spk: PathLike | None = None, orientation: PathLike | None = None) -> Ephemeris:
    """DE440 with the DE421 lunar orientation, or the named kernels. Each pair is opened once."""
    return _load(*(None if path is None else Path(path).absolute() for path in (spk, orientation)))


@cache
def _load(spk: Path | None, orientation: Path | None) -> Ephemeris:
    return Ephemeris(spk, orientation)
