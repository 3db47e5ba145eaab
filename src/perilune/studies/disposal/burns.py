"""The burns of the Monte Carlo trials of `dispose plan`, timed and pointed from estimated states.

On the baseline, each trial replans the burn from its own navigation estimate. For a spacecraft given
by a file, every trial makes the one burn that is planned from that file's state.

A disposal is one small burn that sends a spacecraft from a libration-point orbit into heliocentric space.
The baseline is the orbit's reference trajectory in the ephemeris model, and its perilunes are numbered from
0. The model's units are TDB seconds, km and km/s in the ephemeris model, and are nondimensional in the
bicircular one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from perilune.arrays import Floats
from perilune.environment.constants import HOUR_S
from perilune.errors import ComputationError
from perilune.operations import uncertainty
from perilune.operations.prediction import Prediction
from perilune.propagation.batch import propagate_batch
from perilune.propagation.events import Periapsis, TrueAnomaly
from perilune.runs.chunks import Execution
from perilune.studies.disposal.outcomes import DisposalOutcomes, SunModel
from perilune.studies.disposal.reference_orbit import AT_PERILUNE_DEG, ReferenceOrbit
from perilune.studies.disposal.settings import DisposePlanSettings
from perilune.studies.disposal.trials import MaintainedTrials, execute_burn, navigation_errors

# An estimated trajectory is searched for its burn point within this time either side of the true one.
# It must exceed the timing error of an estimate, and be far less than a period.
_SEARCH_HALF_SPAN_S = 6.0 * HOUR_S


@dataclass(frozen=True, eq=False)
class CommandedBurns:
    """Each trial's commanded burn time and direction, and its true state then, in the model's units.

    The magnitude is left open, so that the same trials serve every candidate Δv.
    """

    settings: DisposePlanSettings
    reference: ReferenceOrbit
    seed: int
    times: Floats  # (trials,)
    states: Floats  # (trials, 6), just before the burn
    unit_impulses: Floats  # (trials, 3), the commanded Δv vector of a burn of 1 m/s
    parameters: dict[str, Floats] = field(default_factory=dict)  # each trial's true Cr·A/m, if any
    trial_numbers: Sequence[int] = ()  # empty if they are 0, 1, 2, ...

    def states_after(self, dv_m_s: float) -> Floats:
        """The true states (trials, 6) just after a burn of this Δv, with its errors."""
        return execute_burn(
            self.settings,
            self.reference.model,
            self.states,
            dv_m_s * self.unit_impulses,
            seed=self.seed,
            trial_numbers=self.trial_numbers,
        )

    def outcomes(
        self, dv_m_s: float, execution: Execution, count: int | None = None
    ) -> DisposalOutcomes:
        """The outcomes of a burn of this Δv, for the first `count` trials or for all."""
        parameters = {name: values[:count] for name, values in self.parameters.items()}
        states = self.states_after(dv_m_s)[:count]
        return self.reference.outcomes(self.times[:count], states, execution, **parameters)

    def rescheduled(self, times: Floats, unit_impulses: Floats) -> "CommandedBurns":
        """The same trials with other burn times and directions: one for each trial, or one for all."""
        return replace(
            self,
            times=np.broadcast_to(times, self.times.shape),
            states=_coast(self.reference.model, self.times, self.states, times, **self.parameters),
            unit_impulses=np.broadcast_to(unit_impulses, self.unit_impulses.shape),
        )


class BurnSource(Protocol):
    """A Monte Carlo sample that can give its trials' burns after any perilune that is searched."""

    def burns(self, rev: int) -> CommandedBurns: ...


def replanned_burns(
    settings: DisposePlanSettings, trials: MaintainedTrials, rev: int
) -> CommandedBurns:
    """The burns after perilune `rev`, as each trial plans its own from its last navigation estimate.

    The estimate is the filter's, if tracking is simulated. Otherwise it is the true state at the data
    cut-off plus a Gaussian error. It is propagated with the nominal forces to the burn's anomaly, which
    gives the commanded time and direction.
    """
    reference = trials.reference
    model = reference.model
    times, states = trials.at_burn_point(rev)
    trial_numbers = trials.log.trials.tolist() if trials.log else range(len(times))
    ideal = CommandedBurns(
        settings=settings,
        reference=reference,
        seed=trials.seed,
        times=times,
        states=states,
        unit_impulses=reference.impulses(times, states, 1.0),
        parameters=trials.parameters,
        trial_numbers=trial_numbers,
    )
    if settings.burn_errors == "none":
        return ideal

    if (filtered := trials.estimates.get(rev)) is not None:
        estimate_times = filtered[:, 0]
        estimates = filtered[:, 1:]
    else:
        estimate_times = times - settings.cutoff_hours * HOUR_S / model.time_unit_s
        true_states = _coast(model, times, states, estimate_times, **trials.parameters)
        draws = uncertainty.normal_draws(trials.seed, trial_numbers, "disposal estimate", 6)
        estimates = true_states + navigation_errors(settings, model, draws)

    if not reference.is_nrho:
        # Off an NRHO, the burn's anomaly stands for a fixed time, so only the direction is replanned.
        predicted = _coast(model, estimate_times, estimates, times)
        return ideal.rescheduled(times, reference.impulses(times, predicted, 1.0))
    half_span = _SEARCH_HALF_SPAN_S / model.time_unit_s
    at_perilune = settings.ta < AT_PERILUNE_DEG
    burn_point = Periapsis(stop_at=1) if at_perilune else TrueAnomaly(settings.ta, stop_at=1)
    planned = propagate_batch(
        model,
        _coast(model, estimate_times, estimates, times - half_span),
        2.0 * half_span,
        start_times=times - half_span,
        events=[burn_point],
    )
    if np.any(planned.stopped_by < 0):
        raise ComputationError(
            "a trial's navigation estimate mistimes the burn's true anomaly by more than "
            f"{_SEARCH_HALF_SPAN_S / HOUR_S:g} hours; reduce the navigation errors"
        )
    return ideal.rescheduled(planned.times, reference.impulses(planned.times, planned.states, 1.0))


@dataclass(frozen=True, eq=False)
class BaselineSample:
    """Trials that do station-keeping along the baseline, and each replan the burn.

    The perilunes fall into blocks of `maintained_revs`, counted from the baseline's start. The burns of
    one block share trials, which start that many revolutions before the block. A burn's trials thus
    depend only on its perilune, and so it has the same outcome in any window.
    """

    settings: DisposePlanSettings
    reference: ReferenceOrbit
    seed: int
    last_rev: int
    execution: Execution
    _trials_of_block: dict[int, MaintainedTrials] = field(default_factory=dict)

    def burns(self, rev: int) -> CommandedBurns:
        length = max(self.settings.maintained_revs, 1)
        first = rev - rev % length
        if first not in self._trials_of_block:
            revs = range(first, min(first + length, self.last_rev + 1))
            self._trials_of_block.clear()  # Only the latest block is kept in memory.
            self._trials_of_block[first] = MaintainedTrials.simulate(
                self.settings, self.reference, revs, self.seed, self.execution
            )
        return replanned_burns(self.settings, self._trials_of_block[first], rev)


@dataclass(frozen=True, eq=False)
class SpacecraftSample:
    """Trials drawn from the covariance of the user's spacecraft, which all make its nominal burn."""

    settings: DisposePlanSettings
    reference: ReferenceOrbit
    seed: int
    prediction: Prediction
    burn_tdb_s: dict[int, float]  # by perilune number

    def burns(self, rev: int) -> CommandedBurns:
        time = np.array([self.burn_tdb_s[rev]])
        count = self.settings.trials
        states, cr_area_mass = self.prediction.sampled(time[0], self.seed, count)
        if not np.isfinite(states).all():
            raise ComputationError(
                "a trial hits the Moon while it coasts from the --from state to the burn; "
                "shorten --window-days"
            )
        unit_impulse = self.reference.impulses(time, self.prediction.trajectory.states(time), 1.0)
        return CommandedBurns(
            settings=self.settings,
            reference=self.reference,
            seed=self.seed,
            times=np.repeat(time, count),
            states=states,
            unit_impulses=np.repeat(unit_impulse, count, axis=0),
            parameters={"cr_area_mass_m2_kg": cr_area_mass},
        )


def _coast(
    model: SunModel, times: Floats, states: Floats, until: Floats, **parameters: Floats
) -> Floats:
    """The states propagated forwards or backwards from `times` to `until`, ignoring impacts."""
    return propagate_batch(
        model, states, until - times, start_times=times, parameters=parameters, impacts=False
    ).states
