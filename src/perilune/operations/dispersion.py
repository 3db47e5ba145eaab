"""Nonlinear propagation of a trajectory's uncertainty, as a function of standard normal draws.

A sample is x(t) = x_nominal(t) + φ(t; x₀ + δx₀) − φ(t; x₀), where φ is a propagation in the full force
model, with the sample's errors or without them. Only that difference comes from our force model, so
the nominal trajectory may come from another tool, with other forces and with its own burns.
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
from perilune.propagation.bundle import BatchDenseOutput
from perilune.propagation.result import BatchResult
from perilune.propagation.status import Status
from perilune.propagation.trajectory import Trajectory

# A function from the indices (n,) of samples and a time for each (n,) to their states (n, 6).
Paths = Callable[[Ints, Floats], Floats]

# Propagation restarts from the nominal this often, to stay near a nominal made with other forces.
_LONGEST_LEG_S = 3.0 * DAY_S
_MOST_STEPS = 20_000  # A sample that takes more steps in one leg is falling through a body.
# A position variance of (1 mm)² is added, so that every probability density of position exists.
_COVARIANCE_FLOOR = np.diag([1e-12] * 3 + [0.0] * 3)
# A sample's draws are six for the state, this one for Cr·A/m, and then three for each impulse.
_CR_AREA_MASS_DRAW = 6
_LARGEST_SERIAL_BATCH = 64  # A batch no larger than this is not worth sharing among threads.


@dataclass(frozen=True, eq=False)
class _DispersionLeg:
    """A coast between two restarts from the nominal trajectory."""

    start: float
    stop: float  # For a leg before the epoch, this is earlier than the start.
    state: Floats  # the nominal state at the start
    # Two coasts from that state: case 0 has the nominal Cr·A/m, and case 1 has 1σ more.
    references: BatchDenseOutput
    impulse_partials: Floats  # (3, draws): the random Δv at the start, per unit of each draw

    def clamp(self, times: Floats) -> Floats:
        return np.clip(times, min(self.start, self.stop), max(self.start, self.stop))

    def nominal(self, times: Floats, case: int = 0) -> Floats:
        return self.references(np.full(len(times), case), times)


@dataclass(frozen=True, eq=False)
class Dispersion:
    """State errors that have `covariance` (6, 6) at an epoch, propagated to any time in `span`.

    States are in Moon-centred J2000, km and km/s, and times are in seconds past J2000 TDB. Every
    `draws` holds standard normal numbers, (samples, size).

    trajectory: the nominal trajectory, to which the errors are added.
    impulses: random Δv after the epoch, each as a time and the square root (3, 3) of a covariance.
    area_sigma: the 1σ of Cr·A/m, as a fraction of its nominal value.
    curved: whether an along-track error at the epoch follows the orbit instead of its tangent.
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
        """The number of draws that define one sample."""
        return _CR_AREA_MASS_DRAW + 1 + 3 * len(self.impulses)

    def cr_area_mass(self, draws: Floats) -> Floats:
        """Each sample's true Cr·A/m, in m²/kg."""
        factor = np.maximum(1.0 + self.area_sigma * draws[:, _CR_AREA_MASS_DRAW], 0.0)
        return self.model.cr_area_mass_m2_kg * factor

    def propagate(
        self, draws: Floats, times: Floats, with_partials: bool = False
    ) -> tuple[Floats, Floats]:
        """Each sample's state (n, 6) at its own time, and its partials (n, 6, size) by the draws.

        The partials are valid only with `with_partials`. A sample whose propagation fails is NaN.
        """
        errors, partials = self._at_epoch(draws)
        for legs, side in self._directions(times):
            rows = np.flatnonzero(side)
            for leg in legs:
                if not rows.size:
                    break
                until = leg.clamp(times[rows])
                coast = self._propagate_leg(
                    leg, errors[rows], draws[rows], until, stm=with_partials
                )
                errors[rows] = _final_states(coast) - leg.nominal(until)
                if with_partials:
                    partials[rows, 3:] += leg.impulse_partials
                    partials[rows] = coast.stm @ partials[rows]
                    partials[rows, :, _CR_AREA_MASS_DRAW] += leg.nominal(until, 1) - leg.nominal(
                        until
                    )
                rows = rows[until != times[rows]]
        return self.trajectory.states(times) + errors, partials

    def paths(self, draws: Floats, start: float, stop: float) -> Paths:
        """The samples' trajectories between two times, as a function that gives their states."""
        epoch_errors = self._at_epoch(draws)[0]
        kept: list[tuple[_DispersionLeg, BatchDenseOutput]] = []
        for legs, _ in self._directions(np.empty(0)):
            errors = epoch_errors
            for leg in legs:
                low, high = sorted((leg.start, leg.stop))
                is_beyond = low > stop if leg.stop > leg.start else high < start
                if is_beyond:
                    break
                wanted = low <= stop and high >= start
                end = np.array([leg.stop])
                coast = self._propagate_leg(leg, errors, draws, end, dense=wanted)
                errors = _final_states(coast) - leg.nominal(end)
                if wanted:
                    kept.append((leg, BatchDenseOutput.of(coast, leg.start, leg.stop - leg.start)))

        def states(cases: Ints, times: Floats) -> Floats:
            offsets = epoch_errors[cases]
            for leg, bundle in kept:
                in_leg = leg.clamp(times) == times
                if in_leg.any():
                    samples = bundle(cases[in_leg], times[in_leg])
                    offsets[in_leg] = samples - at_repeated(leg.nominal, times[in_leg])
            return at_repeated(self.trajectory.states, times) + offsets

        return states

    def linear(self, times: Floats) -> Floats:
        """The partials J (times, 6, size) of the state by the draws, about the nominal trajectory.

        J Jᵀ is the linearly propagated covariance.
        """
        at_epoch = self._at_epoch(np.zeros((1, self.size)))[1][0]
        partials = np.tile(at_epoch, (len(times), 1, 1))
        for legs, _ in self._directions(times):
            at_leg_start = at_epoch
            for leg in legs:
                in_leg = np.flatnonzero(leg.clamp(times) == times)
                in_leg = in_leg[np.argsort(np.abs(times[in_leg] - leg.start))]
                nodes = np.concatenate([[leg.start], times[in_leg], [leg.stop]])
                states = leg.nominal(nodes)
                stms = self._propagate(states[:-1], nodes[:-1], np.diff(nodes), stm=True).stm
                chain = [at_leg_start + np.pad(leg.impulse_partials, ((3, 0), (0, 0)))]
                for stm in stms:
                    chain.append(stm @ chain[-1])
                at_nodes = np.array(chain)
                at_nodes[:, :, _CR_AREA_MASS_DRAW] += leg.nominal(nodes, 1) - states
                partials[in_leg] = at_nodes[1:-1]
                at_leg_start = at_nodes[-1]
        return partials

    def _at_epoch(self, draws: Floats) -> tuple[Floats, Floats]:
        """The state errors (n, 6) at the epoch, and their partials (n, 6, size) by the draws."""
        root = square_root(self.covariance + _COVARIANCE_FLOOR)
        errors = draws[:, :6] @ root.T
        partials = np.zeros((len(draws), 6, self.size))
        partials[..., :6] = root
        if self.curved:
            state = self.trajectory.states(self.epoch_tdb_s)
            orbit = about_governing_body(state, self.epoch_tdb_s, self.model.ephemeris)
            errors, partials[..., :6] = along_the_orbit(*orbit, root, draws[:, :6])
        return errors, partials

    def _directions(self, times: Floats) -> Iterator[tuple[list[_DispersionLeg], Any]]:
        """The legs forwards and then backwards, each with a mask of the times on that side."""
        yield self._legs[0], times > self.epoch_tdb_s
        yield self._legs[1], times < self.epoch_tdb_s

    @cached_property
    def _legs(self) -> tuple[list[_DispersionLeg], list[_DispersionLeg]]:
        """The legs forwards from the epoch and those backwards, cut at each segment and impulse."""
        epoch, segments = self.epoch_tdb_s, self.trajectory.segments
        segment_starts = np.array([segment.knots[0] for segment in segments])
        low, high = min(self.span[0], epoch), max(self.span[1], epoch)
        cuts = np.unique([low, epoch, high, *segment_starts, *(time for time, _ in self.impulses)])
        later, earlier = list[_DispersionLeg](), list[_DispersionLeg]()
        for a, b in pairwise(cuts[(cuts >= low) & (cuts <= high)]):
            segment = segments[max(np.searchsorted(segment_starts, (a + b) / 2.0, "right") - 1, 0)]
            for ends in pairwise(np.linspace(a, b, math.ceil((b - a) / _LONGEST_LEG_S) + 1)):
                start, stop = ends if a >= epoch else ends[::-1]
                state = segment(np.clip([start], *segment.knots[[0, -1]]))[0]
                (later if a >= epoch else earlier).append(self._leg(start, stop, state))
        return later, earlier[::-1]

    def _leg(self, start: float, stop: float, state: Floats) -> _DispersionLeg:
        impulse_partials = np.zeros((3, self.size))
        for number, (time, root) in enumerate(self.impulses):
            if time == start < stop:
                impulse_partials[:, _CR_AREA_MASS_DRAW + 1 + 3 * number :][:, :3] = root
        cr_area_mass = self.model.cr_area_mass_m2_kg * np.array([1.0, 1.0 + self.area_sigma])
        coast = self._propagate(
            np.array([state, state]), start, stop - start, cr_area_mass, dense=True
        )
        return _DispersionLeg(
            start=start,
            stop=stop,
            state=state,
            references=BatchDenseOutput.of(coast, start, stop - start),
            impulse_partials=impulse_partials,
        )

    def _propagate_leg(
        self, leg: _DispersionLeg, errors: Floats, draws: Floats, until: Floats, **wanted: bool
    ) -> BatchResult:
        """Propagate samples that have these errors (n, 6) at a leg's start, with any impulse there."""
        states = leg.state + errors
        states[:, 3:] += draws @ leg.impulse_partials.T
        return self._propagate(
            states, leg.start, until - leg.start, self.cr_area_mass(draws), **wanted
        )

    def _propagate(
        self,
        states: Floats,
        start: Any,
        seconds: Any,
        cr_area_mass: Floats | None = None,
        **wanted: Any,
    ) -> BatchResult:
        return propagate_batch(
            self.model,
            states,
            seconds,
            start_times=start,
            parameters={} if cr_area_mass is None else {"cr_area_mass_m2_kg": cr_area_mass},
            impacts=False,
            max_steps=_MOST_STEPS,
            workers=self.workers if len(states) > _LARGEST_SERIAL_BATCH else 1,
            **wanted,
        )


def at_repeated(function: Callable[[Floats], Floats], times: Floats) -> Floats:
    """`function(times)`, evaluated only once for each distinct time."""
    distinct, inverse = np.unique(times, return_inverse=True)
    return function(distinct)[inverse]


def _final_states(coast: BatchResult) -> Floats:
    """The states (n, 6) at the end of a propagation, or NaN where it failed."""
    return np.where((coast.status == Status.COMPLETED.value)[:, None], coast.states, np.nan)
