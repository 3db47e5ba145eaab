"""An estimated flight: states at nodes a short leg apart, Cr A/m, biases and burns."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from perilune.arrays import Floats, Ints, norm
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment import frames
from perilune.environment.constants import GM_EARTH_KM3_S2, GM_MOON_KM3_S2, HOUR_S
from perilune.environment.ephemeris import Ephemeris
from perilune.environment.epoch import Epoch
from perilune.errors import ComputationError
from perilune.estimation.signals import Path
from perilune.propagation.batch import propagate_batch
from perilune.propagation.bundle import Bundle
from perilune.propagation.burn import Burn
from perilune.propagation.dense import DenseArc
from perilune.propagation.result import BatchResult
from perilune.propagation.status import Status
from perilune.propagation.trajectory import Trajectory

LONGEST_LEG_S = 3.0 * HOUR_S
_LEG_IN_PASS_S = 1200.0
_NUDGES = np.diag([1e-2] * 3 + [1e-5] * 3 + [0.1])  # of the state and Cr A/m, for differences
_TOLERANCE, _USUAL_STEPS, _MOST_STEPS = 1e-12, 12, 2000


@dataclass(frozen=True, eq=False)
class Maneuver:
    """An impulse at a node, and what was believed of it beforehand: its vector, then its time."""

    tdb_s: float
    dv_km_s: Floats
    expected: Floats
    sigmas: Floats
    announced: bool = False


@dataclass(frozen=True, eq=False)
class Arc:
    model: EphemerisModel
    times: Floats
    states: Floats  # after the burn, at a node that has one
    cr_area_mass: float
    biases: Floats
    maneuvers: tuple[Maneuver, ...] = ()

    def leg_of(self, times: Floats) -> Ints:
        return np.clip(np.searchsorted(self.times, times, "right") - 1, 0, len(self.times) - 2)

    def node_of(self, maneuver: Maneuver) -> int:
        return int(np.searchsorted(self.times, maneuver.tdb_s))

    def __call__(self, times: Floats) -> Floats:
        return self._bundle(self.leg_of(times), times)

    def slopes(self, legs: Ints, times: Floats) -> Floats:
        """Derivatives (n, 6, 7) of the states by those at the start of these legs, and by Cr A/m."""
        cases = legs[:, None] + (len(self.times) - 1) * np.arange(1, 15)
        moved = self._bundle(cases, np.broadcast_to(times[:, None], cases.shape))
        return (moved[:, :7] - moved[:, 7:]).transpose(0, 2, 1) / (2.0 * np.diag(_NUDGES))

    @cached_property
    def defects(self) -> Floats:
        """Where each leg ends, with its burn, less the next node."""
        apart = self._flown.states[: len(self.times) - 1] - self.states[1:]
        for maneuver in self.maneuvers:
            apart[self.node_of(maneuver) - 1, 3:] += maneuver.dv_km_s
        return apart

    def trajectory(self, kicked: Sequence[int] = ()) -> Trajectory:
        """With a new segment at each burn, and at these nodes."""
        cuts = sorted({0, len(self.times) - 1, *kicked, *map(self.node_of, self.maneuvers)})
        arcs = (
            DenseArc.join([self._flown.arc(leg) for leg in range(*ends)]) for ends in pairwise(cuts)
        )
        burns = tuple(
            Burn(Epoch(each.tdb_s), tuple((each.dv_km_s * 1e3).tolist())) for each in self.maneuvers
        )
        return Trajectory(tuple(arcs), self.model.ephemeris, _burns=burns)

    def coast(self, state: Floats, start: float, stop: float, dense: bool = False) -> BatchResult:
        return self._fly(
            state[None], start, stop - start, self.cr_area_mass, dense, 100 * _MOST_STEPS
        )

    def with_maneuver(self, new: Maneuver, place: int | None = None) -> "Arc":
        """Added, or put in the place of another; the nodes that it moves past are flown again."""
        others, times, states = list(self.maneuvers), self.times, self.states
        since = until = new.tdb_s
        if place is not None:
            old = others.pop(place)
            since, until = sorted((old.tdb_s, new.tdb_s))
            times, states = (np.delete(each, self.node_of(old), axis=0) for each in (times, states))
        if np.abs(times - new.tdb_s).min() < 1e-2:
            new, until = replace(new, tdb_s=new.tdb_s + 2.5e-2), until + 2.5e-2
        node = np.searchsorted(times, new.tdb_s)
        times, states = np.insert(times, node, new.tdb_s), np.insert(states, node, 0.0, axis=0)
        others.insert(len(others) if place is None else place, new)
        for k in np.flatnonzero((times >= since) & (times <= until)):
            states[k] = self.coast(states[k - 1], times[k - 1], times[k]).states[0]
            states[k, 3:] += sum(each.dv_km_s for each in others if each.tdb_s == times[k])
        return replace(self, times=times, states=states, maneuvers=tuple(others))

    @cached_property
    def _flown(self) -> BatchResult:
        """Every leg; then all of them with each nudge, one way and the other."""
        nudges = np.concatenate([np.zeros((1, 7)), _NUDGES, -_NUDGES])
        states = (self.states[:-1] + nudges[:, None, :6]).reshape(-1, 6)
        areas = np.repeat(self.cr_area_mass + nudges[:, 6], len(self.times) - 1)
        with suppress(ComputationError):  # room for few steps saves much memory
            return self._fly(states, *self._spans, areas, True, _USUAL_STEPS)
        return self._fly(states, *self._spans, areas, True, _MOST_STEPS)

    @property
    def _spans(self) -> tuple[Floats, Floats]:
        return np.tile(self.times[:-1], 15), np.tile(np.diff(self.times), 15)

    @cached_property
    def _bundle(self) -> Bundle:
        return Bundle.of(self._flown, *self._spans)

    def _fly(
        self,
        states: Floats,
        starts: Floats | float,
        seconds: Floats | float,
        areas: Floats | float,
        dense: bool,
        steps: int,
    ) -> BatchResult:
        flown = propagate_batch(
            self.model,
            states,
            seconds,
            start_times=starts,
            parameters={"cr_area_mass_m2_kg": areas},
            dense=dense,
            impacts=False,
            tolerance=_TOLERANCE,
            max_steps=steps,
            workers=1,
        )
        if (flown.status != Status.COMPLETED.value).any():
            raise ComputationError("the estimate can no longer be flown")
        return flown


def turning_time_s(states: Floats, times: Floats, ephemeris: Ephemeris) -> Floats:
    """In which a circular orbit there, about the Moon or the Earth, turns by a radian."""
    about_earth = states - frames.center_state("earth", times, ephemeris)
    squares = norm(states) ** 3 / GM_MOON_KM3_S2, norm(about_earth) ** 3 / GM_EARTH_KM3_S2
    return np.sqrt(np.minimum(*squares))


def node_times(path: Path, knots: Floats, measured: Floats, ephemeris: Ephemeris) -> Floats:
    """From the first knot to the last: half a radian apart at most, and closer where there is data."""
    grid = np.union1d(knots, np.arange(knots[0], knots[-1], 300.0))
    legs_s = np.minimum(0.5 * turning_time_s(path(grid), grid, ephemeris), LONGEST_LEG_S)
    near = np.searchsorted(measured, grid + 600.0) > np.searchsorted(measured, grid - 600.0)
    pace = 1.0 / np.where(near, np.minimum(legs_s, _LEG_IN_PASS_S), legs_s)
    progress = np.append(0.0, np.cumsum(np.diff(grid) * pace[1:]))
    return np.interp(np.linspace(0.0, progress[-1], int(progress[-1]) + 2), progress, grid)
