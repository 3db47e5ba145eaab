"""The reference trajectory, or arc, about which an orbit determination is linearised.

The arc holds states at a sequence of times, called nodes, with the solar radiation pressure parameter
Cr·A/m, the measurement biases and the maneuvers. A leg runs from one node to the next. As in multiple
shooting, each leg is propagated from its own node, and may miss the next one by a defect. The legs are
short, so the errors of an unstable orbit have no time to grow. States are Moon-centred J2000, in km and
km/s, and times are TDB seconds from J2000.
"""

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
from perilune.estimation.signals import StateFunction
from perilune.propagation.batch import propagate_batch
from perilune.propagation.bundle import BatchDenseOutput
from perilune.propagation.burn import Burn
from perilune.propagation.dense import DenseArc
from perilune.propagation.result import BatchResult
from perilune.propagation.status import Status
from perilune.propagation.trajectory import Trajectory

# Process noise acts, and maneuvers are looked for, only at nodes. Shorter legs resolve both better, but
# take more time.
LONGEST_LEG_S = 3.0 * HOUR_S
_LONGEST_LEG_IN_PASS_S = 1200.0  # Tracking data can time a maneuver more finely than a gap can.
# A leg lasts at most this multiple of `dynamical_time_s`, so it is short near a body.
_LONGEST_LEG_RAD = 0.5
_PASS_MARGIN_S = 600.0  # A time this near to a measurement counts as part of a pass.
_SPACING_GRID_S = 300.0  # The allowed length of a leg is evaluated at least this often.

# A maneuver that is this near to a node is delayed a little, so that no leg has a length of zero.
_SHORTEST_LEG_S = 1e-2
_MANEUVER_DELAY_S = 2.5e-2

# The central-difference steps lie far above the integrator's error, and within the linear range.
_POSITION_STEP_KM = 1e-2
_VELOCITY_STEP_KM_S = 1e-5
_CR_AREA_MASS_STEP_M2_KG = 0.1
_DIFFERENCE_STEPS = np.diag(
    [_POSITION_STEP_KM] * 3 + [_VELOCITY_STEP_KM_S] * 3 + [_CR_AREA_MASS_STEP_M2_KG]
)
# Each leg is propagated as it is, and with each of the seven steps in both directions.
_COPIES = 15

_INTEGRATION_TOLERANCE = 1e-12  # The error of a leg must stay well below the noise of a range.
# Dense output reserves memory for every step allowed, so the legs are first tried with few steps.
_USUAL_STEPS_PER_LEG = 12
_MAX_STEPS_PER_LEG = 2000  # A leg that needs more belongs to an estimate that has diverged.
_MAX_STEPS_PER_COAST = 100 * _MAX_STEPS_PER_LEG  # A coast may span many legs.


@dataclass(frozen=True, eq=False)
class EstimatedManeuver:
    """An impulsive maneuver at a node, whose Δv (J2000) and epoch are solve-for parameters."""

    tdb_s: float
    dv_km_s: Floats
    a_priori: Floats  # (4,): the Δv in km/s, then the epoch in TDB seconds
    a_priori_sigmas: Floats  # (4,): 1σ, in km/s and s
    planned: bool = False  # whether the user stated it, as opposed to the fit detecting it


@dataclass(frozen=True, eq=False)
class ReferenceArc:
    """The present values of everything that a fit estimates. Calling it gives states at any times."""

    model: EphemerisModel
    times: Floats  # (nodes,)
    states: Floats  # (nodes, 6): at a node with a maneuver, the state after it
    cr_area_mass: float  # in m²/kg
    biases: Floats  # in the units of their measurements
    maneuvers: tuple[EstimatedManeuver, ...] = ()

    @classmethod
    def initial(
        cls, model: EphemerisModel, times: Floats, states: Floats, bias_count: int
    ) -> "ReferenceArc":
        """An arc with the model's own Cr·A/m, biases of zero, and no maneuvers."""
        return cls(
            model=model,
            times=times,
            states=states,
            cr_area_mass=model.cr_area_mass_m2_kg,
            biases=np.zeros(bias_count),
        )

    def leg_of(self, times: Floats) -> Ints:
        """The index of the leg that holds each time. A time outside the arc gets the nearest leg."""
        return np.clip(np.searchsorted(self.times, times, "right") - 1, 0, len(self.times) - 2)

    def node_of(self, maneuver: EstimatedManeuver) -> int:
        return int(np.searchsorted(self.times, maneuver.tdb_s))

    def __call__(self, times: Floats) -> Floats:
        return self._bundle(self.leg_of(times), times)

    def partials(self, legs: Ints, times: Floats) -> Floats:
        """The matrices [Φ | ∂x/∂(Cr·A/m)], (n, 6, 7), from the start of each leg to its time.

        They are central differences of the propagated legs.
        """
        cases = legs[:, None] + (len(self.times) - 1) * np.arange(1, _COPIES)
        perturbed = self._bundle(cases, np.broadcast_to(times[:, None], cases.shape))
        differences = (perturbed[:, :7] - perturbed[:, 7:]).transpose(0, 2, 1)
        return differences / (2.0 * np.diag(_DIFFERENCE_STEPS))

    @cached_property
    def defects(self) -> Floats:
        """The end state of each leg, after any maneuver there, minus the next node: (legs, 6)."""
        defects = self._propagated_legs.states[: len(self.times) - 1] - self.states[1:]
        for maneuver in self.maneuvers:
            defects[self.node_of(maneuver) - 1, 3:] += maneuver.dv_km_s
        return defects

    def trajectory(self, break_nodes: Sequence[int] = ()) -> Trajectory:
        """The arc as a `Trajectory`, with a new segment at each maneuver and each of `break_nodes`."""
        cuts = sorted({0, len(self.times) - 1, *break_nodes, *map(self.node_of, self.maneuvers)})
        arcs = (
            DenseArc.join([self._propagated_legs.arc(leg) for leg in range(*ends)])
            for ends in pairwise(cuts)
        )
        burns = tuple(
            Burn(Epoch(each.tdb_s), tuple((each.dv_km_s * 1e3).tolist())) for each in self.maneuvers
        )
        return Trajectory(tuple(arcs), self.model.ephemeris, _burns=burns)

    def coast(self, state: Floats, start: float, stop: float, dense: bool = False) -> BatchResult:
        """Propagate one state between two times, with this arc's forces and Cr·A/m."""
        return self._propagate(
            state[None],
            start,
            stop - start,
            cr_area_mass=self.cr_area_mass,
            dense=dense,
            max_steps=_MAX_STEPS_PER_COAST,
        )

    def with_maneuver(self, new: EstimatedManeuver, replacing: int | None = None) -> "ReferenceArc":
        """The arc with a node for a new maneuver, which may replace the one of a given index.

        The nodes between the old epoch and the new one are propagated again, since they are now on the
        other side of the maneuver.
        """
        maneuvers = list(self.maneuvers)
        times, states = self.times, self.states
        since = until = new.tdb_s
        if replacing is not None:
            old = maneuvers.pop(replacing)
            since, until = sorted((old.tdb_s, new.tdb_s))
            times = np.delete(times, self.node_of(old), axis=0)
            states = np.delete(states, self.node_of(old), axis=0)
        if np.abs(times - new.tdb_s).min() < _SHORTEST_LEG_S:
            new = replace(new, tdb_s=new.tdb_s + _MANEUVER_DELAY_S)
            until = until + _MANEUVER_DELAY_S
        node = np.searchsorted(times, new.tdb_s)
        times = np.insert(times, node, new.tdb_s)
        states = np.insert(states, node, 0.0, axis=0)
        maneuvers.insert(len(maneuvers) if replacing is None else replacing, new)
        for k in np.flatnonzero((times >= since) & (times <= until)):
            states[k] = self.coast(states[k - 1], times[k - 1], times[k]).states[0]
            states[k, 3:] += sum(each.dv_km_s for each in maneuvers if each.tdb_s == times[k])
        return replace(self, times=times, states=states, maneuvers=tuple(maneuvers))

    @cached_property
    def _propagated_legs(self) -> BatchResult:
        """All the legs as they are, then all with each positive step, then with each negative one."""
        steps = np.concatenate([np.zeros((1, 7)), _DIFFERENCE_STEPS, -_DIFFERENCE_STEPS])
        states = (self.states[:-1] + steps[:, None, :6]).reshape(-1, 6)
        cr_area_mass = np.repeat(self.cr_area_mass + steps[:, 6], len(self.times) - 1)

        def propagate(max_steps: int) -> BatchResult:
            return self._propagate(
                states, *self._spans, cr_area_mass=cr_area_mass, dense=True, max_steps=max_steps
            )

        with suppress(ComputationError):
            return propagate(_USUAL_STEPS_PER_LEG)
        return propagate(_MAX_STEPS_PER_LEG)

    @property
    def _spans(self) -> tuple[Floats, Floats]:
        """The start time and the duration of each case of `_propagated_legs`."""
        return np.tile(self.times[:-1], _COPIES), np.tile(np.diff(self.times), _COPIES)

    @cached_property
    def _bundle(self) -> BatchDenseOutput:
        return BatchDenseOutput.of(self._propagated_legs, *self._spans)

    def _propagate(
        self,
        states: Floats,
        start_times: Floats | float,
        seconds: Floats | float,
        *,
        cr_area_mass: Floats | float,
        dense: bool,
        max_steps: int,
    ) -> BatchResult:
        result = propagate_batch(
            self.model,
            states,
            seconds,
            start_times=start_times,
            parameters={"cr_area_mass_m2_kg": cr_area_mass},
            dense=dense,
            impacts=False,
            tolerance=_INTEGRATION_TOLERANCE,
            max_steps=max_steps,
            workers=1,
        )
        if (result.status != Status.COMPLETED.value).any():
            raise ComputationError(
                "the estimated trajectory cannot be propagated over the span of the data"
            )
        return result


def dynamical_time_s(states: Floats, times: Floats, ephemeris: Ephemeris) -> Floats:
    """The time scale √(r³/μ) about the Moon or about the Earth, whichever is shorter.

    A circular orbit of radius r turns through one radian in that time.
    """
    about_earth = states - frames.center_state("earth", times, ephemeris)
    squares = norm(states) ** 3 / GM_MOON_KM3_S2, norm(about_earth) ** 3 / GM_EARTH_KM3_S2
    return np.sqrt(np.minimum(*squares))


def node_times(
    path: StateFunction, knots: Floats, measurement_times: Floats, ephemeris: Ephemeris
) -> Floats:
    """Times for the nodes of an arc along `path`, from the first of its `knots` to the last.

    `knots` are the times of the path's own steps, and `measurement_times` are in ascending order. The
    nodes are closer together near the Moon or the Earth, and during tracking passes.
    """
    grid = np.union1d(knots, np.arange(knots[0], knots[-1], _SPACING_GRID_S))
    time_scale_s = dynamical_time_s(path(grid), grid, ephemeris)
    legs_s = np.minimum(_LONGEST_LEG_RAD * time_scale_s, LONGEST_LEG_S)
    first = np.searchsorted(measurement_times, grid - _PASS_MARGIN_S)
    in_pass = np.searchsorted(measurement_times, grid + _PASS_MARGIN_S) > first
    legs_per_s = 1.0 / np.where(in_pass, np.minimum(legs_s, _LONGEST_LEG_IN_PASS_S), legs_s)
    legs_so_far = np.append(0.0, np.cumsum(np.diff(grid) * legs_per_s[1:]))
    evenly = np.linspace(0.0, legs_so_far[-1], int(legs_so_far[-1]) + 2)
    return np.interp(evenly, legs_so_far, grid)
