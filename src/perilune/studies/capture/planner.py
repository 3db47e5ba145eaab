"""Designs the capture of a user's arrival.

A beam search patches the arrival onto a spiral that ends in the science orbit. Multiple shooting then
removes the mismatch at the patch point, continuation reduces the propellant, and eclipses are turned
into coasts if that is required. Lastly the schedule is propagated in one piece, and checked.

An arrival is a spacecraft's approach to the Moon, before any capture thrust. It crosses a plane just beyond
L2, called the section. The science orbit is the lunar orbit in which a capture ends. The patch point is the
apolune at which the steered arrival nearly meets the spiral, and the mismatch is roughly the Δv between
their orbits there. A powered state, (10,), is a Moon-centred J2000 position and velocity in km and km/s, a
mass in kg, and a thrust direction in velocity-normal-conormal axes.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from perilune.arrays import Floats
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.dynamics.powered import PoweredModel, powered_states
from perilune.dynamics.thrust import MASS
from perilune.environment.constants import GM_MOON_KM3_S2, STANDARD_GRAVITY_M_S2
from perilune.errors import InputError
from perilune.propagation.trajectory import Trajectory
from perilune.studies.capture.arrival import Arrival
from perilune.studies.capture.beam_search import BeamSearch, SteeringCandidates
from perilune.studies.capture.nodes import TIME, Nodes
from perilune.studies.capture.powered_trajectory import (
    PoweredTrajectory,
    SolarPoweredModel,
    eclipse_spans,
    propagate_schedule,
)
from perilune.studies.capture.results import capture_summary
from perilune.studies.capture.scenario import Scenario
from perilune.studies.capture.settings import ThrustConstraints
from perilune.studies.capture.shooting import (
    START_EPOCH_SCALE_S,
    START_STATE_SCALES,
    CaptureCorrector,
    Correction,
)
from perilune.studies.capture.spirals import ANTI_VELOCITY
from perilune.studies.capture.target_spirals import TargetSpirals

_TYPICAL_DV_SHARE = 0.8  # a capture's Δv over the circular speed at the science orbit's size
_MAX_SEARCH_DEGREE = 4  # of lunar gravity; higher degrees are slow, and are left to the corrector

_SMALL_MISMATCH_M_S = 12.0  # well within what the corrector removes, so the search need not go on
_MIN_IMPROVEMENT_M_S = 1.0  # a smaller fall in the score does not justify a longer search
_MAX_STALLED_STAGES = 8  # without improvement, before a larger mismatch is corrected as it is
_MAX_GUESSES = 3  # bounds the time that a failure takes
_FIRST_HOMOTOPY_STEP = 0.5  # long, since a guess from the search has only one large defect

_ECLIPSE_MARGIN_S = 90.0  # of coast on each side of an eclipse, which the next correction moves
_ECLIPSE_CHECK_MARGIN_S = 5.0  # a burn this near an eclipse still counts as being in it
_MAX_ECLIPSE_ROUNDS = 6  # of inserting coasts and correcting; it bounds the time of a failure


@dataclass(frozen=True, eq=False)
class CaptureAttempt:
    """A corrected capture, and what happens when its schedule is propagated in one piece.

    Running out of propellant is not a `violation`. It is recorded in `powered.out_of_propellant`.
    """

    correction: Correction
    powered: PoweredTrajectory
    violation: str | None  # the first requirement that it fails, as a clause; None if there is none
    guesses_tried: int = 1
    first_propellant_kg: float = math.nan  # before the propellant was reduced
    saving_stopped_by: str | None = None  # why the propellant was not reduced further


@dataclass(frozen=True, eq=False)
class CapturePlanner:
    """The design problem for one arrival, which must cross the section beyond L2."""

    scenario: Scenario
    forces: EphemerisModel
    arrival: Arrival
    constraints: ThrustConstraints
    stated_mass_kg: float | None

    @cached_property
    def mass_kg(self) -> float:
        """The initial mass: as stated, or the arrival file's, or estimated from the final mass."""
        given = self.scenario.settings
        dv_m_s = 1e3 * _TYPICAL_DV_SHARE * math.sqrt(GM_MOON_KM3_S2 / given.semi_major_axis_km)
        typical_kg = given.final_mass_kg * math.exp(dv_m_s / given.isp_s / STANDARD_GRAVITY_M_S2)
        mass_kg = self.stated_mass_kg or self.arrival.mass_kg or typical_kg
        require_mass_above_propellant(mass_kg, given.propellant_kg)
        return mass_kg

    @cached_property
    def search(self) -> BeamSearch:
        """The beam search for this arrival, with a lunar gravity field of low degree."""
        crossing, workers = self.arrival.crossing_tdb_s, self.scenario.execution.workers
        assert crossing is not None
        degree = min(self.forces.degree, _MAX_SEARCH_DEGREE)
        engine = self._engine(replace(self.forces, degree=degree))
        targets = TargetSpirals.of(
            engine,
            self.scenario.orbit,
            start=crossing,
            mass_kg=self.mass_kg,
            steering_cone_sine=self.constraints.steering_cone_sine,
            workers=workers,
        )
        return BeamSearch(
            engine=engine,
            targets=targets,
            constraints=self.constraints,
            crossing_tdb_s=crossing,
            workers=workers,
        )

    @cached_property
    def start(self) -> Floats:
        """The arrival's powered state, (10,), at the first epoch at which the engine may run."""
        state = self.arrival.path.states(self.search.stage_times[0])
        return powered_states(state, self.mass_kg, ANTI_VELOCITY)

    def best_candidates(self) -> Iterator[SteeringCandidates]:
        """The search's candidates that are worth correcting, each better than the one before.

        The best so far is yielded once it has not improved for `_MAX_STALLED_STAGES`, or for one stage
        if its mismatch is small.
        """
        best = yielded = None
        stalled_stages = 0
        for candidate in self.search.run(self.start, partial(self._report, "Searching")):
            if best is None or candidate.score[0] < best.score[0] - _MIN_IMPROVEMENT_M_S:
                best = candidate
                stalled_stages = 0
            else:
                stalled_stages += 1
            is_close = best.mismatch_m_s[0] < _SMALL_MISMATCH_M_S
            if best is not yielded and stalled_stages >= (1 if is_close else _MAX_STALLED_STAGES):
                yielded = best
                yield best
        if best is not None and best is not yielded:
            yield best

    def plan(self) -> CaptureAttempt | None:
        """The first successful attempt, or else the best. None if the search finds no patch point."""
        attempts: list[CaptureAttempt] = []
        for candidate in self.best_candidates():
            attempts.append(self._attempt(self.search.nodes(candidate)))
            if not attempts[-1].violation or len(attempts) == _MAX_GUESSES:
                break
        if not attempts:
            return None
        best = max(attempts, key=lambda each: (not each.violation, each.correction.share))
        return replace(best, guesses_tried=len(attempts))

    def _attempt(self, guess: Nodes) -> CaptureAttempt:
        """Correct an initial guess. Its reduced propellant is kept only if that solution is valid."""
        corrector = self._corrector(self._engine(self.forces))
        axis_km = self.scenario.orbit.semi_major_axis_km
        first = corrector.correct(
            guess, axis_km, partial(self._report, "Correcting"), first_step=_FIRST_HOMOTOPY_STEP
        )
        if not first.converged:
            return self._verified(first)
        first_kg = first.nodes.points[0, MASS] - first.nodes.points[-1, MASS]
        reduced_nodes, stopped_by = corrector.reduce_propellant(first.nodes)
        reduced = corrector.correct(reduced_nodes, axis_km, first_step=1.0)
        saves = reduced.converged and reduced.final_mass_kg > first.final_mass_kg
        for solution in [reduced, first] if saves else [first]:
            attempt = self._verified(self._with_eclipse_coasts(corrector, solution))
            if not attempt.violation:
                break
        if solution is first:
            stopped_by = "no cheaper solution met every constraint"
        return replace(attempt, first_propellant_kg=first_kg, saving_stopped_by=stopped_by)

    def _with_eclipse_coasts(self, corrector: CaptureCorrector, found: Correction) -> Correction:
        """If thrust in shadow is forbidden, replace the fading thrust of `corrector` by real coasts.

        Each correction moves the eclipses, so coasts are added until no burn overlaps one.
        """
        full_thrust = self._corrector(self.scenario.engine(self.forces))
        for _ in range(0 if self.constraints.thrust_in_shadow else _MAX_ECLIPSE_ROUNDS):
            arc = corrector.arc(found.nodes)
            spans = eclipse_spans(Trajectory((arc.motion(),), self.forces.ephemeris))
            if corrector is full_thrust:
                burn_s = found.nodes.schedule.burn_s_within(
                    _widened(spans, _ECLIPSE_CHECK_MARGIN_S)
                )
                spans = spans[burn_s > 0.0]
                if not len(spans):
                    break
            nodes = found.nodes.with_coasts(_widened(spans, _ECLIPSE_MARGIN_S), arc)
            corrector = full_thrust
            found = corrector.correct(nodes, self.scenario.orbit.semi_major_axis_km, first_step=1.0)
            if not found.converged:
                break
        return found

    def _verified(self, found: Correction) -> CaptureAttempt:
        """Propagate a solution's schedule in one piece from the arrival, and check every requirement."""
        start = self.search.stage_times[0]
        powered = propagate_schedule(
            self.scenario.engine(self.forces),
            found.nodes.schedule.from_time(start),
            start=start,
            stop=found.nodes.times[-1],
            state=self.start[:6],
            mass_kg=self.mass_kg,
            propellant_kg=self.scenario.settings.propellant_kg,
        )
        outcome = capture_summary(powered, self.scenario.orbit)
        constraints = self.constraints
        violation = None
        if not found.converged:
            violation = "the corrector did not converge"
        elif not (outcome["in_science_orbit"] or powered.out_of_propellant):
            violation = "the trajectory misses the science orbit"
        elif not constraints.thrust_in_shadow and outcome["thrust_in_shadow_min"] > 0:
            violation = "the engine runs during an eclipse"
        elif outcome["max_turn_deg"] > (constraints.max_turn_deg or 180.0):
            violation = "the thrust turns by more than --max-turn-deg"
        elif constraints.coast_first_perilune and not outcome["coasts_through_perilune"]:
            violation = "the engine runs at the first perilune"
        return CaptureAttempt(found, powered, violation)

    def _engine(self, forces: EphemerisModel) -> PoweredModel:
        """The model for the search and the first correction, in which no coasts are planned yet."""
        engine = self.scenario.engine(forces)
        if self.constraints.thrust_in_shadow:
            return engine
        return SolarPoweredModel.of(
            forces, thrust_n=engine.thrust_n, isp_s=engine.isp_s, steering="vnc"
        )

    def _corrector(self, engine: PoweredModel) -> CaptureCorrector:
        """The problem that starts at the arrival's state, epoch and mass, and ends in the orbit."""

        def start(points: Floats) -> Floats:
            return np.column_stack(
                [
                    (points[:, :6] - self.start[:6]) / START_STATE_SCALES,
                    (points[:, TIME] - self.search.stage_times[0]) / START_EPOCH_SCALE_S,
                    points[:, MASS] / self.mass_kg - 1.0,
                ]
            )

        def end(points: Floats) -> Floats:
            return self.scenario.orbit.residuals(points[:, TIME], points)

        return CaptureCorrector(
            engine=engine,
            start=start,
            end=end,
            workers=self.scenario.execution.workers,
            max_turn_deg=self.constraints.max_turn_deg,
        )

    def _report(self, task: str, share: float) -> None:
        if progress := self.scenario.execution.progress:
            progress(task, share)


def require_mass_above_propellant(mass_kg: float, propellant_kg: float) -> None:
    if mass_kg <= propellant_kg:
        raise InputError(
            f"a spacecraft of {mass_kg:g} kg cannot hold {propellant_kg:g} kg of propellant; "
            "set --arrival-mass-kg, or lower --propellant-kg"
        )


def _widened(spans: Floats, margin_s: float) -> Floats:
    return spans + np.array([-margin_s, margin_s])
