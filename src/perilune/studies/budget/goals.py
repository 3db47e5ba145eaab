"""Warnings about phases whose trials fall short of a goal, or leave Δv for a later phase to spend.

A phase is one part of the mission, such as a transfer or a period of station-keeping. Its goals are to
end on the target perilune times and, where they apply, to achieve a shift of those times, a miss distance
or a minimum flyby altitude. The baseline is the reference trajectory that station-keeping follows.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from perilune.arrays import Floats
from perilune.operations.simulation import Mission
from perilune.runs.chunks import Execution
from perilune.studies.budget.nominal import NominalPhase
from perilune.studies.budget.settings import (
    AvoidPhase,
    MaintainPhase,
    RephasePhase,
    ReturnPhase,
    TransferPhase,
)
from perilune.studies.budget.simulation import MissionMonteCarlo, MissionTrials
from perilune.studies.maintenance.phasing import is_shift_missed, phase_tolerance_h

# A trial draws a warning if it ends further from the target perilune time than this many times
# `phase_tolerance_h`. The design without errors may use one tolerance, so the errors get as much again.
_LATE_BEYOND_TOLERANCES = 2.0
# An avoidance draws a warning below this fraction of the requested miss distance. The margin allows for
# the targeting tolerance, and for navigation and execution errors.
_LEAST_MISS_FRACTION = 0.9
# A transfer draws a warning below this fraction of the minimum flyby altitude. A margin is needed because
# the nominal transfer may lie exactly on that constraint.
_LEAST_ALTITUDE_FRACTION = 0.99
# Trials with the same random draws differ little, so a few pairs measure the Δv that is carried over.
_COMPARED_TRIALS = 16
# Δv that is carried over draws a warning if it exceeds all three of these.
_NOTABLE_M_S = 0.5  # half a year of routine station-keeping on the 9:2 NRHO
_NOTABLE_FRACTION = 0.25  # of the phase's routine Δv, which matters for a long phase
_NOTABLE_STANDARD_ERRORS = 3.0  # so that sampling error alone seldom raises the warning


def missed_goal_warnings(
    phases: list[NominalPhase], names: list[str], planned: MissionTrials, trials: MissionTrials
) -> Iterator[str]:
    """A warning for each goal of a phase that some trials miss. `planned` is the error-free trial."""
    of_all = f"of {len(trials.dv_m_s)} trials"
    for number, (phase, name) in enumerate(zip(phases, names, strict=True)):
        settings, station_keeping = phase.settings, phase.station_keeping
        delays_h = trials.phase_error_h[:, number]
        if station_keeping:
            errors_h = np.abs(delays_h)
            limit_h = _LATE_BEYOND_TOLERANCES * phase_tolerance_h(station_keeping.baseline)
            if count := np.sum(errors_h > limit_h):
                yield (
                    f"{name} ends with {count} {of_all} more than {limit_h:.2g} h from the target "
                    f"perilune time, by up to {np.nanmax(errors_h):.3g} h. The phase's Δv does not "
                    "include the cost of returning to that time."
                )
        if isinstance(settings, RephasePhase) and station_keeping:
            yield from _missed_shift_warning(name, settings, station_keeping, delays_h)
        if count := np.sum(trials.targeting_failures[:, number] > 0):
            yield (
                f"In {name}, the targeting of a station-keeping burn did not converge in {count} "
                f"{of_all}, so their Δv may be too low."
            )
        if isinstance(settings, AvoidPhase):
            miss_km = trials.miss_km[:, number]
            if count := np.sum(miss_km < _LEAST_MISS_FRACTION * settings.miss_km):
                yield (
                    f"In {name}, {count} {of_all} achieve less than {_LEAST_MISS_FRACTION:.0%} of the "
                    f"{settings.miss_km:g} km miss distance, and the worst achieves "
                    f"{np.nanmin(miss_km):.3g} km. Raise the phase's miss_km for a margin."
                )
        if isinstance(settings, TransferPhase | ReturnPhase):
            altitude_km = trials.least_altitude_km[:, number]
            limit_km = min(settings.flyby_altitude_km, planned.least_altitude_km[0, number])
            if count := np.sum(altitude_km < _LEAST_ALTITUDE_FRACTION * limit_km):
                yield (
                    f"In {name}, {count} {of_all} pass the Moon below the planned minimum altitude "
                    f"of {limit_km:.0f} km, and the lowest passes at {np.nanmin(altitude_km):.3g} km. "
                    "Raise the phase's flyby_altitude_km for a margin."
                )


def _missed_shift_warning(
    name: str, settings: RephasePhase, mission: Mission, delays_h: Floats
) -> Iterator[str]:
    """Warn if the mean shift of the perilune times is not the requested one.

    That happens to a shift so small that the controller tolerates it as an error in timing. `delays_h`
    (trials,) are the delays of the phase's last perilune behind its target time.
    """
    delays_h = delays_h[np.isfinite(delays_h)]
    if delays_h.size and is_shift_missed(delays_h.mean(), settings.shift_hours, mission.baseline):
        yield (
            f"{name} ends with a mean shift of {settings.shift_hours + delays_h.mean():.2g} h, not "
            f"{settings.shift_hours:g} h. The controller holds the perilune times only to about "
            f"{phase_tolerance_h(mission.baseline):.2g} h, so the rest is left to later phases."
        )


def carried_over_warnings(
    monte_carlo: MissionMonteCarlo, names: list[str], trials: MissionTrials, execution: Execution
) -> Iterator[str]:
    """A warning for each `maintain` phase that pays notably for the phases just before it.

    A `maintain` phase that follows a phase of another kind is simulated again, with the same random
    draws but starting on the baseline. The difference in Δv is what the earlier phases left to it.
    """
    phases = monte_carlo.nominal.phases
    count = min(len(trials.dv_m_s), _COMPARED_TRIALS)
    after_last_maintain = 0
    for number, phase in enumerate(phases):
        if not isinstance(phase.settings, MaintainPhase):
            continue
        earlier = range(after_last_maintain, number)
        after_last_maintain = number + 1
        if not earlier:
            continue
        alone = replace(monte_carlo, nominal=replace(monte_carlo.nominal, phases=[phase]))
        undisturbed = alone.simulate(count, execution, f"Simulating phase {number + 1} undisturbed")
        # A trial's timing error is NaN if it was lost, so this keeps those that survive both runs.
        both = np.isfinite(trials.phase_error_h[:count, number] + undisturbed.phase_error_h[:, 0])
        if not both.any():
            continue
        routine_m_s = undisturbed.dv_m_s[both, 0]
        excess_m_s = trials.dv_m_s[:count, number][both] - routine_m_s
        noise_m_s = _NOTABLE_STANDARD_ERRORS * excess_m_s.std() / np.sqrt(both.sum())
        if excess_m_s.mean() > max(_NOTABLE_M_S, _NOTABLE_FRACTION * routine_m_s.mean(), noise_m_s):
            warning = (
                f"{names[number]} costs {excess_m_s.mean():.2g} m/s more than if it started on "
                "the baseline, because it inherits errors from "
                f"{' and '.join(names[n] for n in earlier)}."
            )
            if remedies := [
                _remedy(phases[n], names[n]) for n in earlier if not phases[n].guidance
            ]:
                warning += f" To count that Δv where it arises, {', or '.join(remedies)}."
            yield warning


def _remedy(phase: NominalPhase, name: str) -> str:
    """The change of settings that makes a rephasing or avoidance phase settle more fully."""
    assert phase.station_keeping is not None
    if phase.station_keeping.rules.controller == "crossing" and not phase.damps:
        return f"give {name} damp = true"
    return f"give {name} more {'revs' if isinstance(phase.settings, AvoidPhase) else 'settle_revs'}"
