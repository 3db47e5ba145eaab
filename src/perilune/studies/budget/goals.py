"""Warnings of phases whose trials fall short of a goal, or leave a cost to the next phase."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import takewhile

import numpy as np

from perilune.arrays import Floats
from perilune.operations.flight_loop import Mission
from perilune.runs.chunks import Execution
from perilune.studies.budget.flight import Campaign, Flown
from perilune.studies.budget.itinerary import Stage
from perilune.studies.budget.settings import (
    AvoidPhase,
    HomePhase,
    MaintainPhase,
    RephasePhase,
    TransferPhase,
)
from perilune.studies.maintenance.phasing import is_shift_missed, phase_tolerance_h

_SHORT_MISS = 0.9  # of the distance asked for; the aim and the usual errors account for 7%
_BELOW_FLOOR = 0.99  # of the floor, on which the plan itself may lie
_COMPARED_TRIALS = 16  # paired trials differ little, so a few measure a cost that is carried over
# A cost that is carried over is named if it exceeds both of these.
_NOTABLE_M_S = 0.5  # half a year of routine maintenance on the 9:2
_NOTABLE_SHARE = 0.25


def missed_goals(
    stages: list[Stage], names: list[str], planned: Flown, flown: Flown
) -> Iterator[str]:
    for number, (stage, name) in enumerate(zip(stages, names, strict=True)):
        phase, of_all = stage.phase, f"of {len(flown.dv_m_s)} trials"
        if stage.mission:
            errors_h = np.abs(flown.phase_error_h[:, number])
            limit_h = 2.0 * phase_tolerance_h(stage.mission.baseline)
            if count := np.sum(errors_h > limit_h):
                yield (
                    f"{name} ends with {count} {of_all} more than {limit_h:.2g} h from the target "
                    f"perilune time, by up to {np.nanmax(errors_h):.3g} h; the cost of returning "
                    "to it is not in that phase."
                )
        if isinstance(phase, RephasePhase) and stage.mission:
            yield from _missed_shift(name, phase, stage.mission, flown.phase_error_h[:, number])
        if count := np.sum(flown.targeting_failures[:, number] > 0):
            yield (
                f"In {name}, the targeting of a maintenance burn did not converge in {count} {of_all}, "
                "so their cost may be too low."
            )
        if isinstance(phase, AvoidPhase):
            miss_km = flown.miss_km[:, number]
            if count := np.sum(miss_km < _SHORT_MISS * phase.miss_km):
                yield (
                    f"In {name}, {count} {of_all} open less than {_SHORT_MISS:.0%} of the "
                    f"{phase.miss_km:g} km, and one only {np.nanmin(miss_km):.3g} km; "
                    "raise its miss_km for a margin."
                )
        if isinstance(phase, TransferPhase | HomePhase):
            altitude_km = flown.least_altitude_km[:, number]
            floor_km = min(phase.flyby_altitude_km, planned.least_altitude_km[0, number])
            if count := np.sum(altitude_km < _BELOW_FLOOR * floor_km):
                yield (
                    f"In {name}, {count} {of_all} pass the Moon below the {floor_km:.0f} km "
                    f"that the plan keeps, and one at {np.nanmin(altitude_km):.3g} km; "
                    "raise its flyby_altitude_km for a margin."
                )


def _missed_shift(
    name: str, phase: RephasePhase, mission: Mission, errors_h: Floats
) -> Iterator[str]:
    """A small shift can lie within the controller's own tolerance, and then is never made."""
    if not (errors_h := errors_h[np.isfinite(errors_h)]).size:
        return
    if is_shift_missed(errors_h.mean(), phase.shift_hours, mission.baseline):
        yield (
            f"{name} ends with a mean shift of {phase.shift_hours + errors_h.mean():.2g} h, not "
            f"{phase.shift_hours:g}. The controller holds the perilune times only to about "
            f"{phase_tolerance_h(mission.baseline):.2g} h, so the rest is left to later phases."
        )


def carried_over(
    campaign: Campaign, names: list[str], flown: Flown, execution: Execution
) -> Iterator[str]:
    """Compare each `maintain` after a maneuver with the same trials, started on the baseline."""
    stages, count = campaign.itinerary.stages, min(len(flown.dv_m_s), _COMPARED_TRIALS)
    routine = [isinstance(stage.phase, MaintainPhase) for stage in stages]
    for number, stage in enumerate(stages):
        earlier = list(takewhile(lambda n: not routine[n], reversed(range(number))))[::-1]
        if not (routine[number] and earlier):
            continue
        alone = replace(campaign, itinerary=replace(campaign.itinerary, stages=[stage]))
        undisturbed = alone.fly(count, execution, f"Simulating phase {number + 1} undisturbed")
        both = np.isfinite(flown.phase_error_h[:count, number] + undisturbed.phase_error_h[:, 0])
        if not both.any():
            continue
        routine_m_s = undisturbed.dv_m_s[both, 0]
        excess_m_s = flown.dv_m_s[:count, number][both] - routine_m_s
        scatter_m_s = 3.0 * excess_m_s.std() / np.sqrt(both.sum())
        if excess_m_s.mean() > max(_NOTABLE_M_S, _NOTABLE_SHARE * routine_m_s.mean(), scatter_m_s):
            remedies = [_remedy(stages[n], names[n]) for n in earlier if not stages[n].guidance]
            yield (
                f"{names[number]} costs {excess_m_s.mean():.2g} m/s more than it would from the "
                f"baseline, left to it by {' and '.join(names[n] for n in earlier)}"
                + f"; to count that where it arises, {', or '.join(remedies)}" * bool(remedies)
                + "."
            )


def _remedy(stage: Stage, name: str) -> str:
    assert stage.mission is not None
    if stage.mission.rules.controller == "crossing" and not stage.damps:
        return f"give {name} damp = true"
    return f"give {name} more {'revs' if isinstance(stage.phase, AvoidPhase) else 'settle_revs'}"
