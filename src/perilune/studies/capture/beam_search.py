"""A beam search for steering that takes an arrival to a patch point on one of its target spirals.

Near L2, a small change of velocity decides between capture, escape and impact, so gradients mislead. A
population of candidates is instead propagated forwards in stages. In each stage, every candidate
branches into several thrust directions. Each branch is scored by a rollout with anti-velocity thrust,
and the best are kept for the next stage.

An arrival is the spacecraft's approach to the Moon, which crosses a plane just beyond L2, called the
section. The target spirals are low-thrust descents into the final lunar orbit, and a patch point is an
apolune at which a candidate nearly meets one of them. A rollout is a trial propagation from the end of a
stage. A powered state, (10,), is a Moon-centred J2000 position and velocity in km and km/s, a mass in kg,
and a thrust direction in velocity-normal-conormal axes.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from perilune.arrays import Bools, Floats, Ints, Rows, norm
from perilune.dynamics.powered import PoweredModel, powered_states
from perilune.dynamics.thrust import MASS, STEERING
from perilune.environment.constants import DAY_S, HOUR_S, MOON_RADIUS_KM
from perilune.propagation.batch import propagate_batch
from perilune.propagation.events import Apoapsis, Event, Periapsis, SphereCrossing
from perilune.propagation.result import BatchResult
from perilune.propagation.status import Status
from perilune.propagation.trajectory import Trajectory
from perilune.studies.capture import section
from perilune.studies.capture.nodes import Nodes, node_times
from perilune.studies.capture.settings import ThrustConstraints
from perilune.studies.capture.spirals import ANTI_VELOCITY
from perilune.studies.capture.target_spirals import TargetSpirals, can_be_patched
from perilune.targeting.sampling import best_of_each, directions, quasi_random

# The size of the search, which trades its run time against its chance of success.
_BEAM_WIDTH = 200  # candidates that are kept after each stage
_BRANCHES = 8  # of each candidate in a full beam
_STAGE_S = 2.0 * DAY_S  # the thrust direction is constant for this long
_MAX_STAGES = 30  # after the crossing of the section
_MAX_KEPT_PER_PARENT = 3  # in a full beam, so that one candidate's branches do not fill it

# A branch's direction is anti-velocity plus a random vector of up to this length. The branches
# alternate between the two, so that they both refine and explore.
_NARROW_SPREAD = 1.2
_WIDE_SPREAD_FACTOR = 5.0

# The score is the mismatch at the patch point plus this share of the whole capture's Δv, in m/s.
_DV_WEIGHT = 0.1
_UNPATCHED_SCORE = 2e4  # ranks a candidate without a patch point behind all that have one

# A rollout lasts for `_ROLLOUT_S`, or until it has applied `_ROLLOUT_DV_M_S` if that takes longer, so
# that the spacecraft can become bound to the Moon. Any time left before the crossing is added.
_ROLLOUT_S = 20.0 * DAY_S
_ROLLOUT_DV_M_S = 500.0
_MAX_ROLLOUT_APOLUNES = 24  # bounds the work on a candidate that is already in a small orbit
_ESCAPED_KM = 120_000.0  # a rollout that goes out this far has left the Moon
_MAX_COAST_TO_PERILUNE_S = 30.0 * DAY_S  # bounds the wait for a first perilune that may never come
_AFTER_PERILUNE_S = 2.0 * HOUR_S  # a margin, since the corrector moves the first perilune in time
_MIN_ALTITUDE_KM = 50.0  # leaves the corrector room above the terrain

_STAGE_TOLERANCE = 1e-10  # of the integrator; the stages become the initial guess
_ROLLOUT_TOLERANCE = 1e-9  # looser, since rollouts are most of the work
_SHORTEST_LEG_S = 60.0  # a shorter coast or burn of an initial guess gets no node
_NODE_SPACING_S = 1.5 * _STAGE_S  # where a leg has no whole revolution to place nodes by


@dataclass(frozen=True, eq=False)
class SteeringCandidates(Rows):
    """Trajectories from the arrival that are steered in stages, and then thrust anti-velocity."""

    states: Floats  # (candidates, stages + 1, 10): powered states at the boundaries of the stages
    thrusts: Bools  # (candidates, stages): whether the engine is on
    past_first_perilune: Bools
    score: Floats  # lower is better
    mismatch_m_s: Floats  # at the patch point; infinite if there is none
    rollout_tdb_s: Floats  # when the anti-velocity thrust starts
    patch_tdb_s: Floats  # when the rollout reaches the patch point
    target_apolune: Ints  # the index of the patch point in `TargetSpirals`


@dataclass(frozen=True, eq=False)
class BeamSearch:
    """The search for an initial guess of one arrival's capture."""

    engine: PoweredModel
    targets: TargetSpirals
    constraints: ThrustConstraints
    crossing_tdb_s: float
    workers: int | None

    @property
    def stage_times(self) -> Floats:
        """The boundaries of the stages in TDB seconds, from `reaim_days` before the crossing."""
        days = self.constraints.reaim_days
        before = np.linspace(-days * DAY_S, 0.0, math.ceil(days * DAY_S / _STAGE_S) + 1)[:-1]
        return self.crossing_tdb_s + np.append(before, _STAGE_S * np.arange(_MAX_STAGES + 1))

    def run(self, start: Floats, report: Callable[[float], None]) -> Iterator[SteeringCandidates]:
        """Search from a powered state, (10,), at the first of `stage_times`.

        After each stage it yields the best candidate, if that has a patch point. `report` is called with
        the fraction of the stages that are done.
        """
        times = self.stage_times
        unknown = np.full(1, np.nan)
        beam = SteeringCandidates(
            states=start[None, None],
            thrusts=np.zeros((1, 0), bool),
            past_first_perilune=np.zeros(1, bool),
            score=unknown,
            mismatch_m_s=unknown,
            rollout_tdb_s=unknown,
            patch_tdb_s=unknown,
            target_apolune=np.zeros(1, int),
        )
        for stage in range(len(times) - 1):
            parents = np.arange(_BEAM_WIDTH * _BRANCHES) % len(beam.score)
            branches = self._scored(self._branched(beam, parents, stage), times[stage + 1])
            per_parent = max(_MAX_KEPT_PER_PARENT, 2 * _BEAM_WIDTH // len(beam.score))
            rows = best_of_each(parents, branches.score, per_parent)
            # Branches that all had to coast are identical. This drops the copies, and sorts by score.
            distinct = rows[np.unique(branches.score[rows], return_index=True)[1]]
            beam = branches.take(distinct[:_BEAM_WIDTH])
            report((stage + 1) / (len(times) - 1))
            if not len(beam.score):
                return
            if np.isfinite(beam.mismatch_m_s[0]):
                yield beam.take([0])

    def nodes(self, candidate: SteeringCandidates) -> Nodes:
        """One candidate as an initial guess for multiple shooting.

        The guess is its stages, its rollout as far as the patch point, and then the target spiral.
        That spiral is shifted in epoch and mass to continue from the patch point.
        """
        stages = candidate.thrusts.shape[1]
        patch_tdb_s = candidate.patch_tdb_s[0]
        times = [self.stage_times[:stages]]
        states = [candidate.states[0, :-1]]
        thrusts = [candidate.thrusts[0]]
        now = self.stage_times[stages]
        last = candidate.states[0, -1]
        state = powered_states(last, last[MASS], ANTI_VELOCITY)
        for until, thrusting in ((candidate.rollout_tdb_s[0], False), (patch_tdb_s, True)):
            if until - now > _SHORTEST_LEG_S:
                arc = self._propagate(now, state, until - now, thrusting, dense=True).arc(0)
                epochs = node_times(Trajectory((arc.motion(),), self.engine.ephemeris))
                epochs = np.union1d(
                    epochs, np.arange(epochs[-1], until - _STAGE_S, _NODE_SPACING_S)
                )
                times.append(epochs)
                states.append(arc(epochs))
                thrusts.append(np.full(len(epochs), thrusting))
                now, state = until, arc(until)
        spiral = self.targets.arc(candidate.target_apolune[0])
        epochs = node_times(Trajectory((spiral.motion(),), self.engine.ephemeris))
        spiral_states = spiral(epochs)
        spiral_states[:, MASS] += state[MASS] - spiral_states[0, MASS]
        all_times = np.concatenate([*times, epochs + patch_tdb_s - epochs[0]])
        return Nodes(
            points=np.column_stack([np.vstack([*states, spiral_states]), all_times - all_times[0]]),
            origin=all_times[0],
            thrusts=np.concatenate([*thrusts, np.ones(len(epochs) - 1, bool)]),
        )

    def _branched(self, beam: SteeringCandidates, parents: Ints, stage: int) -> SteeringCandidates:
        """One branch for each of `parents`, propagated through a stage.

        A parent's branch 0 thrusts anti-velocity, its branch 1 coasts, and the others have quasi-random
        directions. The score is infinite for a branch that comes too low, and otherwise 0.
        """
        start, stop = self.stage_times[stage : stage + 2]
        branches = beam.take(parents)
        number = np.arange(len(parents)) // len(beam.score)
        samples = quasi_random(len(parents) * (stage + 1), 3)[-len(parents) :]
        spread = _NARROW_SPREAD * samples[:, 2] * np.where(number % 2, _WIDE_SPREAD_FACTOR, 1.0)
        if self.constraints.max_turn_deg:
            spread = self.constraints.steering_cone_sine * np.sqrt(samples[:, 2])
        states = branches.states[:, -1].copy()
        states[:, STEERING:] = directions(
            samples[:, :2], np.array(ANTI_VELOCITY), spread * (number > 0)
        )
        thrusts = (number != 1) & ~(self._must_coast(branches) & (start >= self.crossing_tdb_s))
        ends = self._propagate(
            start,
            states,
            stop - start,
            thrusts,
            events=[Periapsis(section.FLYBY_RADIUS_KM)],
            tolerance=_STAGE_TOLERANCE,
        )
        hits = ends.hits
        flybys = hits.case[(hits.event == 1) & (hits.times < stop - _AFTER_PERILUNE_S)]
        history = np.concatenate(
            [branches.states[:, :-1], states[:, None], ends.states[:, None]], axis=1
        )
        had_flyby = np.isin(np.arange(len(parents)), flybys)
        return replace(
            branches,
            states=history,
            thrusts=np.column_stack([branches.thrusts, thrusts]),
            past_first_perilune=branches.past_first_perilune | had_flyby,
            score=np.where(ends.status == Status.COMPLETED.value, 0.0, np.inf),
        )

    def _must_coast(self, candidates: SteeringCandidates) -> Bools:
        """Whether each candidate has yet to coast through its first perilune."""
        return ~candidates.past_first_perilune & self.constraints.coast_first_perilune

    def _scored(self, candidates: SteeringCandidates, now: float) -> SteeringCandidates:
        """The candidates with the scores and patch points of their rollouts from the epoch `now`.

        The score of an apolune near a target spiral is its mismatch in m/s, plus a share of the
        capture's Δv. A candidate has the score of its best apolune. Without one, it is ranked by how
        long it stays near the Moon or, failing that, by how near it comes.
        """
        count = len(candidates.score)
        times = np.full(count, now)
        states = candidates.states[:, -1].copy()
        states[:, STEERING:] = ANTI_VELOCITY
        acceleration_m_s2 = self.engine.thrust_n / states[0, MASS]
        to_crossing_s = max(self.crossing_tdb_s - now, 0.0)
        coasting = np.flatnonzero(self._must_coast(candidates))
        if coasting.size:
            coast = self._propagate(
                now,
                states[coasting],
                to_crossing_s + _MAX_COAST_TO_PERILUNE_S,
                thrusts=False,
                events=[Periapsis(section.FLYBY_RADIUS_KM, stop_at=1)],
            )
            coast = self._propagate(
                coast.times, coast.states, 2.0 * _AFTER_PERILUNE_S, thrusts=False
            )
            times[coasting], states[coasting] = coast.times, coast.states
        rollout = self._propagate(
            times,
            states,
            to_crossing_s + max(_ROLLOUT_DV_M_S / acceleration_m_s2, _ROLLOUT_S),
            thrusts=True,
            events=[
                Apoapsis(stop_at=_MAX_ROLLOUT_APOLUNES),
                Periapsis(),
                SphereCrossing(_ESCAPED_KM, 1, stop_at=1),
            ],
        )
        hits = rollout.hits
        nearest_km = norm(states[:, :3])
        np.minimum.at(nearest_km, hits.case, norm(hits.states[:, :3]))
        merit = np.where(
            nearest_km < section.FLYBY_RADIUS_KM, (rollout.times - now) / DAY_S, -nearest_km / 1e3
        )
        score = _UNPATCHED_SCORE - merit
        mismatch_m_s = np.full(count, np.inf)
        patch_tdb_s = np.full(count, np.nan)
        target_apolune = np.zeros(count, int)

        apolunes = np.flatnonzero((hits.event == 1) & can_be_patched(hits.states))
        mismatches, matches = self.targets.nearest(hits.times[apolunes], hits.states[apolunes])
        near = np.isfinite(mismatches)
        apolunes, mismatches, matches = apolunes[near], mismatches[near], matches[near]
        ends = self.targets.end_tdb_s[self.targets.spiral[matches]]
        scores = mismatches + _DV_WEIGHT * acceleration_m_s2 * (ends - self.crossing_tdb_s)
        best = best_of_each(hits.case[apolunes], scores)
        rows = hits.case[apolunes[best]]
        score[rows] = scores[best]
        mismatch_m_s[rows] = mismatches[best]
        patch_tdb_s[rows] = hits.times[apolunes[best]]
        target_apolune[rows] = matches[best]
        return replace(
            candidates,
            score=candidates.score + score,
            mismatch_m_s=mismatch_m_s,
            rollout_tdb_s=times,
            patch_tdb_s=patch_tdb_s,
            target_apolune=target_apolune,
        )

    def _propagate(
        self,
        times: Floats | float,
        states: Floats,
        seconds: float,
        thrusts: Bools | bool,
        events: Sequence[Event] = (),
        tolerance: float = _ROLLOUT_TOLERANCE,
        dense: bool = False,
    ) -> BatchResult:
        """Propagate powered states. Event 0 stops a case that comes too low; `events` count from 1."""
        return propagate_batch(
            self.engine,
            states,
            seconds,
            start_times=times,
            events=[SphereCrossing(MOON_RADIUS_KM + _MIN_ALTITUDE_KM, stop_at=1), *events],
            parameters={"thrust_n": self.engine.thrust_n * np.asarray(thrusts)},
            dense=dense,
            tolerance=tolerance,
            workers=self.workers,
        )
