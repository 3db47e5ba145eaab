"""Settings of `maintain` (station-keeping), `burn` (the next burn) and `rephase` (a change of phase).

A change of phase shifts the perilune times from those of the baseline (the reference trajectory). Each
`idle` method yields the names of settings that have no effect in the run, with the reason.
"""

from collections.abc import Iterator
from typing import Self

from pydantic import Field, model_validator

from perilune.operations.settings import ControlRules
from perilune.runs.settings import EpochText, File, Folder, Idle, Settings
from perilune.studies.common.settings import BaselineChoice, ForceSettings, StationKeepingSettings

# A regulator follows a change of phase cheaply only if its horizon spans the whole change, and this
# many revolutions more in which the orbit settles.
_SETTLING_REVS = 4
_LONGEST_HORIZON = 20  # This is the limit of `--horizon-perilunes`.
# `burn` chooses the regulator's horizon before it reads the run that --phase-plan names. It therefore
# takes the horizon of a default `rephase` run, whose shift lasts 10 revolutions.
_PHASE_PLAN_HORIZON = 14


class MaintainSettings(StationKeepingSettings):
    """The settings of `maintain`: the orbit, the errors, the controller and the number of trials."""


class _NextBurnOptions(Settings):
    from_file: File = Field(
        alias="from",
        description="File with the spacecraft's navigation state: an OPM, or a trajectory such as "
        "an OEM or SPK.",
    )
    epoch: EpochText | None = Field(
        default=None,
        description="Epoch at which to take the state from a trajectory file.  "
        "[default: the trajectory's start]",
    )
    now: bool = Field(
        default=False,
        description="Burn at the state's own epoch, instead of coasting to the next regular "
        "burn point, which --burn-anomaly-deg sets.",
    )
    phase_plan: Folder | None = Field(
        default=None,
        description="Output folder of a 'perilune rephase' run, if the spacecraft is following "
        "that run's change of phase. The burn then targets the shifted perilune times of that run.",
    )
    shift_hours: float = Field(
        default=0.0,
        ge=-100,
        le=100,
        description="Hours by which the spacecraft deliberately passes perilune later than the "
        "baseline (the reference trajectory); negative if earlier. The burn keeps this offset.",
    )
    damp: bool = Field(
        default=False,
        description="Also target the rotating-frame y position at perilune. This damps the "
        "oscillation about the baseline (the reference trajectory) that a maneuver or a change of "
        "phase starts. It needs the x-axis crossing controller. --phase-plan applies its "
        "plan's own damping burns without this flag.",
    )


class BurnSettings(ForceSettings, ControlRules, BaselineChoice, _NextBurnOptions):
    """The settings of `burn`: the navigation state, the baseline, the controller and the forces."""

    def _may_burn_early(self) -> bool:
        return not self.phase_plan

    def _least_horizon(self) -> int:
        return _PHASE_PLAN_HORIZON if self.phase_plan else super()._least_horizon()

    @model_validator(mode="after")
    def _has_one_phase(self) -> Self:
        if self.phase_plan:
            self.refuse_changes(["shift_hours"], "--phase-plan gives the shift")
        return self

    def idle(self) -> Iterator[Idle]:
        yield from super().idle()
        if self.now:
            yield ["burn_anomaly_deg"], "--now burns at the state's epoch"


class _RephaseOptions(Settings):
    shift_hours: float = Field(
        default=10.0,
        description="Shift of the perilune times from the baseline's, in hours: positive for later, "
        "negative for earlier. It may be up to half a period.",
    )
    over_revs: int = Field(
        default=10,
        ge=1,
        description="Number of revolutions over which the perilune times are shifted. Shifting "
        "them back takes the same number.",
    )
    start_rev: int = Field(
        default=15,
        ge=0,
        description=("Number of revolutions of routine station-keeping before the shift begins."),
    )
    hold_revs: int = Field(
        default=20,
        ge=0,
        description=(
            "Number of revolutions for which the perilune times stay fully shifted, "
            "before they are shifted back."
        ),
    )
    one_way: bool = Field(
        default=False,
        description=("Keep the shifted perilune times, instead of returning to the original ones."),
    )
    damp: bool = Field(
        default=False,
        description="Damp the oscillation about the reference trajectory that the change of "
        "phase starts. To do so, three station-keeping burns also target the rotating-frame y "
        "position at perilune. It needs the crossing controller.",
    )
    damp_after_revs: int = Field(
        default=5,
        ge=0,
        description="Number of revolutions from the end of the last change of phase to the "
        "burns of --damp. The delay lets the spacecraft catch up with the targeted perilune times.",
    )
    second_baseline: bool | None = Field(
        default=None,
        description="Design a second baseline (reference trajectory) with the shifted perilune "
        "times, and target its perilune states. Otherwise the first baseline's perilune states "
        "are targeted at the shifted times. An orbit that is not an NRHO always gets a second "
        "baseline.  [default: for shifts over 12 h]",
    )
    sunlit_within_revs: int = Field(
        default=0,
        ge=0,
        le=200,
        description="Delay the start of the shift by up to this many revolutions, to keep the "
        "spacecraft out of the Earth's shadow. Give 0 to keep --start-rev.",
    )


class RephaseSettings(MaintainSettings, _RephaseOptions):
    """The settings of `rephase`: the size and timing of the shift, and those of `maintain`."""

    def _may_burn_early(self) -> bool:
        return False

    def _least_horizon(self) -> int:
        return min(self.over_revs + _SETTLING_REVS, _LONGEST_HORIZON)

    def idle(self) -> Iterator[Idle]:
        yield from super().idle()
        if self.one_way:
            yield ["hold_revs"], "--one-way never returns from the new phase"
