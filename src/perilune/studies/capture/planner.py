"""A capture for a user's own arrival: its own map, the search for a join, and the correction."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from perilune.arrays import Floats
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.dynamics.powered import PoweredModel, powered_states
from perilune.dynamics.thrust import MASS
from perilune.environment.constants import DAY_S, GM_MOON_KM3_S2, STANDARD_GRAVITY_M_S2
from perilune.errors import InputError
from perilune.propagation.trajectory import Trajectory
from perilune.studies.capture.arrival import Arrival
from perilune.studies.capture.beam import Beam, Trials
from perilune.studies.capture.nodes import TIME, Nodes
from perilune.studies.capture.own_map import OwnMap
from perilune.studies.capture.powered_flight import Flight, SunPowered, fly_schedule, shadows
from perilune.studies.capture.results import flight_summary
from perilune.studies.capture.scenario import Scenario
from perilune.studies.capture.settings import Rules
from perilune.studies.capture.shooting import START_UNITS, Correction, Corrector
from perilune.studies.capture.spirals import BRAKING

NEAR_M_S = 12.0  # a join that needs no better one

_PATIENCE = 8  # stages in which a join does not improve, before it is tried as it is
_MOST_TRIES = 3
_SHADOW_MARGIN_S, _SHADOW_ROUNDS = 90.0, 6
_USUAL_SHARE = 0.8  # of the science orbit's mean speed, which a capture takes


@dataclass(frozen=True, eq=False)
class Attempt:
    correction: Correction
    flight: Flight
    unmet: str | None  # what keeps it from being a capture
    tries: int = 1
    first_propellant_kg: float = math.nan
    saving_stopped_by: str | None = None  # why the propellant was not reduced further


@dataclass(frozen=True, eq=False)
class Planner:
    scenario: Scenario
    forces: EphemerisModel
    arrival: Arrival
    rules: Rules
    stated_mass_kg: float | None

    @cached_property
    def mass_kg(self) -> float:
        given = self.scenario.settings
        dv_m_s = 1e3 * _USUAL_SHARE * math.sqrt(GM_MOON_KM3_S2 / given.semi_major_axis_km)
        usual_kg = given.final_mass_kg * math.exp(dv_m_s / given.isp_s / STANDARD_GRAVITY_M_S2)
        if (
            mass_kg := self.stated_mass_kg or self.arrival.mass_kg or usual_kg
        ) <= given.propellant_kg:
            raise InputError(
                f"an arrival of {mass_kg:g} kg cannot hold {given.propellant_kg:g} kg of propellant; "
                "set --arrival-mass-kg"
            )
        return mass_kg

    @cached_property
    def beam(self) -> Beam:
        crossing, workers = self.arrival.crossing_tdb_s, self.scenario.execution.workers
        assert crossing is not None
        # High degrees of gravity are left to the corrector.
        engine = self._engine(replace(self.forces, degree=min(self.forces.degree, 4)))
        spirals = OwnMap.of(
            engine, self.scenario.orbit, crossing, self.mass_kg, self.rules.lean, workers
        )
        return Beam(engine, spirals, self.rules, crossing, workers)

    @cached_property
    def start(self) -> Floats:
        return powered_states(self.arrival.path.states(self.beam.edges[0]), self.mass_kg, BRAKING)

    def joins(self) -> Iterator[Trials]:
        """Each is better than the last, and is offered once it is near or has stopped improving."""
        best, offered, waited = None, None, 0
        for trial in self.beam.search(self.start, lambda share: self._report("Searching", share)):
            better = best is None or trial.score[0] < best.score[0] - 1.0
            best, waited = (trial, 0) if better else (best, waited + 1)
            assert best is not None
            if best is not offered and (
                waited >= _PATIENCE or (waited and best.gap_m_s[0] < NEAR_M_S)
            ):
                yield (offered := best)
        if best is not None and best is not offered:
            yield best

    def plan(self) -> Attempt | None:
        """None if no steering leaves the arrival bound to the Moon, near a spiral."""
        attempts: list[Attempt] = []
        for trial in self.joins():
            attempts.append(self._attempt(self.beam.nodes(trial)))
            if not attempts[-1].unmet or len(attempts) == _MOST_TRIES:
                break
        if not attempts:
            return None
        return replace(
            max(attempts, key=lambda a: (not a.unmet, a.correction.share)), tries=len(attempts)
        )

    def _attempt(self, nodes: Nodes) -> Attempt:
        corrector, axis_km = (
            self._corrector(self._engine(self.forces)),
            self.scenario.orbit.semi_major_axis_km,
        )
        found = corrector.correct(
            nodes, axis_km, lambda share: self._report("Correcting", share), 0.5
        )
        if not found.converged:
            return self._judged(found)
        first_kg = found.nodes.points[0, MASS] - found.nodes.points[-1, MASS]
        saved, stopped_by = corrector.cheaper(found.nodes)
        cheaper = corrector.correct(saved, axis_km, stride=1.0)
        for each in [cheaper] * (
            cheaper.converged and cheaper.final_mass_kg > found.final_mass_kg
        ) + [found]:
            if not (attempt := self._judged(self._clear_of_shadows(corrector, each))).unmet:
                break
        if each is found:
            stopped_by = "no cheaper solution met every constraint"
        return replace(attempt, first_propellant_kg=first_kg, saving_stopped_by=stopped_by)

    def _clear_of_shadows(self, corrector: Corrector, found: Correction) -> Correction:
        """Turn the fading of the thrust into coasts, and correct again, until they cover every eclipse."""
        plain = self._corrector(self.scenario.engine(self.forces))
        for _ in range(0 if self.rules.thrust_in_shadow else _SHADOW_ROUNDS):
            arc = corrector.arc(found.nodes)
            spans = shadows(Trajectory((arc.motion(),), self.forces.ephemeris))
            if corrector is plain:
                spans = spans[
                    found.nodes.schedule.burn_s_within(spans + np.array([-5.0, 5.0])) > 0.0
                ]
                if not len(spans):
                    break
            nodes = found.nodes.coasting_in(spans + np.array([-1.0, 1.0]) * _SHADOW_MARGIN_S, arc)
            corrector, found = (
                plain,
                plain.correct(nodes, self.scenario.orbit.semi_major_axis_km, stride=1.0),
            )
            if not found.converged:
                break
        return found

    def _judged(self, found: Correction) -> Attempt:
        engine, nodes, rules = self.scenario.engine(self.forces), found.nodes, self.rules
        start, tank_kg = self.beam.edges[0], self.scenario.settings.propellant_kg
        schedule = nodes.schedule.from_time(start)
        flight = fly_schedule(
            engine, start, self.start[:6], self.mass_kg, schedule, tank_kg, nodes.times[-1]
        )
        flown = flight_summary(flight, self.scenario.orbit)
        unmet = {
            "correction": not found.converged,
            "orbit": not (flown["in_science_orbit"] or flight.ran_dry),
            "the thrust stays on in a shadow": not rules.thrust_in_shadow
            and flown["thrust_in_shadow_min"] > 0,
            "the thrust turns too far": flown["max_turn_deg"] > (rules.max_turn_deg or 180.0),
            "the engine runs at the first perilune": rules.coast_first_perilune
            and not flown["coasts_through_perilune"],
        }
        return Attempt(found, flight, next((name for name, so in unmet.items() if so), None))

    def _engine(self, forces: EphemerisModel) -> PoweredModel:
        engine = self.scenario.engine(forces)
        return (
            engine
            if self.rules.thrust_in_shadow
            else SunPowered.of(forces, engine.thrust_n, engine.isp_s, "vnc")
        )

    def _corrector(self, engine: PoweredModel) -> Corrector:
        def start(points: Floats) -> Floats:
            late = (points[:, TIME] - self.beam.edges[0]) / (4.0 * DAY_S)
            return np.column_stack(
                [
                    (points[:, :6] - self.start[:6]) / START_UNITS,
                    late,
                    points[:, MASS] / self.mass_kg - 1.0,
                ]
            )

        def end(points: Floats) -> Floats:
            return self.scenario.orbit.misses(points[:, TIME], points)

        return Corrector(
            engine, start, end, self.scenario.execution.workers, self.rules.max_turn_deg
        )

    def _report(self, label: str, share: float) -> None:
        if progress := self.scenario.execution.progress:
            progress(label, share)
