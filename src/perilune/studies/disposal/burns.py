"""A planned disposal burn as it is really made: timed and pointed from what is known."""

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
from perilune.studies.disposal.outcomes import Outcomes
from perilune.studies.disposal.reference_orbit import ReferenceOrbit
from perilune.studies.disposal.settings import DisposePlanSettings
from perilune.studies.disposal.trials import Trials, after_burn, navigation_errors

_RUN_UP_S = (
    6.0 * HOUR_S
)  # an estimate is searched for its burn point from this long before the true one


@dataclass(frozen=True, eq=False)
class Burns:
    """Each trial's true state at its burn, and the direction that it is told to burn in."""

    settings: DisposePlanSettings
    reference: ReferenceOrbit
    seed: int
    times: Floats
    states: Floats
    per_m_s: Floats  # (trials, 3), in the model's units
    parameters: dict[str, Floats] = field(default_factory=dict)
    numbers: Sequence[int] = ()  # of the trials, if they are not 0, 1, 2, ...

    def made(self, dv_m_s: float) -> Floats:
        model, dv = self.reference.model, dv_m_s * self.per_m_s
        return after_burn(self.settings, model, self.seed, self.states, dv, self.numbers)

    def outcomes(self, dv_m_s: float, execution: Execution, count: int | None = None) -> Outcomes:
        """Of the first `count` trials, or all."""
        own = {name: values[:count] for name, values in self.parameters.items()}
        states = self.made(dv_m_s)[:count]
        return self.reference.outcomes(self.times[:count], states, execution, **own)

    def at(self, times: Floats, per_m_s: Floats) -> "Burns":
        """The same spacecraft, told to burn at other times."""
        states = _coast(self, self.times, self.states, times, self.parameters)
        times, per_m_s = (
            np.broadcast_to(times, self.times.shape),
            np.broadcast_to(per_m_s, self.per_m_s.shape),
        )
        return replace(self, times=times, states=states, per_m_s=per_m_s)


class Spacecraft(Protocol):
    def burns(self, rev: int) -> Burns: ...


@dataclass(frozen=True, eq=False)
class Maintained:
    """Trials that are kept on the orbit, each of which plans its burn from its own last estimate."""

    settings: DisposePlanSettings
    trials: Trials

    def burns(self, rev: int) -> Burns:
        settings, reference, seed = self.settings, self.trials.reference, self.trials.seed
        model, (times, states) = reference.model, self.trials.at_burn_point(rev)
        aim = reference.impulses(times, states, 1.0)
        numbers = self.trials.log.trials.tolist() if self.trials.log else range(len(times))
        true = Burns(settings, reference, seed, times, states, aim, self.trials.parameters, numbers)
        if settings.burn_errors == "none":
            return true
        cutoff = times - settings.cutoff_hours * HOUR_S / model.time_unit_s
        draws = uncertainty.normal_draws(seed, numbers, "disposal estimate", 6)
        known = _coast(true, times, states, cutoff, true.parameters)
        known = known + navigation_errors(settings, model, draws)
        if (tracked := self.trials.estimates.get(rev)) is not None:
            cutoff, known = tracked[:, 0], tracked[:, 1:]
        if not reference.is_nrho:  # its burn has a time, and no place to find
            return true.at(
                times, reference.impulses(times, _coast(true, cutoff, known, times, {}), 1.0)
            )
        run_up = _RUN_UP_S / model.time_unit_s
        point = Periapsis(stop_at=1) if settings.ta < 0.01 else TrueAnomaly(settings.ta, stop_at=1)
        before = _coast(true, cutoff, known, times - run_up, {})
        plan = propagate_batch(
            model, before, 2.0 * run_up, start_times=times - run_up, events=[point]
        )
        if np.any(plan.stopped_by < 0):
            raise ComputationError(
                "a trial's estimate has no burn point near the true one; use smaller errors"
            )
        return true.at(plan.times, reference.impulses(plan.times, plan.states, 1.0))


@dataclass(frozen=True, eq=False)
class MaintainedInBlocks:
    """Trials whose start depends on the burn's perilune only, and so not on the window.

    The perilunes fall into blocks of `maintained_revs`, counted from the baseline's start. The burns
    of one block share trials, which start that many revolutions before it.
    """

    settings: DisposePlanSettings
    reference: ReferenceOrbit
    seed: int
    last_rev: int
    execution: Execution
    _flown: dict[int, Trials] = field(default_factory=dict)

    def burns(self, rev: int) -> Burns:
        length = max(self.settings.maintained_revs, 1)
        first = rev - rev % length
        if first not in self._flown:
            revs = range(first, min(first + length, self.last_rev + 1))
            self._flown.clear()  # only the latest block is kept in memory
            self._flown[first] = Trials.fly(
                self.settings, self.reference, revs, self.seed, self.execution
            )
        return Maintained(self.settings, self._flown[first]).burns(rev)


@dataclass(frozen=True, eq=False)
class Coasting:
    """Samples of the real spacecraft, which all make the one burn that is planned from its state."""

    settings: DisposePlanSettings
    reference: ReferenceOrbit
    seed: int
    prediction: Prediction
    burn_tdb_s: dict[int, float]  # by perilune

    def burns(self, rev: int) -> Burns:
        time, count = np.array([self.burn_tdb_s[rev]]), self.settings.trials
        states, areas = self.prediction.sampled(time[0], self.seed, count)
        if not np.isfinite(states).all():
            raise ComputationError("a trial hits the Moon before the burn; shorten --window-days")
        aim = self.reference.impulses(time, self.prediction.trajectory.states(time), 1.0)
        each = np.repeat(time, count), states, np.repeat(aim, count, axis=0)
        return Burns(self.settings, self.reference, self.seed, *each, {"cr_area_mass_m2_kg": areas})


def _coast(
    burns: Burns, times: Floats, states: Floats, until: Floats, parameters: dict[str, Floats]
) -> Floats:
    return propagate_batch(
        burns.reference.model,
        states,
        until - times,
        start_times=times,
        parameters=parameters,
        impacts=False,
    ).states
