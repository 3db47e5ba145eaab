"""The true paths that a nominal one may stand for, as a function of standard normal draws.

A sample is the nominal path plus the difference between two flights in the full model, with and
without the errors. So the nominal may come from another tool, with other forces and its own burns.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from perilune.arrays import Floats, Ints
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import DAY_S
from perilune.formats.covariance_checks import square_root
from perilune.operations.covariance import about_governing_body, along_the_orbit
from perilune.propagation.batch import propagate_batch
from perilune.propagation.bundle import Bundle
from perilune.propagation.result import BatchResult
from perilune.propagation.status import Status
from perilune.propagation.trajectory import Trajectory

Paths = Callable[[Ints, Floats], Floats]  # the states of cases, each at its own time

_LONGEST_LEG_S = 3.0 * DAY_S  # over which a flight stays near a nominal of other forces
_MOST_STEPS = 20_000  # a sample that takes more in a leg is falling through a body
_FLOOR = np.diag([1e-12] * 3 + [0.0] * 3)  # a millimetre, so that every density exists
_AREA = 6  # the draws are the state's six, this one, and three for each impulse


@dataclass(frozen=True, eq=False)
class _Leg:
    start: float
    stop: float  # earlier than the start, for a leg before the epoch
    state: Floats
    flights: Bundle  # from that state: nominal, and with 1σ more radiation pressure
    kick: Floats  # (3, draws): the impulse at its start

    def reach(self, times: Floats) -> Floats:
        return np.clip(times, min(self.start, self.stop), max(self.start, self.stop))

    def nominal(self, times: Floats, case: int = 0) -> Floats:
        return self.flights(np.full(len(times), case), times)


@dataclass(frozen=True, eq=False)
class Dispersion:
    """Errors with `covariance` at an epoch, flown to any time in `span`.

    impulses: times after the epoch, each with the square root (3, 3) of a velocity covariance.
    area_sigma: of Cr A/m, as a share of it.
    curved: whether an error in timing at the epoch follows the orbit.
    """

    trajectory: Trajectory
    model: EphemerisModel
    epoch_tdb_s: float
    covariance: Floats
    span: tuple[float, float]
    impulses: Sequence[tuple[float, Floats]] = ()
    area_sigma: float = 0.0
    curved: bool = True
    workers: int | None = 1

    @property
    def size(self) -> int:
        return _AREA + 1 + 3 * len(self.impulses)

    def cr_area_mass(self, draws: Floats) -> Floats:
        factor = np.maximum(1.0 + self.area_sigma * draws[:, _AREA], 0.0)
        return self.model.cr_area_mass_m2_kg * factor

    def fly(self, draws: Floats, times: Floats, slopes: bool = False) -> tuple[Floats, Floats]:
        """Each sample's state at its own time, and if wanted its derivatives (n, 6, size)."""
        errors, by_draw = self._at_epoch(draws)
        for legs, side in self._sides(times):
            rows = np.flatnonzero(side)
            for leg in legs:
                if not rows.size:
                    break
                until = leg.reach(times[rows])
                flown = self._fly_leg(leg, errors[rows], draws[rows], until, stm=slopes)
                errors[rows] = _ends(flown) - leg.nominal(until)
                if slopes:
                    by_draw[rows, 3:] += leg.kick
                    by_draw[rows] = flown.stm @ by_draw[rows]
                    by_draw[rows, :, _AREA] += leg.nominal(until, 1) - leg.nominal(until)
                rows = rows[until != times[rows]]
        return self.trajectory.states(times) + errors, by_draw

    def paths(self, draws: Floats, start: float, stop: float) -> Paths:
        """The samples' whole paths between two times."""
        first, kept = self._at_epoch(draws)[0], list[tuple[_Leg, Bundle]]()
        for legs, _ in self._sides(np.empty(0)):
            errors = first
            for leg in legs:
                low, high = sorted((leg.start, leg.stop))
                if low > stop if leg.stop > leg.start else high < start:
                    break
                wanted, end = low <= stop and high >= start, np.array([leg.stop])
                flown = self._fly_leg(leg, errors, draws, end, dense=wanted)
                errors = _ends(flown) - leg.nominal(end)
                if wanted:
                    kept.append((leg, Bundle.of(flown, leg.start, leg.stop - leg.start)))

        def states(cases: Ints, times: Floats) -> Floats:
            found = first[cases]
            for leg, bundle in kept:
                if (mine := leg.reach(times) == times).any():
                    found[mine] = bundle(cases[mine], times[mine]) - at_repeated(
                        leg.nominal, times[mine]
                    )
            return at_repeated(self.trajectory.states, times) + found

        return states

    def linear(self, times: Floats) -> Floats:
        """The derivatives (times, 6, size) of the nominal path by the draws."""
        first = self._at_epoch(np.zeros((1, self.size)))[1][0]
        found = np.tile(first, (len(times), 1, 1))
        for legs, _ in self._sides(times):
            slopes = first
            for leg in legs:
                mine = np.flatnonzero(leg.reach(times) == times)
                mine = mine[np.argsort(np.abs(times[mine] - leg.start))]
                marks = np.concatenate([[leg.start], times[mine], [leg.stop]])
                states = leg.nominal(marks)
                steps = self._propagate(states[:-1], marks[:-1], np.diff(marks), stm=True).stm
                chain = [slopes + np.pad(leg.kick, ((3, 0), (0, 0)))]
                for step in steps:
                    chain.append(step @ chain[-1])
                along = np.array(chain)
                along[:, :, _AREA] += leg.nominal(marks, 1) - states
                found[mine], slopes = along[1:-1], along[-1]
        return found

    def _at_epoch(self, draws: Floats) -> tuple[Floats, Floats]:
        root, slopes = square_root(self.covariance + _FLOOR), np.zeros((len(draws), 6, self.size))
        errors, slopes[..., :6] = draws[:, :6] @ root.T, root
        if self.curved:
            state = self.trajectory.states(self.epoch_tdb_s)
            orbit = about_governing_body(state, self.epoch_tdb_s, self.model.ephemeris)
            errors, slopes[..., :6] = along_the_orbit(*orbit, root, draws[:, :6])
        return errors, slopes

    def _sides(self, times: Floats) -> Iterator[tuple[list[_Leg], Any]]:
        yield self._legs[0], times > self.epoch_tdb_s
        yield self._legs[1], times < self.epoch_tdb_s

    @cached_property
    def _legs(self) -> tuple[list[_Leg], list[_Leg]]:
        """Forwards from the epoch, and backwards."""
        epoch, segments = self.epoch_tdb_s, self.trajectory.segments
        joins = np.array([segment.knots[0] for segment in segments])
        low, high = min(self.span[0], epoch), max(self.span[1], epoch)
        marks = np.unique([low, epoch, high, *joins, *(time for time, _ in self.impulses)])
        later, earlier = list[_Leg](), list[_Leg]()
        for a, b in pairwise(marks[(marks >= low) & (marks <= high)]):
            segment = segments[max(np.searchsorted(joins, (a + b) / 2.0, "right") - 1, 0)]
            for ends in pairwise(np.linspace(a, b, math.ceil((b - a) / _LONGEST_LEG_S) + 1)):
                start, stop = ends if a >= epoch else ends[::-1]
                state = segment(np.clip([start], *segment.knots[[0, -1]]))[0]
                (later if a >= epoch else earlier).append(self._leg(start, stop, state))
        return later, earlier[::-1]

    def _leg(self, start: float, stop: float, state: Floats) -> _Leg:
        kick = np.zeros((3, self.size))
        for number, (time, root) in enumerate(self.impulses):
            if time == start < stop:
                kick[:, _AREA + 1 + 3 * number :][:, :3] = root
        areas = self.model.cr_area_mass_m2_kg * np.array([1.0, 1.0 + self.area_sigma])
        flown = self._propagate(np.array([state, state]), start, stop - start, areas, dense=True)
        return _Leg(start, stop, state, Bundle.of(flown, start, stop - start), kick)

    def _fly_leg(
        self, leg: _Leg, errors: Floats, draws: Floats, until: Floats, **wanted: bool
    ) -> BatchResult:
        states = leg.state + errors
        states[:, 3:] += draws @ leg.kick.T
        return self._propagate(
            states, leg.start, until - leg.start, self.cr_area_mass(draws), **wanted
        )

    def _propagate(
        self, states: Floats, start: Any, seconds: Any, areas: Floats | None = None, **wanted: Any
    ) -> BatchResult:
        return propagate_batch(
            self.model,
            states,
            seconds,
            start_times=start,
            parameters={} if areas is None else {"cr_area_mass_m2_kg": areas},
            impacts=False,
            max_steps=_MOST_STEPS,
            workers=self.workers if len(states) > 64 else 1,
            **wanted,
        )


def at_repeated(function: Callable[[Floats], Floats], times: Floats) -> Floats:
    """A path at times that many samples share."""
    each, where = np.unique(times, return_inverse=True)
    return function(each)[where]


def _ends(flown: BatchResult) -> Floats:
    return np.where((flown.status == Status.COMPLETED.value)[:, None], flown.states, np.nan)
